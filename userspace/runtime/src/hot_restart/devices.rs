//! Devices that pass from one process to the next, with their links and queues as they are.

use std::io::{self, ErrorKind};
use std::sync::Arc;

use shunt_host::DevicePlan;
use shunt_xdp::Mode;
use shunt_xsk::Socket;

use super::forwarding::ToOldProcesses;
use super::protocol::{Attachments, Descriptors, DeviceState};
use crate::devices::{Device, Devices, QueueAssignment, TagsKept};

impl DeviceState {
    pub(super) fn attach_mode(&self) -> Mode {
        match self.is_native {
            true => Mode::Native,
            false => Mode::Generic,
        }
    }
}

impl Devices {
    /// The queues wait for [`take_queues`](Self::take_queues).
    pub(super) fn adopt(
        &mut self,
        states: &[DeviceState],
        descriptors: &mut Descriptors,
    ) -> io::Result<()> {
        for (slot, state) in states.iter().enumerate() {
            let mut plans = self.assignment.shared.plan.devices.iter();
            let plan = plans
                .find(|plan| plan.link.index == state.index)
                .ok_or_else(|| {
                    io::Error::other("the interface's devices have just changed: try again")
                })?;
            (self.open).push(Device::adopt(
                &self.assignment,
                slot,
                plan.clone(),
                (state, descriptors),
            )?);
        }
        Ok(())
    }

    pub(super) fn export(&self, descriptors: &mut Attachments) -> io::Result<Vec<DeviceState>> {
        self.open
            .iter()
            .map(|device| device.export(descriptors))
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
        Ok(links.try_for_each(|link| self.assignment.shared.steering.swap_in(link))?)
    }

    /// Has the workers serve the queues, which the other process has left.
    pub(super) fn take_queues(&mut self) -> io::Result<()> {
        self.assignment.forget_senders();
        for device in &self.open {
            self.assignment.hand_out(device.slot, 0, &device.sockets);
        }
        self.announce()?;
        for worker in self.assignment.workers.iter() {
            worker.submit(|datapath, _| {
                if let Some(forwarder) = datapath.forwarder::<ToOldProcesses>() {
                    forwarder.has_queues = true;
                }
            });
        }
        Ok(())
    }

    /// Closes our copies of what another process now has.
    pub(super) fn leave(&mut self) {
        self.open.clear();
    }
}

impl Device {
    /// Changes nothing for the process that serves the device.
    fn adopt(
        assignment: &QueueAssignment,
        slot: usize,
        mut plan: DevicePlan,
        (state, descriptors): (&DeviceState, &mut Descriptors),
    ) -> io::Result<Self> {
        (plan.frames, plan.queues) = (state.frames, state.queues.len() as u32);
        // The running process sees to that within a second, and then we do.
        plan.must_keep_tags = false;
        let mut device = Self::new(slot, plan);
        for (options, [socket, memory]) in &state.queues {
            let both = [descriptors.take(*socket)?, descriptors.take(*memory)?];
            device
                .sockets
                .push(Socket::adopt(both, options).map_err(explain)?);
        }
        let link = state.link.map(|link| descriptors.take(link)).transpose()?;
        let mode = state.attach_mode();
        let adopt = |link| (assignment.shared.steering).adopt(device.plan.link.index, link, mode);
        device.attachment = link.map(adopt).transpose()?;
        device.tags_kept = state.keeps_tags.then(|| TagsKept {
            link: device.plan.link.clone(),
            is_shared: true,
        });
        device.describe(assignment)?;
        assignment.redirect(slot, 0, &device.sockets)?;
        Ok(device)
    }

    fn export(&self, descriptors: &mut Attachments) -> io::Result<DeviceState> {
        let describe = |socket: &Arc<Socket>| {
            let [own, memory] = socket.descriptors().map(|fd| descriptors.add(fd));
            Ok((socket.options(), [own?, memory?]))
        };
        Ok(DeviceState {
            index: self.plan.link.index,
            is_native: self.mode() == Mode::Native,
            keeps_tags: self.tags_kept.is_some(),
            frames: self.plan.frames,
            queues: self
                .sockets
                .iter()
                .map(describe)
                .collect::<io::Result<_>>()?,
            link: self
                .attachment
                .as_ref()
                .map(|link| descriptors.add(link))
                .transpose()?,
        })
    }

    fn set_shared(&mut self, is_shared: bool) {
        if let Some(attachment) = &mut self.attachment {
            attachment.is_shared = is_shared;
        }
        if let Some(tags) = &mut self.tags_kept {
            tags.is_shared = is_shared;
        }
    }
}

fn explain(error: io::Error) -> io::Error {
    let message = match error.kind() {
        ErrorKind::ResourceBusy => {
            "a replacement needs Linux 6.4: restart the server instead".to_owned()
        }
        _ => format!("cannot take over a queue ({error}): restart the server instead"),
    };
    io::Error::new(error.kind(), message)
}
