//! The settings that give a stack the operator's tools.

use std::net::SocketAddr;
use std::time::Duration;

use super::Builder;

/// The operator's tools. Their threads end with the stack.
impl Builder {
    /// Whether `shunt stats`, `conns`, `top` and `capture` can see this stack, which by default
    /// they can. Only root and the user who started it are answered.
    pub fn inspection(mut self, on: bool) -> Self {
        self.tools.inspection = on;
        self
    }

    /// Serves `/metrics` for Prometheus, `/healthz` and `/readyz` at `address`, over HTTP on the
    /// kernel's stack and to anyone who can reach it. A handler's
    /// [own figures](crate::Handler::metrics) are among the metrics.
    ///
    /// ```
    /// let builder = shunt::Builder::new("eth0").metrics(([127, 0, 0, 1], 9464));
    /// ```
    pub fn metrics(mut self, address: impl Into<SocketAddr>) -> Self {
        self.tools.metrics = Some(address.into());
        self
    }

    /// Has SIGTERM or SIGINT [shut the stack down](crate::Stack::shutdown) with this `grace`, and a
    /// second signal with none. Once the stack has ended, they act as they did before it started.
    ///
    /// A stack that is [replaced](Self::replace) has the same grace, or without this call 30 seconds.
    pub fn stop_on_signals(mut self, grace: Duration) -> Self {
        self.tools.signal_grace = Some(grace);
        self.settings.replaced_grace = grace;
        self
    }

    /// Takes over from the stack that serves the interface, if one does. New connections come here.
    /// The other process hears that it is stopping, keeps its connections until they end or its
    /// grace has passed, and then ends without an error. This is off by default.
    ///
    /// If the start fails, the other process serves on. A setting that cannot change while the
    /// queues are in use, such as the [copy mode](Self::copy_mode), is refused by name.
    pub fn replace(mut self, on: bool) -> Self {
        self.settings.replace = on;
        self
    }

    /// Tells systemd when the service is ready and when it is stopping, for `Type=notify`, and
    /// feeds the watchdog of `WatchdogSec=` while every worker answers. Without systemd this does
    /// nothing. It is off by default.
    pub fn notify_systemd(mut self, on: bool) -> Self {
        self.tools.notify_systemd = on;
        self
    }
}
