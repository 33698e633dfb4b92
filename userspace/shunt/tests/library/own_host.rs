//! Clients on the server's own host, who else must stay out, and giving a port back.

use std::io::{self, ErrorKind, Read, Write};
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr, TcpStream};
use std::time::Duration;

use shunt::tokio::TcpListener;
use shunt::{Builder, Prefix, Stack};
use shunt_testbed::{Host, Testbed};
use shunt_wire::{Envelope, Flags, FlowKey, Header, Hop, write_segment};
use tokio::io::{AsyncReadExt, AsyncWriteExt};

use crate::support::*;

const V4: IpAddr = IpAddr::V4(Ipv4Addr::LOCALHOST);
const V6: IpAddr = IpAddr::V6(Ipv6Addr::LOCALHOST);

async fn echo_server(listener: TcpListener) -> io::Result<()> {
    loop {
        let (mut stream, peer) = listener.accept().await?;
        assert_eq!(stream.peer_addr()?, peer);
        assert_eq!(peer.ip(), peer.ip().to_canonical());
        tokio::spawn(async move {
            let (mut reader, mut writer) = stream.split();
            tokio::io::copy(&mut reader, &mut writer).await
        });
    }
}

/// Runs `check` against an echo server on each of the three kinds of stack.
fn for_each_api(
    listen: impl Fn(&Testbed) -> (Builder, SocketAddr),
    check: impl Fn(&Testbed, &Stack) + Sync,
) {
    let bed = testbed(2);
    let (builder, address) = listen(&bed);
    check(&bed, &start(&bed, builder.clone().listen(address), || Echo));

    let main = move |_| async move { echo_server(TcpListener::bind(address).await?).await };
    let fast = builder.clone();
    check(&bed, &bed.server.enter(|| fast.start_tokio(main)).unwrap());

    in_runtime(&bed.server, async || {
        let stack = builder.install().unwrap();
        tokio::spawn(echo_server(TcpListener::bind(address).await.unwrap()));
        check(&bed, &stack);
    });
}

fn connect_local(host: &Host, ip: impl Into<IpAddr>) -> Result<TcpStream, ErrorKind> {
    let address = SocketAddr::new(ip.into(), PORT);
    let stream = host.enter(|| TcpStream::connect_timeout(&address, TIMEOUT));
    let stream = stream.map_err(|error| error.kind())?;
    stream.set_read_timeout(Some(TIMEOUT)).unwrap();
    Ok(stream)
}

#[track_caller]
fn assert_refused(host: &Host, ip: impl Into<IpAddr>) {
    assert_eq!(
        connect_local(host, ip).err(),
        Some(ErrorKind::ConnectionRefused)
    );
}

fn on_all(bed: &Testbed) -> (Builder, SocketAddr) {
    (builder(bed), (Ipv6Addr::UNSPECIFIED, PORT).into())
}

#[test]
fn the_host_reaches_a_wildcard_on_localhost_and_on_the_interfaces_addresses() {
    let bytes = pattern(1 << 20);
    for_each_api(on_all, |bed, _| {
        for ip in [V4, V6].into_iter().chain(bed.server.addresses()) {
            assert!(exchange(&connect_local(&bed.server, ip).unwrap(), &bytes) == bytes);
        }
        assert_echoes(&connect(bed));
    });
}

#[test]
fn a_listener_is_reached_on_its_own_addresses_only() {
    let one_address = |bed: &Testbed| (builder(bed), address(&bed.server));
    for_each_api(one_address, |bed, _| {
        assert_echoes(&connect_local(&bed.server, bed.server.ipv4()).unwrap());
        for ip in [V4, V6, bed.server.ipv6().into()] {
            assert_refused(&bed.server, ip);
        }
    });
    let all_ipv4 = |bed: &Testbed| (builder(bed), (Ipv4Addr::UNSPECIFIED, PORT).into());
    for_each_api(all_ipv4, |bed, _| {
        assert_echoes(&connect_local(&bed.server, V4).unwrap());
        assert_refused(&bed.server, V6);
    });
}

#[test]
fn the_port_stays_closed_on_another_interface() {
    let with_second_link = |bed: &Testbed| {
        let peer = bed.client.path();
        let link = format!("ip link add other type veth peer name other netns {peer}");
        bed.server.run(&link).unwrap();
        for (host, number) in [(&bed.server, 1), (&bed.client, 2)] {
            let add = format!("ip address add 198.19.0.{number}/24 dev other");
            host.run(&add)
                .and(host.run("ip link set other up"))
                .unwrap();
        }
        // The interface's own address is also tried by the other link.
        let detour = format!("ip route add {} via 198.19.0.1", bed.server.ipv4());
        bed.client.run(&detour).unwrap();
        on_all(bed)
    };
    for_each_api(with_second_link, |bed, _| {
        assert_refused(&bed.client, [198, 19, 0, 1]);
        assert_refused(&bed.client, bed.server.ipv4());
        assert_echoes(&connect_local(&bed.client, bed.server.ipv6()).unwrap());
    });
}

/// The XDP program leaves a packet with five IPv6 extension headers to the kernel.
#[test]
fn a_denied_client_cannot_come_in_by_the_kernel() {
    let bed = testbed(1);
    let everyone: Prefix = "::/0".parse().unwrap();
    let _stack = start(&bed, builder(&bed).listen(PORT).deny(everyone), || Echo);
    let [from, to] = [&bed.client, &bed.server].map(|host| (host.ipv6(), PORT).into());
    let flow = FlowKey::new(from, to);
    let envelope = Envelope::new(bed.client.mac(), Hop::untagged(bed.server.mac()), &flow);
    let header = Header {
        flags: Flags::SYN,
        ..Header::default()
    };
    let mut frame = vec![0; 128];
    let length = write_segment(&mut frame, &envelope, &header, &[], &[]);
    frame.truncate(length);
    let (payload_length, next_header, payload) = (19, 20, 54);
    for _ in 0..5 {
        let next = std::mem::replace(&mut frame[next_header], libc::IPPROTO_DSTOPTS as u8);
        frame.splice(payload..payload, [next, 0, 1, 4, 0, 0, 0, 0]);
        frame[payload_length] += 8;
    }
    bed.client.packet_socket().unwrap().send(&frame).unwrap();

    let counter = |name| bed.server.kernel_counter(name).unwrap();
    eventually("the kernel had the SYN", || counter("TcpInSegs") > 0);
    assert_eq!(counter("TcpInErrs") + counter("TcpOutSegs"), 0);
    assert_echoes(&connect_local(&bed.server, bed.server.ipv6()).unwrap());
}

#[test]
fn a_shutdown_waits_for_a_client_on_the_host_and_refuses_new_ones() {
    for_each_api(on_all, |bed, stack| {
        let client = connect_local(&bed.server, V4).unwrap();
        assert_echoes(&client);
        stack.shutdown(Duration::MAX);
        eventually("the listeners closed", || stack.local_addrs().is_empty());
        eventually("clients were refused", || {
            connect_local(&bed.server, V4).is_err()
        });
        // By now the control thread has seen what each worker says of its drain.
        shunt::internal::sync(stack, TIMEOUT).unwrap();
        assert_eq!(exchange(&client, b"last"), b"last");
        assert_detaches(bed);
    });
}

#[test]
fn a_reply_to_the_host_that_is_cut_short_ends_with_a_reset() {
    let bed = testbed(1);
    let stack = start_tasks(&bed, async |_| {
        let listener = TcpListener::bind(("::", PORT)).await?;
        loop {
            let mut stream = listener.accept().await?.0;
            tokio::spawn(async move {
                let command = stream.read_u8().await.unwrap();
                stream.write_u8(command).await.unwrap();
                assert_ne!(command, b'p', "this panic is part of the test");
                let _halves = stream.into_split();
                assert_ne!(command, b's', "this panic is part of the test");
                std::future::pending::<()>().await;
            });
        }
    });
    let begin = |command| {
        let mut client = connect_local(&bed.server, V4).unwrap();
        client.write_all(&[command]).unwrap();
        client.read_exact(&mut [0]).unwrap();
        client
    };
    let clients = [b'p', b's', b'w'].map(begin);
    drop(stack.unwrap());
    for client in clients {
        let error = read_all(&client).unwrap_err();
        assert_eq!(error.kind(), ErrorKind::ConnectionReset);
    }
}

#[test]
fn a_listener_for_ipv4_takes_no_ipv6_on_a_port_that_is_steered_for_both() {
    let bed = testbed(1);
    let (client, [v4, v6]) = (bed.client.clone(), bed.server.addresses());
    on_shunt(&bed, async move || {
        let connect_local = |ip| connect_from(&client, SocketAddr::new(ip, PORT));
        let both = TcpListener::bind(("::", PORT)).await.unwrap();
        let _open = (
            connect_local(v6).await.unwrap(),
            both.accept().await.unwrap(),
        );
        drop(both);
        let _only_ipv4 = TcpListener::bind(("0.0.0.0", PORT)).await.unwrap();
        connect_local(v4).await.unwrap();
        assert_eq!(
            connect_local(v6).await.unwrap_err().kind(),
            ErrorKind::ConnectionRefused
        );
    });
}

#[test]
fn two_stacks_on_two_interfaces_can_have_one_port() {
    let bed = testbed(1);
    let link = "ip link add other up type veth peer name end";
    bed.server.run(link).unwrap();
    bed.server.run("ip link set end up").unwrap();
    let _first = start_echo(&bed);
    let _second = start(&bed, Builder::new("other").listen(PORT), || Echo);
    assert_echoes(&connect_local(&bed.server, V4).unwrap());
}

#[test]
fn dropping_a_listener_frees_its_port_once_its_connections_have_closed() {
    for api in Api::BOTH {
        let bed = testbed(2);
        let (client, ours) = (bed.client.clone(), bed.server.ipv4());
        api.run(&bed, async move || {
            let listener = TcpListener::bind(("::", 0)).await.unwrap();
            let address = SocketAddr::from((ours, listener.local_addr().unwrap().port()));
            let kernel = || tokio::net::TcpListener::bind(address);
            let assert_kernel_serves = async |listener: tokio::net::TcpListener| {
                let _outgoing = connect_from(&client, address).await.unwrap();
                listener.accept().await.unwrap();
            };
            let mut peer = connect_from(&client, address).await.unwrap();
            let (mut stream, _) = listener.accept().await.unwrap();
            assert_eq!(kernel().await.unwrap_err().kind(), ErrorKind::AddrInUse);
            drop(listener);
            assert_eq!(kernel().await.unwrap_err().kind(), ErrorKind::AddrInUse);
            peer.write_u8(7).await.unwrap();
            assert_eq!(stream.read_u8().await.unwrap(), 7);
            drop((stream, peer));
            loop {
                match kernel().await {
                    Ok(listener) => break assert_kernel_serves(listener).await,
                    Err(_) => tokio::time::sleep(Duration::from_millis(10)).await,
                }
            }

            drop(TcpListener::bind(("0.0.0.0", PORT)).await.unwrap());
            tokio::net::TcpListener::bind(("::", PORT)).await.unwrap();
        });
    }
}

/// Changing user is for the whole process, so this runs itself again to do that.
#[test]
fn after_a_change_of_user_a_low_port_must_have_been_reserved() {
    const NAME: &str = "own_host::after_a_change_of_user_a_low_port_must_have_been_reserved";
    let Ok(interface) = std::env::var("INTERFACE_UNDER_TEST") else {
        let bed = testbed(1);
        let mut command = bed.server.command(std::env::current_exe().unwrap());
        command.env("INTERFACE_UNDER_TEST", bed.server.interface());
        let output = shunt_testbed::output_of(command.args(["--exact", NAME])).unwrap();
        return assert!(output.contains("1 passed"), "{output}");
    };
    let runtime = tokio::runtime::Runtime::new().unwrap();
    runtime.block_on(async {
        let builder = Builder::new(interface).user("65534").listen(80);
        let _stack = builder.install().unwrap();
        let error = TcpListener::bind("0.0.0.0:81").await.unwrap_err();
        assert_eq!(error.kind(), ErrorKind::PermissionDenied);
        assert!(error.to_string().contains("reserve it first with `listen`"));

        tokio::spawn(echo_server(TcpListener::bind("0.0.0.0:80").await.unwrap()));
        let mut client = TcpStream::connect(&[(V6, 80).into(), (V4, 80).into()][..]).unwrap();
        client.write_all(b"!").unwrap();
        client.read_exact(&mut [0]).unwrap();
    });
}
