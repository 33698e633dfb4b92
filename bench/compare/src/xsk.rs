//! An AF_XDP queue on xsk-rs, so that the baselines share none of Shunt's ring code.

use std::ffi::CString;
use std::io;
use std::net::IpAddr;
use std::num::NonZeroU32;
use std::ops::Range;
use std::os::fd::{AsRawFd, BorrowedFd};

use shunt_netns::sys::set_option;
use shunt_xdp::{LoadOptions, ModeRequest, Role, Steering};
use xsk_rs::config::{
    BindFlags, FrameSize, Interface, LibxdpFlags, QueueSize, SocketConfig, UmemConfig,
};
use xsk_rs::{CompQueue, FillQueue, FrameDesc, RxQueue, Socket, TxQueue, Umem};

// The sizes are Shunt's defaults, so that neither has an advantage.
const FRAME_SIZE: u32 = 2048;
const RECEIVE_FRAMES: u32 = 8192;
const TRANSMIT_FRAMES: u32 = 2048;
const BATCH: usize = 64;

pub struct Receiver {
    umem: Umem,
    rx: RxQueue,
    fill: FillQueue,
}

pub struct Transmitter {
    umem: Umem,
    tx: TxQueue,
    completion: CompQueue,
    /// A stack, so that the frames in use stay in the cache.
    free: Vec<FrameDesc>,
    written: Vec<FrameDesc>,
}

/// The interface's first queue, with `ports` steered to it for as long as the third value lives.
pub fn open_queue(
    interface: &str,
    address: IpAddr,
    ports: Range<u16>,
    role: Role,
) -> io::Result<(Receiver, Transmitter, impl Sized + use<>)> {
    let name = CString::new(interface)?;
    // SAFETY: `name` ends with a NUL, and outlives the call.
    let index = unsafe { libc::if_nametoindex(name.as_ptr()) };
    let (receiver, transmitter) = bind(&Interface::new(name)).map_err(|error| {
        let cause = error.source().map(|cause| format!(": {cause}"));
        let cause = cause.unwrap_or_default();
        io::Error::other(format!("no AF_XDP socket on {interface}: {error}{cause}"))
    })?;
    let steer = || {
        let steering = Steering::load(LoadOptions::default())?;
        let attachment = steering.attach(index, ModeRequest::Native)?;
        steering.set_socket(0, receiver.rx.fd().as_raw_fd())?;
        for port in ports {
            steering.steer(Some(address), port, role)?;
        }
        Ok::<_, shunt_xdp::Error>((steering, attachment))
    };
    let attached = steer().map_err(io::Error::other)?;
    Ok((receiver, transmitter, attached))
}

fn bind(interface: &Interface) -> Result<(Receiver, Transmitter), Box<dyn std::error::Error>> {
    let receive_size = QueueSize::new(RECEIVE_FRAMES)?;
    let transmit_size = QueueSize::new(TRANSMIT_FRAMES)?;
    let layout = UmemConfig::builder()
        .frame_size(FrameSize::new(FRAME_SIZE)?)
        .fill_queue_size(receive_size)
        .comp_queue_size(transmit_size)
        .build()?;
    let count = NonZeroU32::try_from(RECEIVE_FRAMES + TRANSMIT_FRAMES)?;
    let (umem, mut frames) = Umem::new(layout, count, false)?;
    let config = SocketConfig::builder()
        .rx_queue_size(receive_size)
        .tx_queue_size(transmit_size)
        .libxdp_flags(LibxdpFlags::XSK_LIBXDP_FLAGS_INHIBIT_PROG_LOAD)
        .bind_flags(BindFlags::XDP_COPY | BindFlags::XDP_USE_NEED_WAKEUP)
        .build();
    // SAFETY: the UMEM has no other socket, and libxdp loads no program that it could unload twice.
    let (tx, rx, rings) = unsafe { Socket::new(config, &umem, interface, 0) }?;
    let (mut fill, completion) = rings.ok_or("the UMEM has no fill ring")?;
    raise_transmit_limits(&tx);

    let free = frames.split_off(RECEIVE_FRAMES as usize);
    // SAFETY: these frames are of this UMEM, and are next used when the RX ring names them.
    unsafe { fill.produce(&frames) };
    let transmitter = Transmitter {
        umem: umem.clone(),
        tx,
        completion,
        free,
        written: Vec::new(),
    };
    Ok((Receiver { umem, rx, fill }, transmitter))
}

/// Lets one system call send the whole ring, as Shunt does. A kernel that refuses sends less.
fn raise_transmit_limits(tx: &TxQueue) {
    // SAFETY: the queue keeps the descriptor open.
    let socket = unsafe { BorrowedFd::borrow_raw(tx.fd().as_raw_fd()) };
    const XDP_MAX_TX_SKB_BUDGET: libc::c_int = 9;
    for (level, name, value) in [
        (libc::SOL_XDP, XDP_MAX_TX_SKB_BUDGET, TRANSMIT_FRAMES),
        (
            libc::SOL_SOCKET,
            libc::SO_SNDBUFFORCE,
            TRANSMIT_FRAMES * FRAME_SIZE,
        ),
    ] {
        let _ = set_option(socket, level, name, value as i32);
    }
}

impl Receiver {
    /// Shows `read` a batch of the frames that have arrived, without waiting for any.
    #[inline]
    pub fn receive(&mut self, mut read: impl FnMut(&[u8]) -> io::Result<()>) -> io::Result<()> {
        if self.rx.nb_avail(1) == 0 {
            return Ok(());
        }
        let mut batch = [FrameDesc::default(); BATCH];
        // SAFETY: the ring names frames of this UMEM, which are ours until they are in the fill
        // ring again. That ring has room for all of them.
        unsafe {
            let len = self.rx.consume(&mut batch);
            let mut frames = batch[..len].iter();
            let outcome = frames.try_for_each(|frame| read(self.umem.data(frame).contents()));
            self.fill.produce(&batch[..len]);
            outcome
        }
    }
}

impl Transmitter {
    /// `write` fills a frame and returns its length. Nothing is sent if no frame is free.
    #[inline]
    pub fn send(&mut self, write: impl FnOnce(&mut [u8]) -> usize) {
        let Some(mut frame) = self.free.pop() else {
            return;
        };
        // SAFETY: a free frame is of this UMEM, and is in no ring.
        let mut data = unsafe { self.umem.data_mut(&mut frame) };
        data.cursor().set_pos(usize::MAX);
        let len = write(data.contents_mut());
        data.cursor().set_pos(len);
        self.written.push(frame);
    }

    /// Sends what has been written, for as long as the kernel takes frames.
    #[inline]
    pub fn flush(&mut self) -> io::Result<()> {
        // SAFETY: the frames are of this UMEM, and are next used when the completion ring names
        // them. The TX ring has room for all of them.
        unsafe { self.tx.produce(&self.written) };
        self.written.clear();
        while self.free.len() < TRANSMIT_FRAMES as usize {
            if self.tx.nb_free_exact() < TRANSMIT_FRAMES {
                self.tx.wakeup()?;
            }
            let before = self.free.len();
            let completed = self.completion.nb_avail_exact() as usize;
            if completed == 0 {
                break;
            }
            self.free.resize(before + completed, FrameDesc::default());
            // SAFETY: the ring names frames of this UMEM.
            let taken = unsafe { self.completion.consume(&mut self.free[before..]) };
            self.free.truncate(before + taken);
        }
        Ok(())
    }
}
