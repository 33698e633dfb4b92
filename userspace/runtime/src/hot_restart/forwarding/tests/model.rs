//! Processes, workers and peers, with just enough TCP to tell whose a segment is.
//!
//! Every handshake uses a cookie, which is the hardest case: any listener would redeem it.

use std::any::Any;
use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::net::IpAddr;
use std::sync::Arc;

use shunt_tcp::Classification;
use shunt_wire::{
    Checksums, Envelope, Flags, FlowKey, Header, Hop, Packet, Seq, parse, write_segment,
};
use shunt_xsk::Flush;

use super::super::{OldEndpoint, ToNewProcess, ToOldProcesses};
use crate::shared::handoff::Origin;
use crate::worker::{ForwardCounters, Forwarder, LocalWorker};

const QUEUES: usize = 3;
const LISTENING_PORT: u16 = 80;
/// A connection's own port is this and its index.
const FIRST_PORT: u16 = 1000;

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Health {
    Running,
    Stopped,
    Dead,
}

pub(super) enum Command {
    Install(ToOldProcesses),
    Park(ToNewProcess),
    TakeQueues,
    ReadChannels,
    Committed,
    StopAsking(u64),
}

#[derive(Default)]
pub(super) struct Worker {
    pub(super) commands: VecDeque<Command>,
    pub(super) forwarder: Option<Box<dyn Forwarder>>,
    inbox: VecDeque<(Vec<u8>, Origin)>,
    has_queues: bool,
}

pub(super) struct Process {
    pub(super) generation: u64,
    pub(super) health: Health,
    pub(super) workers: Vec<Worker>,
    /// The workers that listen.
    pub(super) listeners: Vec<usize>,
    /// The source ports that its XDP program redirects.
    pub(super) steered: BTreeSet<u16>,
    /// Each with the index of its process.
    pub(super) old: Vec<(usize, Arc<OldEndpoint>)>,
    /// The worker of each connection.
    flows: BTreeMap<usize, usize>,
}

impl Process {
    pub(super) fn new(generation: u64, workers: usize) -> Self {
        Self {
            generation,
            health: Health::Running,
            workers: (0..workers).map(|_| Worker::default()).collect(),
            listeners: Vec::new(),
            steered: BTreeSet::new(),
            old: Vec::new(),
            flows: BTreeMap::new(),
        }
    }

    pub(super) fn tell_all(&mut self, command: impl Fn() -> Command) {
        self.workers
            .iter_mut()
            .for_each(|it| it.commands.push_back(command()));
    }

    pub(super) fn has_commands(&self) -> bool {
        self.workers.iter().any(|it| !it.commands.is_empty())
    }

    /// Its program lives on while another process has the link.
    pub(super) fn kill(&mut self) {
        (self.health, self.workers, self.old, self.flows) =
            (Health::Dead, Vec::new(), Vec::new(), BTreeMap::new());
    }
}

#[derive(Default)]
struct Connection {
    is_outgoing: bool,
    /// The peer has had a SYN or a SYN-ACK.
    is_open: bool,
    replies: u32,
    owner: Option<usize>,
    is_given_up: bool,
}

pub(super) struct World {
    pub(super) processes: Vec<Process>,
    /// The process whose XDP program is attached.
    pub(super) program: usize,
    rng: u64,
    connections: Vec<Connection>,
    /// Frames on their way to the XDP program.
    network: VecDeque<Vec<u8>>,
    queues: [VecDeque<Vec<u8>>; QUEUES],
    counters: ForwardCounters,
}

fn frame(source: u16, destination: u16, flags: Flags, seq: u32) -> Vec<u8> {
    let flow = FlowKey {
        local: IpAddr::from([198, 18, 0, 1]).into(),
        remote: IpAddr::from([198, 18, 0, 2]).into(),
        local_port: source,
        remote_port: destination,
    };
    let (mac, header) = (
        [2; 6],
        Header {
            flags,
            seq: Seq(seq),
            ..Header::default()
        },
    );
    let (mut bytes, hop) = (
        vec![0; 128],
        Hop {
            mac,
            vlan: Hop::UNTAGGED,
        },
    );
    let len = write_segment(
        &mut bytes,
        &Envelope::new(mac, hop, &flow),
        &header,
        &[],
        &[],
    );
    bytes[..len].to_vec()
}

/// The connection, which a probe lacks, the destination port and the header.
fn read(frame: &[u8]) -> (Option<usize>, u16, Header) {
    let Ok(Packet::Tcp(segment)) = parse(frame, Checksums::AcceptUnfinished) else {
        panic!("a damaged frame");
    };
    let own_port = segment.flow.local_port.max(segment.flow.remote_port);
    (
        own_port.checked_sub(FIRST_PORT).map(usize::from),
        segment.flow.local_port,
        segment.header,
    )
}

impl World {
    pub(super) fn new(seed: u64) -> Self {
        let mut world = Self {
            processes: Vec::new(),
            program: 0,
            rng: seed,
            connections: Vec::new(),
            network: VecDeque::new(),
            queues: Default::default(),
            counters: ForwardCounters::default(),
        };
        let mut first = Process::new(0, 1 + world.below(3));
        first.workers.iter_mut().for_each(|it| it.has_queues = true);
        world.processes.push(first);
        world.listen(0);
        world
    }

    pub(super) fn below(&mut self, limit: usize) -> usize {
        self.rng = self
            .rng
            .wrapping_mul(6_364_136_223_846_793_005)
            .wrapping_add(1_442_695_040_888_963_407);
        (self.rng >> 33) as usize % limit
    }

    pub(super) fn set_health(&mut self, process: usize, health: Health) {
        if self.processes[process].health != Health::Dead {
            self.processes[process].health = health;
        }
    }

    /// On every worker, or on only one.
    pub(super) fn listen(&mut self, process: usize) {
        let (workers, on_all) = (self.processes[process].workers.len(), self.below(2) == 0);
        if self.processes[process].listeners.is_empty() && workers > 0 {
            let one = self.below(workers);
            self.processes[process].listeners =
                (0..workers).filter(|it| on_all || *it == one).collect();
        }
    }

    /// The source ports that an old process reserves are known only to the holder of the queues.
    pub(super) fn forget_ports_unknown_to(&mut self, survivor: usize) {
        for (port, connection) in (FIRST_PORT..).zip(&mut self.connections) {
            let is_steered = self.processes[survivor].steered.contains(&port);
            connection.is_given_up |= connection.is_outgoing && !is_steered;
        }
    }

    fn is_alive(&self, index: usize) -> bool {
        let connection = &self.connections[index];
        !connection.is_given_up
            && connection
                .owner
                .is_none_or(|it| self.processes[it].health != Health::Dead)
    }

    pub(super) fn accept_client(&mut self) {
        let port = FIRST_PORT + self.connections.len() as u16;
        self.connections.push(Connection::default());
        self.network
            .push_back(frame(port, LISTENING_PORT, Flags::SYN, 0));
    }

    pub(super) fn connect_out(&mut self, process: usize) {
        if self.processes[process].health == Health::Running {
            let (index, worker) = (
                self.connections.len(),
                self.below(self.processes[process].workers.len()),
            );
            self.connections.push(Connection {
                is_outgoing: true,
                owner: Some(process),
                ..Connection::default()
            });
            let port = FIRST_PORT + index as u16;
            self.processes[process].steered.insert(port);
            self.processes[process].flows.insert(index, worker);
            let mut turn = Turn {
                world: self,
                process,
                worker,
                replies: vec![frame(port, 1, Flags::SYN, 0)],
            };
            turn.transmit();
        }
    }

    fn send_on(&mut self, index: usize) {
        let (connection, port) = (&self.connections[index], FIRST_PORT + index as u16);
        let (from, to) = if connection.is_outgoing {
            (1, port)
        } else {
            (port, LISTENING_PORT)
        };
        self.network
            .push_back(frame(from, to, Flags::ACK, 1 + connection.replies));
    }

    /// The ACK of a handshake is repeated only once some process has redeemed its cookie.
    pub(super) fn send_on_any_connection(&mut self) {
        let index = self.below(self.connections.len() + 1);
        if self
            .connections
            .get(index)
            .is_some_and(|it| it.is_open && it.owner.is_some())
            && self.is_alive(index)
        {
            self.send_on(index);
        }
    }

    /// The peer's side.
    fn put_on_wire(&mut self, frame: &[u8]) {
        let (index, _, header) = read(frame);
        let index = index.expect("a probe has reached the wire");
        match header.flags.has(Flags::SYN) {
            true => {
                self.connections[index].is_open = true;
                self.send_on(index);
            }
            false => self.connections[index].replies += 1,
        }
    }

    /// The XDP program's side.
    pub(super) fn carry_one_frame(&mut self) -> Option<()> {
        let frame = self.network.pop_front()?;
        let (index, port, _) = read(&frame);
        if port == LISTENING_PORT || self.processes[self.program].steered.contains(&port) {
            self.queues[index? % QUEUES].push_back(frame);
        } else {
            assert!(!self.is_alive(index?), "the kernel resets port {port}");
        }
        Some(())
    }

    /// Any part of a turn, so that the parts of different workers interleave.
    pub(super) fn run_any_worker(&mut self, process: usize) {
        if self.processes[process].health == Health::Running {
            let (worker, part) = (
                self.below(self.processes[process].workers.len()),
                self.below(4),
            );
            Turn {
                world: self,
                process,
                worker,
                replies: Vec::new(),
            }
            .run(part);
        }
    }

    /// Runs every process that can run, until nothing moves.
    pub(super) fn settle(&mut self) {
        for _ in 0..10_000 {
            let mut moved = std::iter::from_fn(|| self.carry_one_frame()).count() > 0;
            for process in 0..self.processes.len() {
                let runs = self.processes[process].health == Health::Running;
                for worker in (0..self.processes[process].workers.len()).filter(|_| runs) {
                    let mut turn = Turn {
                        world: self,
                        process,
                        worker,
                        replies: Vec::new(),
                    };
                    (0..4).for_each(|part| moved |= turn.run(part));
                }
            }
            if !moved {
                return;
            }
        }
        panic!("a frame goes round for ever");
    }

    /// A new client is served, and so is each connection of a process that runs.
    pub(super) fn assert_serves(&mut self) {
        self.accept_client();
        self.settle();
        assert!(
            self.connections.last().unwrap().replies > 0,
            "a new client is not served"
        );
        for index in 0..self.connections.len() {
            let Connection {
                is_open,
                owner,
                replies,
                ..
            } = self.connections[index];
            if is_open
                && self.is_alive(index)
                && owner.is_some_and(|it| self.processes[it].health == Health::Running)
            {
                self.send_on(index);
                self.settle();
                assert!(
                    self.connections[index].replies > replies,
                    "connection {index} hangs"
                );
            }
        }
    }
}

/// One worker at work.
struct Turn<'a> {
    world: &'a mut World,
    process: usize,
    worker: usize,
    replies: Vec<Vec<u8>>,
}

impl Turn<'_> {
    fn me(&mut self) -> &mut Worker {
        &mut self.world.processes[self.process].workers[self.worker]
    }

    fn with_forwarder(&mut self, work: impl FnOnce(&mut dyn Forwarder, &mut Self) -> bool) -> bool {
        let mut forwarder = self.me().forwarder.take();
        let outcome = forwarder.as_deref_mut().is_some_and(|it| work(it, self));
        self.me().forwarder = forwarder;
        outcome
    }

    /// Says whether there was anything to do.
    fn run(&mut self, part: usize) -> bool {
        let moved = match part {
            0 => self
                .me()
                .commands
                .pop_front()
                .map(|it| self.obey(it))
                .is_some(),
            1 => self
                .me()
                .inbox
                .pop_front()
                .map(|(frame, origin)| self.receive(&frame, origin))
                .is_some(),
            2 => self.read_queues(),
            _ => {
                let moved = self.with_forwarder(|it, turn| it.read(turn));
                self.me().forwarder.take_if(|it| it.is_finished());
                moved
            }
        };
        self.transmit();
        moved
    }

    fn obey(&mut self, command: Command) {
        let me = self.me();
        let to_old = me
            .forwarder
            .as_deref_mut()
            .and_then(|it| (it as &mut dyn Any).downcast_mut::<ToOldProcesses>());
        match (command, to_old) {
            (Command::ReadChannels, Some(it)) => it.has_queues = true,
            (Command::Committed, Some(it)) => it.newest_listens = false,
            (Command::StopAsking(generation), Some(it)) => it.stop_asking(generation),
            (Command::Install(it), _) => me.forwarder = Some(Box::new(it)),
            (Command::Park(it), _) => {
                me.forwarder = Some(Box::new(it));
                me.has_queues = false;
            }
            (Command::TakeQueues, _) => me.has_queues = true,
            (_, None) => {}
        }
    }

    fn read_queues(&mut self) -> bool {
        let (workers, mut moved) = (self.world.processes[self.process].workers.len(), false);
        for queue in (self.worker..QUEUES).step_by(workers) {
            if self.me().has_queues
                && let Some(frame) = self.world.queues[queue].pop_front()
            {
                self.receive(&frame, Origin::FromQueue);
                moved = true;
            }
        }
        moved
    }

    fn receive(&mut self, frame: &[u8], origin: Origin) {
        if self.with_forwarder(|it, turn| it.divert(frame, origin, turn)) {
            return;
        }
        // The engine looks for the owner itself. Listeners can change between the two looks.
        let class = self.classify(frame);
        let has_flow = read(frame)
            .0
            .is_some_and(|it| self.world.processes[self.process].flows.contains_key(&it));
        let is_stale = self.me().forwarder.is_some() && !has_flow && self.world.below(2) == 0;
        match class
            .other_worker
            .filter(|_| origin == Origin::FromQueue && !is_stale)
        {
            Some(owner) => self.hand_off(owner, frame, Origin::HandedOff),
            None => self.deliver(frame),
        }
    }

    fn transmit(&mut self) {
        for reply in std::mem::take(&mut self.replies) {
            if self.me().has_queues {
                self.world.put_on_wire(&reply);
            } else if let Some(forwarder) = &mut self.me().forwarder
                && let Some(room) = forwarder.room()
            {
                room[..reply.len()].copy_from_slice(&reply);
                forwarder.commit(reply.len());
            }
        }
        self.with_forwarder(|it, _| it.flush(Flush::Idle) == Flush::Sent);
    }
}

impl LocalWorker for Turn<'_> {
    fn classify(&self, frame: &[u8]) -> Classification {
        let ((index, port, header), process) = (read(frame), &self.world.processes[self.process]);
        let owner = index.and_then(|it| process.flows.get(&it)).copied();
        let listeners = &process.listeners[..if port == LISTENING_PORT {
            process.listeners.len()
        } else {
            0
        }];
        let has_listener = listeners.contains(&self.worker);
        let other = owner.or(listeners.first().copied().filter(|_| !has_listener));
        Classification {
            is_known: owner == Some(self.worker),
            other_worker: other.filter(|it| *it != self.worker).map(|it| it as u8),
            is_syn: header.flags.has(Flags::SYN),
            has_listener,
        }
    }

    fn deliver(&mut self, segment: &[u8]) {
        let (class, (index, _, header)) = (self.classify(segment), read(segment));
        let index = index.expect("a probe has reached an engine");
        let reply = |flags| frame(LISTENING_PORT, FIRST_PORT + index as u16, flags, 0);
        let is_alive = self.world.is_alive(index);
        if class.is_syn {
            assert!(class.has_listener, "a new client is refused");
            self.replies.push(reply(Flags::SYN | Flags::ACK));
        } else if class.is_known {
            self.replies.push(reply(Flags::ACK));
        } else if is_alive {
            assert!(
                class.has_listener && header.seq == Seq(1),
                "connection {index} is reset"
            );
            let earlier = self.world.connections[index].owner.replace(self.process);
            assert_eq!(earlier, None, "connection {index} is opened twice");
            self.world.processes[self.process]
                .flows
                .insert(index, self.worker);
            self.replies.push(reply(Flags::ACK));
        }
    }

    fn hand_off(&mut self, worker: u8, frame: &[u8], origin: Origin) {
        let workers = &mut self.world.processes[self.process].workers;
        workers[usize::from(worker)]
            .inbox
            .push_back((frame.to_vec(), origin));
    }

    fn send(&mut self, frame: &[u8]) -> bool {
        assert!(
            self.me().has_queues,
            "an old process's frame is read too early"
        );
        self.world.put_on_wire(frame);
        true
    }

    fn steer(&mut self, _: u64, port: u16) {
        self.world.processes[self.process].steered.insert(port);
    }

    fn counters(&mut self) -> &mut ForwardCounters {
        &mut self.world.counters
    }
}
