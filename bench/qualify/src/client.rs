//! The side that leads the run, mode by mode, and writes the report.

mod checks;
mod generator;
mod measure;
mod probe;
mod remote;

use std::io;
use std::net::{IpAddr, SocketAddr};
use std::time::Duration;

use socket2::Type;

use self::checks::Checks;
use self::generator::Generator;
use self::remote::{Failure, Remote};
use crate::args::Args;
use crate::console::Console;
use crate::control::{Reply, Request, socket_on, unexpected_message};
use crate::machine::Machine;
use crate::report::{Check, Mode, ModeResult, Report, Status, Workload};

const DURATION: Duration = Duration::from_secs(5);
const QUICK_DURATION: Duration = Duration::from_millis(500);

struct Client<'a> {
    args: &'a Args,
    remote: Remote<'a>,
    server: IpAddr,
    /// The server's IPv6 address and ours, if both have one.
    ipv6: Option<[IpAddr; 2]>,
    /// `None` if this machine cannot run Shunt. The checks need only the kernel.
    generator: Option<Generator>,
    report: Report,
}

pub fn run(args: &Args, server: IpAddr, machine: Machine, console: &Console) -> io::Result<Report> {
    let mut remote = Remote::connect(args, &machine.interface, server, console)?;
    let Reply::Description {
        machine: theirs,
        ipv6,
        quick,
    } = remote.call(&Request::Describe)?
    else {
        return Err(unexpected_message());
    };
    let ipv6 = if server.is_ipv6() { Some(server) } else { ipv6 };
    let mut client = Client {
        args,
        remote,
        server,
        ipv6: ipv6.and_then(|theirs| Some([theirs, source_for(&machine.interface, theirs)?])),
        generator: None,
        report: Report::new(*theirs, machine, quick || args.quick),
    };
    let outcome = client
        .start_generator(console)
        .and_then(|()| client.test_every_mode());
    let Client {
        mut remote,
        generator,
        mut report,
        ..
    } = client;
    report.conclude(outcome.as_ref().err());
    // Before the generator goes, since detaching it may take our link down.
    if outcome.is_ok()
        && let Err(error) = remote.call(&Request::Finish(Box::new(report.clone())))
    {
        console.progress(format!("the server may not have got the report: {error}"));
    }
    // In this order, the server hears of an early end at once.
    drop(remote);
    drop(generator);
    Ok(report)
}

/// The address from which the kernel would reach `server`, unless that is of a narrower scope.
fn source_for(interface: &str, server: IpAddr) -> Option<IpAddr> {
    let is_link_local = |ip| matches!(ip, IpAddr::V6(ip) if ip.is_unicast_link_local());
    // Connecting a UDP socket sends nothing.
    let socket = socket_on(interface, server, Type::DGRAM).ok()?;
    socket.connect(&SocketAddr::new(server, 9).into()).ok()?;
    let source = socket.local_addr().ok()?.as_socket()?.ip();
    (is_link_local(source) == is_link_local(server)).then_some(source)
}

impl Client<'_> {
    /// One stack serves the whole run, because each attach can take the link down for seconds.
    fn start_generator(&mut self, console: &Console) -> io::Result<()> {
        self.remote
            .progress("starting the client's load generator")?;
        // The server admits only the address that it has seen on the control connection.
        let source = source_for(&self.report.client.interface, self.server);
        let started = Generator::start(self.args.builder().source_addresses(source));
        (self.report.client).wait_for_carrier(self.args.carrier_timeout(), console)?;
        let mut generator = started.map_err(|error| error.to_string());
        // This host has a timer too.
        self.remote
            .call_or(&Request::Echo(String::new()), self.args.timeout, || {
                if generator.is_ok() {
                    generator = Err("attaching it cut the client off".into());
                }
            })?;
        match generator {
            Ok(generator) => {
                self.report.client_mode = Some(generator.mode());
                self.generator = Some(generator);
            }
            Err(cause) => self.note(format!(
                "Nothing is measured, because Shunt does not run on the client: {cause}"
            ))?,
        }
        Ok(())
    }

    fn note(&mut self, text: String) -> io::Result<()> {
        self.report.notes.push(text.clone());
        self.remote.progress(&text)
    }

    fn test_every_mode(&mut self) -> io::Result<()> {
        // The kernel's server goes first, and shows what the network can do without Shunt.
        let (_, baseline) = self.test(Some(Mode::Kernel))?;
        let failed = baseline
            .checks
            .iter()
            .find(|it| it.status == Status::Failed);
        if failed.is_some_and(|check| check.name == checks::IPV6) {
            self.ipv6 = None;
            self.note("IPv6 is not tested, because it does not work without Shunt either".into())?;
            let (_, baseline) = self.test(Some(Mode::Kernel))?;
            self.report.modes.push(baseline);
        } else {
            self.report.modes.push(baseline);
        }

        let (mode, default) = self.test(None)?;
        self.report.default_mode = mode;
        match mode {
            Some(_) => self.report.modes.push(default),
            None => self.report.default_error = default.reason,
        }
        for other in Mode::OF_SHUNT.into_iter().filter(|it| Some(*it) != mode) {
            let (_, result) = self.test(Some(other))?;
            self.report.modes.push(result);
        }
        Ok(())
    }

    /// Also returns the mode that started. It fails only if the whole run must end.
    fn test(&mut self, wanted: Option<Mode>) -> io::Result<(Option<Mode>, ModeResult)> {
        let label = wanted.map_or("default mode".into(), |mode| mode.to_string());
        self.remote.progress(&format!("{label}: starting"))?;
        let mut result = ModeResult::new(wanted.unwrap_or(Mode::Copy));
        let mut started = None;
        let outcome = self.start(wanted, false).and_then(|(mode, port)| {
            (result.mode, started) = (mode, Some(mode));
            self.remote.progress(&format!("{mode}: serving"))?;
            self.check_and_measure(&mut result, port)
        });
        let (status, reason) = match outcome {
            Ok(()) => (Status::Passed, None),
            Err(Failure::Fatal(error)) => return Err(error),
            Err(Failure::Unsupported(reason)) => (Status::Skipped, Some(reason)),
            Err(Failure::Server(reason)) => (Status::Failed, Some(reason)),
            Err(Failure::Check(name, symptom)) => {
                let detail = self.remote.diagnose(symptom)?;
                let reason = format!("{name}: {detail}");
                result.checks.push(Check::new(name, Status::Failed, detail));
                (Status::Failed, Some(reason))
            }
        };
        (result.status, result.reason) = (status, reason);
        let label = started.map_or(label, |mode| mode.to_string());
        self.remote
            .progress(&format!("{label}: {}", result.outcome()))?;
        Ok((started, result))
    }

    fn start(&mut self, mode: Option<Mode>, xdp_cookies: bool) -> Result<(Mode, u16), Failure> {
        let ipv6 = self.ipv6.map(|[_, ours]| ours);
        match self.remote.ask(&Request::Start {
            mode,
            xdp_cookies,
            ipv6,
        })? {
            Reply::Started { mode, port } => Ok((mode, port)),
            _ => Err(unexpected_message().into()),
        }
    }

    fn check_and_measure(&mut self, result: &mut ModeResult, port: u16) -> Result<(), Failure> {
        let checks = Checks {
            interface: self.report.client.interface.clone(),
            server: SocketAddr::new(self.server, port),
            ipv6: self.ipv6.map(|[theirs, _]| SocketAddr::new(theirs, port)),
            queues: self.report.server.queues,
            quick: self.report.quick,
            timeout: self.args.timeout,
        };
        for check in checks::ALL {
            let check = check(&checks, &mut self.remote)?;
            self.record(result, check)?;
        }
        if result.mode != Mode::Kernel {
            checks::require_no_stalls(&mut self.remote)?;
            // XDP cookies are a setting, so they need a start of their own.
            let check = match self.start(Some(result.mode), true) {
                Err(Failure::Unsupported(reason)) => {
                    Check::new(checks::COOKIES, Status::Skipped, reason)
                }
                started => started.and_then(|_| checks.xdp_cookies(&mut self.remote))?,
            };
            self.record(result, check)?;
            if self.generator.is_some() {
                self.start(Some(result.mode), false)?;
            }
        }
        self.measure(result, checks.server)?;
        checks::require_no_stalls(&mut self.remote)
    }

    fn record(&mut self, result: &mut ModeResult, check: Check) -> io::Result<()> {
        self.remote.progress(&format!("{}: {check}", result.mode))?;
        result.checks.push(check);
        Ok(())
    }

    fn measure(&mut self, result: &mut ModeResult, server: SocketAddr) -> Result<(), Failure> {
        let Some(generator) = &self.generator else {
            return Ok(());
        };
        let default = if self.report.quick {
            QUICK_DURATION
        } else {
            DURATION
        };
        let trial = measure::Trial {
            generator,
            server,
            server_workers: self.report.server.worker_cpus.len(),
            line_rate: self.report.line_bits_per_second,
            duration: self.args.duration.unwrap_or(default),
            timeout: self.args.timeout,
        };
        for workload in Workload::ALL {
            let measurement = trial.run(workload, &mut self.remote)?;
            let (mode, title) = (result.mode, workload.title());
            self.remote
                .progress(&format!("{mode}: {title}: {measurement}"))?;
            result.measurements.push(measurement);
        }
        Ok(())
    }
}
