//! Plays a script's events in order. Times are microseconds since its start.

use std::collections::VecDeque;

use shunt_tcp::Instant;
use shunt_wire::{Checksums, Flags, Packet, parse};

use super::calls::{Attempt, check_result};
use super::code::{self, Variables};
use super::setup::Setup;
use super::sockets::SocketLayer;
use super::syntax::{Action, Call, Script, ScriptEvent, TcpLine, Time};
use super::{Located, Problem, Settings, tcp_info};
use crate::egress::MemoryEgress;
use crate::frames::PEER_MAC;

/// How long past its time a segment is awaited, so that a report can say how late it was.
const LATE_TIMEOUT: u64 = 2_000_000;
/// How long a segment that may come at any time is awaited.
const ANY_TIME_TIMEOUT: u64 = 1000 * LATE_TIMEOUT;

/// When something may happen.
#[derive(Clone, Copy)]
struct Due {
    from: u64,
    to: u64,
    tolerance: u64,
}

impl Due {
    fn check(self, actual: u64, what: &str) -> Result<(), Problem> {
        let (error, direction) = match actual {
            _ if actual + self.tolerance < self.from => (self.from - actual, "early"),
            _ if actual > self.to.saturating_add(self.tolerance) => (actual - self.to, "late"),
            _ => return Ok(()),
        };
        let (error, at) = (error as f64 / 1e3, actual as f64 / 1e6);
        Err(Problem::Failed(format!(
            "{what} {error} ms {direction}, at {at} s"
        )))
    }
}

struct BlockedCall<'a> {
    line: usize,
    attempt: Attempt<'a>,
    due: Due,
}

struct Runner<'a> {
    settings: &'a Settings,
    setup: Setup,
    host: SocketLayer,
    egress: MemoryEgress,
    /// What the engine has sent and the script has not yet expected, and when.
    sent: VecDeque<(u64, Vec<u8>)>,
    blocked: Option<BlockedCall<'a>>,
    variables: Variables,
    /// The first statement that could not be checked. The rest of the script may still fail.
    unchecked: Option<Located>,
    line: usize,
}

pub(super) fn run(
    script: &Script,
    settings: &Settings,
    notes: &mut Vec<String>,
) -> Result<(), Located> {
    let setup = Setup::of(script)?;
    let mut runner = Runner {
        settings,
        host: SocketLayer::new(&setup),
        egress: MemoryEgress::new(PEER_MAC, setup.mtu),
        setup,
        sent: VecDeque::new(),
        blocked: None,
        variables: tcp_info::constants(),
        unchecked: None,
        line: 1,
    };
    let mut anything_ran = false;
    for event in &script.events {
        match &event.action {
            Action::Shell(command) => {
                let command = command.split_whitespace().collect::<Vec<_>>().join(" ");
                notes.push(format!(
                    "line {}: not run: `{}`",
                    event.line,
                    command.escape_debug()
                ));
            }
            _ => anything_ran = true,
        }
    }
    if !anything_ran {
        return Err(Problem::Unsupported("the script has nothing to run".into()).at(1));
    }
    for event in &script.events {
        runner.line = event.line;
        runner
            .play(event)
            .map_err(|problem| problem.at(runner.line))?;
    }
    runner
        .finish_blocked_call()
        .map_err(|problem| problem.at(runner.line))?;
    while let Ok(Some((_, segment))) = runner.next_segment(&TcpLine::default(), 0) {
        notes.push(format!("left over at the end: `{segment}`"));
    }
    runner.unchecked.map_or(Ok(()), Err)
}

impl<'a> Runner<'a> {
    fn now(&self) -> u64 {
        self.host.now.as_micros()
    }

    fn due(&self, from: u64, to: u64) -> Due {
        let share = from.saturating_sub(self.now()) as f64 * self.setup.tolerance_percent / 100.0;
        let tolerance = self.setup.tolerance.max(share.min(1e15) as u64);
        Due {
            from,
            to,
            tolerance,
        }
    }

    fn play(&mut self, event: &'a ScriptEvent) -> Result<(), Problem> {
        let now = self.now();
        let (origin, from, to) = match event.time {
            Time::Any => (now, 0, ANY_TIME_TIMEOUT),
            Time::Between { relative, from, to } => (if relative { now } else { 0 }, from, to),
        };
        let due = match event.time {
            Time::Any => self.due(0, origin + to),
            Time::Between { .. } => self.due(origin + from, origin + to),
        };
        if !matches!(event.action, Action::Expect(_)) {
            self.run_until(due.from, |_| false)?;
            due.check(self.now(), "this line was reached")?;
        }
        match &event.action {
            Action::Expect(line) => return self.expect(line, due),
            Action::Inject(line) => {
                let frame = self.host.peer.segment(line)?;
                self.host.receive(&frame);
            }
            Action::Icmp(line) => self.host.receive(&self.host.peer.icmp_error(line)),
            Action::Call(call) => self.call(call, origin)?,
            Action::Code(text) => self.execute(text)?,
            Action::Shell(_) => {}
        }
        self.settle()
    }

    /// Lets the engine, and a call that is blocked, do all that they can at this instant.
    fn settle(&mut self) -> Result<(), Problem> {
        self.poll()?;
        let Some(blocked) = &mut self.blocked else {
            return Ok(());
        };
        let line = std::mem::replace(&mut self.line, blocked.line);
        if let Some(result) = blocked.attempt.resume(&mut self.host)? {
            check_result(blocked.attempt.call, result)?;
            blocked
                .due
                .check(self.host.now.as_micros(), "the call returned")?;
            self.blocked = None;
        }
        self.line = line;
        self.poll()
    }

    fn poll(&mut self) -> Result<(), Problem> {
        let host = &mut self.host;
        let settled = self
            .egress
            .settle(&mut host.engine, host.now, &mut host.events);
        let now = self.now();
        self.sent
            .extend(self.egress.frames.drain(..).map(|frame| (now, frame)));
        settled.map_err(|reason| Problem::Failed(reason.into()))
    }

    /// Moves the clock to `end`, unless `done` holds earlier.
    fn run_until(&mut self, end: u64, done: impl Fn(&Self) -> bool) -> Result<(), Problem> {
        while self.now() < end && !done(self) {
            let timeout = self
                .blocked
                .as_ref()
                .and_then(|blocked| blocked.attempt.timeout);
            let deadlines = [self.host.engine.next_deadline(), timeout]
                .into_iter()
                .flatten();
            self.host.now = deadlines
                .fold(Instant::from_micros(end), Instant::min)
                .max(self.host.now);
            self.settle()?;
        }
        Ok(())
    }

    fn call(&mut self, call: &'a Call, origin: u64) -> Result<(), Problem> {
        let mut attempt = Attempt::new(call);
        let Some(returns_at) = call.returns_at else {
            let blocks = || Problem::Failed(format!("{}() blocks", call.name));
            return check_result(call, attempt.resume(&mut self.host)?.ok_or_else(blocks)?);
        };
        self.finish_blocked_call()?;
        self.blocked = Some(BlockedCall {
            line: self.line,
            attempt,
            due: self.due(origin + returns_at, origin + returns_at),
        });
        Ok(())
    }

    fn finish_blocked_call(&mut self) -> Result<(), Problem> {
        if let Some(blocked) = &self.blocked {
            self.run_until(blocked.due.to + LATE_TIMEOUT, |runner| {
                runner.blocked.is_none()
            })?;
        }
        self.blocked.take().map_or(Ok(()), |blocked| {
            self.line = blocked.line;
            Err(Problem::Failed("the call did not return".into()))
        })
    }

    fn execute(&mut self, text: &str) -> Result<(), Problem> {
        let fields = tcp_info::fields(self.host.status());
        self.variables.extend(fields.clone());
        let first_line = self.line;
        for (offset, statement) in code::statements(text) {
            self.line = first_line + offset;
            match code::execute(statement, &mut self.variables) {
                Err(problem @ Problem::Unsupported(_)) => {
                    self.unchecked.get_or_insert(problem.at(self.line));
                }
                other => other?,
            }
        }
        for name in fields.keys() {
            self.variables.remove(name);
        }
        Ok(())
    }

    /// The next segment of the connection under test and its time, waiting until `end` for one.
    fn next_segment(
        &mut self,
        expected: &TcpLine,
        end: u64,
    ) -> Result<Option<(u64, TcpLine)>, Problem> {
        loop {
            self.run_until(end, |runner| !runner.sent.is_empty())?;
            let Some((at, frame)) = self.sent.pop_front() else {
                return Ok(None);
            };
            let Ok(Packet::Tcp(segment)) = parse(&frame, Checksums::Verify) else {
                return Err(Problem::Failed("the engine sent a malformed frame".into()));
            };
            if segment.flow.reversed() == self.host.peer.flow {
                return Ok(Some((at, self.host.peer.translate(&segment, expected)?)));
            }
        }
    }

    fn expect(&mut self, expected: &TcpLine, due: Due) -> Result<(), Problem> {
        let Some((at, mut actual)) = self.next_segment(expected, due.to + LATE_TIMEOUT)? else {
            return Err(Problem::Failed(format!(
                "expected `{expected}`, got nothing"
            )));
        };
        // Scripts write a burst as the one large segment that Linux gives to the NIC.
        let first_len = actual.len;
        let burst_end = at.max(due.to) + due.tolerance;
        while (1..expected.len).contains(&actual.len)
            && !self.setup.strict_segments
            && let Some((next_at, next)) = self.next_segment(expected, burst_end)?
            && next_at <= burst_end
            && actual.absorb(&next)
        {}
        if actual.len > first_len {
            // Linux sets PSH on such a segment for the offload's sake, wherever the write ends.
            actual.flags = actual.flags.without(Flags::PSH) | (expected.flags & Flags::PSH);
        }
        let difference = expected.difference(&actual, self.settings);
        if let Some(field) = difference.or_else(|| self.timestamp_difference(expected, &actual)) {
            let at = at as f64 / 1e6;
            let text = format!("wrong {field}: expected `{expected}`, got `{actual}` at {at} s");
            return Err(Problem::Failed(text));
        }
        due.check(at, &format!("`{expected}` came"))
    }

    fn timestamp_difference(&self, expected: &TcpLine, actual: &TcpLine) -> Option<&'static str> {
        let ((expected, _), (actual, _)) = expected.timestamps().zip(actual.timestamps())?;
        let ticks = expected.wrapping_sub(actual).cast_signed().unsigned_abs();
        (u64::from(ticks) * self.setup.timestamp_tick > self.setup.tolerance).then_some("timestamp")
    }
}
