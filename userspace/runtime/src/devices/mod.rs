//! The devices under the interface, kept in line with the plan as the host changes.

mod assignment;
mod busy_poll;
mod device;
mod stall_probe;
mod tags;
mod watch;

use std::io;
use std::sync::Arc;
use std::sync::atomic::Ordering;

use shunt_host::{Changes, DevicePlan, Facts, Link, Monitor};
use shunt_xdp::Mode;
use shunt_xsk::CopyMode;

pub(crate) use self::assignment::QueueAssignment;
use self::busy_poll::{BusyPollCheck, NapiId};
pub(crate) use self::device::Device;
use self::stall_probe::StallProbe;
pub(crate) use self::tags::TagsKept;

use crate::shared::{Modes, Shared, lock};
use crate::worker::WorkerHandle;

pub(crate) struct Devices {
    pub(crate) assignment: QueueAssignment,
    facts: Facts,
    pub(crate) open: Vec<Device>,
    stall_probe: StallProbe,
    busy_poll: BusyPollCheck,
}

impl Devices {
    /// None is open yet.
    pub(crate) fn new(shared: &Arc<Shared>, workers: &Arc<[WorkerHandle]>, facts: Facts) -> Self {
        Self {
            assignment: QueueAssignment::new(shared, workers),
            facts,
            open: Vec::new(),
            stall_probe: StallProbe::default(),
            busy_poll: BusyPollCheck::default(),
        }
    }

    /// Each queue goes to its worker as a request, so it is there by the worker's first turns.
    /// Returns `false` if a device has got a mode for which the plan does not hold.
    pub(crate) fn open_all(&mut self, monitor: &mut Monitor) -> io::Result<bool> {
        let shared = Arc::clone(&self.assignment.shared);
        shared
            .plan
            .devices
            .iter()
            .try_for_each(|plan| self.add(plan.clone()))?;
        if !shared.plan.suits(&self.facts) {
            return Ok(false);
        }
        // Attaching takes many links down, and gives virtio-net more queues.
        let mut changes = monitor.update()?;
        self.check(monitor, &mut changes)?;
        shared.follow(monitor.network(), changes).map(|()| true)
    }

    /// The mode that each device really has, by its index.
    pub(crate) fn attach_modes(&self) -> Vec<(u32, Mode)> {
        let mode = |device: &Device| (device.plan.link.index, device.mode());
        self.open.iter().map(mode).collect()
    }

    pub(crate) fn shared_and_workers(&self) -> (Arc<Shared>, Arc<[WorkerHandle]>) {
        (
            Arc::clone(&self.assignment.shared),
            Arc::clone(&self.assignment.workers),
        )
    }

    /// Call once a second. The kernel announces neither new queues nor a new ring size.
    ///
    /// # Errors
    /// A device can no longer be served as was asked for.
    pub(crate) fn check(&mut self, monitor: &mut Monitor, changes: &mut Changes) -> io::Result<()> {
        let interface = self.facts.interface().index;
        if self
            .open
            .iter()
            .all(|device| device.plan.link.index != interface)
        {
            monitor.poll_link(interface, changes)?;
        }
        let mut losses = Vec::new();
        for device in &self.open {
            let index = device.plan.link.index;
            losses.extend(monitor.poll_link(index, changes)?.map(|lost| (index, lost)));
        }
        self.follow(monitor.links())?;
        for device in &mut self.open {
            (device.attachment.iter_mut()).try_for_each(|it| it.verify())?;
            let lost = losses
                .iter()
                .find(|(index, _)| *index == device.plan.link.index);
            if let Some((_, lost)) = lost {
                device.check_queues(&self.assignment, *lost)?;
            }
        }
        self.stall_probe
            .step(&self.assignment, &mut self.open, monitor)?;
        if self.assignment.shared.plan.frames.busy_poll {
            let ids = |device: &Device| NapiId::of_all(&device.plan.link, &device.sockets);
            let queues = Vec::from_iter(self.open.iter().flat_map(ids));
            self.busy_poll.report(&self.assignment.shared, &queues);
        }
        self.announce()
    }

    pub(crate) fn follow(&mut self, links: &[Link]) -> io::Result<()> {
        self.facts.follow(links);
        let shared = Arc::clone(&self.assignment.shared);
        let wanted = shared.plan.devices_now(&self.facts);
        let is_wanted = |device: &Device| {
            wanted
                .iter()
                .any(|plan| plan.link.index == device.plan.link.index)
        };
        for device in self.open.extract_if(.., |device| !is_wanted(device)) {
            let name = device.plan.link.name.clone();
            device.close(&self.assignment)?;
            tracing::info!("{name} no longer carries our frames");
        }
        for plan in wanted {
            let (index, name) = (plan.link.index, plan.link.name.clone());
            let obstacle = || {
                shared
                    .plan
                    .zero_copy_obstacle(&self.facts, index)
                    .map(|finding| finding.to_string())
            };
            let outcome = match self
                .open
                .iter_mut()
                .find(|device| device.plan.link.index == index)
            {
                Some(device) => device.follow(&self.assignment, plan, obstacle),
                None => self.add_later(plan),
            };
            match outcome {
                // It went while we were at it, which the next update shows.
                Err(error) if error.kind() == io::ErrorKind::NotFound => {}
                Err(error) if error.kind() == io::ErrorKind::PermissionDenied => {
                    let message = format!(
                        "{name} has changed, and this process has given up the privileges to follow it: start again"
                    );
                    return Err(io::Error::new(error.kind(), message));
                }
                outcome => outcome?,
            }
        }
        self.announce()
    }

    /// Whether frames that the XDP program sends back arrive.
    pub(crate) fn xdp_tx_works(&mut self) -> bool {
        self.open.iter_mut().all(Device::xdp_tx_works)
    }

    fn add(&mut self, plan: DevicePlan) -> io::Result<()> {
        let whole = &self.assignment.shared.plan;
        if self.assignment.demands_zero_copy()
            && let Some(obstacle) = whole.zero_copy_obstacle(&self.facts, plan.link.index)
        {
            return Err(obstacle.into());
        }
        let is_free = |slot: &usize| self.open.iter().all(|device| device.slot != *slot);
        let slot = (0..).find(is_free).unwrap_or_default();
        let device = Device::open(&self.assignment, slot, plan)?;
        (self.facts).set_attached(device.plan.link.index, device.mode());
        self.open.push(device);
        Ok(())
    }

    /// The frames and the checks of checksums were chosen for the devices of the start.
    fn add_later(&mut self, plan: DevicePlan) -> io::Result<()> {
        let Link { index, name, .. } = plan.link.clone();
        self.add(plan)?;
        if !(self.assignment.shared.plan).can_receive_from(&self.facts, index) {
            return Err(io::Error::other(format!(
                "{name} delivers merged frames or unfinished checksums, which the devices of the \
                 start did not: start again"
            )));
        }
        tracing::info!("{name} now carries our frames too");
        Ok(())
    }

    /// Tells each worker through which device to send, and the other threads how things stand.
    pub(crate) fn announce(&mut self) -> io::Result<()> {
        let senders = || self.open.iter().filter(|device| device.plan.transmits);
        for worker in 0..self.assignment.workers.len() {
            let has_queue = |device: &&Device| worker < device.plan.transmit_queues as usize;
            let usable: Vec<_> = senders().filter(has_queue).collect();
            if !usable.is_empty() {
                let device = usable[worker % usable.len()];
                self.assignment.send_through(worker, device.slot);
                self.assignment.describe_sender(worker, &device.plan);
            } else if let Some(device) = senders().next() {
                let name = &device.plan.link.name;
                return Err(io::Error::other(format!(
                    "{name} has fewer queues than there are workers: start again"
                )));
            }
        }
        let shared = &self.assignment.shared;
        let has_carrier =
            self.facts.interface().carrier && senders().any(|device| device.plan.link.carrier);
        shared.has_carrier.store(has_carrier, Ordering::Relaxed);
        if !self.open.is_empty() {
            let all = |holds: fn(&Device) -> bool| self.open.iter().all(holds);
            *lock(&shared.modes) = Modes {
                is_native: all(|device| device.mode() == Mode::Native),
                is_zero_copy: all(|device| device.plan.frames.mode == CopyMode::ZeroCopy),
            };
        }
        Ok(())
    }
}
