//! Configuring and starting the stack.

mod clients;
pub(crate) mod configure;
mod defences;
pub(crate) mod table;
mod tools;

use std::io;
use std::net::IpAddr;
use std::ops::RangeInclusive;
use std::sync::Arc;
use std::time::Duration;

use shunt_runtime::Tools;
use shunt_runtime::settings::Settings;
use shunt_runtime::worker::Datapath;
use shunt_tcp::EcnMode;

use crate::handler::dispatch;

use crate::{AttachMode, CongestionControl, CopyMode, SynCookies};
use crate::{Handler, ListenAddr, Stack, Worker};

/// Configures and starts a stack. Only the interface is required.
///
/// Limits apply to each worker. At a limit, new work is refused and open connections continue.
///
/// ```
/// use shunt::{Builder, SynCookies};
///
/// let builder = Builder::new("eth0")
///     .cpus(2..6)
///     .listen(80)
///     .syn_cookies(SynCookies::Always)
///     .max_connections(100_000);
/// ```
#[derive(Clone, Debug)]
#[must_use = "a builder does nothing until it is started"]
pub struct Builder {
    pub(crate) settings: Settings,
    pub(crate) tools: Tools,
}

impl Builder {
    /// Begins to configure a stack on the named Ethernet interface. The interface must be in the
    /// network namespace of the thread that starts the stack.
    pub fn new(interface: impl Into<String>) -> Self {
        Self {
            settings: Settings::new(interface.into()),
            tools: Tools::default(),
        }
    }

    /// Attaches to the interface, and starts a worker for each of its queues. Each worker calls
    /// `make_handler` on its own thread. When this method returns, all workers are serving.
    ///
    /// # Errors
    /// Each message is one line with the cause and the remedy. The usual kinds are:
    /// - `NotFound`: there is no such interface.
    /// - `PermissionDenied`: a capability is missing.
    /// - `OutOfMemory`: the memlock limit is too low.
    /// - `AddrInUse`: another program has a port.
    /// - `ResourceBusy`: another XDP program is attached.
    /// - `InvalidInput`: a setting is out of range.
    pub fn start<H: Handler>(
        self,
        make_handler: impl Fn(&mut Worker<'_, H>) -> H + Send + Sync + 'static,
    ) -> io::Result<Stack> {
        self.launch(move |datapath, ready| dispatch::run(datapath, &make_handler, ready))
    }

    /// Starts a stack of either API. Each worker's thread runs `body`, which calls its second
    /// argument when the application is set up.
    pub(crate) fn launch(
        self,
        body: impl Fn(Datapath, &dyn Fn()) -> io::Result<()> + Send + Sync + 'static,
    ) -> io::Result<Stack> {
        shunt_runtime::start(self.settings, &self.tools, Arc::new(body)).map(Stack)
    }

    /// Checks the settings as [`start`](Self::start) does, without looking at the machine.
    ///
    /// # Errors
    /// `InvalidInput`: a setting is out of range.
    pub fn check(&self) -> io::Result<()> {
        self.settings.validate()
    }

    /// Accepts connections to `address` on every worker. Call it again to add more addresses.
    pub fn listen(mut self, address: impl Into<ListenAddr>) -> Self {
        self.settings.listen.push(address.into());
        self
    }

    /// Sets the CPUs to pin workers to. The default is every CPU that the thread may use. If there
    /// are fewer CPUs than queues, a worker serves several queues. If there are more, the extra
    /// CPUs are not used.
    pub fn cpus(mut self, cpus: impl IntoIterator<Item = usize>) -> Self {
        self.settings.cpus = Some(cpus.into_iter().collect());
        self
    }

    /// Requires this XDP mode. By default, Shunt tries native mode and falls back to generic mode
    /// with a warning.
    pub fn attach_mode(mut self, mode: AttachMode) -> Self {
        self.settings.attach_mode = Some(mode);
        self
    }

    /// Requires this copy mode. By default, Shunt uses zero-copy only on drivers where it has been
    /// tested.
    pub fn copy_mode(mut self, mode: CopyMode) -> Self {
        self.settings.copy_mode = Some(mode);
        self
    }

    /// The size of a frame's buffer: 2048 or 4096 bytes. The default follows the MTU. A frame
    /// that is too long for one buffer spans several, which needs Linux 6.6.
    pub fn frame_size(mut self, bytes: u32) -> Self {
        self.settings.frame_size = Some(bytes);
        self
    }

    /// Sets how many received frames can wait for one worker. Further frames are dropped. Under
    /// overload, each busy connection needs about one frame. The frames' memory is locked. The
    /// default is 8,192.
    pub fn receive_frames(mut self, count: u32) -> Self {
        self.settings.receive_frames = Some(count);
        self
    }

    /// Attaches through libxdp's dispatcher even if the interface has no XDP program yet, so that
    /// others can be added later. This needs `CAP_SYS_ADMIN`, and is off by default. A dispatcher
    /// that is already there is joined either way.
    pub fn share_xdp(mut self, on: bool) -> Self {
        self.settings.share_xdp = on;
        self
    }

    /// Keeps frames in huge pages, which `vm.nr_hugepages` must provide. This is off by default.
    pub fn huge_pages(mut self, on: bool) -> Self {
        self.settings.huge_pages = on;
        self
    }

    /// Turns on preferred busy polling. A spinning worker then runs its queue's driver, so the NIC
    /// needs no interrupts. This helps only on real NICs, and is off by default.
    pub fn busy_poll(mut self, on: bool) -> Self {
        self.settings.busy_poll = on;
        self
    }

    /// Sends bulk data in large segments if the device can split them into frames (TSO). By
    /// default, this is on in copy mode.
    pub fn segmentation_offload(mut self, on: bool) -> Self {
        self.settings.segmentation_offload = Some(on);
        self
    }

    /// Lets the NIC compute the TCP checksums of sent frames, where its driver offers that in
    /// zero-copy mode. This is on by default.
    pub fn checksum_offload(mut self, on: bool) -> Self {
        self.settings.checksum_offload = on;
        self
    }

    /// How long a worker spins after the last packet before it sleeps. The default is 500 µs.
    /// `Duration::MAX` never sleeps, for the lowest latency at the price of a whole CPU.
    pub fn spin(mut self, time: Duration) -> Self {
        self.settings.spin = Some(time);
        self
    }

    /// How long a handler, or a task under `start_tokio`, may block its worker before the stack
    /// ends with an error. The default is ten seconds, and `Duration::MAX` is no limit. The time is
    /// rounded up to whole seconds.
    pub fn blocked_worker_timeout(mut self, timeout: Duration) -> Self {
        self.settings.blocked_worker_timeout = timeout;
        self
    }

    /// Sets the interface's addresses that outgoing connections use in turn. Each address allows
    /// one more connection per source port to any one destination. By default, the route chooses
    /// the address.
    pub fn source_addresses(mut self, addresses: impl IntoIterator<Item = IpAddr>) -> Self {
        self.settings.source_addresses =
            addresses.into_iter().map(|ip| ip.to_canonical()).collect();
        self
    }

    /// The ports that outgoing connections may use. By default they take up to half of the
    /// kernel's ephemeral ports.
    ///
    /// Each port is reserved with a kernel socket when it is first needed. The first outgoing
    /// connection therefore raises the process's soft limit on open files to the hard limit.
    pub fn source_ports(mut self, ports: RangeInclusive<u16>) -> Self {
        self.settings.source_ports = Some(ports);
        self
    }

    /// When to use SYN cookies. The default is [`SynCookies::Auto`].
    pub fn syn_cookies(mut self, when: SynCookies) -> Self {
        self.settings.set_syn_cookies(when);
        self
    }

    /// The algorithm for every connection. The default is [`CongestionControl::Cubic`].
    pub fn congestion_control(mut self, algorithm: CongestionControl) -> Self {
        self.settings.socket.congestion = match algorithm {
            CongestionControl::Cubic => shunt_tcp::Congestion::Cubic,
            CongestionControl::NewReno => shunt_tcp::Congestion::NewReno,
            CongestionControl::Bbr => shunt_tcp::Congestion::Bbr,
        };
        self
    }

    /// Turns ECN (RFC 3168) on or off in both directions. By default, as on Linux, Shunt accepts
    /// ECN from clients that request it, and does not request it on outgoing connections.
    pub fn ecn(mut self, on: bool) -> Self {
        self.settings.engine.ecn = if on { EcnMode::Request } else { EcnMode::Off };
        self
    }

    /// TCP Fast Open (RFC 7413), which is off by default. Data in a SYN can be delivered twice, so
    /// use it only where a repeated first request does no harm.
    pub fn fast_open(mut self, on: bool) -> Self {
        self.settings.socket.fast_open = on;
        self
    }

    /// Sends nothing for this long after start-up (RFC 9293 §3.4.2). The default is zero.
    pub fn quiet_time(mut self, time: Duration) -> Self {
        self.settings.engine.quiet_time = time;
        self
    }

    /// Limits the connections that wait to be accepted, per listener. The default is 4,096.
    pub fn backlog(mut self, connections: u32) -> Self {
        self.settings.backlog = connections;
        self
    }

    /// Limits open connections. The default is 1,048,576. Memory is allocated as connections open.
    /// With several workers, about 16 bytes per allowed connection are allocated at start-up.
    pub fn max_connections(mut self, connections: u32) -> Self {
        self.settings.engine.max_connections = connections;
        self
    }

    /// Limits handshakes in progress without SYN cookies. The default is 16,384.
    pub fn max_half_open(mut self, entries: u32) -> Self {
        self.settings.engine.max_half_open = entries;
        self
    }

    /// Limits connections in TIME-WAIT. Further connections skip that state. The default is
    /// 262,144.
    pub fn max_time_wait(mut self, entries: u32) -> Self {
        self.settings.engine.max_time_wait = entries;
        self
    }

    /// Limits the send and receive buffers of all connections together. The default is 1 GiB.
    ///
    /// When the buffers run out, Shunt resets the connections that have stalled the longest or hold
    /// the most. They fail with the error `ENOBUFS`.
    pub fn max_buffer_bytes(mut self, bytes: usize) -> Self {
        self.settings.engine.buffer_budget = bytes;
        self
    }

    /// Limits the separate out-of-order ranges that one connection keeps. The default is 512.
    pub fn max_out_of_order_ranges(mut self, ranges: u32) -> Self {
        self.settings.engine.max_out_of_order_ranges = ranges;
        self
    }

    /// Limits RSTs per second in reply to segments that match no connection. The default is 50,000.
    pub fn max_resets_per_second(mut self, resets: u32) -> Self {
        self.settings.engine.max_resets_per_second = resets;
        self
    }

    /// Sets the minimum time between challenge ACKs (RFC 5961) on one connection. The default is
    /// 100 ms.
    pub fn challenge_ack_interval(mut self, interval: Duration) -> Self {
        self.settings.engine.challenge_ack_interval = interval;
        self
    }

    /// Limits the on-link clients that Shunt asks the kernel to resolve, for all workers together.
    /// Replies to further clients go to the source MAC address of their frames. The default is 512.
    pub fn max_neighbours(mut self, neighbours: usize) -> Self {
        self.settings.max_neighbours = neighbours;
        self
    }
}

#[cfg(test)]
mod tests;
