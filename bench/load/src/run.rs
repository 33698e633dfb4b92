//! `shunt-bench load`: its steps and its progress.

use std::io::{self, IsTerminal, Write};
use std::path::PathBuf;
use std::process::ExitCode;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::thread;
use std::time::{Duration, Instant, SystemTime};

use signal_hook::consts::{SIGINT, SIGTERM};

use super::args::Args;
use super::output;
use super::plan::Bounds;
use super::report::Report;
use super::results::Results;
use super::session::{OPENING_TIME, Progress, Session};
use crate::units::{digits, short};

const SECOND: Duration = Duration::from_secs(1);
const CHECK_INTERVAL: Duration = Duration::from_millis(100);
/// A shorter rest of a run joins the second before it.
const SHORTEST_INTERVAL: Duration = Duration::from_millis(250);
/// For the replies in flight, after a signal.
const INTERRUPT_GRACE: Duration = Duration::from_secs(1);
/// With `-n` and no `-d`, a run ends when connections have failed for this long with none sending.
const MAX_OUTAGE: Duration = Duration::from_secs(10);

pub fn run(args: &Args) -> io::Result<ExitCode> {
    let rates = match args.check().and_then(|()| args.rates()) {
        Ok(rates) => rates,
        Err(problem) => return Ok(output::wrong_flags(&problem)),
    };
    let (plan, title) = args.plan()?;
    let outputs = args.output.prepare()?;
    let interrupted = Arc::new(AtomicBool::new(false));
    for signal in [SIGINT, SIGTERM] {
        signal_hook::flag::register(signal, Arc::clone(&interrupted))?;
    }
    let session = Session::new(args.builder(), plan)?;
    let runner = Runner {
        args,
        session,
        interrupted,
    };
    let mut steps = runner.all_steps(&rates)?;
    let title = title.replace(char::is_control, "?");
    steps.iter_mut().for_each(|it| it.title.clone_from(&title));

    let results = Results::new(steps, rates.len() > 1, args.gates);
    outputs.write(&results)?;
    let missed = results.missed(args.gates);
    let gates_judge = args.gates.max_errors.is_some() || args.gates.min_rate.is_some();
    if results.steps.iter().all(|it| it.requests == 0) && !(gates_judge && missed.is_some()) {
        results.steps[0].require_replies()?;
    }
    Ok(output::exit_status(missed))
}

#[derive(PartialEq, Eq)]
enum Ending {
    Completed,
    Interrupted,
    Outage,
}

/// Notices when errors keep coming, but no request starts or gets a good reply.
#[derive(Default)]
struct OutageDetector {
    since: Duration,
    last: Progress,
    is_detected: bool,
}

impl OutageDetector {
    fn observe(&mut self, elapsed: Duration, progress: Progress) {
        let last = std::mem::replace(&mut self.last, progress);
        if (progress.scheduled, progress.requests) != (last.scheduled, last.requests) {
            self.since = elapsed;
        }
        let is_failing = progress.errors > last.errors && progress.open == 0;
        self.is_detected = is_failing && elapsed - self.since >= MAX_OUTAGE;
    }
}

struct Runner<'a> {
    args: &'a Args,
    session: Session,
    interrupted: Arc<AtomicBool>,
}

impl Runner<'_> {
    fn is_interrupted(&self) -> bool {
        self.interrupted.load(Ordering::Relaxed)
    }

    fn all_steps(mut self, rates: &[Option<f64>]) -> io::Result<Vec<Report>> {
        let mut start = self.args.start_at;
        if let Some(start) = start {
            let wait = start.duration_since(SystemTime::now()).unwrap_or_default();
            output::log(&format!(
                "waiting {} s for the start",
                digits(wait.as_secs_f64())
            ));
            // Connections that opened much earlier could meet the server's idle timeout.
            self.sleep_until(start - OPENING_TIME);
        }
        self.session.open_connections()?;
        let mut steps = Vec::new();
        for (number, rate) in (1..).zip(rates) {
            if let Some(start) = &mut start {
                self.sleep_until(*start);
                // Each step gets the longest time that it can take, so the machines stay together.
                *start += self.args.warmup + self.args.duration() + self.session.drain_time();
            }
            match (self.is_interrupted(), steps.is_empty(), start) {
                (true, true, Some(_)) => {
                    return Err(io::Error::other("interrupted before the start"));
                }
                (true, false, _) => break,
                _ => {}
            }
            let label = match rates.len() {
                1 => String::new(),
                all => format!("step {number}/{all}, "),
            };
            steps.push(self.step(&label, *rate)?);
        }
        Ok(steps)
    }

    fn sleep_until(&self, time: SystemTime) {
        while !self.is_interrupted()
            && let Ok(rest) = time.duration_since(SystemTime::now())
        {
            thread::sleep(rest.min(CHECK_INTERVAL));
        }
    }

    /// If a signal ends the warm-up, the report is of that.
    fn step(&mut self, label: &str, rate: Option<f64>) -> io::Result<Report> {
        let (warmup, duration) = (self.args.warmup, self.args.duration());
        let bounds = Bounds {
            duration: Some(duration),
            requests: self.args.count,
        };
        let mut warmup_only = false;
        if warmup.is_zero() {
            self.session.begin(rate, bounds)?;
        } else {
            self.session.begin(rate, Bounds::default())?;
            self.watch(&format!("{label}warming up"), warmup, None)?;
            warmup_only = self.is_interrupted();
            if !warmup_only && bounds.requests.is_some() {
                // Requests from the warm-up would add to the exact number.
                self.finish()?;
            }
            if !warmup_only {
                self.session.restart(bounds)?;
            }
        }
        let ending = self.watch(&format!("{label}measuring"), duration, bounds.requests)?;
        let mut report = self.finish()?;
        (report.interrupted, report.warmup_only) = (ending == Ending::Interrupted, warmup_only);
        if ending == Ending::Outage {
            let seconds = MAX_OUTAGE.as_secs();
            (report.warnings).push(format!(
                "the run ended early: connections failed for {seconds} s"
            ));
        }
        Ok(report.on_link(link_speed(&self.args.iface)))
    }

    fn finish(&mut self) -> io::Result<Report> {
        let interrupted = &self.interrupted;
        self.session
            .finish_within(|| match interrupted.load(Ordering::Relaxed) {
                true => INTERRUPT_GRACE,
                false => Duration::MAX,
            })
    }

    /// Ends each second and shows progress on standard error, until the time is up or `count`
    /// requests have ended.
    fn watch(&mut self, what: &str, time: Duration, count: Option<u64>) -> io::Result<Ending> {
        let (interval, line_start, line_end) = if io::stderr().is_terminal() {
            (Duration::from_millis(250), "\r\x1b[K", "")
        } else {
            (SECOND, "", "\n")
        };
        let start = Instant::now();
        let (mut shown, mut outage) = ((Duration::ZERO, 0), OutageDetector::default());
        let (mut next_show, mut next_second) = (interval, SECOND);
        let ending = loop {
            if self.is_interrupted() && start.elapsed() < time {
                break Ending::Interrupted;
            }
            let wake = next_show.min(next_second).min(time);
            thread::sleep(CHECK_INTERVAL.min(wake.saturating_sub(start.elapsed())));
            let elapsed = start.elapsed();
            if count.is_some() && self.session.end_if_complete()? {
                break Ending::Completed;
            }
            if elapsed >= next_second {
                if elapsed + SHORTEST_INTERVAL <= time {
                    self.session.end_interval()?;
                }
                next_second = Duration::from_secs(elapsed.as_secs() + 1);
            }
            self.session.check_fatal_error()?;
            if elapsed >= next_show {
                let progress = self.session.progress()?;
                let done = match count {
                    Some(count) => format!("{}/{count} requests", progress.scheduled),
                    None => format!("{:.0}/{:.0} s", elapsed.as_secs_f64(), time.as_secs_f64()),
                };
                let rate = (progress.requests - shown.1) as f64 / (elapsed - shown.0).as_secs_f64();
                let (rate, open, errors) = (short(rate), progress.open, progress.errors);
                let figures = format!("{rate} requests/s, {open} connections, {errors} errors");
                // Nobody reading the progress is no reason to stop.
                let _ = write!(
                    io::stderr(),
                    "{line_start}{what} {done}: {figures}{line_end}"
                );
                shown = (elapsed, progress.requests);
                next_show = interval * (elapsed.div_duration_f64(interval) as u32 + 1);
                outage.observe(elapsed, progress);
            }
            if elapsed >= time {
                break Ending::Completed;
            }
            if count.is_some() && !self.args.has_duration() && outage.is_detected {
                break Ending::Outage;
            }
        };
        let _ = write!(io::stderr(), "{line_start}");
        Ok(ending)
    }
}

/// Bits a second, if there is a device behind the interface. A veth's speed is made up.
fn link_speed(interface: &str) -> Option<f64> {
    let directory = PathBuf::from("/sys/class/net").join(interface);
    let speed = std::fs::read_to_string(directory.join("speed")).ok()?;
    let megabits: f64 = speed.trim().parse().ok()?;
    (megabits > 0.0 && directory.join("device").exists()).then_some(megabits * 1e6)
}
