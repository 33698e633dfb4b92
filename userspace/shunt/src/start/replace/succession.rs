//! A stack's place in the line of processes that serve an interface.

use std::io;
use std::net::SocketAddr;
use std::os::fd::{AsFd, AsRawFd, RawFd};
use std::sync::atomic::Ordering;
use std::time::{Duration, Instant};

use shunt_host::ExportedListener;
use socket2::Socket;

use super::entrance::{Entrance, refuse};
use super::giving::{Giving, Request, Stage};
use super::inheritance::Inheritance;
use super::predecessors::Predecessors;
use super::taking::Taking;
use crate::shared::lifecycle::Phase;
use crate::shared::{Shared, lock};
use crate::start::devices::Devices;
use crate::start::estate::{Descriptors, Estate, Targets, ToolSockets};

/// While one side waits for something that no descriptor shows.
const CHECK_INTERVAL: Duration = Duration::from_millis(25);
/// Each costs every worker a system call a turn.
const MOST_PREDECESSORS: usize = 64;

pub(in crate::start) struct Succession {
    entrance: Entrance,
    tools: ToolSockets,
    predecessors: Predecessors,
    /// Until the workers are ready.
    inheritance: Option<Inheritance>,
    taking: Option<Taking>,
    giving: Option<Giving>,
}

impl Succession {
    /// Call before privileges are given up.
    pub(in crate::start) fn new(
        shared: &Shared,
        mut inheritance: Option<Inheritance>,
        tools: ToolSockets,
    ) -> io::Result<Self> {
        (shared.is_replacing).store(inheritance.is_some(), Ordering::Release);
        let listener = (inheritance.as_mut()).map(|it| it.descriptors.take(it.estate.entrance));
        Ok(Self {
            entrance: Entrance::new(&shared.settings.interface, listener.transpose()?),
            tools,
            predecessors: Predecessors::default(),
            inheritance,
            taking: None,
            giving: None,
        })
    }

    /// Takes the queues of the running stack, if there is one.
    pub(in crate::start) fn take_over(&mut self, devices: &mut Devices) -> io::Result<()> {
        if let Some(inheritance) = self.inheritance.take() {
            self.taking = Some(Taking::begin(inheritance, &mut self.predecessors, devices)?);
            self.attend(devices)?;
        }
        Ok(())
    }

    /// The devices are another process's, or about to be, and must not be changed.
    pub(in crate::start) fn has_lent_devices(&self) -> bool {
        self.stage() >= Some(Stage::Offered)
    }

    pub(in crate::start) fn is_replaced(&self) -> bool {
        self.stage() == Some(Stage::Replaced)
    }

    /// Earlier processes still need this one for their frames.
    pub(in crate::start) fn carries_others(&self) -> bool {
        !self.predecessors.all.is_empty() && self.taking.is_none()
    }

    /// Call when the grace is over. Those that an heir may carry on are left alone.
    pub(in crate::start) fn dismiss_others(&self) {
        if self.carries_others() && !self.has_lent_devices() {
            self.predecessors.dismiss();
        }
    }

    fn stage(&self) -> Option<Stage> {
        self.giving.as_ref().map(|giving| giving.stage)
    }

    pub(in crate::start) fn descriptors(&self) -> impl Iterator<Item = RawFd> {
        let listener = self
            .entrance
            .listener
            .iter()
            .filter(|_| self.taking.is_none());
        let heir = self.giving.iter().map(|giving| giving.channel.as_fd());
        let own = listener
            .map(Socket::as_fd)
            .chain(heir)
            .map(|fd| fd.as_raw_fd());
        own.chain(self.predecessors.descriptors())
    }

    /// Call once a second.
    pub(in crate::start) fn check(&mut self, shared: &Shared) {
        if !self.is_replaced() {
            // The start has warned of it.
            let _ = self.entrance.open(&shared.settings.interface);
        }
    }

    /// Says when to call again, if not only when one of the descriptors is readable.
    pub(in crate::start) fn attend(
        &mut self,
        devices: &mut Devices,
    ) -> io::Result<Option<Instant>> {
        let (shared, workers) = devices.crew();
        let soon = Some(Instant::now() + CHECK_INTERVAL);
        self.predecessors.attend(&shared, &workers);
        if let Some(taking) = &mut self.taking {
            if !taking.attend(&self.predecessors, devices)? {
                return Ok(soon);
            }
            self.taking = None;
        }
        while let Some(request) = self.giving.as_ref().and_then(Giving::next_request) {
            self.answer(request, devices)?;
        }
        self.admit();
        match &mut self.giving {
            // The heir's program has the key too.
            Some(giving) if giving.stage == Stage::Parked => shared.cookies_sent.note_now(),
            Some(giving)
                if giving.stage == Stage::Replaced
                    && shared.lifecycle.phase() == Phase::Running =>
            {
                if !giving.has_no_handshakes(&workers) {
                    return Ok(soon);
                }
                shared.drain(shared.settings.replaced_grace);
            }
            _ => {}
        }
        Ok(None)
    }

    fn admit(&mut self) {
        let Some((channel, heir)) = self.entrance.admit() else {
            return;
        };
        if let Some(Giving { heir, .. }) = &self.giving {
            refuse(
                &channel,
                &format!("process {heir} is already replacing it: wait for that, or end it"),
            );
        } else if self.predecessors.all.len() >= MOST_PREDECESSORS {
            refuse(
                &channel,
                &format!(
                    "{MOST_PREDECESSORS} earlier processes are still draining: wait for one to end"
                ),
            );
        } else {
            self.giving = Some(Giving::new(channel, heir));
        }
    }

    fn answer(&mut self, request: Request, devices: &mut Devices) -> io::Result<()> {
        let (shared, workers) = devices.crew();
        let Some(mut giving) = self.giving.take() else {
            return Ok(());
        };
        let process = giving.heir;
        match request {
            Request::Estate => {
                giving.enter(Stage::Offered);
                let mut descriptors = Descriptors::default();
                let estate = self.bequeath(&shared, devices, &mut descriptors);
                let estate = estate.map_err(|error| format!("it cannot hand over ({error})"));
                // If that fails the heir closes.
                let _ = giving.channel.send(&estate, &descriptors);
            }
            Request::Queues(passages, descriptors) => {
                match giving.park(
                    &shared,
                    &workers,
                    &self.predecessors,
                    (passages, descriptors),
                ) {
                    Ok(()) => giving.enter(Stage::Parked),
                    Err(error) => {
                        self.take_queues_back(devices)?;
                        refuse(&giving.channel, &error.to_string());
                    }
                }
            }
            Request::Commit => {
                tracing::info!(process, "replaced: finishing the open connections");
                giving.enter(Stage::Replaced);
                devices.leave();
                (self.entrance.listener, self.tools) = Default::default();
                self.predecessors.all.clear();
                shared.lifecycle.note_successor(process);
                // If the heir has gone, the next look shows it.
                let _ = giving.channel.send(&"done", &Descriptors::default());
            }
            Request::Gone => return self.serve_on(giving.stage, process, devices),
        }
        self.giving = Some(giving);
        Ok(())
    }

    fn serve_on(&mut self, stage: Stage, process: u32, devices: &mut Devices) -> io::Result<()> {
        match stage {
            Stage::Connected => return Ok(()),
            Stage::Offered => {}
            Stage::Parked => self.take_queues_back(devices)?,
            Stage::Replaced => {
                return Err(io::Error::other(
                    "the process that replaced this one has ended, and with it our connections: \
                     start the server again",
                ));
            }
        }
        tracing::warn!(
            process,
            "a replacement was called off, so this process serves on"
        );
        devices.swap_program_in()?;
        devices.set_shared(false);
        lock(&devices.crew().0.listening_ports).claim()?;
        self.entrance
            .stand_behind_again(self.tools.inspection.as_ref())
    }

    fn take_queues_back(&self, devices: &mut Devices) -> io::Result<()> {
        let (shared, workers) = devices.crew();
        self.predecessors.introduce(&shared, &workers);
        devices.take_queues()
    }

    fn bequeath(
        &self,
        shared: &Shared,
        devices: &mut Devices,
        descriptors: &mut Descriptors,
    ) -> io::Result<Estate> {
        devices.set_shared(true);
        let doors = lock(&shared.listening_ports).export();
        let mut describe = |door: &ExportedListener| {
            Ok((
                door.address.into(),
                door.only_v6,
                descriptors.add(&door.socket)?,
            ))
        };
        let ports = doors
            .iter()
            .map(|doors| doors.iter().map(&mut describe).collect());
        let ports = ports.collect::<io::Result<_>>()?;
        let mut add = |socket: &Option<Socket>| {
            socket
                .as_ref()
                .map(|socket| descriptors.add(socket))
                .transpose()
        };
        let listeners = shared.listeners.snapshot();
        Ok(Estate {
            process: std::process::id(),
            generation: self.predecessors.generation,
            workers: shared.mailboxes.len(),
            wished_mode: shared.plan.requested.copy_mode,
            frames: shared.plan.frames,
            ports,
            listening: listeners
                .iter()
                .map(|(address, _)| SocketAddr::from(*address))
                .collect(),
            targets: Targets::held_by(&shared.steering, None),
            cookie_key: (shared.settings.defences.cookie_key.is_none())
                .then_some(shared.keys.cookie),
            entrance: add(&self.entrance.listener)?.ok_or(io::ErrorKind::NotConnected)?,
            inspection: add(&self.tools.inspection)?,
            metrics: add(&self.tools.metrics)?,
            watchdog: self.tools.watchdog,
            devices: devices.bequeath(descriptors)?,
            predecessors: self.predecessors.bequeath(shared, descriptors)?,
        })
    }
}
