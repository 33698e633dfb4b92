//! Who may attach, whom a service believes, and who may have a port.

use std::fs::File;
use std::io::ErrorKind;
use std::net::{TcpListener, UdpSocket};
use std::os::fd::OwnedFd;
use std::os::unix::net::UnixStream;

use shunt_ipc::abstract_address;
use shunt_ipc::control::{Request, StreamId, VERSION};
use socket2::{Domain, SockRef, Socket, Type};

use super::super::trust::{SERVICE, STRANGER, as_capable_user, as_user};
use super::peer::Order;
use super::raw_client::{self, RawClient, ask};
use super::{BLOG, GROUP, SHOP, Site, as_member, as_thread_of, assert_says, ready};
use crate::start_errors::assert_refused;
use crate::support::http::connect;
use crate::support::server::{Outcome, eventually};

#[test]
fn root_and_the_group_may_attach_and_others_are_told_the_remedy() -> Outcome {
    let site = Site::new(1)?;
    let refusal = site.refusal(&as_member(SHOP.0), "7000 early")?;
    assert_says(&refusal, &["NotFound", "shunt daemon --iface server0"]);

    let daemon = site.daemon("")?;
    assert_says(&daemon.ready_line, &["ready: daemon on server0"]);
    let by_primary_group =
        format!("setpriv --reuid=61103 --regid={GROUP} --clear-groups --pdeathsig=keep");
    let wrappers = ["", &as_member(SHOP.0), &by_primary_group];
    for (port, wrapper) in (7000..).zip(wrappers) {
        let refused = connect(&site.0.client, site.address(port)).map(drop);
        assert_eq!(refused.unwrap_err().kind(), ErrorKind::ConnectionRefused);
        let _service = ready(site.spawn_service(wrapper, &format!("{port} shop"))?)?;
        site.assert_serves(port, "shop")?;
    }
    // The user that the daemon has become may be shared with other services.
    for user in [STRANGER, 61_199] {
        let refusal = site.refusal(&as_user(user), "7005 stranger")?;
        assert_says(&refusal, &["PermissionDenied", &user.to_string(), "group"]);
    }
    Ok(())
}

#[test]
fn a_daemon_that_a_user_started_serves_only_that_user_and_root() -> Outcome {
    let site = Site::new(1)?;
    let _daemon = site.daemon_as(&as_capable_user(SERVICE), "")?;
    for (port, wrapper) in (7000..).zip(["", &as_user(SERVICE)]) {
        let _service = ready(site.spawn_service(wrapper, &format!("{port} shop"))?)?;
        site.assert_serves(port, "shop")?;
    }
    let refusal = site.refusal(&as_member(SHOP.0), "7005 shop")?;
    assert_says(&refusal, &["PermissionDenied", "start the daemon as root"]);
    Ok(())
}

#[test]
fn a_strangers_socket_is_not_believed_and_no_daemon_says_ready_behind_it() -> Outcome {
    let site = Site::new(1)?;
    let name = format!("shunt/if:{}/daemon", site.0.server.ifindex()?);
    let fake = as_thread_of(&site, STRANGER, || {
        let socket = Socket::new(Domain::UNIX, Type::SEQPACKET, None)?;
        socket.bind(&abstract_address(&name)?)?;
        socket.listen(8)?;
        Ok(socket)
    })?;
    for wrapper in ["", &as_member(SHOP.0)] {
        let refusal = site.refusal(wrapper, "7000 shop")?;
        assert_says(&refusal, &["PermissionDenied", "user 61002"]);
    }
    for flags in ["", "--replace"] {
        assert_refused(site.daemon_command("", flags), &name, "ss -xlp");
        assert!(!site.0.server.has_xdp_program()?);
    }
    // Each caller has left without sending a byte or a descriptor.
    fake.set_nonblocking(true)?;
    while let Ok((caller, _)) = fake.accept() {
        assert_eq!(std::io::Read::read(&mut &caller, &mut [0; 64])?, 0);
    }
    Ok(())
}

#[test]
fn ports_are_refused_as_bind_refuses_them() -> Outcome {
    let site = Site::new(1)?;
    let _daemon = site.daemon("")?;
    let _shop = site.service(SHOP, "shop")?;
    let _on_kernel = site.0.server.listen(site.address(7003))?;
    for (role, kind) in [
        ("7001 blog", "AddrInUse"),
        ("7001 blog reuseport", "AddrInUse"),
        ("7001 blog replace", "AddrInUse"),
        ("7003 blog", "AddrInUse"),
        ("80 blog", "PermissionDenied"),
    ] {
        for role in [role, &format!("{role} kernel")] {
            assert_says(&site.refusal(&as_member(BLOG.0), role)?, &[kind]);
        }
    }
    site.assert_serves(SHOP.1, "shop")?;
    let capability = "--inh-caps=+net_bind_service --ambient-caps=+net_bind_service";
    let wrapper = format!("{} {capability}", as_member(BLOG.0));
    let _blog = ready(site.spawn_service(&wrapper, "80 blog")?)?;
    site.assert_serves(80, "blog")
}

#[test]
fn only_a_listening_tcp_socket_of_this_namespace_shows_a_right_to_a_port() -> Outcome {
    let site = Site::new(1)?;
    let _daemon = site.daemon("")?;
    let (server, port) = (&site.0.server, 7000);
    let wildcard = std::net::SocketAddr::from(([0; 4], port));
    let bound = |kind| {
        let socket = Socket::new(Domain::IPV4, kind, None)?;
        socket.bind(&wildcard.into()).map(|()| socket)
    };
    let proofs: [(&str, OwnedFd); 5] = [
        (
            "foreign",
            site.0.client.enter(|| TcpListener::bind(wildcard))?.into(),
        ),
        ("UDP", server.enter(|| UdpSocket::bind(wildcard))?.into()),
        ("only bound", server.enter(|| bound(Type::STREAM))?.into()),
        ("Unix", UnixStream::pair()?.0.into()),
        ("no socket", File::open("/dev/null")?.into()),
    ];
    for (kind, proof) in &proofs {
        let client = RawClient::attach(&site)?;
        assert!(client.listen_with(proof).is_err(), "{kind}");
        let refused = connect(&site.0.client, site.address(port)).map(drop);
        assert_eq!(
            refused.unwrap_err().kind(),
            ErrorKind::ConnectionRefused,
            "{kind}"
        );
    }
    let mut client = RawClient::attach(&site)?;
    client.listen(&site, port + 1)?;
    let _stream = connect(&site.0.client, site.address(port + 1))?;
    client.accept().map(drop)
}

#[test]
fn a_process_cannot_name_another_ones_stream() -> Outcome {
    let site = Site::new(1)?;
    let _daemon = site.daemon("")?;
    let _shop = site.service(SHOP, "shop")?;
    let mut peer = site.connect(SHOP.1, Order::Echo)?;
    let (mut owner, other) = (RawClient::attach(&site)?, RawClient::attach(&site)?);
    owner.listen(&site, 7000)?;
    let _stream = connect(&site.0.client, site.address(7000))?;
    let known = owner.accept()?;
    ask(&owner.control, &Request::Status(known), &[])?;
    // The shop's first stream has the same slot and serial number, in an earlier session.
    for session in 0..=other.session {
        let id = StreamId { session, ..known };
        other.control.send_waiting(&Request::Release(id), &[])?;
        for request in [Request::Status(id), Request::Relay(id)] {
            assert!(ask(&other.control, &request, &[]).is_err());
        }
    }
    ask(&owner.control, &Request::Status(known), &[])?;
    peer.echo(1000)
}

#[test]
fn a_port_closes_when_its_socket_no_longer_holds_it() -> Outcome {
    let site = Site::new(1)?;
    let (_daemon, client) = (site.daemon("")?, RawClient::attach(&site)?);
    let changes: [fn(SockRef<'_>) -> std::io::Result<()>; 2] = [
        |socket| socket.shutdown(std::net::Shutdown::Read),
        |socket| socket.bind_device(Some(b"lo")),
    ];
    let ports = || Outcome::Ok(site.processes()?[0]["ports"].to_string());
    for change in changes {
        let socket = site.0.server.enter(|| TcpListener::bind("0.0.0.0:7000"))?;
        client.listen_with(&socket)?;
        assert_eq!(ports()?, "[7000]");
        change(SockRef::from(&socket))?;
        eventually("the port is closed", || Ok(ports()? == "[]"))?;
        let refused = connect(&site.0.client, site.address(7000)).map(drop);
        assert_eq!(refused.unwrap_err().kind(), ErrorKind::ConnectionRefused);
        // Its reply comes after the daemon has closed its copy of the socket.
        ask(&client.control, &Request::Unlisten { listener: 0 }, &[])?;
    }
    Ok(())
}

#[test]
fn a_process_that_has_given_up_root_takes_over_nothing() -> Outcome {
    let site = Site::new(1)?;
    let _daemon = site.daemon("")?;
    let _roots = ready(site.spawn_service("", "80 shop")?)?;
    let client = RawClient::attach(&site)?;
    let address = "[::]:80".parse()?;
    let take = || {
        ask(
            &client.control,
            &Request::TakeListener {
                listener: 0,
                address,
            },
            &[],
        )
    };
    assert!(as_thread_of(&site, STRANGER, || Ok(take().is_err()))?);
    // As if it had made a program of root's write this.
    let refusal = ask(&client.control, &Request::TakeOver, &[]).err();
    assert_eq!(
        refusal.map(|it| it.kind()),
        Some(ErrorKind::PermissionDenied)
    );
    site.assert_serves(80, "shop")?;
    Ok(take().map(drop)?)
}

#[test]
fn a_newer_protocol_is_refused_with_both_versions() -> Outcome {
    let site = Site::new(1)?;
    let _daemon = site.daemon("")?;
    let (control, version) = (raw_client::connect(&site)?.0, VERSION + 1);
    let refusal = ask(&control, &Request::Hello { version }, &[]).err();
    let versions = [VERSION, version].map(|it| it.to_string());
    assert_says(
        &refusal.ok_or("it was welcome")?.to_string(),
        &[&versions[0], &versions[1]],
    );
    Ok(())
}
