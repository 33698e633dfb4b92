//! The command: its steps, its progress and its output.

use std::fs::File;
use std::io::{self, BufWriter, IsTerminal, Write};
use std::path::{Path, PathBuf};
use std::process::ExitCode;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant};

use serde::Serialize;
use signal_hook::consts::{SIGINT, SIGTERM};

use super::args::Args;
use super::html;
use super::report::Report;
use super::session::Session;
use super::sweep::Sweep;
use crate::units::short;

/// Exit statuses beside 1, which any error has.
const WRONG_FLAGS: u8 = 2;
const TOO_SLOW: u8 = 3;
const SECOND: Duration = Duration::from_secs(1);
const CHECK_INTERVAL: Duration = Duration::from_millis(100);
/// A shorter rest of a run joins the second before it.
const SHORTEST_SECOND: Duration = Duration::from_millis(250);
/// For the replies in flight, after a signal.
const HASTE: Duration = Duration::from_secs(1);

pub fn run(args: &Args) -> io::Result<ExitCode> {
    let rates = match args.rates() {
        Ok(rates) => rates,
        Err(problem) => {
            let _ = writeln!(io::stderr(), "error: {problem}");
            return Ok(WRONG_FLAGS.into());
        }
    };
    let (plan, title) = args.plan()?;
    let [hgrm, page] = [&args.hgrm, &args.html].map(|path| path.as_deref().map(Output::create));
    let (hgrm, page) = (hgrm.transpose()?, page.transpose()?);
    let interrupted = Arc::new(AtomicBool::new(false));
    for signal in [SIGINT, SIGTERM] {
        signal_hook::flag::register(signal, Arc::clone(&interrupted))?;
    }

    let session = Session::open(args.builder(), plan)?;
    let mut runner = Runner {
        args,
        session,
        interrupted,
    };
    let mut steps = Vec::new();
    for (number, rate) in (1..).zip(&rates) {
        let label = match rates.len() {
            1 => String::new(),
            all => format!("step {number}/{all}, "),
        };
        steps.push(runner.step(&label, *rate)?);
        if runner.is_interrupted() {
            break;
        }
    }
    drop(runner);

    let sweep = Sweep::new(&steps, args.max_p99);
    let single = steps.first().filter(|_| rates.len() == 1);
    // None of these is lost because another cannot be written.
    let written = [
        single.map_or_else(|| print(&sweep, args.json), |it| print(it, args.json)),
        Output::fill(hgrm, |out| steps[0].write_hgrm(out)),
        Output::fill(page, |out| {
            out.write_all(html::page(&title, &sweep, single).as_bytes())
        }),
    ];
    written.into_iter().collect::<io::Result<()>>()?;
    if steps.iter().all(|step| step.requests == 0) {
        steps[0].require_replies()?;
    }
    match single.filter(|report| report.met_its_goal() == Some(false)) {
        Some(report) => {
            let _ = writeln!(
                io::stderr(),
                "too slow: {}",
                report.describe_verdict().unwrap_or_default()
            );
            Ok(TOO_SLOW.into())
        }
        None => Ok(ExitCode::SUCCESS),
    }
}

fn print(result: &(impl Serialize + std::fmt::Display), json: bool) -> io::Result<()> {
    if json {
        writeln!(io::stdout(), "{}", serde_json::to_string_pretty(result)?)
    } else {
        write!(io::stdout(), "{result}")
    }
}

/// A file that is opened before the run, so that a wrong path does not waste it.
struct Output<'a>(&'a Path, BufWriter<File>);

impl<'a> Output<'a> {
    fn create(path: &'a Path) -> io::Result<Self> {
        let file = File::create(path).map_err(|error| Self::explain(path, &error))?;
        Ok(Self(path, BufWriter::new(file)))
    }

    fn fill(
        output: Option<Self>,
        write: impl FnOnce(&mut BufWriter<File>) -> io::Result<()>,
    ) -> io::Result<()> {
        let Some(Self(path, mut file)) = output else {
            return Ok(());
        };
        let written = write(&mut file).and_then(|()| file.flush());
        written.map_err(|error| Self::explain(path, &error))
    }

    fn explain(path: &Path, error: &io::Error) -> io::Error {
        let message = format!("cannot write {}: {error}: choose another", path.display());
        io::Error::new(error.kind(), message)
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

    /// If a signal ends the warm-up, the report is of that.
    fn step(&mut self, label: &str, rate: Option<f64>) -> io::Result<Report> {
        let (warmup, duration) = (self.args.warmup, self.args.duration);
        let mut warmup_only = false;
        if warmup.is_zero() {
            self.session.begin(rate, Some(duration))?;
        } else {
            self.session.begin(rate, None)?;
            self.watch(&format!("{label}warming up"), warmup)?;
            warmup_only = self.is_interrupted();
            if !warmup_only {
                self.session.begin_afresh(Some(duration))?;
            }
        }
        let completed = self.watch(&format!("{label}measuring"), duration)?;
        let interrupted = &self.interrupted;
        let patience = || match interrupted.load(Ordering::Relaxed) {
            true => HASTE,
            false => Duration::MAX,
        };
        let mut report = self.session.finish_within(patience)?;
        (report.interrupted, report.warmup_only) = (!completed, warmup_only);
        let report = report.on_link(link_speed(&self.args.iface));
        Ok(report.held_to(self.args.max_p99))
    }

    /// Ends each second and shows progress on standard error. Returns whether the time was up
    /// before a signal came.
    fn watch(&mut self, what: &str, time: Duration) -> io::Result<bool> {
        let (interval, line_start, line_end) = if io::stderr().is_terminal() {
            (Duration::from_millis(250), "\r\x1b[K", "")
        } else {
            (SECOND, "", "\n")
        };
        let start = Instant::now();
        let (mut shown_at, mut shown_requests) = (Duration::ZERO, 0);
        let (mut next_show, mut next_second) = (interval, SECOND);
        while !self.is_interrupted() {
            let wake = next_show.min(next_second).min(time);
            std::thread::sleep(CHECK_INTERVAL.min(wake.saturating_sub(start.elapsed())));
            let elapsed = start.elapsed();
            if elapsed >= next_second {
                if elapsed + SHORTEST_SECOND <= time {
                    self.session.end_second()?;
                }
                next_second = Duration::from_secs(elapsed.as_secs() + 1);
            }
            self.session.require_hope()?;
            if elapsed >= next_show {
                let progress = self.session.progress()?;
                let fresh = (progress.requests - shown_requests) as f64;
                // Nobody reading the progress is no reason to stop.
                let _ = write!(
                    io::stderr(),
                    "{line_start}{what} {:.0}/{:.0} s: {} requests/s, {} connections, {} errors{line_end}",
                    elapsed.as_secs_f64(),
                    time.as_secs_f64(),
                    short(fresh / (elapsed - shown_at).as_secs_f64()),
                    progress.open,
                    progress.errors,
                );
                (shown_at, shown_requests) = (elapsed, progress.requests);
                next_show = interval * (elapsed.div_duration_f64(interval) as u32 + 1);
            }
            if elapsed >= time {
                break;
            }
        }
        let _ = write!(io::stderr(), "{line_start}");
        Ok(start.elapsed() >= time)
    }
}

/// Bits a second, if there is a device behind the interface. A veth's speed is made up.
fn link_speed(interface: &str) -> Option<f64> {
    let directory = PathBuf::from("/sys/class/net").join(interface);
    let speed = std::fs::read_to_string(directory.join("speed")).ok()?;
    let megabits: f64 = speed.trim().parse().ok()?;
    (megabits > 0.0 && directory.join("device").exists()).then_some(megabits * 1e6)
}
