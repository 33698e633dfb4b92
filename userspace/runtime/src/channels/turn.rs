//! The end of a worker's turn: waking the processes, the occasional checks, and going to sleep.

use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::sync::atomic::fence;
use std::time::{Duration, Instant};

use nix::sys::epoll::{EpollEvent, EpollTimeout};
use shunt_ipc::channel::Event;

use super::set::{Channels, DOORBELL, Place, QUERY, SlotTable, StreamParts};
use super::stream::StreamStage;
use crate::worker::Datapath;

/// A busy worker looks at its relays' sockets this often.
const RELAY_INTERVAL: Duration = Duration::from_micros(100);
/// While a process is over its limit, this many of its streams are looked at this often.
const SWEEP_STREAMS: usize = 2048;
const SWEEP_INTERVAL: Duration = Duration::from_millis(5);
const TRIM_INTERVAL: Duration = Duration::from_secs(1);
/// An arena that has grown beyond this is given back to the kernel when it falls idle.
const KEPT_ARENA: usize = 256 << 10;
/// A process on the worker's own CPU would interrupt the worker's batch. It is woken when the
/// worker is idle, or after this many turns.
const TURNS_IN_BATCH: u32 = 16;

impl Channels {
    /// Shows the processes what has happened.
    #[inline]
    pub fn flush(&mut self, datapath: &mut Datapath) {
        let now = datapath.clock.now;
        if self.relays > 0 {
            self.run_relays(datapath);
        }
        if self.pace.next_sweep.is_some_and(|at| at <= now) {
            self.sweep(datapath);
        }
        let channels = self.tables.iter().flatten().map(|table| &table.channel);
        let polled = channels.filter(|it| it.must_poll || !it.polled.is_empty());
        if let Some(is_urgent) = polled.map(|it| it.must_poll).max() {
            self.poll_cursors_if_due(datapath, is_urgent);
        } else {
            self.pace.next_cursor_poll = None;
        }
        let pace = &mut self.pace;
        let (may_wait, mut has_waited) = (pace.turns_waited < TURNS_IN_BATCH, false);
        for table in self.tables.iter_mut().flatten() {
            if table.channel.is_stalled() {
                table.post_unsent();
            }
            if table.channel.queued > table.channel.most_queued {
                pace.next_sweep.get_or_insert(now + SWEEP_INTERVAL);
            }
            if table.channel.publish() {
                pace.shares_cpu = table.channel.runs_on(pace.cpu);
                match pace.shares_cpu && may_wait {
                    true => has_waited = true,
                    false => table.channel.ring(),
                }
            }
        }
        pace.turns_waited = if has_waited { pace.turns_waited + 1 } else { 0 };
    }

    /// Whether the process that last had news runs on the worker's CPU.
    #[inline]
    pub fn shares_cpu(&self) -> bool {
        self.pace.shares_cpu
    }

    /// When the worker must take a turn, even if nothing happens.
    #[inline]
    pub fn deadline(&self) -> Option<Instant> {
        let due = [self.pace.next_sweep, self.pace.next_cursor_poll];
        due.into_iter().flatten().min()
    }

    /// Asks the processes to ring, and says whether the worker may sleep.
    pub fn fall_asleep(&mut self, datapath: &mut Datapath) -> bool {
        let mut is_idle = !self.poll_sockets(datapath) && self.requests.is_empty();
        let trims = datapath.clock.now >= self.pace.next_trim;
        if trims {
            self.pace.next_trim = datapath.clock.now + TRIM_INTERVAL;
        }
        for SlotTable { channel, .. } in self.tables.iter_mut().flatten() {
            if trims && channel.arena.reset_if_larger(KEPT_ARENA) {
                channel.region.discard_arena();
            }
            let asleep = &channel.region.header().worker_asleep;
            if asleep.load(Relaxed) == 0 {
                asleep.store(1, Relaxed);
            }
        }
        fence(SeqCst);
        self.pace.turns_waited = 0;
        for table in self.tables.iter_mut().flatten() {
            if table.channel.is_stalled() {
                table.post_unsent();
            }
            is_idle &= !table.channel.has_commands();
            if table.channel.publish() {
                table.channel.ring();
            }
        }
        is_idle
    }

    #[inline(never)]
    fn run_relays(&mut self, datapath: &mut Datapath) {
        while let Some(place) = self.due_relays.pop() {
            self.run_relay_at(datapath, place);
        }
        if datapath.clock.now >= self.pace.next_poll {
            self.pace.next_poll = datapath.clock.now + RELAY_INTERVAL;
            self.poll_sockets(datapath);
        }
    }

    fn run_relay_at(&mut self, datapath: &mut Datapath, place: Place) {
        let id = self.entry(place).and_then(|entry| entry.id);
        if let Some(mut conn) = id.and_then(|id| datapath.connection(id)) {
            self.run_relay(place, &mut conn);
        }
    }

    /// Empties the poller, and says whether a relay had work.
    fn poll_sockets(&mut self, datapath: &mut Datapath) -> bool {
        let (mut ready, mut had_work) = ([EpollEvent::empty(); 64], false);
        let count = self.poller.wait(&mut ready, EpollTimeout::ZERO);
        let tokens = ready[..count.unwrap_or(0)].iter().map(EpollEvent::data);
        for token in tokens.filter(|token| *token != DOORBELL) {
            let (channel, slot) = (((token & !QUERY) >> 32) as u32, token as u32);
            let place = Place { channel, slot };
            if token & QUERY == 0 {
                self.run_relay_at(datapath, place);
                had_work = true;
            } else if let Some(relay) = self.entry(place).and_then(|it| it.relay.as_ref()) {
                relay.answer_query();
            }
        }
        had_work
    }

    /// The send queues shrink with no callback, so a process over its limit has them read again.
    /// It goes on until every stream that waits for room has been seen within the limit.
    #[cold]
    fn sweep(&mut self, datapath: &mut Datapath) {
        self.pace.next_sweep = None;
        for channel in 0..self.tables.len() as u32 {
            let Some(table) = self.table(channel) else {
                continue;
            };
            if table.channel.queued > table.channel.most_queued {
                table.unswept = table.entries.len();
            }
            let (from, len) = (table.sweep_from, table.entries.len());
            let count = table.unswept.min(SWEEP_STREAMS);
            if count == 0 {
                continue;
            }
            (table.sweep_from, table.unswept) = ((from + count) % len, table.unswept - count);
            for slot in (from..from + count).map(|slot| (slot % len) as u32) {
                if let Some(StreamParts {
                    mut view,
                    id: Some(id),
                    ..
                }) = self.parts(Place { channel, slot })
                    && (view.state.queued > 0 || view.state.wants_room)
                    && view.state.stage < StreamStage::Severed
                    && let Some(mut conn) = datapath.connection(id)
                {
                    view.grant(&mut conn, false);
                }
            }
            self.pace.next_sweep = Some(datapath.clock.now + SWEEP_INTERVAL);
        }
    }
}

impl SlotTable {
    fn post_unsent(&mut self) {
        self.channel.post_unsent(|event| {
            if let Event::Changed { slot, .. } = event {
                self.entries[*slot as usize].state.has_unsent_event = false;
            }
        });
    }
}
