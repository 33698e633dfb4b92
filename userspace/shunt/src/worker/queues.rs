//! How a worker's queues are opened: frame size, copy mode, and the share of frames for each.

use std::io;
use std::os::fd::{AsFd, AsRawFd};
use std::time::Instant;

use shunt_wire::Checksums;
use shunt_xsk::{
    LARGEST_SINGLE_BUFFER_MTU, LINK_OVERHEAD, Nic, OpenError, Options, Receiver, Transmitter,
};

use crate::errors::{from_xdp, from_xsk};
use crate::kernel::messages::Link;
use crate::settings::Settings;
use crate::shared::Shared;
use crate::{AttachMode, CopyMode};

/// A worker's receive frames are split between its queues, but none gets fewer than this.
const FEWEST_RECEIVE_FRAMES: u32 = 1024;
/// Drivers whose zero-copy is good enough to use without being asked.
const DEPENDABLE_ZERO_COPY: [&str; 1] = ["mlx5_core"];

/// The decisions that all workers of a stack have in common.
#[derive(Clone, Copy)]
pub(crate) struct Plan {
    options: Options,
    may_fall_back: bool,
    pub(crate) checksums: Checksums,
    pub(crate) cookie_key: [u8; 16],
    pub(super) isn_key: [u8; 16],
    pub(crate) origin: Instant,
}

pub(crate) struct Queues {
    pub(super) receivers: Vec<Receiver>,
    /// The first queue's. The others only receive.
    pub(super) transmitter: Transmitter,
    pub(crate) copy_mode: CopyMode,
}

impl Plan {
    pub(crate) fn new(settings: &Settings, link: &Link, attached: AttachMode) -> io::Result<Self> {
        let driver = Nic(link.index).driver().unwrap_or_default();
        let zero_copy = match settings.copy_mode {
            Some(mode) => mode == CopyMode::ZeroCopy,
            None => attached == AttachMode::Native && DEPENDABLE_ZERO_COPY.contains(&&*driver),
        };
        // ENA takes only whole pages for zero-copy.
        let required = (zero_copy && driver == "ena").then_some(4096);
        let mut options = Options::for_mtu(link.mtu, settings.frame_size.or(required));
        options.huge_pages = settings.huge_pages;
        options.busy_poll = settings.busy_poll;
        if zero_copy {
            options.mode = shunt_xsk::CopyMode::ZeroCopy;
        }
        Ok(Self {
            options,
            may_fall_back: settings.copy_mode.is_none(),
            // A veth's peer leaves checksums for hardware to finish, and there is none between us.
            checksums: match &*driver {
                "veth" => Checksums::AcceptUnfinished,
                _ => Checksums::Verify,
            },
            cookie_key: (settings.defences.cookie_key)
                .map_or_else(random_key, |given| Ok(given.key))?,
            isn_key: random_key()?,
            origin: Instant::now(),
        })
    }

    /// Whether frames will span several buffers, which is an error on a kernel without the means.
    pub(crate) fn needs_multi_buffer(settings: &Settings, link: &Link) -> io::Result<bool> {
        let options = Options::for_mtu(link.mtu, settings.frame_size);
        // Where we may not ask, opening the queue says what is missing.
        if options.jumbo.is_none() || shunt_xsk::kernel_has_multi_buffer().unwrap_or(true) {
            return Ok(options.jumbo.is_some());
        }
        let (interface, mtu) = (&settings.interface, link.mtu);
        let remedy = if mtu > LARGEST_SINGLE_BUFFER_MTU {
            format!("run `ip link set {interface} mtu {LARGEST_SINGLE_BUFFER_MTU}`")
        } else {
            "set the frame size to 4096".to_owned()
        };
        Err(io::Error::new(
            io::ErrorKind::Unsupported,
            format!(
                "the MTU of {mtu} on {interface} needs multi-buffer AF_XDP, which came in Linux \
                 6.6: use a newer kernel, or {remedy}"
            ),
        ))
    }

    pub(crate) fn frame_capacity(&self) -> usize {
        self.options.frame_capacity()
    }

    /// Our MSS follows from this, so peers send nothing that a frame cannot hold.
    pub(crate) fn mtu(&self, link: &Link) -> u16 {
        (link.mtu as usize).min(self.frame_capacity() - LINK_OVERHEAD) as u16
    }

    /// Opens the queues, of which there is at least one, and has the program redirect to them.
    pub(crate) fn open_queues(&self, shared: &Shared, queues: &[u32]) -> io::Result<Queues> {
        let mut options = self.options;
        options.receive_frames =
            (options.receive_frames / queues.len() as u32).max(FEWEST_RECEIVE_FRAMES);
        let (first, transmitter) = self.open_queue(shared, queues[0], &mut options)?;
        let mut receivers = vec![first];
        options.transmit_frames = 1;
        for queue in &queues[1..] {
            receivers.push(self.open_queue(shared, *queue, &mut options)?.0);
        }
        Ok(Queues {
            receivers,
            transmitter,
            copy_mode: match options.mode {
                shunt_xsk::CopyMode::Copy => CopyMode::Copy,
                shunt_xsk::CopyMode::ZeroCopy => CopyMode::ZeroCopy,
            },
        })
    }

    fn open_queue(
        &self,
        shared: &Shared,
        queue: u32,
        options: &mut Options,
    ) -> io::Result<(Receiver, Transmitter)> {
        let interface = &shared.settings.interface;
        let mut opened = shunt_xsk::open(interface, queue, options);
        if let Err(error @ (OpenError::NoZeroCopy | OpenError::Other(_))) = &opened
            && options.mode == shunt_xsk::CopyMode::ZeroCopy
            && self.may_fall_back
        {
            tracing::warn!("queue {queue} of {interface} falls back to copy mode ({error})");
            options.mode = shunt_xsk::CopyMode::Copy;
            opened = shunt_xsk::open(interface, queue, options);
        }
        let (receiver, transmitter) = opened.map_err(|error| from_xsk(&error, interface, queue))?;
        shared
            .steering
            .set_socket(queue, receiver.as_fd().as_raw_fd())
            .map_err(from_xdp)?;
        Ok((receiver, transmitter))
    }
}

pub(crate) fn random_key() -> io::Result<[u8; 16]> {
    let mut key = [0; 16];
    getrandom::fill(&mut key).map_err(|error| io::Error::other(error.to_string()))?;
    Ok(key)
}
