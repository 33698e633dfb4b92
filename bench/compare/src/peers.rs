//! The servers that Shunt is measured against, and those for transfers and exchanges.
//!
//! The HTTP peers do the least that the benchmark's requests need: they count blank lines, take it
//! that no read ends inside one, and send a reply as long as Shunt's that was made in advance.

mod attached;
mod bulk;
mod epoll;
mod exchange;
mod http2;
mod other_descriptors;
mod reflector;
mod uring;

use std::io;
use std::io::Write;
use std::net::{Ipv4Addr, SocketAddr};
use std::os::fd::AsRawFd;
use std::sync::LazyLock;

use clap::ValueEnum;
use memchr::memmem::Finder;
use socket2::{Domain, Socket, Type};

pub use self::bulk::{SINK_PORT, SOURCE_PORT};
pub use self::exchange::EXCHANGE_PORT;
pub use self::reflector::reflect_memory_link;

pub const HTTP_PORT: u16 = 80;

const HEAD: &str = "HTTP/1.1 200 OK\r\nServer: plain\r\nDate: Thu, 01 Jan 2026 00:00:00 GMT\r\n\
    Content-Type: text/plain\r\nContent-Length: 13\r\n";
const BODY: &str = "\r\nHello, World!";
const READ_SIZE: usize = 2048;

#[derive(clap::Args)]
pub struct PeerArgs {
    kind: Kind,
    #[arg(long)]
    iface: String,
    #[arg(long)]
    address: Ipv4Addr,
    /// For `attached`. The other kinds have fixed ports
    #[arg(long, default_value_t = HTTP_PORT)]
    port: u16,
}

#[derive(Clone, Copy, ValueEnum)]
enum Kind {
    /// A service on the interface's daemon.
    Attached,
    Epoll,
    IoUring,
    Http2,
    #[value(alias = "floor")]
    Reflector,
    BulkLinux,
    BulkShunt,
    /// Sleeps between packets, so that many slow links can share the CPUs.
    BulkShuntSleeping,
    BulkShuntSleepingBbr,
    ExchangeLinux,
    /// It sleeps too.
    ExchangeShunt,
    /// No server: it times calls on a file, under `shunt run`.
    OtherDescriptors,
}

pub fn run(args: &PeerArgs) -> io::Result<()> {
    let interface = &args.iface;
    let stack = shunt::Builder::new(interface);
    let sleeping = || shunt::Builder::new(interface).spin(std::time::Duration::ZERO);
    match args.kind {
        Kind::Attached => attached::serve(stack, args.port),
        Kind::Epoll => epoll::serve(&http_listener(interface)?),
        Kind::IoUring => uring::serve(&http_listener(interface)?),
        Kind::Http2 => http2::serve(stack),
        Kind::Reflector => reflector::serve(interface, args.address.into()),
        Kind::BulkLinux => bulk::on_linux(interface),
        Kind::BulkShunt => bulk::on_shunt(stack),
        Kind::BulkShuntSleeping => bulk::on_shunt(sleeping()),
        Kind::BulkShuntSleepingBbr => {
            bulk::on_shunt(sleeping().congestion_control(shunt::CongestionControl::Bbr))
        }
        Kind::ExchangeLinux => exchange::on_linux(interface),
        Kind::ExchangeShunt => exchange::on_shunt(sleeping()),
        Kind::OtherDescriptors => other_descriptors::measure(),
    }
}

fn announce_ready() {
    let _ = writeln!(std::io::stdout(), "ready: serving");
}

fn listener(interface: &str, port: u16) -> io::Result<Socket> {
    let socket = Socket::new(Domain::IPV4, Type::STREAM, None)?;
    // The last server on the port may have left connections in TIME-WAIT.
    socket.set_reuse_address(true)?;
    socket.bind_device(Some(interface.as_bytes()))?;
    socket.bind(&SocketAddr::from((Ipv4Addr::UNSPECIFIED, port)).into())?;
    socket.listen(i32::MAX)?;
    Ok(socket)
}

/// Its connections inherit TCP_NODELAY, and are accepted only once their request has come.
fn http_listener(interface: &str) -> io::Result<Socket> {
    let socket = listener(interface, HTTP_PORT)?;
    socket.set_tcp_nodelay(true)?;
    let seconds: libc::c_int = 5;
    // SAFETY: the pointer and the length describe `seconds`, which outlives the call.
    check(unsafe {
        libc::setsockopt(
            socket.as_raw_fd(),
            libc::IPPROTO_TCP,
            libc::TCP_DEFER_ACCEPT,
            (&raw const seconds).cast(),
            size_of_val(&seconds) as libc::socklen_t,
        )
    })?;
    Ok(socket)
}

pub fn check(result: libc::c_int) -> io::Result<libc::c_int> {
    match result {
        0.. => Ok(result),
        _ => Err(io::Error::last_os_error()),
    }
}

pub fn plain_reply() -> Vec<u8> {
    [HEAD, BODY].concat().into_bytes()
}

struct Answer {
    bytes: &'static [u8],
    then_close: bool,
}

struct Replies {
    blank_line: Finder<'static>,
    /// As many as one read can ask for.
    kept_open: Vec<u8>,
    closing: Vec<u8>,
}

static REPLIES: LazyLock<Replies> = LazyLock::new(|| Replies {
    blank_line: Finder::new(b"\r\n\r\n"),
    kept_open: plain_reply().repeat(READ_SIZE / 4),
    closing: [HEAD, "Connection: close\r\n", BODY].concat().into_bytes(),
});

/// The replies to the requests in at most [`READ_SIZE`] bytes.
#[inline]
fn answer(input: &[u8]) -> Answer {
    let replies = &*REPLIES;
    let then_close = input.ends_with(b"close\r\n\r\n");
    let bytes = if then_close {
        &replies.closing
    } else {
        let requests = replies.blank_line.find_iter(input).count();
        &replies.kept_open[..requests * (HEAD.len() + BODY.len())]
    };
    Answer { bytes, then_close }
}
