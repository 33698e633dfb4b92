//! The builder's settings, as a Linux peer sees them.

use std::io::ErrorKind;
use std::net::TcpStream;
use std::time::Duration;

use shunt::Worker;
use socket2::{Domain, Socket, Type};

use crate::support::*;

#[test]
fn ecn_is_asked_for_when_on_and_the_limit_on_connections_holds() {
    let bed = testbed(1);
    kernel_server(&bed, 1, |stream| drop(read_all(&stream)));
    let stack = start(&bed, builder(&bed).ecn(true).max_connections(1), || Echo);
    let server = address(&bed.client);
    let connect = move |_: &mut Echo, worker: &mut Worker<'_, Echo>| worker.connect(server, ());
    let id = stack.call(0, connect).unwrap().unwrap();
    assert_eq!(
        stack.call(0, connect).unwrap().unwrap_err().kind(),
        ErrorKind::QuotaExceeded
    );

    let status = move |_: &mut Echo, worker: &mut Worker<'_, Echo>| {
        worker.connection(id).unwrap().0.status()
    };
    eventually("it connected", || {
        stack.call(0, status).unwrap().rtt.is_some()
    });
    assert!(stack.call(0, status).unwrap().ecn);
}

#[test]
fn nothing_connects_in_the_quiet_time() {
    let bed = testbed(1);
    let stack = start(&bed, builder(&bed).quiet_time(Duration::MAX), || Echo);
    let server = address(&bed.client);
    let outgoing = stack.call(0, move |_: &mut Echo, worker| worker.connect(server, ()));
    assert_eq!(
        outgoing.unwrap().unwrap_err().kind(),
        ErrorKind::ResourceBusy
    );
}

#[test]
fn linux_sends_data_in_its_second_syn_with_fast_open() {
    let bed = testbed(1);
    bed.client.set_sysctl("ipv4/tcp_fastopen", "1").unwrap();
    let _stack = start(&bed, builder(&bed).listen(PORT).fast_open(true), || Echo);
    for _ in 0..2 {
        let socket = bed
            .client
            .enter(|| Socket::new(Domain::IPV4, Type::STREAM, None))
            .unwrap();
        socket.set_read_timeout(Some(TIMEOUT)).unwrap();
        let server = address(&bed.server).into();
        socket
            .send_to_with_flags(b"early", &server, libc::MSG_FASTOPEN)
            .unwrap();
        assert_eq!(exchange(&TcpStream::from(socket), b""), b"early");
    }
    assert_eq!(
        bed.client
            .kernel_counter("TcpExtTCPFastOpenActive")
            .unwrap(),
        1
    );
}
