//! Starting, refusing to start, and every way of ending.

use std::io::ErrorKind;
use std::net::{IpAddr, SocketAddr, TcpListener};
use std::time::Duration;

use shunt::{AttachMode, Builder, Connection, CopyMode, Handler, Worker};

use crate::support::*;

#[test]
fn each_refusal_to_start_has_its_kind_and_leaves_the_interface_alone() {
    let bed = testbed(1);
    let _taken = bed
        .server
        .enter(|| TcpListener::bind(("0.0.0.0", PORT)))
        .unwrap();
    let foreign = IpAddr::from([192, 0, 2, 1]);
    let ours = || builder(&bed);
    for (builder, kind, words) in [
        (
            Builder::new("absent0"),
            ErrorKind::NotFound,
            bed.server.interface(),
        ),
        (
            Builder::new("lo"),
            ErrorKind::Unsupported,
            "not an Ethernet",
        ),
        (ours().listen(PORT), ErrorKind::AddrInUse, "port 7000"),
        (
            ours().listen(SocketAddr::new(foreign, 80)),
            ErrorKind::AddrNotAvailable,
            "192.0.2.1",
        ),
        (
            ours().source_addresses([foreign]),
            ErrorKind::AddrNotAvailable,
            "192.0.2.1",
        ),
        (
            ours().source_ports(0..=9),
            ErrorKind::InvalidInput,
            "source ports",
        ),
        (
            ours().max_connections(0),
            ErrorKind::InvalidInput,
            "connections",
        ),
        (ours().cpus([1000]), ErrorKind::InvalidInput, "CPU 1000"),
        (
            ours().copy_mode(CopyMode::ZeroCopy),
            ErrorKind::Unsupported,
            "copy mode",
        ),
    ] {
        let error = bed.server.enter(|| builder.start(|_| Echo)).unwrap_err();
        assert_eq!(error.kind(), kind, "{error}");
        assert!(error.to_string().contains(words), "{error}");
        assert_detaches(&bed);
    }
}

#[test]
fn a_running_stack_keeps_its_port_and_its_interface() {
    let bed = testbed(1);
    let _stack = start_echo(&bed);
    let kernel_server = bed.server.enter(|| TcpListener::bind(address(&bed.server)));
    assert_eq!(kernel_server.unwrap_err().kind(), ErrorKind::AddrInUse);
    let second = bed.server.enter(|| builder(&bed).start(|_| Echo));
    assert_eq!(second.unwrap_err().kind(), ErrorKind::ResourceBusy);
    assert_echoes(&connect(&bed));
}

#[test]
fn a_port_that_a_kernel_server_has_just_left_can_be_taken() {
    let bed = testbed(1);
    let listener = bed.server.listen(("::", PORT)).unwrap();
    let client = connect(&bed);
    drop((listener.accept().unwrap(), listener));
    assert_eq!(read_all(&client).unwrap(), b"");
    let _stack = start_echo(&bed);
    assert_echoes(&connect(&bed));
}

#[test]
fn it_serves_again_at_once_in_either_attach_mode() {
    let bed = testbed(2);
    for mode in [AttachMode::Native, AttachMode::Generic].repeat(3) {
        let stack = start(&bed, builder(&bed).listen(PORT).attach_mode(mode), || Echo);
        assert_eq!(
            (stack.attach_mode(), stack.copy_mode()),
            (mode, CopyMode::Copy)
        );
        assert_echoes(&connect(&bed));
    }
}

#[test]
fn shutdown_refuses_new_connections_and_waits_for_open_ones() {
    let bed = testbed(2);
    let stack = start_echo(&bed);
    let client = connect(&bed);
    assert_echoes(&client);
    stack.shutdown(Duration::MAX);
    eventually("the listeners closed", || stack.local_addrs().is_empty());
    let late = try_connect(&bed, address(&bed.server));
    assert_eq!(late.unwrap_err().kind(), ErrorKind::ConnectionRefused);

    assert_eq!(exchange(&client, b"last"), b"last");
    stack.wait().unwrap();
    assert_detaches(&bed);
    assert!(total(&stack, "ring", "rx_frames") > 0);
}

#[test]
fn shutdown_neither_waits_for_nor_resets_a_peer_that_keeps_its_end_open() {
    let bed = testbed(2);
    let stack = start_echo(&bed);
    let clients: Vec<_> = (0..8).map(|_| connect(&bed)).collect();
    clients.iter().for_each(assert_echoes);
    stack.shutdown(Duration::MAX);
    let close_all = |_: &mut Echo, worker: &mut Worker<'_, Echo>| {
        for id in worker.connections(None).collect::<Vec<_>>() {
            worker.connection(id).unwrap().0.close();
        }
    };
    // The stack may be gone before the second call, if the first worker had every connection.
    stack.call(0, close_all).unwrap();
    let _ = stack.call(1, close_all);

    assert_detaches(&bed);
    for client in clients {
        assert_eq!(read_all(&client).unwrap(), b"");
    }
    assert_eq!(bed.client.kernel_counter("TcpEstabResets").unwrap(), 0);
}

#[test]
fn connections_that_outlast_the_grace_are_reset() {
    let bed = testbed(1);
    let stack = start_echo(&bed);
    let client = connect(&bed);
    assert_echoes(&client);
    stack.shutdown(Duration::MAX);
    stack.shutdown(Duration::from_millis(50));
    stack.wait().unwrap();
    assert_eq!(
        read_all(&client).unwrap_err().kind(),
        ErrorKind::ConnectionReset
    );
}

/// A million connections take as long to end as these few do.
#[test]
fn a_worker_that_needs_seconds_to_end_its_connections_is_waited_for() {
    struct SlowToClose;

    impl Handler for SlowToClose {
        type State = ();

        fn data(&mut self, connection: &mut Connection<'_>, _: &mut (), bytes: &[u8]) -> usize {
            connection.send(bytes)
        }

        fn closed(&mut self, _: &mut Connection<'_>, (): (), _: std::io::Result<()>) {
            std::thread::sleep(Duration::from_millis(20));
        }
    }

    let bed = testbed(1);
    let stack = start(&bed, builder(&bed).listen(PORT), || SlowToClose);
    let clients: Vec<_> = (0..300).map(|_| connect(&bed)).collect();
    clients.iter().for_each(assert_echoes);
    stack.shutdown(Duration::ZERO);
    stack.wait().unwrap();
    for client in clients {
        assert_eq!(
            read_all(&client).unwrap_err().kind(),
            ErrorKind::ConnectionReset
        );
    }
}

#[test]
fn a_dead_worker_ends_the_stack() {
    let bed = testbed(2);
    let stack = start_echo(&bed);
    let died = stack.call(1, |_: &mut Echo, _| {
        panic!("this panic is part of the test")
    });
    assert_eq!(died.unwrap_err().kind(), ErrorKind::NotConnected);
    let error = stack.wait().unwrap_err();
    assert_eq!(
        error.to_string(),
        "worker 1 died: this panic is part of the test"
    );
    assert_detaches(&bed);
}

#[test]
fn deleting_the_interface_ends_the_stack() {
    let bed = testbed(1);
    let stack = start_echo(&bed);
    let client = connect(&bed);
    assert_echoes(&client);
    bed.server
        .run(&format!("ip link delete {}", bed.server.interface()))
        .unwrap();
    let error = stack.wait().unwrap_err();
    assert!(error.to_string().contains("was deleted"), "{error}");
}
