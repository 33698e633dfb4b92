//! One worker's share of the load.
//!
//! A connection sends a burst of `pipeline` requests and waits for all their replies. In a closed
//! loop it then sends the next. At a fixed rate it joins a queue, and each burst that falls due
//! takes the connection at the front, or waits for one while its latency grows.

use std::collections::VecDeque;
use std::io;
use std::time::{Duration, Instant};

use shunt::{Connection, ConnectionId, Handler, Worker};

use super::Plan;
use super::response::{LastHead, Malformed, Reader, Reply};
use super::schedule::Schedule;
use super::tally::{Failure, Tally};

/// More would overrun the server's rings and backlog when very many connections open.
const MOST_HANDSHAKES: u32 = 1024;
/// Dials or scheduled bursts in one turn, so that replies are not kept waiting.
const TURN_BUDGET: usize = 64;
const PAUSE_AFTER_FAILED_CONNECT: Duration = Duration::from_millis(10);

#[derive(Clone, Copy, Default, PartialEq, Eq)]
enum Phase {
    #[default]
    Connecting,
    Idle,
    Waiting,
    /// The server said that it would close. Letting it go first keeps TIME-WAIT off our ports.
    AwaitingClose,
    /// Its place has been given to the next connection.
    Done,
}

#[derive(Default)]
pub struct Client {
    phase: Phase,
    reader: Reader,
    /// What the burst's latency counts from.
    started: Option<Instant>,
    replies_due: u16,
    unsent_bytes: usize,
}

pub struct Generator {
    plan: Plan,
    burst: Vec<u8>,
    schedule: Option<Schedule>,
    /// Connections that could be dialled now.
    vacancies: u32,
    handshakes: u32,
    next_dial: Instant,
    idle: VecDeque<ConnectionId>,
    last_head: LastHead,
    /// When the first connection was dialled.
    pub first_dial: Option<Instant>,
    pub open: u32,
    pub tally: Tally,
}

impl Generator {
    pub fn new(plan: &Plan, worker: &Worker<'_, Self>) -> Self {
        let (index, workers) = (worker.index() as u32, worker.count() as u32);
        let share = plan.connections / workers + u32::from(index < plan.connections % workers);
        let bursts_per_second =
            |rate| rate * f64::from(share) / f64::from(plan.connections) / f64::from(plan.pipeline);
        Self {
            burst: plan.request.repeat(plan.pipeline.into()),
            schedule: (plan.rate.filter(|_| share > 0))
                .map(|rate| Schedule::new(bursts_per_second(rate))),
            vacancies: share,
            handshakes: 0,
            next_dial: worker.now(),
            idle: VecDeque::new(),
            last_head: LastHead::default(),
            first_dial: None,
            open: 0,
            tally: Tally::default(),
            plan: plan.clone(),
        }
    }

    /// Hands over what has been counted, and starts the count and the schedule afresh.
    pub fn take_tally(&mut self, now: Instant) -> Tally {
        if let Some(schedule) = &mut self.schedule {
            self.tally.unsent = schedule.restart(now) * u64::from(self.plan.pipeline);
        }
        std::mem::take(&mut self.tally)
    }

    fn dial_due(&self) -> Option<Instant> {
        let due = match &self.schedule {
            Some(schedule) if self.plan.close => schedule.due().unwrap_or(self.next_dial),
            _ => self.next_dial,
        };
        (self.vacancies > 0 && self.handshakes < MOST_HANDSHAKES).then(|| due.max(self.next_dial))
    }

    fn burst_due(&self) -> Option<Instant> {
        let schedule = self.schedule.as_ref().filter(|_| !self.idle.is_empty())?;
        Some(schedule.due().unwrap_or(self.next_dial))
    }

    fn next_start(&mut self, now: Instant) -> Instant {
        (self.schedule.as_mut()).map_or(now, |schedule| schedule.take(now))
    }

    fn dial(&mut self, worker: &mut Worker<'_, Self>) {
        self.first_dial.get_or_insert(worker.now());
        let client = Client {
            started: self.plan.close.then(|| self.next_start(worker.now())),
            ..Client::default()
        };
        match worker.connect(self.plan.server, client) {
            Ok(id) => {
                self.vacancies -= 1;
                self.handshakes += 1;
                if let Some((mut connection, _)) = worker.connection(id) {
                    connection.set_timer(Some(self.plan.timeout));
                }
            }
            Err(error) => {
                self.tally.fail(Failure::Connect);
                self.tally.dial_error = Some(error);
                self.next_dial = worker.now() + PAUSE_AFTER_FAILED_CONNECT;
            }
        }
    }

    #[inline]
    fn send_burst(&self, connection: &mut Connection<'_>, client: &mut Client, started: Instant) {
        client.phase = Phase::Waiting;
        client.started = Some(started);
        client.replies_due = self.plan.pipeline;
        client.unsent_bytes = self.burst.len() - connection.send(&self.burst);
        connection.set_timer(Some(self.plan.timeout));
    }

    #[inline]
    fn become_free(&mut self, connection: &mut Connection<'_>, client: &mut Client) {
        if self.schedule.is_none() {
            return self.send_burst(connection, client, connection.now());
        }
        client.phase = Phase::Idle;
        connection.set_timer(None);
        self.idle.push_back(connection.id());
    }

    /// Counts the complete replies in `input`, and says whether the server's last was among them.
    #[inline]
    fn read_replies(
        &mut self,
        client: &mut Client,
        input: &mut &[u8],
        now: Instant,
    ) -> Result<bool, Malformed> {
        while client.replies_due > 0
            && let Some(reply) = client.reader.read(input, &mut self.last_head)?
        {
            self.count(client, reply, now);
            if reply.is_last {
                return Ok(true);
            }
        }
        Ok(false)
    }

    #[inline]
    fn count(&mut self, client: &mut Client, reply: Reply, now: Instant) {
        client.replies_due -= 1;
        match client.started {
            Some(started) if (200..400).contains(&reply.status) => {
                self.tally.succeed(now - started);
            }
            _ => self.tally.fail(Failure::Status),
        }
    }

    fn vacate(&mut self, client: &mut Client, now: Instant) {
        match std::mem::replace(&mut client.phase, Phase::Done) {
            Phase::Done => return,
            Phase::Connecting => {
                self.handshakes -= 1;
                self.next_dial = now + PAUSE_AFTER_FAILED_CONNECT;
            }
            _ => self.open -= 1,
        }
        self.vacancies += 1;
    }

    fn close(&mut self, connection: &mut Connection<'_>, client: &mut Client) {
        self.vacate(client, connection.now());
        connection.close();
    }

    #[cold]
    fn give_up(&mut self, connection: &mut Connection<'_>, client: &mut Client, why: Failure) {
        self.tally.fail(why);
        self.vacate(client, connection.now());
        connection.abort();
    }
}

impl Handler for Generator {
    type State = Client;

    fn connected(&mut self, connection: &mut Connection<'_>, client: &mut Client) {
        self.handshakes -= 1;
        self.open += 1;
        self.tally.connections += 1;
        match client.started {
            Some(started) => self.send_burst(connection, client, started),
            None => self.become_free(connection, client),
        }
    }

    #[inline]
    fn data(
        &mut self,
        connection: &mut Connection<'_>,
        client: &mut Client,
        bytes: &[u8],
    ) -> usize {
        if client.phase != Phase::Waiting {
            self.give_up(connection, client, Failure::Length);
            return bytes.len();
        }
        let mut input = bytes;
        match self.read_replies(client, &mut input, connection.now()) {
            Err(Malformed) => self.give_up(connection, client, Failure::Malformed),
            Ok(false) if client.replies_due > 0 => connection.set_timer(Some(self.plan.timeout)),
            Ok(_) if !input.is_empty() => self.give_up(connection, client, Failure::Length),
            Ok(true) => client.phase = Phase::AwaitingClose,
            Ok(false) if self.plan.close || client.unsent_bytes > 0 => {
                self.close(connection, client);
            }
            Ok(false) => self.become_free(connection, client),
        }
        bytes.len() - input.len()
    }

    fn end_of_stream(&mut self, connection: &mut Connection<'_>, client: &mut Client) {
        if client.phase == Phase::Waiting {
            match client.reader.end_of_stream() {
                Some(reply) => self.count(client, reply, connection.now()),
                None if client.reader.is_in_body() => self.tally.fail(Failure::Length),
                None => self.tally.fail(Failure::Closed),
            }
        }
        self.close(connection, client);
    }

    fn writable(&mut self, connection: &mut Connection<'_>, client: &mut Client) {
        let rest = &self.burst[self.burst.len() - client.unsent_bytes..];
        client.unsent_bytes -= connection.send(rest);
    }

    fn timer(&mut self, connection: &mut Connection<'_>, client: &mut Client) {
        match client.phase {
            Phase::Connecting => self.give_up(connection, client, Failure::ConnectTimeout),
            Phase::Waiting => self.give_up(connection, client, Failure::Timeout),
            _ => self.close(connection, client),
        }
    }

    fn closed(&mut self, connection: &mut Connection<'_>, mut client: Client, end: io::Result<()>) {
        if let (Phase::Connecting | Phase::Waiting, Err(error)) = (client.phase, &end) {
            let was_open = client.phase == Phase::Waiting;
            self.tally.fail(Failure::of_transport(error, was_open));
        }
        self.vacate(&mut client, connection.now());
    }

    #[inline]
    fn deadline(&self) -> Option<Instant> {
        self.dial_due().into_iter().chain(self.burst_due()).min()
    }

    fn tick(&mut self, worker: &mut Worker<'_, Self>) {
        let now = worker.now();
        let has_come = |due: Option<Instant>| due.is_some_and(|due| due <= now);
        for _ in 0..TURN_BUDGET {
            if has_come(self.dial_due()) {
                self.dial(worker);
            } else if !has_come(self.burst_due()) {
                return;
            }
            if has_come(self.burst_due())
                && let Some(id) = self.idle.pop_front()
                && let Some((mut connection, client)) = worker.connection(id)
                && client.phase == Phase::Idle
            {
                let started = self.next_start(now);
                self.send_burst(&mut connection, client, started);
            }
        }
    }
}
