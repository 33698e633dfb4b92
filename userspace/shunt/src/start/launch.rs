//! Starting the stack: check, reserve, attach, and bring up the workers.

use std::io;
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::sync::mpsc::{self, Receiver, Sender};
use std::sync::{Arc, Mutex};
use std::thread::{self, JoinHandle};

use crossbeam_queue::ArrayQueue;
use shunt_xdp::{LoadOptions, Mode, Steering};
use shunt_xsk::Nic;

use super::attach::attach;
use super::cookies::CookieSwitch;
use super::placement::{self, Placement};
use super::supervisor::Supervisor;
use super::user::User;
use crate::errors::{catch_panic, from_xdp};
use crate::kernel::monitor::Monitor;
use crate::kernel::routes::Network;
use crate::ports::listening::ListeningPorts;
use crate::ports::sources::SourcePorts;
use crate::settings::Settings;
use crate::shared::directory::FlowDirectory;
use crate::shared::doorbell::Doorbell;
use crate::shared::handoff::Inbox;
use crate::shared::lifecycle::Lifecycle;
use crate::shared::published::Published;
use crate::shared::{Mailbox, Shared};
use crate::worker::{Datapath, Plan, WorkerHandle};
use crate::{AttachMode, CopyMode, Stack};

const INBOX_FRAMES: usize = 4096;
const WANTED_NEIGHBOURS: usize = 1024;

/// What a worker's thread runs once it has its queues. It calls the second argument when the
/// application is set up.
type Body = dyn Fn(Datapath, &dyn Fn()) -> io::Result<()> + Send + Sync;

pub(crate) fn launch(mut settings: Settings, body: Arc<Body>) -> io::Result<Stack> {
    // Attaching can take the link down for a while, so whatever can fail without it comes first.
    settings.validate()?;
    let user = settings
        .defences
        .user
        .as_deref()
        .map(User::find)
        .transpose()?;
    let mut cpus = placement::choose_cpus(settings.cpus.as_deref())?;
    let monitor = Monitor::open(&settings.interface)?;
    let network = monitor.network();
    check_source_addresses(&settings, network)?;
    let nic = Nic(network.link.index);
    if settings.cpus.is_none() {
        placement::prefer(&mut cpus, &nic.local_cpus().unwrap_or_default());
    }
    let multi_buffer = Plan::needs_multi_buffer(&settings, &network.link)?;
    let steering = Steering::load(LoadOptions { multi_buffer }).map_err(from_xdp)?;
    let mut listening_ports = ListeningPorts::new(&settings.interface);
    for address in &mut settings.listen {
        *address = listening_ports.reserve(*address, network)?;
    }
    steering.set_addresses(&network.ips()).map_err(from_xdp)?;
    let (allow, deny) = (&settings.defences.allow, &settings.defences.deny);
    steering.set_filter(allow, deny).map_err(from_xdp)?;
    let attachment = attach(&steering, &settings, nic)?;
    let attach_mode = match attachment.mode() {
        Mode::Native => AttachMode::Native,
        Mode::Generic => AttachMode::Generic,
    };

    // Some drivers change their number of queues when a program is attached.
    let queues = nic.channels()?.receive;
    let placements = placement::place(&cpus, queues);
    if settings.cpus.is_some() && placements.len() < cpus.len() {
        tracing::warn!(
            "{0} has fewer queues ({queues}) than CPUs were given, so some stay unused: add \
             queues with `ethtool -L {0}`",
            settings.interface
        );
    }
    let plan = Plan::new(&settings, &network.link, attach_mode)?;
    let shared = share(
        settings,
        steering,
        listening_ports,
        network,
        &plan,
        placements.len(),
    )?;

    let mut cookies = CookieSwitch::new(plan, &network.link, attach_mode);
    let handles = WorkerHandle::for_all(&shared);
    let (workers, started) = start_workers(&shared, &handles, plan, &placements, &body);
    let started = started.filter(|_| {
        let changed = user.map_or(Ok(()), |user| user.take_over(&shared, &handles));
        let defended = changed.and_then(|()| cookies.apply(&shared, false));
        defended.inspect_err(|error| shared.fail(error)).is_ok()
    });
    let supervisor = Supervisor {
        shared: Arc::clone(&shared),
        monitor,
        attachment,
        cookies,
        workers,
        handles: Arc::clone(&handles),
        queues,
    };
    let spawned = thread::Builder::new()
        .name("shunt-control".to_owned())
        .spawn(move || supervisor.run());
    spawned.inspect_err(|error| shared.fail(error))?;
    let Some(copy_mode) = started else {
        shared.lifecycle.wait()?;
        return Err(io::Error::other("the stack ended before it had started"));
    };
    let cpus = placements.iter().map(|worker| worker.cpu).collect();
    Ok(Stack::new(shared, handles, cpus, attach_mode, copy_mode))
}

fn check_source_addresses(settings: &Settings, network: &Network) -> io::Result<()> {
    let interface = &settings.interface;
    match settings
        .source_addresses
        .iter()
        .find(|ip| !network.has_address(**ip))
    {
        None => Ok(()),
        Some(ip) => Err(io::Error::new(
            io::ErrorKind::AddrNotAvailable,
            format!(
                "the source address {ip} is not on {interface}: run `ip address add {ip} dev \
                 {interface}`"
            ),
        )),
    }
}

fn share(
    settings: Settings,
    steering: Steering,
    listening_ports: ListeningPorts,
    network: &Network,
    plan: &Plan,
    workers: usize,
) -> io::Result<Arc<Shared>> {
    let inbox_frames = if workers > 1 { INBOX_FRAMES } else { 1 };
    let mailbox = |_| Mailbox::new(Inbox::new(inbox_frames, plan.frame_capacity()));
    let directory_key = crate::worker::random_key()?;
    Ok(Arc::new(Shared {
        steering,
        lifecycle: Lifecycle::default(),
        mailboxes: (0..workers).map(mailbox).collect::<io::Result<_>>()?,
        directory: (workers > 1)
            .then(|| FlowDirectory::new(workers * settings.flows_per_worker(), directory_key)),
        network: Published::new(network.clone()),
        listeners: Published::default(),
        listening_ports: Mutex::new(listening_ports),
        source_ports: Mutex::new(SourcePorts::new(
            &settings.interface,
            settings.source_ports.clone(),
        )),
        wanted_neighbours: ArrayQueue::new(WANTED_NEIGHBOURS),
        neighbours_refused: AtomicU64::new(0),
        xdp_cookies_on: AtomicBool::new(false),
        supervisor: Doorbell::new()?,
        settings,
    }))
}

/// A worker's side of the start, which has two steps: no application may dial before every queue
/// that the answer could arrive on is open.
struct Starter {
    opened: Sender<CopyMode>,
    go: Receiver<()>,
    ready: mpsc::SyncSender<()>,
}

/// Returns the copy mode if all workers are running. If not, the lifecycle holds the reason.
fn start_workers(
    shared: &Arc<Shared>,
    handles: &[WorkerHandle],
    plan: Plan,
    placements: &[Placement],
    body: &Arc<Body>,
) -> (Vec<JoinHandle<()>>, Option<CopyMode>) {
    let (mut workers, mut steps) = (Vec::new(), Vec::new());
    let mut copy_mode = CopyMode::ZeroCopy;
    for (index, placement) in placements.iter().cloned().enumerate() {
        let (opened, has_opened) = mpsc::channel();
        let (let_go, go) = mpsc::channel();
        let (ready, is_ready) = mpsc::sync_channel(1);
        let starter = Starter { opened, go, ready };
        let (for_worker, body) = (Arc::clone(shared), Arc::clone(body));
        let handle = handles[index].clone();
        let spawned = thread::Builder::new()
            .name(format!("shunt-{index}"))
            .spawn(move || run_worker(&for_worker, &handle, &plan, &placement, &starter, &*body));
        workers.extend(spawned.inspect_err(|error| shared.fail(error)));
        match has_opened.recv() {
            Ok(CopyMode::Copy) => copy_mode = CopyMode::Copy,
            Ok(CopyMode::ZeroCopy) => {}
            Err(_) => return (workers, None),
        }
        steps.push((let_go, is_ready));
    }
    let running = steps.iter().all(|(let_go, _)| let_go.send(()).is_ok())
        && steps.iter().all(|(_, is_ready)| is_ready.recv().is_ok())
        && !shared.lifecycle.has_failed();
    (workers, running.then_some(copy_mode))
}

fn run_worker(
    shared: &Arc<Shared>,
    handle: &WorkerHandle,
    plan: &Plan,
    placement: &Placement,
    starter: &Starter,
    body: &Body,
) {
    let outcome = catch_panic(|| {
        // Pinning comes first, so that the worker's memory is on its own NUMA node.
        placement::pin_to(placement.cpu)?;
        let queues = plan.open_queues(shared, &placement.queues)?;
        if starter.opened.send(queues.copy_mode).is_err() || starter.go.recv().is_err() {
            return Ok(());
        }
        let datapath = Datapath::new(Arc::clone(shared), handle.clone(), plan, queues)?;
        // Nobody listens if another worker has already failed.
        body(datapath, &|| starter.ready.try_send(()).unwrap_or_default())
    });
    match outcome {
        Ok(Ok(())) => {}
        Ok(Err(error)) => shared.fail(&error),
        Err(panic) => shared.worker_died(handle.index, &panic),
    }
}
