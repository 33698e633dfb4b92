//! The supervisor's part: a stack takes over from an old process, and later hands over to a new one.

use std::io;
use std::net::SocketAddr;
use std::os::fd::{AsFd, AsRawFd, RawFd};
use std::sync::atomic::Ordering;
use std::time::{Duration, Instant};

use shunt_host::ExportedListener;
use shunt_ipc::Interface;
use socket2::Socket;

use super::control_socket::{ControlSocket, refuse};
use super::new_side::NewSide;
use super::offer::Offer;
use super::old_processes::OldProcesses;
use super::old_side::{Event, OldSide, Stage};
use super::protocol::{Attachments, HandoverState, Targets, ToolSockets, check_kinds};
use super::source_lists;
use crate::devices::Devices;
use crate::shared::lifecycle::Phase;
use crate::shared::{Shared, lock};

/// While one side waits for something that no descriptor shows.
const CHECK_INTERVAL: Duration = Duration::from_millis(25);
/// Each costs every worker a system call a turn.
const MOST_OLD_PROCESSES: usize = 64;

pub(crate) struct HotRestart {
    control_socket: ControlSocket,
    tools: ToolSockets,
    old_processes: OldProcesses,
    /// Until the workers are ready.
    offer: Option<Offer>,
    new_side: Option<NewSide>,
    old_side: Option<OldSide>,
    /// The devices have just become ours, and may have changed while nobody followed them.
    owes_device_check: bool,
    /// Ports of old processes may still be reserved.
    has_inherited_ports: bool,
}

impl HotRestart {
    /// Call before privileges are given up.
    pub(crate) fn new(
        shared: &Shared,
        interface: &Interface,
        mut offer: Option<Offer>,
        tools: ToolSockets,
    ) -> io::Result<Self> {
        (shared.is_replacing).store(offer.is_some(), Ordering::Release);
        let mut listeners = Vec::new();
        if let Some(Offer {
            state, descriptors, ..
        }) = &mut offer
        {
            for place in state
                .control_socket
                .into_iter()
                .chain([state.control_socket_by_name])
            {
                listeners.push(descriptors.take(place)?);
            }
        }
        Ok(Self {
            control_socket: ControlSocket::new(interface, listeners),
            owes_device_check: false,
            has_inherited_ports: offer.is_some(),
            tools,
            old_processes: OldProcesses::default(),
            offer,
            new_side: None,
            old_side: None,
        })
    }

    /// Takes the queues of the running stack, if there is one.
    pub(crate) fn take_over(&mut self, devices: &mut Devices) -> io::Result<()> {
        if let Some(offer) = self.offer.take() {
            self.new_side = Some(NewSide::begin(offer, &mut self.old_processes, devices)?);
            self.poll(devices)?;
        }
        Ok(())
    }

    /// The devices are another process's, or about to be, and must not be changed.
    pub(crate) fn has_lent_devices(&self) -> bool {
        self.stage() >= Some(Stage::Offered)
    }

    pub(crate) fn is_replaced(&self) -> bool {
        self.stage() == Some(Stage::Replaced)
    }

    /// Earlier processes still need this one for their frames.
    pub(crate) fn forwards_for_old_processes(&self) -> bool {
        !self.old_processes.all.is_empty()
            && self.new_side.as_ref().is_none_or(NewSide::has_committed)
    }

    /// Says once that the devices must be checked now. The next process may come within a second.
    pub(crate) fn take_device_check(&mut self) -> bool {
        std::mem::take(&mut self.owes_device_check)
    }

    /// Call when the grace is over. Those that a new process may carry on are left alone.
    pub(crate) fn terminate_old_processes(&mut self) {
        if self.forwards_for_old_processes() && !self.has_lent_devices() {
            self.old_processes.terminate();
        }
    }

    fn stage(&self) -> Option<Stage> {
        self.old_side.as_ref().map(|old_side| old_side.stage)
    }

    pub(crate) fn descriptors(&self) -> impl Iterator<Item = RawFd> {
        let listener = self
            .control_socket
            .listeners
            .iter()
            .flatten()
            .filter(|_| self.new_side.is_none());
        let new_process = self
            .old_side
            .iter()
            .map(|old_side| old_side.channel.as_fd());
        let own = listener
            .map(Socket::as_fd)
            .chain(new_process)
            .map(|fd| fd.as_raw_fd());
        own.chain(self.old_processes.descriptors())
    }

    /// Call once a second.
    pub(crate) fn check(&mut self) {
        if !self.is_replaced() {
            self.control_socket.open();
        }
    }

    /// Says when to call again, if not only when one of the descriptors is readable.
    pub(crate) fn poll(&mut self, devices: &mut Devices) -> io::Result<Option<Instant>> {
        let (shared, workers) = devices.shared_and_workers();
        let soon = Some(Instant::now() + CHECK_INTERVAL);
        self.old_processes.reap(&shared, &workers);
        let has_queues = self.stage() < Some(Stage::Parked);
        let next_probe = has_queues
            .then(|| self.old_processes.probe(&shared, &workers))
            .flatten();
        if let Some(new_side) = &mut self.new_side {
            if !new_side.poll(&mut self.old_processes, devices)? {
                return Ok(soon);
            }
            // A worker that has no queue yet must be told again once it has one.
            devices.assignment.forget_senders();
            (self.new_side, self.owes_device_check) = (None, true);
        }
        while let Some(event) = self.old_side.as_mut().and_then(OldSide::next_event) {
            self.answer(event, devices)?;
        }
        if self.has_inherited_ports && self.old_processes.all.is_empty() && !self.has_lent_devices()
        {
            self.has_inherited_ports = false;
            lock(&shared.listening_ports).free_inherited(&shared.network.snapshot());
        }
        self.admit();
        match &mut self.old_side {
            Some(old_side) if old_side.channel.has_unsent() => return Ok(soon),
            // The new process's program has the key too.
            Some(old_side) if old_side.stage == Stage::Parked => shared.cookies_sent.note_now(),
            Some(old_side)
                if old_side.stage == Stage::Replaced
                    && shared.lifecycle.phase() == Phase::Running =>
            {
                if !old_side.has_no_handshakes(&workers) {
                    return Ok(soon);
                }
                shared.drain(shared.settings.replaced_grace);
            }
            _ => {}
        }
        Ok(next_probe)
    }

    fn admit(&mut self) {
        let Some((mut channel, new_pid)) = self.control_socket.admit() else {
            return;
        };
        if let Some(OldSide { new_pid, .. }) = &self.old_side {
            refuse(
                &mut channel,
                &format!("process {new_pid} is already replacing it: wait for that, or end it"),
            );
        } else if self.old_processes.all.len() >= MOST_OLD_PROCESSES {
            refuse(
                &mut channel,
                &format!(
                    "{MOST_OLD_PROCESSES} earlier processes are still draining: wait for one to end"
                ),
            );
        } else {
            self.old_side = Some(OldSide::new(channel, new_pid));
        }
    }

    fn answer(&mut self, event: Event, devices: &mut Devices) -> io::Result<()> {
        let (shared, workers) = devices.shared_and_workers();
        let Some(mut old_side) = self.old_side.take() else {
            return Ok(());
        };
        let process = old_side.new_pid;
        match event {
            Event::Hello { is_daemon } => {
                if let Err(reason) = check_kinds(shared.settings.is_daemon, is_daemon) {
                    old_side.refuse(reason);
                    return Ok(());
                }
                old_side.enter(Stage::Offered);
                let mut descriptors = Attachments::default();
                let state = self.export(&shared, devices, &mut descriptors);
                let state = state.map_err(|error| format!("it cannot hand over ({error})"));
                if let Err(error) = old_side.channel.send(&state, descriptors) {
                    tracing::warn!(%error, "cannot answer the new process");
                }
            }
            Event::Begin(frame_channels, descriptors) => {
                match old_side.park(
                    &shared,
                    &workers,
                    &self.old_processes,
                    (frame_channels, descriptors),
                ) {
                    Ok(()) => old_side.enter(Stage::Parked),
                    Err(error) => {
                        self.take_queues_back(devices)?;
                        old_side.refuse(&error.to_string());
                    }
                }
            }
            Event::Commit => {
                tracing::info!(process, "replaced: finishing the open connections");
                old_side.enter(Stage::Replaced);
                devices.leave();
                (self.control_socket.listeners, self.tools) = Default::default();
                self.old_processes.all.clear();
                shared.lifecycle.note_new_process(process);
                // If the new process has gone, the next look shows it.
                let _ = old_side.channel.send(&"done", Attachments::default());
            }
            Event::Gone => return self.on_gone(old_side, devices),
        }
        self.old_side = Some(old_side);
        Ok(())
    }

    /// This process keeps serving, unless it had already been replaced.
    fn on_gone(&mut self, old_side: OldSide, devices: &mut Devices) -> io::Result<()> {
        let (stage, process) = (old_side.stage, old_side.new_pid);
        match stage {
            Stage::Connected => return Ok(()),
            Stage::Replaced => {
                // The new process sends our workers' resets for as long as the channel is open.
                self.old_side = Some(old_side);
                return Err(io::Error::other(
                    "the process that replaced this one has ended, and with it our connections: \
                     start the server again",
                ));
            }
            Stage::Offered if old_side.is_dry_run => {
                tracing::info!(process, "a replacement was checked by `shunt doctor`");
            }
            Stage::Offered | Stage::Parked => {
                tracing::warn!(
                    process,
                    "a replacement was called off, so this process keeps serving"
                );
            }
        }
        // Our program goes first, since only it steers the source ports that we reserve.
        devices.swap_program_in()?;
        if stage == Stage::Parked {
            self.take_queues_back(devices)?;
        }
        devices.set_shared(false);
        lock(&devices.shared_and_workers().0.source_lists).is_frozen = false;
        lock(&devices.shared_and_workers().0.listening_ports).claim()?;
        self.control_socket
            .reclaim_listeners(self.tools.inspection.as_ref())
    }

    fn take_queues_back(&self, devices: &mut Devices) -> io::Result<()> {
        let (shared, workers) = devices.shared_and_workers();
        self.old_processes
            .install_forwarders(&shared, &workers, false);
        devices.take_queues()
    }

    fn export(
        &self,
        shared: &Shared,
        devices: &mut Devices,
        descriptors: &mut Attachments,
    ) -> io::Result<HandoverState> {
        devices.set_shared(true);
        let reservations = lock(&shared.listening_ports).export();
        let mut describe = |listener: &ExportedListener| {
            (
                listener.address.into(),
                listener.only_v6,
                descriptors.share(listener.socket.clone()),
            )
        };
        let ports = reservations
            .iter()
            .map(|listeners| listeners.iter().map(&mut describe).collect())
            .collect();
        let mut add = |socket: &Option<Socket>| {
            socket
                .as_ref()
                .map(|socket| descriptors.add(socket))
                .transpose()
        };
        let [by_index, by_name] = &self.control_socket.listeners;
        let (by_index, by_name) = (add(by_index)?, add(by_name)?);
        let listeners = shared.listeners.snapshot();
        Ok(HandoverState {
            is_daemon: shared.settings.is_daemon,
            process: std::process::id(),
            generation: self.old_processes.generation,
            workers: shared.mailboxes.len(),
            requested_mode: shared.plan.requested.copy_mode,
            frames: shared.plan.frames,
            ports,
            listening: listeners
                .iter()
                .map(|(address, _)| SocketAddr::from(*address))
                .collect(),
            targets: Targets::held_by(&shared.steering, None),
            cookie_key: (shared.settings.defences.cookie_key.is_none())
                .then_some(shared.keys.cookie),
            control_socket: by_name.and(by_index),
            control_socket_by_name: by_name.or(by_index).ok_or(io::ErrorKind::NotConnected)?,
            inspection: add(&self.tools.inspection)?,
            metrics: add(&self.tools.metrics)?,
            watchdog: self.tools.watchdog,
            source_lists: (source_lists::export(shared)?.map(|file| descriptors.add(file)))
                .transpose()?,
            devices: devices.export(descriptors)?,
            old_processes: self.old_processes.export(shared, descriptors)?,
        })
    }
}
