//! How clients on this host, whose packets never cross the interface, reach a listener.
//!
//! The kernel takes such a client to have come by the interface that has the address it connected to.
//! So a port has a socket on our interface and others on `lo`, and none on any other interface.

use std::io;
use std::net::{Ipv4Addr, Ipv6Addr, SocketAddr};
use std::sync::Arc;

use socket2::{SockFilter, Socket};

use super::reservation::Reservation;
use crate::ListenAddr;

const BACKLOG: i32 = 1024;

/// Passes only what the kernel has looped back. The XDP program leaves it some packets of other
/// hosts, those that it cannot decode, and they must not get round `allow` and `deny`.
const ONLY_LOOPED_BACK: [SockFilter; 4] = {
    use libc::{BPF_ABS, BPF_JEQ, BPF_JMP, BPF_LD, BPF_RET, BPF_W};
    let device_type = (libc::SKF_AD_OFF + libc::SKF_AD_HATYPE).cast_unsigned();
    let loopback = libc::ARPHRD_LOOPBACK as u32;
    [
        SockFilter::new((BPF_LD | BPF_W | BPF_ABS) as u16, 0, 0, device_type),
        SockFilter::new((BPF_JMP | BPF_JEQ) as u16, 0, 1, loopback),
        SockFilter::new(BPF_RET as u16, 0, 0, u32::MAX),
        SockFilter::new(BPF_RET as u16, 0, 0, 0),
    ]
};

/// A reservation that listens while one of our listeners wants it to.
pub(super) struct LocalListener {
    reservation: Reservation,
    /// `[::]` stands for the IPv6 addresses alone.
    only_v6: bool,
    is_open: bool,
    /// The socket is another process's too, and is left as it is.
    is_shared: bool,
}

/// A local listener as it passes to the next process.
pub struct ExportedListener {
    pub address: ListenAddr,
    pub only_v6: bool,
    pub socket: Arc<Socket>,
}

impl LocalListener {
    /// The local listeners of an address. The first is the one on `interface`, with the port that was chosen.
    pub(super) fn all(
        interface: u32,
        address: ListenAddr,
        is_assigned: bool,
    ) -> io::Result<Vec<Self>> {
        let first = Self::new(Reservation::new(interface, address, is_assigned)?, false)?;
        let (address, mut sockets) = (first.address(), vec![first]);
        // One for each family, so that a listener on `0.0.0.0` refuses `::1`: a client of
        // `localhost` then tries the other address.
        let ips = match address.ip() {
            ip if ip == Ipv6Addr::UNSPECIFIED => vec![Ipv4Addr::UNSPECIFIED.into(), ip],
            ip => vec![ip],
        };
        for address in ips
            .into_iter()
            .map(|ip| SocketAddr::new(ip, address.port()))
        {
            match Reservation::on_loopback(address, is_assigned) {
                Ok(reservation) => sockets.push(Self::new(reservation, true)?),
                // As when the stack of another interface has the same port.
                Err(error) if error.kind() == io::ErrorKind::AddrInUse => {
                    tracing::warn!(
                        "{address} is another program's on lo, so localhost leads there"
                    );
                }
                Err(error) => tracing::debug!(%error, "{address} cannot be reserved on lo"),
            }
        }
        Ok(sockets)
    }

    fn new(reservation: Reservation, only_v6: bool) -> io::Result<Self> {
        reservation.socket.attach_filter(&ONLY_LOOPED_BACK)?;
        reservation.socket.set_nonblocking(true)?;
        Ok(Self {
            reservation,
            only_v6,
            is_open: false,
            is_shared: false,
        })
    }

    pub(super) fn inherit(socket: ExportedListener) -> Self {
        Self {
            reservation: Reservation {
                address: socket.address,
                socket: socket.socket,
            },
            only_v6: socket.only_v6,
            is_open: false,
            is_shared: true,
        }
    }

    pub(super) fn export(&mut self) -> ExportedListener {
        self.is_shared = true;
        ExportedListener {
            address: self.address(),
            only_v6: self.only_v6,
            socket: Arc::clone(&self.reservation.socket),
        }
    }

    pub(super) fn is_shared(&self) -> bool {
        self.is_shared
    }

    /// Makes a shared socket ours alone, and brings it in line with our listeners.
    pub(super) fn claim(&mut self) -> io::Result<()> {
        if !std::mem::take(&mut self.is_shared) {
            return Ok(());
        }
        let is_listening = self.reservation.socket.is_listener()?;
        let is_wanted = std::mem::replace(&mut self.is_open, is_listening);
        self.set_open(is_wanted)
    }

    pub(super) fn address(&self) -> ListenAddr {
        self.reservation.address
    }

    pub(super) fn serves(&self, listener: ListenAddr) -> bool {
        let own = self.address();
        let is_excluded = self.only_v6 && own.ip().is_ipv6() && listener.ip().is_ipv4();
        let covers = |one: ListenAddr, other: ListenAddr| one.covers(other.ip(), other.port());
        (covers(listener, own) || covers(own, listener)) && !is_excluded
    }

    pub(super) fn if_open(&self) -> Option<Arc<Socket>> {
        self.is_open.then(|| Arc::clone(&self.reservation.socket))
    }

    pub(super) fn set_open(&mut self, open: bool) -> io::Result<()> {
        if self.is_open == open || self.is_shared {
            self.is_open = open;
            return Ok(());
        }
        let socket = &self.reservation.socket;
        if open {
            // Earlier clients may be in TIME-WAIT. No other socket can share one that listens.
            self.set_reusable(true)?;
            socket.listen(BACKLOG)?;
        } else {
            socket.shutdown(std::net::Shutdown::Read)?;
            // A port that the kernel chose is given back with that. Any other is still bound.
            let _ = socket.bind(&SocketAddr::from(self.address()).into());
        }
        self.is_open = open;
        self.set_reusable(open)
    }

    /// Whether another socket may overlap this one while it does not listen.
    pub(super) fn set_reusable(&self, reusable: bool) -> io::Result<()> {
        match self.is_shared {
            true => Ok(()),
            false => self.reservation.socket.set_reuse_address(reusable),
        }
    }
}

/// A child process between fork and exec has a copy of the socket, which must not keep the port.
impl Drop for LocalListener {
    fn drop(&mut self) {
        let _ = self.set_open(false).and(self.set_reusable(true));
    }
}
