//! Connecting from a handler: source ports and addresses, and answers that arrive on another queue.

use std::collections::HashSet;
use std::io::{self, ErrorKind, Write};
use std::net::{IpAddr, Ipv4Addr, SocketAddr, TcpListener, TcpStream};
use std::sync::{Arc, Mutex};
use std::time::Instant;

use shunt::{Connection, Handler, Stack, Worker};
use shunt_testbed::Testbed;

use crate::support::*;

/// What the workers of one stack have seen.
#[derive(Default)]
struct Log {
    open: HashSet<SocketAddr>,
    clashes: usize,
    greeted: usize,
    failures: Vec<ErrorKind>,
}

/// Connects as often as it is told to, with at most `at_once` connections open, and waits on each for
/// the server to greet and to close.
struct Connector {
    log: Arc<Mutex<Log>>,
    server: SocketAddr,
    to_open: usize,
    at_once: usize,
    now: Instant,
}

impl Handler for Connector {
    type State = ();

    fn connected(&mut self, connection: &mut Connection<'_>, _: &mut ()) {
        let mut log = self.log.lock().unwrap();
        log.clashes += usize::from(!log.open.insert(connection.local_addr()));
    }

    fn data(&mut self, _: &mut Connection<'_>, _: &mut (), bytes: &[u8]) -> usize {
        self.log.lock().unwrap().greeted += usize::from(bytes == b"!");
        bytes.len()
    }

    fn end_of_stream(&mut self, connection: &mut Connection<'_>, _: &mut ()) {
        self.log
            .lock()
            .unwrap()
            .open
            .remove(&connection.local_addr());
        connection.close();
    }

    fn closed(&mut self, _: &mut Connection<'_>, _: (), outcome: io::Result<()>) {
        self.at_once += 1;
        self.log
            .lock()
            .unwrap()
            .failures
            .extend(outcome.err().map(|error| error.kind()));
    }

    fn deadline(&self) -> Option<Instant> {
        (self.to_open > 0 && self.at_once > 0).then_some(self.now)
    }

    fn tick(&mut self, worker: &mut Worker<'_, Self>) {
        self.to_open -= 1;
        match worker.connect(self.server, ()) {
            Ok(_) => self.at_once -= 1,
            Err(error) => self.log.lock().unwrap().failures.push(error.kind()),
        }
    }
}

struct ConnectingStack {
    stack: Stack,
    log: Arc<Mutex<Log>>,
}

impl ConnectingStack {
    fn start(bed: &Testbed, builder: shunt::Builder, server: SocketAddr) -> Self {
        let log = Arc::<Mutex<Log>>::default();
        let for_workers = Arc::clone(&log);
        let stack = start(bed, builder, move || Connector {
            log: Arc::clone(&for_workers),
            server,
            to_open: 0,
            at_once: 0,
            now: Instant::now(),
        });
        Self { stack, log }
    }

    fn connect(&self, worker: usize, to_open: usize, at_once: usize) {
        let order = move |connector: &mut Connector, _: &mut Worker<'_, _>| {
            (connector.to_open, connector.at_once) = (to_open, at_once);
        };
        self.stack.call(worker, order).unwrap();
    }

    /// Waits for `attempts` to be greeted or to fail, and returns the failures.
    fn failures_of(&self, attempts: usize) -> Vec<ErrorKind> {
        eventually("every attempt had an outcome", || {
            let log = self.log.lock().unwrap();
            log.greeted + log.failures.len() >= attempts
        });
        let log = self.log.lock().unwrap();
        assert_eq!(log.clashes, 0, "a tuple was in use twice");
        log.failures.clone()
    }
}

fn greet_and_close(mut stream: TcpStream) {
    stream.write_all(b"!").unwrap();
}

fn greet_and_stay(mut stream: TcpStream) {
    stream.write_all(b"!").unwrap();
    let _ = read_all(&stream);
}

#[test]
fn answers_that_arrive_at_the_other_worker_are_handed_over() {
    for family in 0..2 {
        let bed = testbed(2);
        kernel_server(&bed, 100, greet_and_close);
        let server = (bed.client.addresses()[family], PORT).into();
        let connecting = ConnectingStack::start(&bed, builder(&bed), server);
        connecting.connect(0, 100, 10);
        assert_eq!(connecting.failures_of(100), []);

        let statistics = connecting.stack.statistics().unwrap();
        assert!(statistics.workers()[0].get("worker", "handoffs_received") > Some(0));
        for resets in ["TcpAttemptFails", "TcpEstabResets"] {
            assert_eq!(bed.client.kernel_counter(resets).unwrap(), 0, "{resets}");
        }
        assert_eq!(bed.server.kernel_counter("TcpInSegs").unwrap(), 0);
    }
}

#[test]
fn two_workers_share_64_source_ports_in_a_connect_close_loop() {
    let bed = testbed(2);
    kernel_server(&bed, 2000, greet_and_close);
    let builder = builder(&bed).source_ports(20_000..=20_063);
    let connecting = ConnectingStack::start(&bed, builder, address(&bed.client));
    connecting.connect(0, 1000, 16);
    connecting.connect(1, 1000, 16);
    assert_eq!(connecting.failures_of(2000), []);
    assert_eq!(total(&connecting.stack, "kernel", "source_ports"), 64);
}

#[test]
fn running_out_of_tuples_is_a_clean_error_and_the_kernels_ports_are_left_alone() {
    let bed = testbed(2);
    let sources = [10, 11, 12].map(|host| IpAddr::from(Ipv4Addr::new(198, 18, 0, host)));
    sources
        .iter()
        .for_each(|source| bed.server.add_address(*source).unwrap());
    let bind = |port: u16| bed.server.enter(|| TcpListener::bind(("0.0.0.0", port)));
    let _kernels = bind(20_005).unwrap();
    kernel_server(&bed, 63 * 3, greet_and_stay);

    let builder = builder(&bed)
        .source_ports(20_000..=20_063)
        .source_addresses(sources);
    let connecting = ConnectingStack::start(&bed, builder, address(&bed.client));
    connecting.connect(0, 100, 100);
    assert_eq!(connecting.failures_of(100), []);
    connecting.connect(1, 100, 100);
    assert_eq!(
        connecting.failures_of(200),
        [ErrorKind::AddrNotAvailable; 200 - 63 * 3]
    );
    assert_eq!(bind(20_006).unwrap_err().kind(), ErrorKind::AddrInUse);
    drop(connecting);
    // Another test's child holds copies of our sockets between its fork and its exec.
    eventually("the ports were given back", || bind(20_006).is_ok());
}

#[test]
fn a_refusal_comes_through_closed() {
    let bed = testbed(1);
    let connecting = ConnectingStack::start(&bed, builder(&bed), address(&bed.client));
    connecting.connect(0, 1, 1);
    assert_eq!(connecting.failures_of(1), [ErrorKind::ConnectionRefused]);
}

#[test]
fn a_route_through_a_gateway_is_followed_once_it_is_added() {
    let bed = testbed(1);
    // Not answering ARP for this address means that it can be reached only through the gateway.
    bed.client
        .run("ip address add 198.19.0.1/32 dev lo")
        .unwrap();
    bed.client
        .set_sysctl("ipv4/conf/all/arp_ignore", "1")
        .unwrap();
    kernel_server(&bed, 1, greet_and_close);
    let connecting = ConnectingStack::start(&bed, builder(&bed), ([198, 19, 0, 1], PORT).into());
    connecting.connect(0, 1, 1);
    assert_eq!(connecting.failures_of(1), [ErrorKind::NetworkUnreachable]);

    bed.server
        .run(&format!(
            "ip route add 198.19.0.0/24 via {}",
            bed.client.ipv4()
        ))
        .unwrap();
    let connect = |connector: &mut Connector, worker: &mut Worker<'_, _>| {
        worker.connect(connector.server, ())
    };
    eventually("the route was known", || {
        connecting.stack.call(0, connect).unwrap().is_ok()
    });
    assert_eq!(connecting.failures_of(2), [ErrorKind::NetworkUnreachable]);
}
