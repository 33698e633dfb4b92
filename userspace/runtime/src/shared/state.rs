//! What the workers, the supervisor and the user's handle have in common.

use std::io;
use std::net::SocketAddr;
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::sync::{Arc, Mutex, MutexGuard, OnceLock, PoisonError};
use std::time::{Duration, Instant};

use crossbeam_queue::{ArrayQueue, SegQueue};
use shunt_host::{
    Changes, Class, Listener, ListeningPorts, NeighbourRequest, Network, Plan, SourcePorts,
};
use shunt_tcp::ClientTable;
use shunt_wire::FlowKey;
use shunt_xdp::{LoadOptions, Prefix, Steering};

use super::cookies_sent::CookiesSent;
use super::directory::FlowDirectory;
use super::doorbell::Doorbell;
use super::handoff::Inbox;
use super::keys::{Keys, random_key};
use super::lifecycle::Lifecycle;
use super::published::Published;
use super::source_lists::SourceLists;
use crate::Metrics;
use crate::settings::Settings;

const INBOX_FRAMES: usize = 4096;
/// Of each kind that workers leave for the supervisor.
const QUEUED_QUESTIONS: usize = 1024;

pub struct Shared {
    pub settings: Settings,
    /// Its devices are those of the start.
    pub(crate) plan: Plan,
    pub(crate) keys: Keys,
    /// What all workers count their time from.
    pub(crate) origin: Instant,
    pub(crate) steering: Steering,
    pub(crate) source_lists: Mutex<SourceLists>,
    pub lifecycle: Lifecycle,
    pub(crate) mailboxes: Box<[Mailbox]>,
    /// A single worker owns every flow, and needs none.
    pub(crate) directory: Option<FlowDirectory>,
    /// `None` without limits for each client.
    pub(crate) clients: Option<Arc<ClientTable>>,
    pub(crate) network: Published<Network>,
    pub(crate) listeners: Published<Vec<Listener>>,
    pub(crate) listening_ports: Mutex<ListeningPorts>,
    pub(crate) source_ports: Mutex<SourcePorts>,
    pub(crate) supervisor: Doorbell,
    pub(crate) route_questions: ArrayQueue<RouteQuestion>,
    /// Workers, each with a destination whose source address it needs. Only the application adds
    /// to this, once for each destination.
    pub(crate) source_queries: SegQueue<(usize, SocketAddr)>,
    pub(crate) wanted_neighbours: ArrayQueue<NeighbourRequest>,
    pub(crate) cookies_sent: CookiesSent,
    pub(crate) xdp_cookies_on: AtomicBool,
    /// The interface has carrier, and so has a device through which it sends.
    pub(crate) has_carrier: AtomicBool,
    /// An earlier process has yet to be told that this one takes its place.
    pub(crate) is_replacing: AtomicBool,
    /// The earlier processes that still have connections, oldest first.
    pub(crate) draining_processes: Mutex<Vec<u32>>,
    /// How many of them do not answer.
    pub(crate) stalled_processes: AtomicU64,
    pub(crate) modes: Mutex<Modes>,
    pub(crate) zero_copy_fallbacks: AtomicU64,
    pub(crate) zero_copy_recoveries: AtomicU64,
    pub(crate) busy_polled_queues: AtomicU64,
    /// Why every SYN is being dropped, with the remedy, if that is so.
    pub(crate) syn_loss: Mutex<Option<String>>,
    pub(crate) routes_asked: AtomicU64,
    pub(crate) neighbours_refused: AtomicU64,
    /// How often [`Stack::sync`](crate::Stack::sync) was called, and up to which call it is done.
    pub(crate) syncs_requested: AtomicU64,
    pub(crate) syncs_done: AtomicU64,
    /// The index of the interface, which is the zone of every link-local address.
    pub zone: u32,
}

/// What holds for every device.
#[derive(Clone, Copy, Default)]
pub(crate) struct Modes {
    pub(crate) is_native: bool,
    pub(crate) is_zero_copy: bool,
}

/// A flow whose route a worker needs, with its class in that `version` of the routes.
pub(crate) struct RouteQuestion {
    pub(crate) worker: usize,
    pub(crate) flow: FlowKey,
    pub(crate) class: Class,
    pub(crate) version: u64,
}

/// How other threads reach one worker. Aligned so that no two share a cache line.
#[repr(align(128))]
pub(crate) struct Mailbox {
    pub(crate) doorbell: Doorbell,
    pub(crate) inbox: Inbox,
    /// The stack is draining, and this worker has nothing left to deliver.
    pub(crate) drained: AtomicBool,
    /// Rises while the worker ends its connections, which can take seconds.
    pub(crate) exit_steps: AtomicU64,
    /// Set when the worker has left its loop.
    pub(crate) last_metrics: OnceLock<Metrics>,
}

impl Mailbox {
    fn new(inbox: Inbox) -> io::Result<Self> {
        Ok(Self {
            doorbell: Doorbell::new()?,
            inbox,
            drained: AtomicBool::new(false),
            exit_steps: AtomicU64::new(0),
            last_metrics: OnceLock::new(),
        })
    }
}

impl Shared {
    /// Loads the XDP program, which is attached later.
    pub(crate) fn new(
        mut settings: Settings,
        plan: Plan,
        ports: ListeningPorts,
        network: &Network,
        inherited_key: Option<[u8; 16]>,
    ) -> io::Result<Self> {
        let workers = plan.cpus.len();
        let steering = Steering::load(LoadOptions {
            multi_buffer: plan.frames.is_multi_buffer(),
            shares_hook: plan.shares_hook(),
        })?;
        let source_lists = Mutex::new(SourceLists::new(&steering, &settings.defences)?);
        let peers = settings.engine.md5_keys.iter();
        steering.set_md5_peers(
            peers.filter_map(|(ip, length, _)| shunt_xdp::Prefix::new(ip, length)),
        )?;
        steer_addresses(&steering, network, plan.vlan)?;
        let inbox_frames = if workers > 1 { INBOX_FRAMES } else { 1 };
        let mailbox = |_| Mailbox::new(Inbox::new(inbox_frames, plan.frames.frame_capacity()));
        let directory_key = random_key()?;
        settings.apply_exemptions();
        let (limits, connections) = (&settings.engine.clients, settings.engine.max_connections);
        let clients = ClientTable::new(limits, workers, connections, &random_key()?);
        Ok(Self {
            keys: Keys::new(&settings, inherited_key)?,
            origin: Instant::now(),
            steering,
            source_lists,
            lifecycle: Lifecycle::default(),
            mailboxes: (0..workers).map(mailbox).collect::<io::Result<_>>()?,
            directory: (workers > 1).then(|| {
                FlowDirectory::new(
                    workers,
                    settings.flows_per_worker(),
                    plan.rss.clone(),
                    directory_key,
                )
            }),
            clients: clients.map(Arc::new),
            network: Published::new(network.clone()),
            listeners: Published::default(),
            listening_ports: Mutex::new(ports),
            source_ports: Mutex::new(SourcePorts::new(
                network.link.index,
                settings.source_ports.clone(),
            )),
            supervisor: Doorbell::new()?,
            route_questions: ArrayQueue::new(QUEUED_QUESTIONS),
            source_queries: SegQueue::new(),
            wanted_neighbours: ArrayQueue::new(QUEUED_QUESTIONS),
            cookies_sent: CookiesSent::default(),
            xdp_cookies_on: AtomicBool::new(false),
            has_carrier: AtomicBool::new(false),
            is_replacing: AtomicBool::new(false),
            draining_processes: Mutex::default(),
            stalled_processes: AtomicU64::new(0),
            modes: Mutex::default(),
            zero_copy_fallbacks: AtomicU64::new(0),
            zero_copy_recoveries: AtomicU64::new(0),
            busy_polled_queues: AtomicU64::new(0),
            syn_loss: Mutex::default(),
            routes_asked: AtomicU64::new(0),
            neighbours_refused: AtomicU64::new(0),
            syncs_requested: AtomicU64::new(0),
            syncs_done: AtomicU64::new(0),
            zone: network.link.index,
            settings,
            plan,
        })
    }

    /// The host's default TTL, or its default hop limit for IPv6.
    pub fn hop_limit(&self, is_ipv6: bool) -> u8 {
        self.network.snapshot().hop_limits()[usize::from(is_ipv6)]
    }

    /// Passes the kernel's changes on to the workers and to the XDP program.
    pub(crate) fn follow(&self, network: &Network, changes: Changes) -> io::Result<()> {
        if changes == Changes::default() {
            return Ok(());
        }
        self.network.publish(network.clone());
        for mailbox in &self.mailboxes {
            mailbox.doorbell.ring();
        }
        if changes.addresses {
            tracing::info!(addresses = ?network.service_addresses, "the host's addresses changed");
            steer_addresses(&self.steering, network, self.plan.vlan)?;
            lock(&self.listening_ports).follow_addresses(network, &self.steering)?;
        }
        Ok(())
    }

    pub fn worker_count(&self) -> usize {
        self.mailboxes.len()
    }

    /// Says when to call again. A long change of the lists is not waited for.
    pub(crate) fn expire_sources(&self, now: Instant) -> io::Result<Option<Instant>> {
        match self.source_lists.try_lock() {
            Ok(mut lists) => lists.expire(&self.steering, now),
            Err(_) => Ok(Some(now + Duration::from_millis(10))),
        }
    }

    pub(crate) fn wake_all(&self) {
        self.supervisor.ring();
        for mailbox in &self.mailboxes {
            mailbox.doorbell.ring();
        }
    }

    pub fn drain(&self, grace: Duration) {
        self.lifecycle.drain(grace);
        self.wake_all();
    }

    pub fn fail(&self, error: &io::Error) {
        self.lifecycle.fail(error);
        self.wake_all();
    }

    pub fn worker_died(&self, worker: usize, panic: &str) {
        self.fail(&io::Error::other(format!("worker {worker} died: {panic}")));
    }
}

fn steer_addresses(
    steering: &Steering,
    network: &Network,
    vlan: Option<u16>,
) -> Result<(), shunt_xdp::Error> {
    steering.set_virtual_macs(&network.virtual_macs, vlan)?;
    let local = network.local.iter().copied();
    steering.set_addresses(&Vec::from_iter(
        local.clone().filter_map(Prefix::single_address),
    ))?;
    steering.set_local_prefixes(&Vec::from_iter(
        local.filter(|prefix| prefix.single_address().is_none()),
    ))
}

/// No update under these locks can be left half done, so a poisoned one is as good as any.
pub fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}
