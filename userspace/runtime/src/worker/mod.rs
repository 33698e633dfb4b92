//! A worker: one thread on one CPU, with its queues and its TCP engine.
//!
//! A turn is one reading of the clock, [`Datapath::poll_control`], [`Datapath::receive`] and
//! [`Datapath::transmit`]. The two APIs differ only in where the application's code runs between
//! them, and in how they sleep.

mod clock;
mod closed_ports;
mod connect;
mod cursor;
mod forwarding;
mod handle;
mod listen;
mod metrics;
pub(crate) mod observers;
mod ownership;
mod packet_io;
mod sleep;
mod source;
mod stop;

use std::any::Any;
use std::io;
use std::net::TcpStream;
use std::ops::ControlFlow;
use std::os::fd::OwnedFd;
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::{Duration, Instant};

use shunt_ipc::inspect::{ConnectionOwner, ProcessUsage};
use shunt_tcp::{Application, ConnId, CookieSenders, Engine, LinkProperties, ListenerId, Secrets};
use shunt_xsk::{BATCH, Flush};

use self::clock::Clock;
pub use self::closed_ports::ClosedPorts;
use self::connect::Connector;
use self::forwarding::Parts;
pub use self::handle::WorkerHandle;
use self::ownership::{Handoffs, Ownership};
use self::packet_io::PacketIo;
pub(crate) use self::packet_io::TransmitPath;
pub(crate) use self::packet_io::forwarder::{ForwardCounters, Forwarder, LocalWorker};
use self::packet_io::pause::TransmitPause;
pub(crate) use self::packet_io::queues::{QueueId, QueueState};
use self::packet_io::{offload::Offloader, queues::Queue, queues::Queues, routes::Routes};
pub use self::sleep::{SLEEP_SLOP, use_batch_scheduling};
pub use self::source::SourceAnswer;
use crate::shared::cookies_sent::unix_time;
use crate::shared::doorbell::WaitSet;
use crate::shared::handoff::Origin;
use crate::shared::keys::random_key;
use crate::shared::lifecycle::Phase;
use crate::shared::{Mailbox, Shared};
use crate::{Direction, ListenAddr, Metrics};

const HOUSEKEEPING_INTERVAL: Duration = Duration::from_secs(1);
/// A turn that closes idle connections sends a whole ring of FINs. Unless their answers are read as
/// fast, most are lost.
const BATCHES_WHILE_DRAINING: usize = 64;

/// What the worker needs from an API besides the engine's callbacks.
pub trait Api: Any {
    fn metrics(&self, metrics: &mut Metrics);
    /// How many connections wait for the application to accept them.
    fn unaccepted(&self) -> usize {
        0
    }
    /// The stack has begun to shut down, and the listeners are closed.
    fn draining(&mut self, datapath: &mut Datapath);
    /// A client on this host has connected to `listener`. Its socket is set to reset when dropped.
    fn serve_local(&mut self, datapath: &mut Datapath, listener: ListenAddr, client: TcpStream);
    /// The processes that are attached to a daemon.
    fn processes(&self) -> Vec<ProcessUsage> {
        Vec::new()
    }
    /// The attached process that has a connection.
    fn owner(&self, _id: ConnId) -> Option<ConnectionOwner> {
        None
    }
}

pub struct Datapath {
    pub engine: Engine,
    pub clock: Clock,
    pub shared: Arc<Shared>,
    pub index: usize,
    pub handle: WorkerHandle,
    /// The API has work left that a shutdown must wait for.
    pub holds_drain: bool,
    pub(crate) io: PacketIo,
    wait_set: WaitSet,
    /// The API's own reason to end a sleep.
    also_wakes: Option<OwnedFd>,
    handoffs: Handoffs,
    connector: Connector,
    listeners: Vec<(ListenAddr, ListenerId)>,
    draining: bool,
    /// The index of a connection that holds up the drain, or `None` if none does.
    undrained: Option<usize>,
    /// How long to go on polling after the last packet.
    spin: Duration,
    last_flush: Flush,
    last_traffic: Instant,
    next_housekeeping: Instant,
    counters: metrics::WorkerCounters,
}

impl Datapath {
    /// Its queues come as requests.
    pub(crate) fn new(shared: Arc<Shared>, handle: WorkerHandle) -> io::Result<Self> {
        let (index, clock) = (handle.index, Clock::start(shared.origin));
        let secrets = Secrets {
            cookie: shared.keys.cookie,
            isn: shared.keys.initial_sequence,
            table: random_key()?,
        };
        let mut engine = Engine::new(shared.settings.engine.clone(), secrets, clock.engine_now);
        if shared.directory.is_some() {
            engine.set_directory(Box::new(Ownership::new(Arc::clone(&shared), index as u8)));
        }
        if let Some(clients) = &shared.clients {
            engine.set_client_table(Arc::clone(clients));
        }
        engine.set_cookie_senders(Box::new(ThisStack(Arc::clone(&shared))));
        if let Some(key) = &shared.keys.outgoing {
            engine.set_connect_timestamp_key(key);
        }
        engine.set_vlan(shared.plan.vlan);
        let may_offload = shared.settings.segmentation_offload != Some(false);
        let mut datapath = Self {
            engine,
            index,
            handle,
            holds_drain: false,
            io: PacketIo {
                queues: Queues::default(),
                routes: Routes::new(Arc::clone(&shared), index, clock.now),
                offloader: Offloader::new(may_offload, index, clock.now),
                path: TransmitPath::default(),
                pause: TransmitPause::new(clock.now),
                observers: Vec::new(),
                forwarder: None,
            },
            wait_set: WaitSet::new(&shared.mailboxes[index].doorbell, []),
            also_wakes: None,
            handoffs: Handoffs::default(),
            connector: Connector::new(clock.now),
            listeners: Vec::new(),
            draining: false,
            undrained: Some(0),
            spin: shared.settings.spin.unwrap_or(sleep::DEFAULT_SPIN),
            last_flush: Flush::Idle,
            last_traffic: clock.now,
            next_housekeeping: clock.now,
            counters: metrics::WorkerCounters::default(),
            clock,
            shared,
        };
        datapath.apply_network();
        datapath.housekeeping();
        Ok(datapath)
    }

    fn mailbox(&self) -> &Mailbox {
        &self.shared.mailboxes[self.index]
    }

    /// Deals with everything but packets. Breaks when the worker is to exit.
    #[inline]
    pub fn poll_control(&mut self, application: &mut impl Api) -> ControlFlow<()> {
        if self.io.routes.network.refresh(&self.shared.network) {
            self.apply_network();
        }
        if self.clock.now >= self.next_housekeeping {
            self.housekeeping();
        }
        // One at a time, so that a persistent caller cannot starve the queues.
        if !self.handle.requests.is_empty()
            && let Some(request) = self.handle.requests.pop()
        {
            request(self, application);
        }
        match self.shared.lifecycle.phase() {
            Phase::Running => {}
            Phase::Draining if self.draining => {}
            Phase::Draining => self.begin_draining(application),
            Phase::Exiting | Phase::Ended => return ControlFlow::Break(()),
        }
        ControlFlow::Continue(())
    }

    /// Gives the engine what has come from the other workers, and from each queue.
    #[inline]
    pub fn receive(&mut self, application: &mut impl Application) {
        let (shared, now) = (&*self.shared, self.clock.engine_now);
        // Frames that were handed over are the older ones.
        let inbox = &shared.mailboxes[self.index].inbox;
        if !inbox.is_empty() {
            let mut parts = Parts {
                engine: &mut self.engine,
                application: &mut *application,
                now,
                shared,
                handoffs: &mut self.handoffs,
                counters: &mut self.counters.forwarded,
                ring: None,
            };
            let taken = inbox.drain(BATCH * shared.mailboxes.len(), |frame, origin| {
                let forwarder = self.io.forwarder.as_mut();
                if !forwarder.is_some_and(|forwarder| forwarder.divert(frame, origin, &mut parts)) {
                    parts.deliver(frame);
                }
            });
            self.counters.handoffs_received += taken as u64;
            self.last_traffic = self.clock.now;
        }
        let batches = if self.draining {
            BATCHES_WHILE_DRAINING
        } else {
            1
        };
        for Queue { id, receiver, .. } in &mut self.io.queues.all {
            for _ in 0..batches {
                let Some(mut batch) = receiver.receive() else {
                    break;
                };
                let watching = &self.io.observers;
                if !watching.is_empty() {
                    let show = |frame| observers::show(watching, Direction::Received, frame);
                    batch.frames().for_each(show);
                }
                if let Some(forwarder) = &mut self.io.forwarder {
                    let mut parts = Parts {
                        engine: &mut self.engine,
                        application: &mut *application,
                        now,
                        shared,
                        handoffs: &mut self.handoffs,
                        counters: &mut self.counters.forwarded,
                        ring: None,
                    };
                    batch.retain(|frame| !forwarder.divert(frame, Origin::FromQueue, &mut parts));
                }
                let stray = |owner, frame: &[u8]| {
                    self.handoffs.post(shared, owner, frame, Origin::HandedOff)
                };
                self.engine.receive(batch.frames(), now, application, stray);
                self.handoffs.wake_owners(shared);
                self.last_traffic = self.clock.now;
            }
            // SYNs may fill half of a ring. The rest is for the connections that are open.
            let (waiting, frames) = receiver.backlog();
            (shared.steering).report_backlog(id.slot, id.number, waiting, frames / 2);
        }
        if let Some(forwarder) = &mut self.io.forwarder {
            self.handoffs.wake_owners(shared);
            self.last_flush = match forwarder.flush(self.last_flush) {
                Flush::Idle | Flush::Sent => self.last_flush,
                unfinished => unfinished,
            };
        }
    }

    /// Runs the engine's timers and callbacks, and sends what it has.
    #[inline]
    pub fn transmit(&mut self, application: &mut impl Application) -> io::Result<()> {
        if self.io.forwarder.is_some() {
            self.run_forwarder(application, |forwarder, worker| forwarder.read(worker));
        }
        self.engine
            .poll(self.clock.engine_now, application, &mut self.io);
        self.last_flush = self
            .io
            .flush(self.clock.now)
            .map_err(|error| self.explain_transmit_error(&error))?;
        if let Some(forwarder) = &mut self.io.forwarder {
            self.last_flush = forwarder.flush(self.last_flush);
        }
        if self.last_flush == Flush::Sent {
            self.last_traffic = self.clock.now;
        }
        if self.draining {
            self.report_drained();
        }
        Ok(())
    }

    #[cold]
    fn apply_network(&mut self) {
        let link = &self.io.routes.network.link;
        self.engine.set_link(LinkProperties {
            mac: link.mac.unwrap_or_default(),
            mtu: self.shared.plan.mtu(link),
            checksums: self.shared.plan.checksums,
            hop_limits: self.io.routes.network.hop_limits(),
        });
        self.io.routes.new_epoch(self.clock.now);
    }

    #[cold]
    fn housekeeping(&mut self) {
        self.next_housekeeping = self.clock.now + HOUSEKEEPING_INTERVAL;
        self.engine
            .set_wall_clock(unix_time(), self.clock.engine_now);
        self.io.routes.new_epoch(self.clock.now);
    }

    #[cold]
    fn explain_transmit_error(&self, error: &io::Error) -> io::Error {
        let interface = &self.shared.settings.interface;
        io::Error::new(error.kind(), format!("cannot send on {interface}: {error}"))
    }
}

struct ThisStack(Arc<Shared>);

impl CookieSenders for ThisStack {
    fn note_sent(&mut self, epoch: u64) {
        self.0.cookies_sent.note(epoch);
    }

    fn may_have_sent(&mut self, epoch: u64) -> bool {
        // With a key that was given, another host may have sent any cookie.
        self.0.settings.defences.cookie_key.is_some()
            || self.0.cookies_sent.last_epoch(&self.0.steering) >= epoch
    }

    fn is_program_answering(&self) -> bool {
        self.0.xdp_cookies_on.load(Ordering::Relaxed)
    }
}
