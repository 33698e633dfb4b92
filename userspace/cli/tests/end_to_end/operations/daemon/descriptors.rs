//! A socket that takes a day to close must not hold the daemon up, however the daemon comes by it.

use std::io::{IoSlice, Write};
use std::net::TcpStream;
use std::os::fd::{AsFd, AsRawFd, OwnedFd};
use std::time::Duration;

use nix::sys::socket::{ControlMessage, MsgFlags, sendmsg};
use shunt_ipc::abstract_address;
use shunt_ipc::control::Request;
use socket2::{Domain, SockRef, Socket, Type};

use super::super::trust::STRANGER;
use super::peer::Order;
use super::raw_client::{RawClient, ask};
use super::{SHOP, Site, as_thread_of};
use crate::support::http::connect;
use crate::support::server::Outcome;

const LINGER: Duration = Duration::from_secs(86_400);

/// Gives it bytes that its peer has no room for.
fn make_linger(mut stream: TcpStream) -> Outcome<TcpStream> {
    stream.set_nonblocking(true)?;
    while stream.write(&[0; 1 << 16]).is_ok() {}
    SockRef::from(&stream).set_linger(Some(LINGER))?;
    Ok(stream)
}

/// Leaves the only copy of `descriptor` in the receiver's queue, after `padding` harmless ones.
fn send(socket: &impl AsFd, bytes: &[u8], padding: usize, descriptor: TcpStream) -> Outcome {
    let null = std::fs::File::open("/dev/null")?;
    let mut numbers = vec![null.as_raw_fd(); padding];
    numbers.push(descriptor.as_raw_fd());
    let (pieces, rights) = ([IoSlice::new(bytes)], [ControlMessage::ScmRights(&numbers)]);
    let sent = sendmsg::<()>(
        socket.as_fd().as_raw_fd(),
        &pieces,
        &rights,
        MsgFlags::empty(),
        None,
    );
    if sent == Err(nix::Error::EPERM) {
        // The receiver takes no descriptors, so our own close must not linger.
        return Ok(SockRef::from(&descriptor).set_linger(None)?);
    }
    Ok(sent.map(drop)?)
}

#[test]
fn a_lingering_socket_in_a_message_holds_up_nobody() -> Outcome {
    let site = Site::new(1)?;
    let (mut daemon, host) = (site.daemon("")?, &site.0.client);
    let unread = std::net::SocketAddr::from((host.ipv4(), 9000));
    let _never_accepts = host.listen(unread)?;
    let lingering = || make_linger(connect(host, unread)?);
    let listen = serde_json::to_vec(&Request::Listen {
        listener: 0,
        backlog: 1,
    })?;
    let cases = [(&listen[..], 0), (&listen, 200), (b"garbage", 0), (b"", 0)];
    let clients = (0..=cases.len()).map(|_| RawClient::attach(&site));
    let clients = clients.collect::<Outcome<Vec<_>>>()?;
    let index = site.0.server.ifindex()?;
    let mut strangers = Vec::new();
    // Stopped, so that the daemon is the last to have each socket.
    daemon.while_stopped(|| {
        for (client, (bytes, padding)) in clients[1..].iter().zip(cases) {
            send(&client.control, bytes, padding, lingering()?)?;
        }
        // The daemon hangs up before it reads this one.
        clients[0].control.send(&"garbage", &[])?;
        send(&clients[0].control, &listen, 0, lingering()?)?;
        for (name, kind) in [("daemon", Type::SEQPACKET), ("replace", Type::STREAM)] {
            let socket = as_thread_of(&site, STRANGER, || {
                let socket = Socket::new(Domain::UNIX, kind, None)?;
                socket.connect(&abstract_address(&format!("shunt/if:{index}/{name}"))?)?;
                Ok(socket)
            })?;
            send(&socket, b"x", 0, lingering()?)?;
            strangers.push(socket);
        }
        Ok(())
    })?;
    let _shop = site.service(SHOP, "shop")?;
    site.assert_serves(SHOP.1, "shop")?;
    let _new = site.daemon("--replace")?;
    site.assert_serves(SHOP.1, "shop")
}

#[test]
fn a_relay_that_lingers_holds_up_no_worker() -> Outcome {
    let site = Site::new(1)?;
    let _daemon = site.daemon("")?;
    let _shop = site.service(SHOP, "shop")?;
    let mut neighbours = site.connect(SHOP.1, Order::Echo)?;
    let mut client = RawClient::attach(&site)?;
    client.listen(&site, 7000)?;
    let _never_reads = connect(&site.0.client, site.address(7000))?;
    let id = client.accept()?;
    let socket: Option<OwnedFd> = ask(&client.control, &Request::Relay(id), &[])?
        .descriptors
        .pop();
    let socket = TcpStream::from(socket.ok_or("no socket")?);
    socket.set_nonblocking(true)?;
    // Until every buffer on the way is full.
    while (&socket).write(&[0; 1 << 16]).is_ok()
        || neighbours
            .echo(10)
            .map(|()| (&socket).write(&[0; 1 << 16]).is_ok())?
    {}
    drop(make_linger(socket)?);
    drop(client);
    site.wait_for_processes(1)?;
    neighbours.echo(1000)
}
