//! The settings that give a stack the operator's tools.

use std::net::SocketAddr;
use std::time::Duration;

use super::Builder;

/// Monitoring, signals and hot restart. The threads for these features end with the stack.
impl Builder {
    /// Sets whether `shunt stats`, `conns`, `top` and `capture` can inspect this stack. This is on
    /// by default. Only root and the user who started the stack have access.
    pub fn inspection(mut self, on: bool) -> Self {
        self.tools.inspection = on;
        self
    }

    /// Serves `/metrics` for Prometheus, `/healthz` and `/readyz` at `address`. They use HTTP on
    /// the kernel's stack, with no authentication. The metrics include those that [the handler
    /// adds](crate::Handler::metrics).
    ///
    /// ```
    /// let builder = shunt::Builder::new("eth0").metrics(([127, 0, 0, 1], 9464));
    /// ```
    pub fn metrics(mut self, address: impl Into<SocketAddr>) -> Self {
        self.tools.metrics = Some(address.into());
        self
    }

    /// Makes SIGTERM and SIGINT [shut the stack down](crate::Stack::shutdown) with this grace
    /// period. A second signal ends the grace period at once. After the stack has ended, the
    /// signals behave as they did before it started.
    ///
    /// The same grace period applies when the stack is [replaced](Self::replace). Without this
    /// call, a replaced stack has 30 seconds.
    pub fn stop_on_signals(mut self, grace: Duration) -> Self {
        self.tools.signal_grace = Some(grace);
        self.settings.replaced_grace = grace;
        self
    }

    /// Takes over from the stack that serves the interface, if there is one, in a hot restart. This
    /// process gets all new connections. The old process shuts down, and keeps its connections
    /// until they end or its grace period has passed. This is off by default.
    ///
    /// If start-up fails, the old process keeps serving. Some settings, such as the [copy
    /// mode](Self::copy_mode), cannot change in a hot restart. The error then names the setting.
    pub fn replace(mut self, on: bool) -> Self {
        self.settings.replace = on;
        self
    }

    /// Tells systemd when the service is ready and when it is stopping, for `Type=notify`. With
    /// `WatchdogSec=`, it also sends keep-alives while every worker responds. Without systemd, this
    /// does nothing. It is off by default.
    pub fn notify_systemd(mut self, on: bool) -> Self {
        self.tools.notify_systemd = on;
        self
    }
}
