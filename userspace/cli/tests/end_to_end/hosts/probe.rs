//! One connection to or from an echo server, Linux's or Shunt's, as the other end sees it.

use std::collections::BTreeSet;
use std::io::{self, Read, Write};
use std::net::{Ipv6Addr, Shutdown, SocketAddr, TcpListener, TcpStream, UdpSocket};
use std::os::fd::AsRawFd;
use std::process::Command;
use std::thread;
use std::time::Duration;

use nix::sys::socket::{self, AddressFamily, SockFlag, SockType, SockaddrStorage, sockopt};
use shunt::{Builder, Connection, Handler, Stack};
use shunt_testbed::{Listener, PacketSocket, Testbed, wait_until};
use shunt_wire::{Checksums, Flags, FlowKey, Packet, parse};

use super::site::{address, name_of_address, name_of_mac};
use crate::support::server::{Outcome, PORT, TIMEOUT, eventually};

pub const OUTGOING_PORT: u16 = 9000;
/// More than GRO or TSO puts in one frame.
const LENGTH: usize = 80_000;
const ETHERNET_HEADER: usize = 14;

/// Sends everything back once it has all come, so that its segments are as large as they may be.
pub struct Echo;

impl Handler for Echo {
    type State = Vec<u8>;

    fn data(&mut self, _: &mut Connection<'_>, held: &mut Vec<u8>, bytes: &[u8]) -> usize {
        held.extend(bytes);
        bytes.len()
    }

    fn end_of_stream(&mut self, connection: &mut Connection<'_>, held: &mut Vec<u8>) {
        self.writable(connection, held);
    }

    fn writable(&mut self, connection: &mut Connection<'_>, held: &mut Vec<u8>) {
        held.drain(..connection.send(held));
        match held.is_empty() {
            true => connection.close(),
            false => connection.want_writable(),
        }
    }
}

/// [`Echo`] on [`PORT`] of every address.
pub fn start_echo(bed: &Testbed, adjust: impl FnOnce(Builder) -> Builder + Send) -> Outcome<Stack> {
    let builder = || {
        Builder::new(bed.server.interface())
            .listen(PORT)
            .spin(Duration::ZERO)
    };
    Ok(bed.server.enter(|| adjust(builder()).start(|_| Echo))?)
}

pub fn metric(stack: &Stack, group: &str, name: &str) -> Outcome<u64> {
    let value = stack.statistics()?.total(group, name);
    Ok(value.ok_or(format!("there is no metric {group}.{name}"))?)
}

/// Sends bytes that never repeat to an echo server, and checks what comes back after the echo of
/// `earlier` zero bytes.
pub fn exchange(mut stream: &TcpStream, earlier: usize, length: usize) -> Outcome {
    let words =
        (1..=length as u64 / 8).map(|i| i.wrapping_mul(0x9e37_79b9_7f4a_7c15).to_le_bytes());
    let (sent, mut received) = (Vec::from_iter(words).into_flattened(), Vec::new());
    stream.set_write_timeout(Some(TIMEOUT))?;
    stream.set_read_timeout(Some(TIMEOUT))?;
    stream.write_all(&sent)?;
    stream.shutdown(Shutdown::Write)?;
    stream.read_to_end(&mut received)?;
    assert!(
        received == [vec![0; earlier], sent].concat(),
        "the echo differs: {} bytes of {length}",
        received.len()
    );
    Ok(())
}

/// The ends of a connection, by their names in the site.
#[derive(Clone, Copy, Debug)]
pub struct Probe {
    pub client: &'static str,
    /// `None` if the server connects.
    pub server: Option<&'static str>,
    pub is_ipv6: bool,
}

/// The server's frames of one connection.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Observed {
    pub source: String,
    /// Where the SYN or SYN-ACK went, and the MTU that its MSS stands for.
    pub handshake: Option<(String, u16)>,
    /// Where the data went.
    pub next_hops: BTreeSet<String>,
    pub largest_packet: usize,
}

pub enum EchoServer {
    Linux(Listener),
    Shunt(Stack),
}

pub struct Open {
    client: TcpStream,
    /// The server's end, if that is Linux's.
    kernel: Option<TcpStream>,
    /// Zero bytes that the client has sent to draw ACKs.
    sent: usize,
}

pub struct Prober<'a> {
    bed: &'a Testbed,
    pub server: EchoServer,
    wire: PacketSocket,
}

impl<'a> Prober<'a> {
    pub fn new(bed: &'a Testbed, server: EchoServer) -> Outcome<Self> {
        let wire = bed.client.packet_socket()?;
        Ok(Self { bed, server, wire })
    }

    /// Waits until Shunt has applied all that the kernel has announced, and answered its workers.
    pub fn sync(&self) -> Outcome {
        match &self.server {
            EchoServer::Shunt(stack) => Ok(shunt::internal::sync(stack, TIMEOUT)?),
            EchoServer::Linux(_) => Ok(()),
        }
    }

    pub fn xdp_cookies_sent(&self) -> Outcome<u64> {
        match &self.server {
            EchoServer::Shunt(stack) => metric(stack, "xdp", "cookies_sent"),
            EchoServer::Linux(_) => Ok(0),
        }
    }

    /// Whether `ip route get` says that the server's kernel can answer. An outgoing connection with
    /// no route fails at once, so it is always worth waiting for.
    pub fn has_route(&self, probe: Probe, client_port: u16) -> Outcome<bool> {
        let Some(server) = probe.server else {
            return Ok(true);
        };
        let [client, server] = [probe.client, server].map(|name| address(name, probe.is_ipv6));
        let route = |query: String| {
            let mut ip = Command::new("ip");
            ip.args(["route", "get"]).args(query.split(' '));
            self.bed.server.enter(|| ip.output())
        };
        let reply = format!("{client} from {server} ipproto tcp sport {PORT} dport {client_port}");
        Ok(route(server.to_string())?.stdout.starts_with(b"local ")
            && route(reply)?.status.success())
    }

    /// Makes a connection and has data echoed. `None` if there is no connection after `wait`.
    pub fn probe(
        &self,
        probe: Probe,
        client_port: u16,
        wait: Duration,
    ) -> Outcome<Option<Observed>> {
        let open = self.open(probe, client_port, wait)?;
        open.map(|open| self.finish(open)).transpose()
    }

    /// An open connection looks its route up when it next sends, and keeps to its old path until
    /// the new next hop is resolved. This draws ACKs until one shows that both have happened.
    pub fn wait_for_reroute(&self, open: &mut Open, is_right: impl Fn(&str) -> bool) -> Outcome {
        let flow = FlowKey::new(open.client.local_addr()?, open.client.peer_addr()?);
        let mut next_ack = || -> Outcome<String> {
            self.wire.find(Duration::ZERO, |_| None::<()>);
            open.client.write_all(&[0])?;
            open.sent += 1;
            let hop = self.wire.find(TIMEOUT, |frame| {
                match parse(frame, Checksums::AcceptUnfinished) {
                    Ok(Packet::Tcp(segment)) if segment.flow == flow => {
                        frame.first_chunk().copied()
                    }
                    _ => None,
                }
            });
            self.sync()?;
            Ok(name_of_mac(hop.ok_or("no ACK")?))
        };
        // The first lookup may only show that the flow has a path of its own, which takes another.
        next_ack().and_then(|_| next_ack())?;
        eventually("an ACK takes the new path", || Ok(is_right(&next_ack()?)))
    }

    /// `None` if there is no connection after `wait`.
    pub fn open(&self, probe: Probe, client_port: u16, wait: Duration) -> Outcome<Option<Open>> {
        self.wire.find(Duration::ZERO, |_| None::<()>);
        let client = address(probe.client, probe.is_ipv6);
        let Some(server) = probe.server else {
            return self.connect_out((client, OUTGOING_PORT).into(), wait);
        };
        let (from, to) = (
            (client, client_port).into(),
            (address(server, probe.is_ipv6), PORT).into(),
        );
        let Some(client) = self.bed.client.enter(|| connect_from(from, to, wait))? else {
            return Ok(None);
        };
        let kernel = match &self.server {
            EchoServer::Linux(listener) => {
                let accepted = accept(listener, TIMEOUT)?.ok_or("nothing to accept")?;
                if accepted.peer_addr()?.port() != client.local_addr()?.port() {
                    return Err("an earlier probe connected after it had been given up".into());
                }
                Some(accepted)
            }
            EchoServer::Shunt(_) => None,
        };
        Ok(Some(Open {
            client,
            kernel,
            sent: 0,
        }))
    }

    fn connect_out(&self, to: SocketAddr, wait: Duration) -> Outcome<Option<Open>> {
        let listener = self.bed.client.listen(to)?;
        let connected = match &self.server {
            EchoServer::Linux(_) => self
                .bed
                .server
                .enter(|| connect_on_linux(to, wait))
                .map(Some),
            EchoServer::Shunt(stack) => stack.call(0, move |_: &mut Echo, worker| {
                worker.connect(to, Vec::new()).map(|_| None)
            })?,
        };
        let Ok(kernel) = connected else {
            return Ok(None);
        };
        Ok(accept(&listener, wait)?.map(|client| Open {
            client,
            kernel,
            sent: 0,
        }))
    }

    /// Has data echoed. The handshake is seen only if no other connection was opened meanwhile.
    pub fn finish(
        &self,
        Open {
            client,
            kernel,
            sent,
        }: Open,
    ) -> Outcome<Observed> {
        let flow = FlowKey::new(client.local_addr()?, client.peer_addr()?);
        thread::scope(|scope| {
            scope.spawn(|| kernel.map(echo));
            exchange(&client, sent, LENGTH)
        })?;
        let mut seen = Observed {
            source: name_of_address(flow.remote.to_ip()),
            ..Observed::default()
        };
        self.wire.find(Duration::ZERO, |frame| {
            if let Ok(Packet::Tcp(segment)) = parse(frame, Checksums::AcceptUnfinished)
                && segment.flow == flow
            {
                let next_hop = name_of_mac(*frame.first_chunk()?);
                if segment.header.flags.has(Flags::SYN) {
                    let mtu = segment.syn_options().mss? + flow.header_overhead();
                    seen.handshake.get_or_insert((next_hop, mtu));
                } else if !segment.payload.is_empty() {
                    seen.next_hops.insert(next_hop);
                    seen.largest_packet = seen.largest_packet.max(frame.len() - ETHERNET_HEADER);
                }
            }
            None::<()>
        });
        Ok(seen)
    }
}

pub fn listen_on_linux(bed: &Testbed) -> Outcome<EchoServer> {
    let listener = bed.server.listen((Ipv6Addr::UNSPECIFIED, PORT))?;
    Ok(EchoServer::Linux(listener))
}

/// An unbound IPv6 socket starts out as if no rule named its source. Shunt heeds those rules, as
/// IPv4 does, so this one is bound to the source that it would have chosen.
fn connect_on_linux(to: SocketAddr, wait: Duration) -> io::Result<TcpStream> {
    if to.is_ipv4() {
        return TcpStream::connect_timeout(&to, wait);
    }
    let chooser = UdpSocket::bind((Ipv6Addr::UNSPECIFIED, 0))?;
    chooser.connect(to)?;
    let from = (chooser.local_addr()?.ip(), 0).into();
    connect_from(from, to, wait)?.ok_or(io::ErrorKind::NotConnected.into())
}

fn echo(mut stream: TcpStream) -> io::Result<()> {
    let mut held = Vec::new();
    stream.set_read_timeout(Some(TIMEOUT))?;
    stream.set_write_timeout(Some(TIMEOUT))?;
    stream.read_to_end(&mut held)?;
    stream.write_all(&held)
}

fn accept(listener: &TcpListener, wait: Duration) -> io::Result<Option<TcpStream>> {
    listener.set_nonblocking(true)?;
    Ok(wait_until(wait, || listener.accept().ok()).map(|(stream, _)| stream))
}

/// The port is chosen too, since a route with several paths may go by it.
fn connect_from(from: SocketAddr, to: SocketAddr, wait: Duration) -> io::Result<Option<TcpStream>> {
    let family = if to.is_ipv4() {
        AddressFamily::Inet
    } else {
        AddressFamily::Inet6
    };
    let socket = socket::socket(family, SockType::Stream, SockFlag::SOCK_CLOEXEC, None)?;
    socket::setsockopt(&socket, sockopt::ReuseAddr, &true)?;
    socket::bind(socket.as_raw_fd(), &SockaddrStorage::from(from))?;
    let stream = TcpStream::from(socket);
    stream.set_write_timeout(Some(wait))?;
    let outcome = socket::connect(stream.as_raw_fd(), &SockaddrStorage::from(to));
    Ok(outcome.is_ok().then_some(stream))
}
