//! Checks time as well as bytes: a connection that could make progress is never idle for longer
//! than its timers allow. Times are microseconds.

use std::collections::BTreeMap;

use shunt_tcp::{ConnId, Engine, State, Status};
use shunt_wire::{Flags, Segment};

use super::scenario::{MILLISECOND, SECOND};

/// A tick of the timer wheel, and a turn of a full ring.
const SLACK: u64 = 100;
const ACK_DELAY: u64 = 40 * MILLISECOND;
/// What an engine takes a round trip to be before it has measured one.
const GUESSED_RTT: u64 = 100 * MILLISECOND;
/// The wait for a SYN that follows the reset of an old connection.
const AFTER_RESET: u64 = 2 * MILLISECOND;
const LONGEST_TIMEOUT: u64 = 120 * SECOND;

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Debug)]
enum ExpectedAction {
    RepeatSyn,
    /// Both windows have room for it.
    SendData,
    RetransmitOrProbe,
    Acknowledge,
    ReopenWindow,
}

struct Wait {
    since: u64,
    allowed: u64,
}

/// What one connection was last seen to owe.
#[derive(Default)]
struct Record {
    waits: BTreeMap<ExpectedAction, Wait>,
    syns: u32,
    /// A timer keeps the length that it was set with, so these are the longest that can apply.
    rto: u64,
    rtt: u64,
    status: Option<Status>,
}

#[derive(Default)]
pub(super) struct LivenessCheck {
    records: BTreeMap<ConnId, Record>,
}

impl LivenessCheck {
    /// Call before a turn.
    pub(super) fn check(&self, now: u64) -> Result<(), String> {
        for Record { waits, status, .. } in self.records.values() {
            for (action, Wait { since, allowed }) in waits {
                let idle = now - since;
                if let Some(status) = status.filter(|_| idle > allowed + SLACK) {
                    return Err(format!(
                        "a connection sat idle for {idle} µs, where {action:?} allows {allowed}: {status:?}"
                    ));
                }
            }
        }
        Ok(())
    }

    /// Call after a turn, with what it sent. A full ring excuses everything.
    pub(super) fn observe(
        &mut self,
        engine: &Engine,
        sent: &[Segment<'_>],
        is_ring_full: bool,
        may_pace: bool,
        now: u64,
    ) {
        let mut records = std::mem::take(&mut self.records);
        for (id, status) in engine
            .ids(0)
            .filter_map(|id| Some((id, engine.status(id)?)))
        {
            let mut record = records.remove(&id).unwrap_or_default();
            let own = sent
                .iter()
                .filter(|segment| segment.flow.reversed() == status.flow);
            own.for_each(|segment| record.on_sent(segment));
            if is_ring_full {
                record.waits.clear();
            }
            record.update(&status, may_pace, now);
            self.records.insert(id, record);
        }
    }
}

impl Record {
    fn on_sent(&mut self, segment: &Segment<'_>) {
        self.syns += u32::from(segment.has(Flags::SYN));
        // A probe of a closed window is empty.
        let is_attempt =
            segment.sequence_len() > 0 || self.status.is_some_and(|status| status.send_window == 0);
        self.waits.retain(|action, _| match action {
            ExpectedAction::RepeatSyn => !segment.has(Flags::SYN),
            ExpectedAction::SendData => segment.sequence_len() == 0,
            ExpectedAction::RetransmitOrProbe => !is_attempt,
            ExpectedAction::Acknowledge => false,
            ExpectedAction::ReopenWindow => segment.header.window == 0,
        });
    }

    fn update(&mut self, status: &Status, may_pace: bool, now: u64) {
        if let Some(last) = self.status.replace(*status)
            && (status.in_flight < last.in_flight
                || last.send_window == 0 && status.send_window > 0)
        {
            self.waits.remove(&ExpectedAction::RetransmitOrProbe);
            self.rto = 0;
        }
        self.rto = self.rto.max(status.rto.as_micros() as u64);
        if status.send_queue > 0 {
            self.rtt = self
                .rtt
                .max(status.rtt.map_or(GUESSED_RTT, |rtt| rtt.as_micros() as u64));
        }
        let mut earlier = std::mem::take(&mut self.waits);
        for (action, allowed) in expected_actions(status, self, may_pace) {
            let mut wait = earlier.remove(&action).unwrap_or(Wait {
                since: now,
                allowed,
            });
            wait.allowed = wait.allowed.max(allowed);
            self.waits.insert(action, wait);
        }
    }
}

/// What a connection in this state has to do, and how long it may take.
fn expected_actions(
    status: &Status,
    record: &Record,
    may_pace: bool,
) -> Vec<(ExpectedAction, u64)> {
    match status.state {
        State::SynSent | State::SynReceived => {
            let backed_off = SECOND << record.syns.saturating_sub(1).min(7);
            return vec![(
                ExpectedAction::RepeatSyn,
                backed_off.min(LONGEST_TIMEOUT) + AFTER_RESET,
            )];
        }
        State::TimeWait | State::Closed => return Vec::new(),
        _ => {}
    }
    let unsent = status.send_queue.saturating_sub(status.in_flight);
    let pipe = status.in_flight.saturating_sub(status.sacked + status.lost);
    let room = status.send_window.saturating_sub(status.in_flight);
    // Nagle's algorithm and the avoidance of silly windows hold back only less than a segment.
    let has_new = if status.in_flight == 0 {
        unsent > 0 && unsent.min(status.mss) <= room
    } else {
        unsent.min(room) >= status.mss
    };
    let has_lost = status.lost > 0 && status.in_flight <= status.send_window;
    let fits = pipe == 0 || pipe + status.mss <= status.congestion_window;
    // No pacing rate is below a segment a round trip.
    let pacing = if may_pace {
        record.rtt + MILLISECOND
    } else {
        0
    };
    let can_receive = matches!(
        status.state,
        State::Established | State::FinWait1 | State::FinWait2
    );
    let is_shut = can_receive && status.unread == 0 && status.receive_window == 0;
    let all = [
        (
            ExpectedAction::SendData,
            (has_new || has_lost) && fits,
            pacing,
        ),
        (
            ExpectedAction::RetransmitOrProbe,
            status.in_flight + unsent > 0,
            record.rto + pacing,
        ),
        (
            ExpectedAction::Acknowledge,
            status.unacknowledged > 0,
            ACK_DELAY,
        ),
        (ExpectedAction::ReopenWindow, is_shut, 0),
    ];
    let owed = all.into_iter().filter(|(_, is_owed, _)| *is_owed);
    owed.map(|(action, _, allowed)| (action, allowed)).collect()
}
