//! The Handler API's callbacks, and how connections are spread over workers and queues.

use std::io::{self, ErrorKind, Read, Write};
use std::sync::mpsc::{self, Receiver, Sender};
use std::time::Duration;

use shunt::{Bytes, Connection, Handler, Stack, TcpState, Worker};
use shunt_testbed::Testbed;

use crate::support::*;

const DOWNLOAD: usize = 16 << 20;

/// A connection's last command, and its outcome.
type Ending = (String, Result<(), ErrorKind>);

/// Obeys four-letter commands, and reports how each connection ended.
struct Servant(Sender<Ending>);

#[derive(Default)]
struct Job {
    command: String,
    unsent: Bytes,
}

impl Handler for Servant {
    type State = Job;

    fn data(&mut self, connection: &mut Connection<'_>, job: &mut Job, bytes: &[u8]) -> usize {
        let Some(command) = bytes.first_chunk::<4>() else {
            return 0;
        };
        job.command = String::from_utf8_lossy(command).into_owned();
        match command {
            b"boom" => panic!("this panic is part of the test"),
            b"kill" => connection.abort(),
            b"wait" => connection.set_timer(Some(Duration::from_millis(30))),
            b"bulk" => {
                job.unsent = pattern(DOWNLOAD).into();
                self.writable(connection, job);
            }
            _ => drop(connection.send(command)),
        }
        command.len()
    }

    fn writable(&mut self, connection: &mut Connection<'_>, job: &mut Job) {
        let sent = connection.send_shared(&job.unsent);
        job.unsent = job.unsent.slice(sent..);
        if job.unsent.is_empty() {
            connection.close();
        }
    }

    fn timer(&mut self, connection: &mut Connection<'_>, _: &mut Job) {
        connection.send(b"time");
        connection.shutdown();
    }

    fn closed(&mut self, _: &mut Connection<'_>, job: Job, outcome: io::Result<()>) {
        let _ = self
            .0
            .send((job.command, outcome.map_err(|error| error.kind())));
    }
}

fn start_servant(bed: &Testbed) -> (Stack, Receiver<Ending>) {
    let (sender, endings) = mpsc::channel();
    let stack = start(bed, builder(bed).listen(PORT), move || {
        Servant(sender.clone())
    });
    (stack, endings)
}

#[test]
fn each_way_of_ending_is_reported_once_with_the_connections_state() {
    let bed = testbed(1);
    let (stack, endings) = start_servant(&bed);
    let bystander = connect(&bed);
    let reset = Err(ErrorKind::ConnectionReset);
    for (command, reply, ending) in [
        ("wait", Ok(b"time".to_vec()), Ok(())),
        ("bulk", Ok(pattern(DOWNLOAD)), Ok(())),
        ("kill", reset.clone(), Err(ErrorKind::ConnectionAborted)),
        ("boom", reset, Err(ErrorKind::ConnectionAborted)),
    ] {
        let mut client = connect(&bed);
        client.write_all(command.as_bytes()).unwrap();
        assert!(
            read_all(&client).map_err(|error| error.kind()) == reply,
            "{command}"
        );
        drop(client);
        assert_eq!(
            endings.recv_timeout(TIMEOUT),
            Ok((command.to_owned(), ending))
        );
    }
    assert_eq!(total(&stack, "worker", "panics"), 1);

    assert_echoes(&bystander);
    socket2::SockRef::from(&bystander)
        .set_linger(Some(Duration::ZERO))
        .unwrap();
    drop(bystander);
    let ending = ("ping".to_owned(), Err(ErrorKind::ConnectionReset));
    assert_eq!(endings.recv_timeout(TIMEOUT), Ok(ending));
    drop(stack);
    assert_eq!(endings.try_recv().ok(), None);
}

#[test]
fn unconsumed_bytes_come_back_joined_to_the_next() {
    let bed = testbed(1);
    let (stack, _endings) = start_servant(&bed);
    let mut client = connect(&bed);
    client.set_nodelay(true).unwrap();
    for piece in [b"pi", b"ng"] {
        let before = total(&stack, "ring", "rx_bytes");
        client.write_all(piece).unwrap();
        eventually("the piece arrived", || {
            total(&stack, "ring", "rx_bytes") > before
        });
    }
    let mut reply = [0; 4];
    client.read_exact(&mut reply).unwrap();
    assert_eq!(&reply, b"ping");
}

#[test]
fn another_thread_can_reach_a_connection_through_its_worker() {
    let bed = testbed(1);
    let stack = start_echo(&bed);
    let clients = [connect(&bed), connect(&bed)];
    clients.iter().for_each(assert_echoes);

    let visit_second = |_: &mut Echo, worker: &mut Worker<'_, Echo>| {
        let first = worker.connections(None).next();
        let second = worker.connections(first).next().unwrap();
        let (mut connection, ()) = worker.connection(second).unwrap();
        let seen = (connection.peer_addr(), connection.status());
        connection.send(b"from outside");
        connection.close();
        seen
    };
    let (peer, status) = stack.call(0, visit_second).unwrap();
    assert_eq!(status.state, TcpState::Established);
    assert!(status.rtt.is_some() && status.congestion_window >= status.mss);
    let client = clients
        .iter()
        .find(|client| client.local_addr().unwrap() == peer);
    assert_eq!(read_all(client.unwrap()).unwrap(), b"from outside");

    let wrong_handler = stack.call(0, |_: &mut Servant, _| ());
    let wrong_worker = stack.call(1, |_: &mut Echo, _| ());
    for error in [wrong_handler, wrong_worker] {
        assert_eq!(error.unwrap_err().kind(), ErrorKind::InvalidInput);
    }
}

#[test]
fn two_workers_serve_all_connections_on_four_queues() {
    let bed = testbed(4);
    let cpus = core_affinity::get_core_ids()
        .unwrap()
        .into_iter()
        .map(|core| core.id);
    let stack = start(&bed, builder(&bed).listen(PORT).cpus(cpus.take(2)), || Echo);
    let clients: Vec<_> = (0..200).map(|_| connect(&bed)).collect();
    clients.iter().for_each(assert_echoes);

    let statistics = stack.statistics().unwrap();
    assert_eq!(statistics.workers().len(), 2, "this test needs two CPUs");
    assert_eq!(statistics.total("tcp", "connections"), Some(200));
    assert!(
        statistics
            .workers()
            .iter()
            .all(|worker| worker.get("tcp", "connections") > Some(0))
    );
}

#[test]
fn every_frame_is_accounted_for_after_many_times_their_number() {
    let bed = testbed(1);
    let stack = start_echo(&bed);
    let transmit_frames = total(&stack, "ring", "tx_frames_free");
    let bytes = pattern(64 << 20);
    assert!(exchange(&connect(&bed), &bytes) == bytes);

    assert!(total(&stack, "ring", "tx_frames") > 10 * transmit_frames);
    assert_eq!(total(&stack, "ring", "rx_frames_held"), 0);
    eventually("all frames were free", || {
        total(&stack, "ring", "tx_frames_free") == transmit_frames
    });
}
