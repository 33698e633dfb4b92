use std::net::{IpAddr, SocketAddr, TcpListener, TcpStream};

use shunt_testbed::{Testbed, wait_until};

use super::*;

const PORT: u16 = 7000;

#[test]
fn a_port_is_watched_until_the_connections_that_it_had_have_ended() {
    let bed = Testbed::new().unwrap();
    let listener = (bed.server.enter(|| TcpListener::bind(("::", PORT)))).unwrap();
    let ports = [PORT, PORT + 1].into();
    let list = || (bed.server.enter(|| KernelConnections::list(&ports))).unwrap();
    for ip in [IpAddr::from(bed.server.ipv4()), bed.server.ipv6().into()] {
        let address = SocketAddr::new(ip, PORT);
        let connect = |host: &shunt_testbed::Namespace| {
            let client = host.enter(|| TcpStream::connect(address)).unwrap();
            (client, listener.accept().unwrap())
        };
        let (_local, earlier, start) = (connect(&bed.server), connect(&bed.client), Instant::now());
        let mut watched = KernelConnections::default();
        let ports = [PORT, PORT + 1].map(|port| (port, Watched::Since(start)));
        watched.ports.extend(ports);
        assert_eq!(watched.take_unused(&list(), start), [0; 0]);

        let settled = start + FIRST_INTERVAL;
        assert_eq!(watched.take_unused(&list(), settled), [PORT + 1]);
        let _later = connect(&bed.client);
        assert_eq!(watched.take_unused(&list(), settled), [0; 0]);
        drop(earlier);
        let unused = wait_until(Duration::from_secs(10), || {
            watched.take_unused(&list(), settled).pop()
        });
        assert_eq!(unused, Some(PORT));
    }
}
