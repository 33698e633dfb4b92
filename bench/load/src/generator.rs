//! One worker's share of the load: when it dials, and when it sends.
//!
//! A connection sends a burst of `pipeline` requests and waits for all their replies. In a closed
//! loop it then sends the next. At a fixed rate it joins a queue, and each burst that falls due
//! takes the connection at the front, or waits for one while its latency grows.

mod events;

use std::collections::VecDeque;
use std::io::{self, ErrorKind};
use std::ops::Range;
use std::sync::Arc;
use std::time::{Duration, Instant};

use shunt::{Connection, ConnectionId, Worker};

use super::client::{Burst, Client, WriteBuffer, Phase};
use super::utilization::{Utilization, TurnTimer};
use super::mix::{Mix, Position};
use super::plan::Plan;
use super::response::HeadCache;
use super::schedule::Schedule;
use super::counters::{Failure, Counters};

/// More would overrun the server's rings and backlog when very many connections open.
const MAX_HANDSHAKES: u32 = 1024;
/// Dials or scheduled bursts in one turn, so that replies are not kept waiting.
const TURN_BUDGET: u32 = 64;
const PAUSE_AFTER_FAILED_CONNECT: Duration = Duration::from_millis(10);

#[derive(Clone, Copy, PartialEq, Eq)]
enum Stage {
    /// Connections open, and nothing is sent yet.
    Opening,
    Sending,
    /// No request is started, and those in flight come to their end.
    Settling,
}

pub struct Generator {
    plan: Plan,
    mix: Arc<Mix>,
    /// For each of the mix's requests.
    last_heads: Vec<HeadCache>,
    place: Position,
    /// Which of the plan's connections are this worker's.
    share: Range<u32>,
    stage: Stage,
    schedule: Option<Schedule>,
    end: Option<Instant>,
    /// Up to when the counters has the time of sending.
    counted_until: Instant,
    /// Connections that could be dialled now.
    vacancies: u32,
    handshakes: u32,
    next_dial: Instant,
    idle: VecDeque<ConnectionId>,
    /// These go before any new request, so there are never more than connections.
    to_resend: VecDeque<Burst>,
    joined: WriteBuffer,
    /// Scratch space for what is decrypted.
    plain: Vec<u8>,
    /// As of the end of the last turn: when a request could next be sent, and when anything is due.
    request_due: Option<Instant>,
    due: Option<Instant>,
    turn_timer: TurnTimer,
    has_opened_any: bool,
    /// Why the run cannot succeed.
    pub hopeless: Option<io::Error>,
    pub open: u32,
    /// Requests that were started, and have neither been answered nor failed.
    pub in_flight: u64,
    pub counters: Counters,
}

impl Generator {
    pub fn new(plan: &Plan, mix: Arc<Mix>, worker: &Worker<'_, Self>) -> Self {
        let (index, workers, now) = (worker.index(), worker.count(), worker.now());
        let first_of =
            |index| (u64::from(plan.connections) * index as u64).div_ceil(workers as u64);
        let share = first_of(index) as u32..first_of(index + 1) as u32;
        let requests = mix.requests().iter();
        Self {
            plan: plan.clone(),
            last_heads: requests.map(|it| HeadCache::new(it.is_head())).collect(),
            place: mix.start_of(index, workers),
            mix,
            vacancies: share.end - share.start,
            share,
            stage: Stage::Opening,
            schedule: None,
            end: None,
            counted_until: now,
            handshakes: 0,
            next_dial: now,
            idle: VecDeque::new(),
            to_resend: VecDeque::new(),
            joined: WriteBuffer::default(),
            plain: Vec::new(),
            request_due: None,
            due: Some(now),
            turn_timer: TurnTimer::new(now),
            has_opened_any: false,
            hopeless: None,
            open: 0,
            in_flight: 0,
            counters: Counters::default(),
        }
    }

    /// Whether waiting longer for connections to open would be pointless.
    pub fn is_ready(&self) -> bool {
        self.plan.close || self.vacancies + self.handshakes == 0 || self.counters.errors() > 0
    }

    /// Starts to send, on a new schedule. Requests that are in flight become part of the new run.
    pub fn begin(&mut self, now: Instant, rate: Option<f64>, length: Option<Duration>) {
        let part = |connection| f64::from(connection) / f64::from(self.plan.connections);
        let share = part(self.share.start)..part(self.share.end);
        let schedule = |rate| Schedule::new(now, rate, share, length, self.plan.pipeline);
        self.schedule = rate.map(schedule);
        self.end = length.map(|length| now + length);
        (self.stage, self.counted_until) = (Stage::Sending, now);
        self.counters.scheduled = self.in_flight;
        (self.turn_timer, self.request_due, self.due) = (TurnTimer::new(now), None, Some(now));
    }

    /// Hands over what has been counted since the last time.
    pub fn swap_counters(&mut self, now: Instant, fresh: Counters) -> Counters {
        self.count_time(now);
        std::mem::replace(&mut self.counters, fresh)
    }

    fn count_time(&mut self, now: Instant) {
        if self.stage == Stage::Sending {
            let until = self.end.map_or(now, |end| end.min(now));
            self.counters.time += until - std::mem::replace(&mut self.counted_until, until);
        }
    }

    pub fn is_sending(&self) -> bool {
        self.stage == Stage::Sending
    }

    pub fn utilization(&self) -> Utilization {
        self.turn_timer.utilization
    }

    /// Starts no more requests, but for those that are due and can go at once.
    pub fn stop(&mut self, worker: &mut Worker<'_, Self>) {
        if self.stage != Stage::Sending {
            return;
        }
        let now = worker.now();
        self.turn_timer.turn(now, self.request_due);
        if self.schedule.is_some() {
            self.send_what_is_due(worker, self.share.end - self.share.start);
        }
        self.count_time(now);
        let unsent = self.schedule.take().map_or(0, |it| it.missed(now));
        self.counters.unsent += unsent;
        self.counters.scheduled += unsent;
        (self.stage, self.end) = (Stage::Settling, None);
        self.turn_timer.has_worked = true;
    }

    /// Fails every request that is still in flight.
    pub fn abandon(&mut self, worker: &mut Worker<'_, Self>) {
        while let Some(burst) = self.to_resend.pop_front() {
            self.fail(Failure::Closed, Some(burst));
        }
        if self.in_flight == 0 {
            return;
        }
        for id in worker.connections(None).collect::<Vec<_>>() {
            if let Some((mut connection, client)) = worker.connection(id)
                && client.burst.is_some()
            {
                self.give_up(&mut connection, client, Failure::Unfinished);
            }
        }
    }

    /// When the next new request is to start, if it can. In a closed loop that is in the past.
    fn next_request(&self) -> Option<Instant> {
        match &self.schedule {
            Some(schedule) => schedule.due(),
            None => self.is_sending().then_some(self.counted_until),
        }
    }

    fn dial_due(&self) -> Option<Instant> {
        if self.vacancies == 0 || self.handshakes >= MAX_HANDSHAKES {
            return None;
        }
        if self.plan.close {
            return Some(self.next_request()?.max(self.next_dial));
        }
        (self.stage != Stage::Settling || !self.to_resend.is_empty()).then_some(self.next_dial)
    }

    fn burst_due(&self) -> Option<Instant> {
        self.idle.front()?;
        let resent = self.to_resend.front().map(|burst| burst.started);
        resent.or_else(|| self.next_request())
    }

    #[inline]
    fn next_burst(&mut self, now: Instant) -> Burst {
        if let Some(burst) = self.to_resend.pop_front() {
            self.counters.resent += u64::from(burst.count);
            return burst;
        }
        let (count, started) = match &mut self.schedule {
            Some(schedule) => schedule.take(),
            None => (self.plan.pipeline, now),
        };
        let first = self.place;
        self.place = self.mix.after(first, count);
        self.counters.scheduled += u64::from(count);
        self.in_flight += u64::from(count);
        Burst {
            first,
            count,
            started,
        }
    }

    fn take_turn(&mut self, worker: &mut Worker<'_, Self>) {
        let now = worker.now();
        if self.end.is_some_and(|end| end <= now) {
            self.stop(worker);
        }
        self.send_what_is_due(worker, TURN_BUDGET);
        if self.is_sending() {
            self.turn_timer.turn(now, self.request_due);
        } else {
            self.turn_timer.rest();
        }
        // A server that closes idle connections leaves their ids in the queue.
        if self.idle.len() > 2 * self.share.len() {
            self.idle.retain(|id| worker.connection(*id).is_some());
        }
        let (dial, burst) = (self.dial_due(), self.burst_due());
        let request = if self.plan.close { dial } else { burst };
        self.request_due = request.filter(|_| self.schedule.is_some());
        self.due = [dial, burst, self.end].into_iter().flatten().min();
    }

    fn send_what_is_due(&mut self, worker: &mut Worker<'_, Self>, budget: u32) {
        let now = worker.now();
        let has_come = |due: Option<Instant>| due.is_some_and(|due| due <= now);
        for _ in 0..budget {
            let (dial, send) = (has_come(self.dial_due()), has_come(self.burst_due()));
            if !dial && !send {
                return;
            }
            self.turn_timer.has_worked = true;
            if dial {
                self.dial(worker);
            }
            while send && let Some(id) = self.idle.pop_front() {
                if let Some((mut connection, client)) = worker.connection(id)
                    && client.phase == Phase::Idle
                {
                    let burst = self.next_burst(now);
                    self.send(&mut connection, client, burst);
                    break;
                }
            }
        }
    }

    fn dial(&mut self, worker: &mut Worker<'_, Self>) {
        let now = worker.now();
        let id = worker.connect(self.plan.server, Client::default());
        match id.map(|id| worker.connection(id)) {
            Ok(Some((mut connection, client))) => {
                self.vacancies -= 1;
                self.handshakes += 1;
                client.handshake_began = Some(now);
                client.burst = self.plan.close.then(|| self.next_burst(now));
                connection.set_timer(Some(self.plan.timeout));
            }
            Ok(None) => unreachable!("a connection that was just dialled exists"),
            Err(error) => {
                self.fail(Failure::Connect, None);
                self.counters.detail = Some(error.to_string());
                self.next_dial = now + PAUSE_AFTER_FAILED_CONNECT;
                match error.kind() {
                    ErrorKind::AddrNotAvailable => self.counters.port_shortages += 1,
                    ErrorKind::NetworkUnreachable => self.despair(error),
                    _ => {}
                }
            }
        }
    }

    /// Ends the run, unless a connection has shown that it can work.
    fn despair(&mut self, error: io::Error) {
        if !self.has_opened_any {
            self.hopeless = Some(error);
        }
    }

    #[inline]
    fn send(&mut self, connection: &mut Connection<'_>, client: &mut Client, burst: Burst) {
        client.send(connection, burst, &self.mix, &mut self.joined);
        connection.set_timer(Some(self.plan.timeout));
    }

    fn fail(&mut self, why: Failure, burst: Option<Burst>) {
        let requests = burst.map_or(0, |burst| burst.count);
        self.counters.fail(why, requests);
        self.in_flight -= u64::from(requests);
    }

    fn vacate(&mut self, client: &mut Client, now: Instant) {
        match std::mem::replace(&mut client.phase, Phase::Done) {
            Phase::Done => return,
            Phase::Connecting | Phase::Securing => {
                self.handshakes -= 1;
                // A schedule already paces such dials, and a pause would count as their latency.
                if !self.plan.close || self.schedule.is_none() {
                    self.next_dial = now + PAUSE_AFTER_FAILED_CONNECT;
                }
            }
            _ => self.open -= 1,
        }
        self.vacancies += 1;
        self.turn_timer.has_worked = true;
    }

    #[cold]
    fn give_up(&mut self, connection: &mut Connection<'_>, client: &mut Client, why: Failure) {
        self.fail(why, client.burst.take());
        self.vacate(client, connection.now());
        connection.abort();
    }
}
