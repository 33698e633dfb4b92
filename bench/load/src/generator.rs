//! One worker's share of the load: when it connects, and when it sends.
//!
//! A connection sends a burst of `pipeline` requests and waits for all their replies. In a closed
//! loop it then sends the next. At a fixed rate it joins a queue, and each burst that falls due
//! takes the connection at the front, or waits for one while its latency grows. In HTTP/2 a burst
//! is one request, and a connection is in the queue while it has a free stream.

mod connections;
mod events;
mod replies;
mod streams;

use std::collections::VecDeque;
use std::io;
use std::ops::Range;
use std::sync::Arc;
use std::time::{Duration, Instant};

use shunt::{Connection, ConnectionId, Worker};

use super::client::{Client, Phase, WriteBuffer};
use super::counters::{Counters, Failure, Outcomes};
use super::http2::StreamEnd;
use super::mix::{Burst, Mix, Position};
use super::plan::{Bounds, Plan};
use super::response::HeadCache;
use super::schedule::{Schedule, part_of};
use super::utilization::{TurnTimer, Utilization};

/// More would overrun the server's rings and backlog when very many connections open.
const MAX_HANDSHAKES: u32 = 1024;
/// Connects or scheduled bursts in one turn, so that replies are not kept waiting.
const TURN_BUDGET: u32 = 64;
/// The requests of a larger mix share their caches of reply heads.
const MAX_HEAD_CACHES: usize = 4096;

#[derive(Clone, Copy, PartialEq, Eq)]
enum Stage {
    /// Connections open, and nothing is sent yet.
    Opening,
    Sending,
    /// No new request is started, and those in flight come to their end.
    Stopped,
}

pub struct Generator {
    plan: Plan,
    mix: Arc<Mix>,
    /// In pairs: for other methods, and for HEAD.
    head_caches: Vec<[HeadCache; 2]>,
    position: Position,
    /// Which of the plan's connections are this worker's.
    share: Range<u32>,
    stage: Stage,
    schedule: Option<Schedule>,
    /// How many more requests a closed loop may start.
    quota: u64,
    end: Option<Instant>,
    /// In a run of a given number of requests: the end of its schedule, or its start without one.
    earliest_completion: Option<Instant>,
    /// When this worker's part of such a run was over.
    pub completed: Option<Instant>,
    /// Up to when the counters have the time of sending.
    counted_until: Instant,
    /// Connections that could be opened now.
    free_slots: u32,
    handshakes: u32,
    /// Connections in [`Phase::Closing`].
    closing: u32,
    next_connect: Instant,
    available: VecDeque<ConnectionId>,
    /// These go before any new request, so there are never more than can be in flight.
    to_resend: VecDeque<Burst>,
    write_buffer: WriteBuffer,
    /// Scratch space for what is decrypted, and for the streams that an event has ended.
    plain: Vec<u8>,
    stream_ends: Vec<StreamEnd>,
    /// As of the end of the last turn: when a request could next be sent, and when anything is due.
    request_due: Option<Instant>,
    due: Option<Instant>,
    turn_timer: TurnTimer,
    has_opened_any: bool,
    /// Why the run cannot succeed.
    pub fatal_error: Option<io::Error>,
    pub open: u32,
    /// Requests that were started, and have neither been answered nor failed.
    pub in_flight: u64,
    pub counters: Counters,
    /// For each of the mix's groups.
    pub groups: Vec<Outcomes>,
}

impl Generator {
    pub fn new(plan: &Plan, mix: Arc<Mix>, worker: &Worker<'_, Self>) -> Self {
        let (index, workers, now) = (worker.index(), worker.count(), worker.now());
        let first_of =
            |index| (u64::from(plan.connections) * index as u64).div_ceil(workers as u64);
        let share = first_of(index) as u32..first_of(index + 1) as u32;
        let tls = plan.tls.as_ref().map(|it| it.for_worker(share.len()));
        let caches = mix.requests().len().min(MAX_HEAD_CACHES);
        Self {
            plan: Plan {
                tls,
                ..plan.clone()
            },
            head_caches: vec![[false, true].map(HeadCache::new); caches],
            position: mix.start_of(index, workers),
            groups: mix.group_outcomes(),
            mix,
            free_slots: share.end - share.start,
            share,
            stage: Stage::Stopped,
            schedule: None,
            quota: 0,
            end: None,
            earliest_completion: None,
            completed: None,
            counted_until: now,
            handshakes: 0,
            closing: 0,
            next_connect: now,
            available: VecDeque::new(),
            to_resend: VecDeque::new(),
            write_buffer: WriteBuffer::default(),
            plain: Vec::new(),
            stream_ends: Vec::new(),
            request_due: None,
            due: None,
            turn_timer: TurnTimer::new(now),
            has_opened_any: false,
            fatal_error: None,
            open: 0,
            in_flight: 0,
            counters: Counters::default(),
        }
    }

    pub fn open_connections(&mut self, worker: &mut Worker<'_, Self>) {
        (self.stage, self.due) = (Stage::Opening, Some(worker.now()));
    }

    /// Whether waiting longer for connections to open would be pointless.
    pub fn is_ready(&self) -> bool {
        self.plan.close
            || self.free_slots + self.handshakes == 0
            || self.counters.outcomes.errors() > 0
    }

    /// Starts to send, on a new schedule. Requests that are in flight become part of the new run.
    pub fn begin(&mut self, now: Instant, rate: Option<f64>, bounds: Bounds) {
        let part = |connection| f64::from(connection) / f64::from(self.plan.connections);
        let share = part(self.share.start)..part(self.share.end);
        self.quota = bounds.requests.map_or(u64::MAX, |all| part_of(all, &share));
        let schedule = |rate| Schedule::new(now, rate, share, bounds, self.plan.pipeline);
        self.schedule = rate.map(schedule);
        self.end = bounds.duration.map(|length| now + length);
        let length = |all| Duration::from_secs_f64(rate.map_or(0.0, |rate| all as f64 / rate));
        self.earliest_completion = bounds.requests.map(|all| now + length(all));
        (self.stage, self.counted_until, self.completed) = (Stage::Sending, now, None);
        self.counters.scheduled = self.in_flight;
        (self.turn_timer, self.request_due, self.due) = (TurnTimer::new(now), None, Some(now));
    }

    /// Brings the end of the run forward, even into the past.
    pub fn end_at(&mut self, time: Instant) {
        self.end = Some(self.end.map_or(time, |end| end.min(time)));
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
            let streams = self.plan.protocol.streams().into();
            self.send_what_is_due(worker, (self.share.len() as u32).saturating_mul(streams));
        }
        self.count_time(now);
        let unsent = self.schedule.take().map_or(0, |it| it.missed(now));
        self.counters.unsent += unsent;
        self.counters.scheduled += unsent;
        (self.stage, self.end, self.quota) = (Stage::Stopped, None, 0);
        self.turn_timer.has_worked = true;
    }

    /// Fails every request that is still in flight.
    pub fn fail_in_flight(&mut self, worker: &mut Worker<'_, Self>) {
        while let Some(burst) = self.to_resend.pop_front() {
            self.fail(Failure::Closed, Some(burst));
        }
        if self.in_flight == 0 {
            return;
        }
        for id in worker.connections(None).collect::<Vec<_>>() {
            if let Some((mut connection, client)) = worker.connection(id)
                && client.has_requests()
            {
                self.abort(&mut connection, client, Failure::Unfinished);
            }
        }
    }

    /// When the next new request is to start, if it can. In a closed loop that is in the past.
    fn next_request(&self) -> Option<Instant> {
        match &self.schedule {
            Some(schedule) => schedule.due(),
            None => (self.quota > 0).then_some(self.counted_until),
        }
    }

    /// Whether a connection that has become free is to send at once.
    #[inline]
    fn has_burst_now(&self) -> bool {
        self.schedule.is_none() && self.quota > 0
    }

    fn connect_due(&self) -> Option<Instant> {
        if self.free_slots == 0 || self.handshakes >= MAX_HANDSHAKES {
            return None;
        }
        if self.plan.close {
            return Some(self.next_request()?.max(self.next_connect));
        }
        (self.stage != Stage::Stopped || !self.to_resend.is_empty()).then_some(self.next_connect)
    }

    fn burst_due(&self) -> Option<Instant> {
        self.available.front()?;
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
            None => {
                let count = self.quota.min(self.plan.pipeline.into());
                self.quota -= count;
                (count as u16, now)
            }
        };
        let first = self.position;
        self.position = self.mix.after(first, count);
        self.counters.scheduled += u64::from(count);
        self.in_flight += u64::from(count);
        Burst {
            first,
            count,
            refusals: 0,
            started,
        }
    }

    fn take_turn(&mut self, worker: &mut Worker<'_, Self>) {
        let now = worker.now();
        if self.end.is_some_and(|end| end <= now) {
            self.stop(worker);
        }
        self.send_what_is_due(worker, TURN_BUDGET);
        if self.is_sending() && self.completed.is_none() {
            self.turn_timer.turn(now, self.request_due);
        } else {
            self.turn_timer.pause();
        }
        if self.in_flight == 0
            && self.next_request().is_none()
            && let Some(earliest) = self.earliest_completion.take()
        {
            self.completed = Some(now.max(earliest));
        }
        // A server that closes idle connections leaves their ids in the queue.
        if self.available.len() > 2 * (self.share.len() + self.closing as usize) {
            self.available.retain(|id| worker.connection(*id).is_some());
        }
        let (connect, burst) = (self.connect_due(), self.burst_due());
        let request = if self.plan.close { connect } else { burst };
        self.request_due = request.filter(|_| self.schedule.is_some());
        self.due = [connect, burst, self.end].into_iter().flatten().min();
    }

    fn send_what_is_due(&mut self, worker: &mut Worker<'_, Self>, budget: u32) {
        let now = worker.now();
        let has_come = |due: Option<Instant>| due.is_some_and(|due| due <= now);
        for _ in 0..budget {
            let (connect, send) = (has_come(self.connect_due()), has_come(self.burst_due()));
            if !connect && !send {
                return;
            }
            self.turn_timer.has_worked = true;
            if connect {
                self.connect(worker);
            }
            while send && let Some(id) = self.available.pop_front() {
                if let Some((mut connection, client)) = worker.connection(id)
                    && self.send_next(&mut connection, client)
                {
                    break;
                }
            }
        }
    }

    /// Says whether the connection, which has just left the queue, could still take a burst.
    #[inline]
    fn send_next(&mut self, connection: &mut Connection<'_>, client: &mut Client) -> bool {
        let now = connection.now();
        client.is_available = false;
        match (client.phase, &mut client.http2) {
            (Phase::Idle, _) => {
                let burst = self.next_burst(now);
                self.send(connection, client, burst);
            }
            (Phase::Multiplexing, Some(http2)) if http2.can_start() => {
                http2.start(self.next_burst(now), &self.mix, now);
                self.advance_streams(connection, client);
            }
            _ => return false,
        }
        true
    }

    #[inline]
    fn make_available(&mut self, connection: &Connection<'_>, client: &mut Client) {
        if !std::mem::replace(&mut client.is_available, true) {
            self.available.push_back(connection.id());
        }
    }

    #[inline]
    fn send(&mut self, connection: &mut Connection<'_>, client: &mut Client, burst: Burst) {
        client.send(connection, burst, &self.mix, &mut self.write_buffer);
        connection.set_timer(Some(self.plan.timeout));
    }

    /// Counts the reply to the first request of `burst`.
    #[inline]
    fn count_reply(
        &mut self,
        burst: Burst,
        status: Option<u16>,
        checked: Result<(), Failure>,
        now: Instant,
    ) {
        let latency = now - burst.started;
        self.in_flight -= 1;
        self.counters.outcomes.reply(status, checked, latency);
        self.counters.late += u64::from(checked.is_ok() && !self.is_sending());
        if !self.groups.is_empty() {
            let group = usize::from(self.mix.at(burst.first).group);
            self.groups[group].reply(status, checked, latency);
        }
    }

    fn fail(&mut self, why: Failure, burst: Option<Burst>) {
        let requests = burst.map_or(0, |burst| burst.count);
        self.counters.outcomes.fail(why, requests);
        self.in_flight -= u64::from(requests);
        for request in burst.into_iter().flat_map(|burst| self.mix.of(burst)) {
            if let Some(group) = self.groups.get_mut(usize::from(request.group)) {
                group.fail(why, 1);
            }
        }
    }
}
