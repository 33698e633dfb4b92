//! Outgoing connections beside accepted ones, and how they learn their routes.

use std::io::{self, ErrorKind};
use std::net::SocketAddr;
use std::sync::mpsc::{self, Sender};

use shunt::tokio::{TcpListener, TcpStream};
use shunt::{Connection, Handler, Stack, Worker};
use shunt_testbed::Testbed;

use crate::support::*;

#[test]
fn a_full_proxy_serves_the_clients_that_it_has_accepted() {
    let bed = testbed(1);
    kernel_server(&bed, 4, echo_back);
    let backend = address(&bed.client);
    let main = move |_| async move {
        let listener = TcpListener::bind(("::", PORT)).await?;
        let mut clients = Vec::new();
        while clients.len() < 4 {
            clients.push(listener.accept().await?.0);
        }
        for mut client in clients {
            let mut server = TcpStream::connect(backend).await?;
            tokio::spawn(
                async move { tokio::io::copy_bidirectional(&mut client, &mut server).await },
            );
        }
        std::future::pending::<io::Result<()>>().await
    };
    let builder = builder(&bed).max_connections(4);
    let stack = bed.server.enter(|| builder.start_tokio(main)).unwrap();
    eventually("it listened", || !stack.local_addrs().is_empty());
    [(); 4]
        .map(|()| connect(&bed))
        .iter()
        .for_each(assert_echoes);
}

/// Reports each connection's local address once it is connected, or why it was not.
struct Reporter(Sender<Result<SocketAddr, ErrorKind>>);

impl Handler for Reporter {
    type State = ();

    fn connected(&mut self, connection: &mut Connection<'_>, _: &mut ()) {
        let _ = self.0.send(Ok(connection.local_addr()));
    }

    fn data(&mut self, _: &mut Connection<'_>, _: &mut (), bytes: &[u8]) -> usize {
        bytes.len()
    }

    fn closed(&mut self, _: &mut Connection<'_>, _: (), outcome: io::Result<()>) {
        let _ = outcome.map_err(|error| self.0.send(Err(error.kind())));
    }
}

fn try_connect_to(stack: &Stack, remote: SocketAddr, times: usize) -> Vec<Option<ErrorKind>> {
    let connect = move |_: &mut Reporter, worker: &mut Worker<'_, _>| {
        Vec::from_iter(
            (0..times).map(|_| worker.connect(remote, ()).err().map(|error| error.kind())),
        )
    };
    stack.call(0, connect).unwrap()
}

#[test]
fn attempts_beyond_the_limit_take_no_source_ports() {
    let (bed, (sender, _outcomes)) = (testbed(1), mpsc::channel());
    kernel_server(&bed, 1, echo_back);
    let stack = start(&bed, builder(&bed).max_connections(1), move || {
        Reporter(sender.clone())
    });
    let errors = try_connect_to(&stack, address(&bed.client), 5000);
    assert_eq!(errors[1..], [Some(ErrorKind::QuotaExceeded); 4999]);
    assert_eq!(total(&stack, "kernel", "source_ports"), 64);
}

fn add_second_source_and_another_link(bed: &Testbed) {
    for line in [
        "address add 198.18.0.10/16 dev server0",
        "route add default via 198.18.0.2 src 198.18.0.10",
        "link add other0 up type veth peer other1",
        "link set other1 up",
        "route add 10.9.0.0/16 dev other0",
    ] {
        bed.server.run(&format!("ip {line}")).unwrap();
    }
    bed.client.run("ip address add 10.1.0.1 dev lo").unwrap();
}

#[test]
fn a_handler_gets_its_connection_before_the_kernel_is_asked() {
    let (bed, (sender, outcomes)) = (testbed(1), mpsc::channel());
    add_second_source_and_another_link(&bed);
    kernel_server(&bed, 3, echo_back);
    let stack = start(&bed, builder(&bed), move || Reporter(sender.clone()));
    let outcome = || outcomes.recv_timeout(TIMEOUT).unwrap();

    assert_eq!(
        try_connect_to(&stack, ([10, 9, 0, 1], PORT).into(), 1),
        [None]
    );
    assert_eq!(outcome(), Err(ErrorKind::NetworkUnreachable));
    // This counts only what the control thread has asked.
    assert_eq!(total(&stack, "kernel", "routes_asked"), 1);

    // The first guess, the interface's first address, is wrong. No SYN may leave with it.
    assert_eq!(
        try_connect_to(&stack, ([10, 1, 0, 1], PORT).into(), 3),
        [None; 3]
    );
    for _ in 0..3 {
        assert_eq!(outcome().unwrap().ip().to_string(), "198.18.0.10");
    }
    assert_eq!(bed.client.kernel_counter("TcpAttemptFails").unwrap(), 0);
    eventually("the client had all three", || {
        bed.client.kernel_counter("TcpPassiveOpens").unwrap() == 3
    });
    assert_eq!(bed.server.kernel_counter("TcpOutRsts").unwrap(), 0);
    assert_eq!(total(&stack, "tcp", "resets_out"), 0);
}
