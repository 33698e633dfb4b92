//! A handler with no stack, against ordinary clients on loopback.

use std::io::{self, ErrorKind, Read, Write};
use std::net::{SocketAddr, TcpListener, TcpStream};
use std::sync::mpsc::{self, Receiver, Sender};
use std::thread;
use std::time::{Duration, Instant};

use shunt::{Connection, Handler, Loopback, Worker};

use crate::support::*;

fn client_of<H: Handler>(server: &Loopback<H>) -> TcpStream {
    let stream = TcpStream::connect(server.local_addr()).unwrap();
    stream.set_read_timeout(Some(TIMEOUT)).unwrap();
    stream
}

#[test]
fn many_clients_get_every_byte_back_under_back_pressure() {
    let (server, bytes) = (Loopback::start(|_| Echo).unwrap(), pattern(6 << 20));
    thread::scope(|scope| {
        for _ in 0..4 {
            scope.spawn(|| assert!(exchange(&client_of(&server), &bytes) == bytes));
        }
    });
    for _ in 0..200 {
        assert_eq!(exchange(&client_of(&server), b"short"), b"short");
    }
    eventually("all were forgotten", || {
        let count = server.call(|_, worker| worker.connections(None).count());
        count.unwrap() == 0
    });
}

/// Obeys one-letter commands, and reports how each connection ended.
struct Service {
    endings: Sender<Result<(), ErrorKind>>,
    target: Option<SocketAddr>,
}

impl Handler for Service {
    type State = bool;

    fn connected(&mut self, connection: &mut Connection<'_>, outgoing: &mut bool) {
        if *outgoing {
            connection.send(b"hello");
            connection.close();
        }
    }

    fn data(&mut self, connection: &mut Connection<'_>, _: &mut bool, bytes: &[u8]) -> usize {
        match bytes[0] {
            b'k' => connection.abort(),
            b't' => connection.set_timer(Some(Duration::from_millis(30))),
            b'a' => {
                let (ours, theirs) = (connection.local_addr(), connection.peer_addr());
                connection.send(format!("{ours} {theirs}").as_bytes());
                connection.close();
            }
            _ => drop(connection.send(bytes)),
        }
        bytes.len()
    }

    fn timer(&mut self, connection: &mut Connection<'_>, _: &mut bool) {
        connection.send(b"time");
        connection.close();
    }

    fn stopping(&mut self, connection: &mut Connection<'_>, _: &mut bool) {
        connection.send(b"goodbye");
        connection.close();
    }

    fn closed(&mut self, _: &mut Connection<'_>, _: bool, outcome: io::Result<()>) {
        let _ = self.endings.send(outcome.map_err(|error| error.kind()));
    }

    fn deadline(&self) -> Option<Instant> {
        self.target.map(|_| Instant::now() - Duration::from_secs(1))
    }

    fn tick(&mut self, worker: &mut Worker<'_, Self>) {
        worker.connect(self.target.take().unwrap(), true).unwrap();
    }
}

fn service(target: Option<SocketAddr>) -> (Loopback<Service>, Receiver<Result<(), ErrorKind>>) {
    let (endings, ended) = mpsc::channel();
    let server = Loopback::start(move |_| Service { endings, target });
    (server.unwrap(), ended)
}

#[test]
fn addresses_timers_and_resets_are_as_on_a_stack() {
    let (server, ended) = service(None);
    let command = |letter: u8| {
        let mut client = client_of(&server);
        client.write_all(&[letter]).unwrap();
        let (address, reply) = (client.local_addr().unwrap(), read_all(&client));
        drop(client);
        let reply = reply.map(|bytes| String::from_utf8(bytes).unwrap());
        let ending = ended.recv_timeout(TIMEOUT).unwrap();
        (address, (reply.map_err(|error| error.kind()), ending))
    };
    let (client, outcome) = command(b'a');
    let addresses = format!("{} {client}", server.local_addr());
    assert_eq!(outcome, (Ok(addresses), Ok(())));
    assert_eq!(command(b't').1, (Ok("time".to_owned()), Ok(())));
    let killed = (
        Err(ErrorKind::ConnectionReset),
        Err(ErrorKind::ConnectionAborted),
    );
    assert_eq!(command(b'k').1, killed);

    let client = client_of(&server);
    assert_echoes(&client);
    let resetting = socket2::SockRef::from(&client).set_linger(Some(Duration::ZERO));
    drop((resetting.unwrap(), client));
    let ending = ended.recv_timeout(TIMEOUT).unwrap();
    assert_eq!(ending, Err(ErrorKind::ConnectionReset));
}

#[test]
fn a_handler_connects_on_loopback_and_nowhere_else() {
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let (server, ended) = service(listener.local_addr().ok());
    assert_eq!(read_all(&listener.accept().unwrap().0).unwrap(), b"hello");
    assert_eq!(ended.recv_timeout(TIMEOUT).unwrap(), Ok(()));

    let bound = socket2::Socket::new(socket2::Domain::IPV4, socket2::Type::STREAM, None).unwrap();
    let any_port = SocketAddr::from(([127, 0, 0, 1], 0));
    bound.bind(&any_port.into()).unwrap();
    let closed = bound.local_addr().unwrap().as_socket();
    server
        .call(move |handler, _| handler.target = closed)
        .unwrap();
    let ending = ended.recv_timeout(TIMEOUT).unwrap();
    assert_eq!(ending, Err(ErrorKind::ConnectionRefused));

    // In a namespace of its own, so that a failure of this test sends nothing anywhere.
    let namespace = shunt_testbed::Namespace::new().unwrap();
    let (server, _) = namespace.enter(|| service(None));
    let elsewhere = server.call(|_, worker| worker.connect(([192, 0, 2, 1], 80).into(), true));
    let error = elsewhere.unwrap().unwrap_err();
    assert!(error.to_string().contains("not on loopback"), "{error}");
}

#[test]
fn a_shutdown_lets_the_handler_finish_and_a_drop_resets() {
    let (server, _ended) = service(None);
    let mut client = client_of(&server);
    assert_echoes(&client);
    let push = |_: &mut Service, worker: &mut Worker<'_, Service>| {
        let id = worker.connections(None).next().unwrap();
        assert_eq!(worker.connections(Some(id)).count(), 0);
        worker.connection(id).unwrap().0.send(b"!")
    };
    assert_eq!(server.call(push).unwrap(), 1);
    client.read_exact(&mut [0]).unwrap();
    server.shutdown(Duration::MAX).unwrap();
    assert_eq!(read_all(&client).unwrap(), b"goodbye");

    let server = Loopback::start(|_| Echo).unwrap();
    let client = client_of(&server);
    assert_echoes(&client);
    drop(server);
    let error = read_all(&client).unwrap_err();
    assert_eq!(error.kind(), ErrorKind::ConnectionReset);
}

/// Claims more memory than the budget has.
struct Hoarder(Sender<io::Result<()>>);

impl Handler for Hoarder {
    type State = ();

    fn data(&mut self, connection: &mut Connection<'_>, _: &mut (), bytes: &[u8]) -> usize {
        connection.set_external_bytes(2 << 30);
        bytes.len()
    }

    fn closed(&mut self, _: &mut Connection<'_>, (): (), outcome: io::Result<()>) {
        self.0.send(outcome).unwrap();
    }
}

#[test]
fn a_relayed_connection_whose_handler_holds_too_much_is_evicted() {
    let (sender, outcomes) = mpsc::channel();
    let server = Loopback::start(move |_| Hoarder(sender)).unwrap();
    let mut client = client_of(&server);
    client.write_all(b"x").unwrap();
    let outcome = outcomes.recv_timeout(TIMEOUT).unwrap();
    assert_eq!(outcome.unwrap_err().raw_os_error(), Some(libc::ENOBUFS));
    let error = client.read(&mut [0]).unwrap_err();
    assert_eq!(error.kind(), ErrorKind::ConnectionReset);
}
