//! smoltcp as the server, driven in the cheapest way that it offers: one egress pass for a batch,
//! no congestion control, and no search for the sockets that became readable.

use smoltcp::iface::{Config, Interface, SocketHandle, SocketSet};
use smoltcp::phy::{Device, DeviceCapabilities, Medium, RxToken, TxToken};
use smoltcp::socket::tcp::{Socket, SocketBuffer, State};
use smoltcp::time::Instant;
use smoltcp::wire::{EthernetAddress, IpCidr};

use crate::server::{
    CLIENT_IP, CLIENT_MAC, FIRST_PORT, Frames, MAX_FRAME, PORT, REPLY, REQUEST, SERVER_IP,
    SERVER_MAC, Server,
};

/// Buffers hold a whole number of messages, so that none wraps around the end.
const MESSAGES_PER_BUFFER: usize = 16;
const SOURCE_PORT_AT: usize = 34;

pub struct Smoltcp {
    interface: Interface,
    sockets: SocketSet<'static>,
    /// By the client's index: a SYN takes the first listening socket, and they come in order.
    handles: Vec<SocketHandle>,
}

impl Server for Smoltcp {
    const NAME: &str = "smoltcp";

    fn new(connections: usize) -> Self {
        let arp_request = [
            &[0xff; 6][..],
            &CLIENT_MAC,
            &[8, 6, 0, 1, 8, 0, 6, 4, 0, 1],
            &CLIENT_MAC,
            &CLIENT_IP.octets(),
            &[0; 6],
            &SERVER_IP.octets(),
        ]
        .concat();
        let mut link = Link {
            input: &[&arp_request],
            output: &mut Frames::default(),
        };
        let config = Config::new(EthernetAddress(SERVER_MAC).into());
        let mut interface = Interface::new(config, &mut link, Instant::ZERO);
        let address = IpCidr::new(SERVER_IP.into(), 8);
        interface.update_ip_addrs(|all| all.push(address).expect("room for one address"));
        let mut sockets = SocketSet::new(Vec::new());
        let handles = (0..connections).map(|_| {
            let buffer = |message: &[u8]| SocketBuffer::new(message.repeat(MESSAGES_PER_BUFFER));
            let mut socket = Socket::new(buffer(REQUEST), buffer(REPLY));
            listen(&mut socket);
            sockets.add(socket)
        });
        let handles = handles.collect();
        interface.poll(Instant::ZERO, &mut link, &mut sockets);
        Self {
            interface,
            sockets,
            handles,
        }
    }

    #[inline]
    fn turn(&mut self, frames: &[&[u8]], now_micros: u64, output: &mut Frames) {
        let now = Instant::from_micros(now_micros as i64);
        let mut link = Link {
            input: frames,
            output,
        };
        for frame in frames {
            self.interface
                .poll_ingress_single(now, &mut link, &mut self.sockets);
            let port = u16::from_be_bytes([frame[SOURCE_PORT_AT], frame[SOURCE_PORT_AT + 1]]);
            let handle = self.handles[usize::from(port - FIRST_PORT)];
            answer(self.sockets.get_mut(handle));
        }
        self.interface
            .poll_egress(now, &mut link, &mut self.sockets);
    }

    fn open_connections(&self) -> usize {
        let is_active = |&&handle: &&SocketHandle| self.sockets.get::<Socket>(handle).is_active();
        self.handles.iter().filter(is_active).count()
    }
}

fn listen(socket: &mut Socket<'_>) {
    socket.set_nagle_enabled(false);
    socket.set_tsval_generator(Some(|| 1));
    socket.listen(PORT).expect("the socket is closed");
}

#[inline]
fn answer(socket: &mut Socket<'_>) {
    if socket.can_recv() {
        let is_request = socket.recv(|bytes| (bytes.len(), bytes == REQUEST));
        assert!(is_request == Ok(true) && socket.send_slice(REPLY).is_ok());
    }
    match socket.state() {
        State::CloseWait => socket.close(),
        State::Closed => listen(socket),
        _ => {}
    }
}

struct Link<'a> {
    input: &'a [&'a [u8]],
    output: &'a mut Frames,
}

struct Received<'a>(&'a [u8]);

impl RxToken for Received<'_> {
    fn consume<R, F: FnOnce(&[u8]) -> R>(self, read: F) -> R {
        read(self.0)
    }
}

impl TxToken for &mut Frames {
    fn consume<R, F: FnOnce(&mut [u8]) -> R>(self, len: usize, write: F) -> R {
        let result = write(&mut self.room()[..len]);
        self.commit(len);
        result
    }
}

impl Device for Link<'_> {
    type RxToken<'a>
        = Received<'a>
    where
        Self: 'a;
    type TxToken<'a>
        = &'a mut Frames
    where
        Self: 'a;

    fn receive(&mut self, _: Instant) -> Option<(Received<'_>, &mut Frames)> {
        Some((Received(self.input.split_off_first()?), self.output))
    }

    fn transmit(&mut self, _: Instant) -> Option<&mut Frames> {
        Some(self.output)
    }

    /// The default is to verify and to make every checksum.
    fn capabilities(&self) -> DeviceCapabilities {
        let mut capabilities = DeviceCapabilities::default();
        capabilities.medium = Medium::Ethernet;
        capabilities.max_transmission_unit = MAX_FRAME - 4;
        capabilities
    }
}
