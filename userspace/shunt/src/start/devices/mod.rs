//! The devices under the interface, kept in line with the plan as the host changes.

mod crew;
mod device;
mod hearing;
mod sharing;
mod tags;
mod watch;

use std::io;
use std::sync::Arc;
use std::sync::atomic::Ordering;

use shunt_host::{Changes, DevicePlan, Facts, Link, Monitor};
use shunt_xdp::Mode;
use shunt_xsk::CopyMode;

use self::crew::Crew;
use self::device::Device;
use self::hearing::HearingTest;
use super::estate::{Descriptors, DeviceEstate};
use crate::shared::{Modes, Shared, lock};
use crate::worker::WorkerHandle;

pub(super) struct Devices {
    crew: Crew,
    facts: Facts,
    open: Vec<Device>,
    hearing: HearingTest,
}

impl Devices {
    /// Each queue goes to its worker as a request, so it is there by the worker's first turns.
    /// Those that are `inherited` wait for [`take_queues`](Self::take_queues).
    pub(super) fn open(
        shared: &Arc<Shared>,
        workers: &Arc<[WorkerHandle]>,
        facts: Facts,
        monitor: &mut Monitor,
        inherited: Option<(&[DeviceEstate], &mut Descriptors)>,
    ) -> io::Result<Self> {
        let mut devices = Self {
            crew: Crew::new(shared, workers),
            facts,
            open: Vec::new(),
            hearing: HearingTest::default(),
        };
        if let Some((estates, descriptors)) = inherited {
            return devices.adopt(estates, descriptors).map(|()| devices);
        }
        shared
            .plan
            .devices
            .iter()
            .try_for_each(|plan| devices.add(plan.clone()))?;
        // Attaching takes many links down, and gives virtio-net more queues.
        let mut changes = monitor.update()?;
        devices.check(monitor, &mut changes)?;
        shared.follow(monitor.network(), changes)?;
        Ok(devices)
    }

    fn adopt(&mut self, estates: &[DeviceEstate], descriptors: &mut Descriptors) -> io::Result<()> {
        for (slot, estate) in estates.iter().enumerate() {
            let mut plans = self.crew.shared.plan.devices.iter();
            let plan = plans
                .find(|plan| plan.link.index == estate.index)
                .ok_or_else(|| {
                    io::Error::other("the interface's devices have just changed: try again")
                })?;
            (self.open).push(Device::adopt(
                &self.crew,
                slot,
                plan.clone(),
                (estate, descriptors),
            )?);
        }
        Ok(())
    }

    pub(super) fn crew(&self) -> (Arc<Shared>, Arc<[WorkerHandle]>) {
        (
            Arc::clone(&self.crew.shared),
            Arc::clone(&self.crew.workers),
        )
    }

    pub(super) fn bequeath(&self, descriptors: &mut Descriptors) -> io::Result<Vec<DeviceEstate>> {
        self.open
            .iter()
            .map(|device| device.bequeath(descriptors))
            .collect()
    }

    /// Whether another process has them too, so that our end must leave them as they are.
    pub(super) fn set_shared(&mut self, is_shared: bool) {
        self.open
            .iter_mut()
            .for_each(|device| device.set_shared(is_shared));
    }

    pub(super) fn swap_program_in(&self) -> io::Result<()> {
        let mut links = self.open.iter().flat_map(|device| &device.attachment);
        Ok(links.try_for_each(|link| self.crew.shared.steering.swap_in(link))?)
    }

    /// Has the workers serve the queues, which the other process has left.
    pub(super) fn take_queues(&mut self) -> io::Result<()> {
        self.crew.forget_senders();
        for device in &self.open {
            self.crew.hand_out(device.slot, 0, &device.sockets);
        }
        self.announce()?;
        for worker in self.crew.workers.iter() {
            worker.submit(|datapath, _| datapath.edge.predecessors.must_wait = false);
        }
        Ok(())
    }

    /// Closes our copies of what another process now has.
    pub(super) fn leave(&mut self) {
        self.open.clear();
    }

    /// Call once a second. The kernel announces neither new queues nor a new ring size.
    ///
    /// # Errors
    /// A device can no longer be served as was asked for.
    pub(super) fn check(&mut self, monitor: &mut Monitor, changes: &mut Changes) -> io::Result<()> {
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
            let lost = losses
                .iter()
                .find(|(index, _)| *index == device.plan.link.index);
            if let Some(fault) = lost.and_then(|(_, lost)| device.look_for_fault(&self.crew, *lost))
            {
                device.give_up_zero_copy(&self.crew, &fault)?;
            }
        }
        self.hearing.step(&self.crew, &mut self.open, monitor)?;
        self.announce()
    }

    pub(super) fn follow(&mut self, links: &[Link]) -> io::Result<()> {
        self.facts.follow(links);
        let shared = Arc::clone(&self.crew.shared);
        let wanted = shared.plan.devices_now(&self.facts);
        let is_wanted = |device: &Device| {
            wanted
                .iter()
                .any(|plan| plan.link.index == device.plan.link.index)
        };
        for device in self.open.extract_if(.., |device| !is_wanted(device)) {
            let name = device.plan.link.name.clone();
            device.close(&self.crew)?;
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
                Some(device) => device.follow(&self.crew, plan, obstacle),
                None => self
                    .add(plan)
                    .inspect(|()| tracing::info!("{name} now carries our frames too")),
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
    pub(super) fn xdp_tx_works(&mut self) -> bool {
        self.open.iter_mut().all(Device::xdp_tx_works)
    }

    fn add(&mut self, plan: DevicePlan) -> io::Result<()> {
        let whole = &self.crew.shared.plan;
        if self.crew.demands_zero_copy()
            && let Some(obstacle) = whole.zero_copy_obstacle(&self.facts, plan.link.index)
        {
            return Err(obstacle.into());
        }
        let is_free = |slot: &usize| self.open.iter().all(|device| device.slot != *slot);
        let slot = (0..).find(is_free).unwrap_or_default();
        self.open.push(Device::open(&self.crew, slot, plan)?);
        Ok(())
    }

    /// Tells each worker through which device to send, and the other threads how things stand.
    fn announce(&mut self) -> io::Result<()> {
        let senders = || self.open.iter().filter(|device| device.plan.transmits);
        for worker in 0..self.crew.workers.len() {
            let has_queue = |device: &&Device| worker < device.plan.transmit_queues as usize;
            let usable: Vec<_> = senders().filter(has_queue).collect();
            if !usable.is_empty() {
                let device = usable[worker % usable.len()];
                self.crew.send_through(worker, device.slot);
                self.crew.offload_through(worker, &device.plan);
            } else if let Some(device) = senders().next() {
                let name = &device.plan.link.name;
                return Err(io::Error::other(format!(
                    "{name} has fewer queues than there are workers: start again"
                )));
            }
        }
        let shared = &self.crew.shared;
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
