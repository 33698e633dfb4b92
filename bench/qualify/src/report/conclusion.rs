//! From the results to a verdict, a bottleneck and a configuration.

use std::io;

use super::{Bottleneck, Limit, Measurement, Mode, ModeResult, Report, Status, Workload};

/// From this share on, a link or a worker counts as full.
const FULL: f64 = 0.85;
/// Another mode must be this much faster to be worth leaving the default for.
const WORTHWHILE: f64 = 1.1;

impl Report {
    /// `error` is what ended the run early.
    pub fn conclude(&mut self, error: Option<&io::Error>) {
        let baseline = self.result(Mode::Kernel).cloned();
        for result in self.modes.iter_mut().filter(|it| it.mode != Mode::Kernel) {
            for measurement in &mut result.measurements {
                let theirs = baseline
                    .as_ref()
                    .and_then(|it| it.measurement(measurement.workload));
                let ratio = theirs.map(|theirs| measurement.value / theirs.value);
                measurement.times_kernel = ratio.filter(|ratio| ratio.is_finite());
            }
        }
        let default = self.default_mode.and_then(|mode| self.result(mode));
        self.passed = error.is_none() && default.is_some_and(|it| it.status == Status::Passed);
        self.verdict = self.state_verdict(error);
        if let Some(best) = self.best().filter(|_| error.is_none()).cloned() {
            self.recommended_mode = Some(best.mode);
            self.recommended_config = Some(self.config(best.mode));
            self.bottleneck = best.measurement(Workload::Requests).map(bottleneck);
        }
    }

    fn state_verdict(&self, error: Option<&io::Error>) -> String {
        let default = self.default_mode.and_then(|mode| self.result(mode));
        let mut sentences = vec![match (error, default) {
            (Some(error), _) => format!("INCOMPLETE. The run ended early: {error}."),
            (_, None) => {
                let cause = self.default_error.as_deref().unwrap_or_default();
                format!("FAIL. Shunt does not start with its default settings: {cause}.")
            }
            (_, Some(ModeResult { mode, .. })) if self.passed => {
                format!("PASS. Shunt works on this NIC in its default mode, {mode}.")
            }
            (_, Some(ModeResult { mode, .. })) => {
                format!("FAIL. Shunt's default mode on this NIC is {mode}.")
            }
        }];
        for result in self.modes.iter().filter(|it| it.status == Status::Failed) {
            let reason = result.reason.as_deref().unwrap_or_default();
            sentences.push(match result.mode {
                Mode::Kernel => format!(
                    "The kernel's server failed, so check the network and the firewall: {reason}."
                ),
                mode => format!("The {mode} mode failed: {reason}."),
            });
        }
        sentences.join(" ")
    }

    /// The fastest mode that passed. Without figures it is the default, or else the first tested.
    fn best(&self) -> Option<&ModeResult> {
        let score = |result: &&ModeResult| {
            let rate = result
                .measurement(Workload::Requests)
                .map_or(1.0, |it| it.value);
            rate * if Some(result.mode) == self.default_mode {
                WORTHWHILE
            } else {
                1.0
            }
        };
        let passed = self
            .modes
            .iter()
            .filter(|it| it.mode != Mode::Kernel && it.status == Status::Passed);
        passed.rev().max_by(|a, b| score(a).total_cmp(&score(b)))
    }

    fn config(&self, mode: Mode) -> String {
        let cpus = Vec::from_iter(self.server.worker_cpus.iter().map(usize::to_string)).join(",");
        // A JSON string is also one in TOML.
        let interface = serde_json::Value::from(self.server.interface.as_str());
        let choice = match mode {
            // Left to choose, Shunt can also fall back from zero-copy if a queue stalls.
            _ if Some(mode) == self.default_mode => {
                format!("# The default mode, {mode}, needs no setting.")
            }
            Mode::Generic => "attach-mode = \"generic\"".into(),
            _ => format!("attach-mode = \"native\"\ncopy-mode = \"{mode}\""),
        };
        format!("iface = {interface}\nlisten = [\"8080\"]\ncpus = \"{cpus}\"\n{choice}\n")
    }
}

fn bottleneck(requests: &Measurement) -> Bottleneck {
    let shares = [
        requests.share_of_line_rate,
        requests.server_busy_share,
        requests.client_busy_share,
    ];
    let [link, server, client] = shares.map(Option::unwrap_or_default);
    let (kind, cause, advice) = match () {
        () if link >= FULL => (Limit::Link, "The link", "More needs a faster link."),
        () if server >= FULL.max(client) => (
            Limit::ServerCpu,
            "The server's CPUs",
            "Give the server more queues and CPUs.",
        ),
        () if client >= FULL => (
            Limit::ClientCpu,
            "The client's CPUs",
            "The server may take more, so give the client more queues and CPUs.",
        ),
        () => (
            Limit::Path,
            "Interrupts, the NICs or the round trip",
            "Follow the advice of `shunt doctor` on both machines.",
        ),
    };
    let (server, client) = (server * 100.0, client * 100.0);
    let detail = format!(
        "{cause}. Under small requests, the busiest worker was busy {server:.0}% of the time \
         on the server, and {client:.0}% on the client. {advice}"
    );
    Bottleneck { kind, detail }
}
