//! The counterpart of `tokio::net::TcpSocket`.

use std::io;
use std::net::SocketAddr;
use std::sync::OnceLock;
use std::sync::atomic::{AtomicU32, Ordering::Relaxed};
use std::time::Duration;

use shunt_ipc::channel::StreamOptions;
use shunt_runtime::channels::{from_keepalive, to_socket_options};
use shunt_tcp::ListenOptions;
use socket2::SockRef;

use super::daemon_listener::DaemonListener;
use super::listener::TcpListener;
use super::provider::Provider;
use super::stack_listener::StackListener;
use super::stream::TcpStream;

/// A socket that is being set up, before it listens or connects.
///
/// Shunt applies these of its options: `nodelay`, `keepalive` with the kernel's times, the buffer
/// sizes, a linger of zero, the DSCP of `tos`, and `reuseport`. Shunt always acts as if `reuseaddr`
/// were set. A socket that is bound to a source address or port connects through the kernel. A
/// socket that is bound to a device always uses the kernel.
#[derive(Debug)]
pub struct TcpSocket {
    /// Keeps the options, and is used if the stack is not.
    kernel: tokio::net::TcpSocket,
    /// An address that the kernel refused, which the stack may hold already.
    refused: OnceLock<SocketAddr>,
    /// As they were set, or zero. The kernel reports a size even while it chooses one itself.
    send_buffer: AtomicU32,
    receive_buffer: AtomicU32,
}

/// Methods that call the kernel socket's own.
macro_rules! forward {
    ($(fn $name:ident($($argument:ident: $type:ty),*) -> $output:ty;)*) => {$(
        #[doc = concat!("As `tokio::net::TcpSocket::", stringify!($name), "`.")]
        pub fn $name(&self, $($argument: $type),*) -> io::Result<$output> {
            self.kernel.$name($($argument),*)
        }
    )*};
}

impl TcpSocket {
    /// A socket for IPv4.
    pub fn new_v4() -> io::Result<Self> {
        tokio::net::TcpSocket::new_v4().map(Self::new)
    }

    /// A socket for IPv6.
    pub fn new_v6() -> io::Result<Self> {
        tokio::net::TcpSocket::new_v6().map(Self::new)
    }

    fn new(kernel: tokio::net::TcpSocket) -> Self {
        Self {
            kernel,
            refused: OnceLock::new(),
            send_buffer: AtomicU32::new(0),
            receive_buffer: AtomicU32::new(0),
        }
    }

    forward! {
        fn set_keepalive(keepalive: bool) -> ();
        fn keepalive() -> bool;
        fn set_nodelay(nodelay: bool) -> ();
        fn nodelay() -> bool;
        fn set_reuseaddr(reuseaddr: bool) -> ();
        fn reuseaddr() -> bool;
        fn set_reuseport(reuseport: bool) -> ();
        fn reuseport() -> bool;
        fn send_buffer_size() -> u32;
        fn recv_buffer_size() -> u32;
        fn set_zero_linger() -> ();
        fn linger() -> Option<Duration>;
        fn set_tos_v4(tos: u32) -> ();
        fn tos_v4() -> u32;
        fn set_tclass_v6(class: u32) -> ();
        fn tclass_v6() -> u32;
        fn bind_device(interface: Option<&[u8]>) -> ();
        fn device() -> Option<Vec<u8>>;
        fn take_error() -> Option<io::Error>;
    }

    /// See [`TcpStream::set_linger`].
    pub fn set_linger(&self, time: Option<Duration>) -> io::Result<()> {
        SockRef::from(&self.kernel).set_linger(time)
    }

    /// Fixes the size of the send buffer, which otherwise grows with the path.
    pub fn set_send_buffer_size(&self, size: u32) -> io::Result<()> {
        self.send_buffer.store(size.max(1), Relaxed);
        self.kernel.set_send_buffer_size(size)
    }

    /// Fixes the size of the receive buffer, which otherwise grows with the path.
    pub fn set_recv_buffer_size(&self, size: u32) -> io::Result<()> {
        self.receive_buffer.store(size.max(1), Relaxed);
        self.kernel.set_recv_buffer_size(size)
    }

    /// Chooses the address to listen on or to connect from.
    ///
    /// If a stack is running and the port is in use or not permitted, the error comes from the next
    /// call to `listen` or `connect`.
    pub fn bind(&self, address: SocketAddr) -> io::Result<()> {
        use io::ErrorKind::{AddrInUse, PermissionDenied};
        if self.refused.get().is_some() {
            return Err(io::Error::from_raw_os_error(libc::EINVAL));
        }
        match self.kernel.bind(address) {
            Err(error) if matches!(error.kind(), AddrInUse | PermissionDenied) => {
                self.provider_for(address)?.ok_or(error)?;
                self.refused.get_or_init(|| address);
                Ok(())
            }
            outcome => outcome,
        }
    }

    /// The address that was bound.
    pub fn local_addr(&self) -> io::Result<SocketAddr> {
        match self.refused.get() {
            Some(address) => Ok(*address),
            None => self.kernel.local_addr(),
        }
    }

    /// See [`TcpStream::connect`].
    pub async fn connect(self, address: SocketAddr) -> io::Result<TcpStream> {
        if let Some(source) = self.refused.get() {
            self.kernel.bind(*source)?;
        }
        let source = self.kernel.local_addr()?;
        if source.port() == 0
            && source.is_ipv4() == address.is_ipv4()
            && let Some(provider) = self.provider_for(address)?
            && let Some(stream) = provider.connect(address, self.options()?).await?
        {
            let stream = TcpStream::on_stack(stream);
            return stream.set_linger(self.linger()?).map(|()| stream);
        }
        Ok(self.kernel.connect(address).await?.into())
    }

    /// Listens, with room for `backlog` connections to wait on each worker.
    pub fn listen(self, backlog: u32) -> io::Result<TcpListener> {
        let address = self.local_addr()?;
        let (options, zero_linger) = (self.options()?, self.linger()? == Some(Duration::ZERO));
        let workers = match self.provider_for(address)? {
            Some(Provider::Workers(workers)) => workers,
            Some(Provider::Daemon(attachment)) => {
                let (socket, refused) = (self.kernel, self.refused.get().copied());
                let listener = DaemonListener::open(attachment, address, backlog, || {
                    refused.map_or(Ok(()), |address| socket.bind(address))?;
                    socket.listen(backlog)
                });
                return Ok(TcpListener::on_daemon(listener?.with(options, zero_linger)));
            }
            None => return Ok(self.kernel.listen(backlog)?.into()),
        };
        let (workers, shares) = (workers.all(), self.reuseport()?);
        let options = ListenOptions {
            backlog: backlog.min(workers[0].defaults().backlog),
            socket: to_socket_options(options, workers[0].defaults().socket),
        };
        // A child process has a copy of the socket between its fork and its exec.
        self.set_reuseaddr(true)?;
        drop(self);
        let listener = match shares {
            true => StackListener::share(workers, address.into(), options)?,
            false => StackListener::open(workers, address.into(), options)?,
        };
        Ok(TcpListener::on_stack(listener, zero_linger))
    }

    fn provider_for(&self, address: SocketAddr) -> io::Result<Option<Provider>> {
        if self.device()?.is_some() {
            return Ok(None);
        }
        Provider::for_address(address)
    }

    fn options(&self) -> io::Result<StreamOptions> {
        let socket = SockRef::from(&self.kernel);
        let keepalive = shunt_tcp::Keepalive {
            idle: socket.tcp_keepalive_time()?,
            interval: socket.tcp_keepalive_interval()?,
            probes: socket.tcp_keepalive_retries()?.min(u8::MAX.into()) as u8,
        };
        let class = match self.local_addr()? {
            SocketAddr::V4(_) => self.tos_v4()?,
            SocketAddr::V6(_) => self.tclass_v6()?,
        };
        Ok(StreamOptions {
            nodelay: self.nodelay()?,
            keepalive: self.keepalive()?.then(|| from_keepalive(keepalive)),
            send_buffer: self.send_buffer.load(Relaxed),
            receive_buffer: self.receive_buffer.load(Relaxed),
            dscp: class as u8 >> 2,
            ..StreamOptions::default()
        })
    }
}
