//! `TcpSocket`, names, and which connections are the kernel's although there is a stack.

use std::io::ErrorKind;
use std::net::{Ipv4Addr, SocketAddr};
use std::time::Duration;

use shunt::tokio::{TcpListener, TcpSocket, TcpStream};
use tokio::io::{AsyncReadExt, AsyncWriteExt};

use crate::support::*;

#[test]
fn what_is_not_reached_through_the_interface_goes_through_the_kernel() {
    for api in Api::BOTH {
        let bed = testbed(1);
        let own = bed.server.ipv4();
        api.run(&bed, async move || {
            let database = tokio::net::TcpListener::bind(("::", 5432)).await.unwrap();
            for host in ["localhost", "::1", &own.to_string()] {
                let mut stream = TcpStream::connect((host, 5432)).await.unwrap();
                stream.write_u8(7).await.unwrap();
                let (mut accepted, _) = database.accept().await.unwrap();
                assert_eq!(accepted.read_u8().await.unwrap(), 7, "{host} in {api:?}");
            }
        });
    }
}

#[test]
fn a_listener_on_loopback_is_the_kernels_and_no_other_host_reaches_it() {
    for api in Api::BOTH {
        let bed = testbed(1);
        let (client, outside) = (bed.client.clone(), address(&bed.server));
        api.run(&bed, async move || {
            let listener = TcpListener::bind(("localhost", PORT)).await.unwrap();
            let _inside = TcpStream::connect(("localhost", PORT)).await.unwrap();
            assert!(listener.accept().await.unwrap().1.ip().is_loopback());
            let refused = connect_from(&client, outside).await.unwrap_err();
            assert_eq!(refused.kind(), ErrorKind::ConnectionRefused);
        });
    }
}

fn tuned_socket() -> TcpSocket {
    let socket = TcpSocket::new_v4().unwrap();
    socket.set_nodelay(true).unwrap();
    socket.set_recv_buffer_size(8192).unwrap();
    socket.set_zero_linger().unwrap();
    socket
}

async fn assert_is_tuned(stream: TcpStream, mut peer: tokio::net::TcpStream) {
    assert!(stream.as_kernel().is_none() && stream.nodelay().unwrap());
    assert!(stream.status().unwrap().receive_window <= 8192);
    assert_eq!(stream.linger().unwrap(), Some(Duration::ZERO));
    drop(stream);
    let error = peer.read_u8().await.unwrap_err();
    assert_eq!(error.kind(), ErrorKind::ConnectionReset);
}

#[test]
fn a_sockets_options_carry_over_to_the_stack() {
    for api in Api::BOTH {
        let bed = testbed(1);
        let (ours, client) = (bed.server.ipv4(), bed.client.clone());
        api.run(&bed, async move || {
            let socket = tuned_socket();
            socket.bind((ours, 0).into()).unwrap();
            let bound = socket.local_addr().unwrap();
            let listener = socket.listen(16).unwrap();
            assert_eq!(listener.local_addr().unwrap(), bound);
            listener.set_ttl(9).unwrap();
            let peer = connect_from(&client, bound).await.unwrap();
            let (accepted, _) = listener.accept().await.unwrap();
            assert_eq!(accepted.ttl().unwrap(), 9);
            assert_is_tuned(accepted, peer).await;

            let theirs = client.enter(tokio::net::TcpSocket::new_v4).unwrap();
            theirs.bind(address(&client)).unwrap();
            let theirs = theirs.listen(2).unwrap();
            let outgoing = tuned_socket().connect(address(&client)).await.unwrap();
            assert_is_tuned(outgoing, theirs.accept().await.unwrap().0).await;

            let (socket, source) = (tuned_socket(), SocketAddr::from((ours, 6000)));
            socket.bind(source).unwrap();
            let _outgoing = socket.connect(address(&client)).await.unwrap();
            assert_eq!(theirs.accept().await.unwrap().1, source);
        });
    }
}

#[test]
fn only_listeners_with_reuseport_share_a_port() {
    let listen = |reuse| {
        let socket = TcpSocket::new_v4()?;
        socket.set_reuseport(reuse)?;
        socket.bind((Ipv4Addr::UNSPECIFIED, PORT).into())?;
        socket.listen(16)
    };
    for api in Api::BOTH {
        let bed = testbed(1);
        let (client, ours) = (bed.client.clone(), address(&bed.server));
        api.run(&bed, async move || {
            let (first, second) = (listen(true).unwrap(), listen(true).unwrap());
            assert_eq!(listen(false).unwrap_err().kind(), ErrorKind::AddrInUse);
            drop(first);
            let peer = connect_from(&client, ours).await.unwrap();
            assert_eq!(second.accept().await.unwrap().1, peer.local_addr().unwrap());
        });
    }
}

#[test]
fn only_a_threads_first_connect_opens_a_kernel_socket() {
    let bed = testbed(1);
    kernel_server(&bed, 2, echo_back);
    Api::Install.run(&bed, {
        let server = address(&bed.client);
        async move || {
            let _first = shunt::tokio::TcpStream::connect(server).await.unwrap();
            shunt_testbed::fail_system_call(libc::SYS_socket, libc::EPERM).unwrap();
            let _second = shunt::tokio::TcpStream::connect(server).await.unwrap();
        }
    });
}
