//! Devices that pass from one process to the next, with their links and queues as they are.

use std::io::{self, ErrorKind};
use std::sync::Arc;

use shunt_host::DevicePlan;
use shunt_xdp::{Attachment, Mode};
use shunt_xsk::Socket;

use super::crew::Crew;
use super::device::Device;
use super::tags::TagsKept;
use crate::start::estate::{Descriptors, DeviceEstate};

impl Device {
    /// Changes nothing for the process that serves the device.
    pub(super) fn adopt(
        crew: &Crew,
        slot: usize,
        mut plan: DevicePlan,
        (estate, descriptors): (&DeviceEstate, &mut Descriptors),
    ) -> io::Result<Self> {
        (plan.frames, plan.queues) = (estate.frames, estate.queues.len() as u32);
        // The running process sees to that within a second, and then we do.
        plan.must_keep_tags = false;
        let mut device = Self::new(slot, plan);
        for (options, [socket, memory]) in &estate.queues {
            let both = [descriptors.take(*socket)?, descriptors.take(*memory)?];
            device
                .sockets
                .push(Socket::adopt(both, options).map_err(explain)?);
        }
        let mode = if estate.is_native {
            Mode::Native
        } else {
            Mode::Generic
        };
        let link = estate.link.map(|link| descriptors.take(link)).transpose()?;
        device.attachment = link.map(|link| Attachment::adopt(link, mode));
        device.tags_kept = estate.keeps_tags.then(|| TagsKept {
            link: device.plan.link.clone(),
            is_shared: true,
        });
        device.describe(crew)?;
        crew.redirect(slot, 0, &device.sockets)?;
        Ok(device)
    }

    pub(super) fn bequeath(&self, descriptors: &mut Descriptors) -> io::Result<DeviceEstate> {
        let describe = |socket: &Arc<Socket>| {
            let [own, memory] = socket.descriptors().map(|fd| descriptors.add(fd));
            Ok((socket.options(), [own?, memory?]))
        };
        Ok(DeviceEstate {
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

    pub(super) fn set_shared(&mut self, is_shared: bool) {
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
