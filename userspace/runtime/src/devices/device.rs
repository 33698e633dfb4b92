//! One device: its program, its queues, and its way from zero-copy back to copy mode.

use std::io;
use std::sync::Arc;
use std::sync::mpsc::Receiver;

use shunt_host::{DevicePlan, Link, Order, Program, RxDrops, XdpTx};
use shunt_xdp::{Attachment, Mode, ModeRequest};
use shunt_xsk::{CopyMode, OpenError, Socket};

use super::assignment::QueueAssignment;
use super::busy_poll::NapiId;
use super::tags::TagsKept;
use super::watch::{Reading, Watch};
use crate::errors::from_xsk;
use crate::worker::{QueueId, QueueState};

pub(crate) struct Device {
    pub(crate) slot: usize,
    /// As it has been carried out.
    pub(crate) plan: DevicePlan,
    /// By queue.
    pub(crate) sockets: Vec<Arc<Socket>>,
    pub(crate) attachment: Option<Attachment>,
    /// What the program has been told of it.
    described: Option<shunt_xdp::Device>,
    xdp_tx: Option<XdpTx>,
    pub(crate) tags_kept: Option<TagsKept>,
    watch: Watch,
    /// The workers' answers for the next look.
    states: Vec<Receiver<Vec<(QueueId, QueueState)>>>,
}

impl Device {
    pub(crate) fn new(slot: usize, plan: DevicePlan) -> Self {
        Self {
            slot,
            plan,
            sockets: Vec::new(),
            attachment: None,
            described: None,
            xdp_tx: None,
            tags_kept: None,
            watch: Watch::default(),
            states: Vec::new(),
        }
    }

    pub(super) fn open(
        assignment: &QueueAssignment,
        slot: usize,
        plan: DevicePlan,
    ) -> io::Result<Self> {
        let mut device = Self::new(slot, plan);
        let opened = device.bring_up(assignment);
        if opened.is_err() {
            assignment.shared.steering.set_device(slot, None)?;
        }
        opened.map(|()| device)
    }

    fn bring_up(&mut self, assignment: &QueueAssignment) -> io::Result<()> {
        self.describe(assignment)?;
        if self.is_zero_copy() && self.plan.driver.order == Order::AttachFirst {
            self.attach(assignment)?;
        }
        let mut queues = self.bind(assignment)?;
        self.attach(assignment)?;
        let lost_zero_copy = self.is_zero_copy() && self.mode() == Mode::Generic;
        if lost_zero_copy {
            self.plan.frames.mode = CopyMode::Copy;
        }
        // Some drivers make new NAPI instances for a program.
        let is_stale = self.plan.frames.busy_poll
            && NapiId::of_all(&self.plan.link, &queues).contains(&NapiId::Stale);
        if lost_zero_copy || is_stale {
            drop(queues);
            queues = self.bind(assignment)?;
        }
        self.describe(assignment)?;
        self.serve(assignment, queues)
    }

    /// Takes the sockets of the next queues.
    fn serve(&mut self, assignment: &QueueAssignment, sockets: Vec<Arc<Socket>>) -> io::Result<()> {
        let first = self.sockets.len() as u32;
        assignment.redirect(self.slot, first, &sockets)?;
        assignment.hand_out(self.slot, first, &sockets);
        self.sockets.extend(sockets);
        Ok(())
    }

    pub(super) fn close(self, assignment: &QueueAssignment) -> io::Result<()> {
        let slot = self.slot;
        assignment.take_back(slot);
        drop(self);
        Ok(assignment.shared.steering.set_device(slot, None)?)
    }

    /// `obstacle` says why the new plan has no zero-copy.
    pub(super) fn follow(
        &mut self,
        assignment: &QueueAssignment,
        mut new: DevicePlan,
        obstacle: impl FnOnce() -> Option<String>,
    ) -> io::Result<()> {
        let (old, frames) = (self.plan.clone(), new.frames);
        (new.frames, new.queues) = (old.frames, new.queues.max(old.queues));
        self.plan = new;
        self.describe(assignment)?;
        if self.is_zero_copy() && frames.mode == CopyMode::Copy {
            return self.give_up_zero_copy(assignment, &obstacle().unwrap_or_default());
        }
        if self.is_zero_copy() && frames.receive_frames > old.frames.receive_frames {
            self.plan.frames = frames;
            return self.bind_again(assignment);
        }
        if self.plan.queues > old.queues {
            match assignment.bind(&self.plan, old.queues..self.plan.queues) {
                Ok(queues) => self.serve(assignment, queues)?,
                Err((_, OpenError::NoZeroCopy(_))) => self.bind_again(assignment)?,
                Err((queue, error)) => {
                    self.plan.queues = old.queues;
                    return Err(from_xsk(&error, &self.plan.link.name, queue));
                }
            }
        }
        Ok(())
    }

    /// Call once a second. It never waits for a worker, and judges what they said since the last call.
    pub(super) fn check_queues(
        &mut self,
        assignment: &QueueAssignment,
        losses: RxDrops,
    ) -> io::Result<()> {
        let Some(states) = self.take_states(assignment) else {
            return Ok(());
        };
        if let Some((id, _)) = states.iter().find(|(_, state)| state.is_broken) {
            let (queue, name) = (id.number, &self.plan.link.name);
            let cause = format!(
                "the driver of {name} delivered buffers twice after queue {queue} ran out of them"
            );
            tracing::warn!("{cause}, so the queues are opened again");
            return self.bind_again(assignment).map_err(|error| {
                let message =
                    format!("{cause}, and it cannot be opened again ({error}): start again");
                io::Error::new(error.kind(), message)
            });
        }
        match self.look_for_stall(assignment, states, losses) {
            Some(fault) => self.give_up_zero_copy(assignment, &fault),
            None => Ok(()),
        }
    }

    /// The workers' last answers, once all have come. It asks them again.
    fn take_states(&mut self, assignment: &QueueAssignment) -> Option<Vec<(QueueId, QueueState)>> {
        if !self.is_zero_copy() {
            return None;
        }
        let mut states = Vec::new();
        self.states.retain(|answer| {
            answer
                .try_recv()
                .map(|queues| states.extend(queues))
                .is_err()
        });
        if !self.states.is_empty() {
            self.watch = Watch::default();
            return None;
        }
        let ask = assignment
            .workers
            .iter()
            .map(|worker| worker.ask(|datapath, _| datapath.io.queues.states()));
        self.states = ask.collect();
        states.retain(|(id, _)| id.slot == self.slot);
        states.sort_by_key(|(id, _)| id.number);
        Some(states)
    }

    fn look_for_stall(
        &mut self,
        assignment: &QueueAssignment,
        states: Vec<(QueueId, QueueState)>,
        losses: RxDrops,
    ) -> Option<String> {
        if !self.plan.link.carrier || states.len() != self.plan.queues as usize {
            self.watch = Watch::default();
            return None;
        }
        let heard = |id: QueueId| {
            assignment
                .shared
                .steering
                .frames_not_redirected(id.slot, id.number)
                .unwrap_or(0)
        };
        let fault = self.watch.observe(Reading {
            queues: states
                .into_iter()
                .map(|(id, state)| (state, heard(id)))
                .collect(),
            knows_when_dry: self.plan.driver.knows_when_dry,
            completes_lazily: self.plan.driver.completes_lazily,
            lost: match self.plan.driver.counts_misses_as_drops {
                true => losses.dropped,
                false => losses.for_lack_of_buffers,
            },
        });
        fault.map(|(queue, fault)| format!("queue {queue} of {} {fault}", self.plan.link.name))
    }

    /// For how many looks one of its queues has heard nothing, while it was in use in zero-copy.
    pub(super) fn silence(&self) -> u32 {
        if self.is_zero_copy() && self.plan.transmits {
            self.watch.longest_silence()
        } else {
            0
        }
    }

    /// The host's own traffic shares these queues, so they must not be left as they are.
    pub(super) fn give_up_zero_copy(
        &mut self,
        assignment: &QueueAssignment,
        cause: &str,
    ) -> io::Result<()> {
        assignment.report_fallback(cause)?;
        self.switch_to(assignment, CopyMode::Copy).map_err(|error| {
            io::Error::new(
                error.kind(),
                format!(
                    "{cause}, and copy mode could not take over ({error}): start again in copy mode"
                ),
            )
        })
    }

    pub(super) fn switch_to(
        &mut self,
        assignment: &QueueAssignment,
        mode: CopyMode,
    ) -> io::Result<()> {
        self.plan.frames.mode = mode;
        self.bind_again(assignment)
    }

    pub(crate) fn mode(&self) -> Mode {
        self.attachment
            .as_ref()
            .map_or(Mode::Native, Attachment::mode)
    }

    pub(super) fn xdp_tx_works(&mut self) -> bool {
        if self.is_zero_copy() && self.plan.driver.drops_xdp_tx {
            return false;
        }
        let mode = self.mode();
        self.xdp_tx
            .get_or_insert_with(|| XdpTx::new(&self.plan.link, mode))
            .works()
    }

    fn is_zero_copy(&self) -> bool {
        self.plan.frames.mode == CopyMode::ZeroCopy
    }

    /// The program stays, so the frames in between are dropped and draw no reset from the kernel.
    fn bind_again(&mut self, assignment: &QueueAssignment) -> io::Result<()> {
        assignment.take_back(self.slot);
        (self.sockets, self.watch, self.states) = Default::default();
        let queues = self.bind(assignment)?;
        self.describe(assignment)?;
        self.serve(assignment, queues)
    }

    /// Binds every queue, in copy mode if the driver refuses the other and that may be done.
    fn bind(&mut self, assignment: &QueueAssignment) -> io::Result<Vec<Arc<Socket>>> {
        let name = &self.plan.link.name;
        match assignment.bind(&self.plan, 0..self.plan.queues) {
            Err((queue, error @ OpenError::NoZeroCopy(_))) if !assignment.demands_zero_copy() => {
                assignment.report_fallback(&from_xsk(&error, name, queue).to_string())?;
                self.plan.frames.mode = CopyMode::Copy;
                self.bind(assignment)
            }
            bound => bound.map_err(|(queue, error)| from_xsk(&error, name, queue)),
        }
    }

    fn attach(&mut self, assignment: &QueueAssignment) -> io::Result<()> {
        let (Program::Attach(request), None) = (self.plan.program, &self.attachment) else {
            return Ok(());
        };
        let request = if assignment.demands_zero_copy() {
            ModeRequest::Native
        } else {
            request
        };
        let Link { index, name, .. } = &self.plan.link;
        let attachment = assignment
            .shared
            .steering
            .attach(*index, request)
            .map_err(|error| {
                let error = io::Error::from(error);
                io::Error::new(error.kind(), error.to_string().replace("IFACE", name))
            })?;
        if let Some(refusal) = attachment.native_refusal()
            && self.plan.attach_mode == Mode::Native
        {
            tracing::warn!(
                "{name} refused native XDP ({refusal}), so the slower generic mode is used: \
                 `shunt doctor --iface {}` may say why",
                assignment.shared.settings.interface
            );
        }
        self.attachment = Some(attachment);
        Ok(())
    }

    /// Tells the program which frames on the device are the interface's, and lets it see their tags.
    pub(crate) fn describe(&mut self, assignment: &QueueAssignment) -> io::Result<()> {
        if self.plan.must_keep_tags {
            // The old one goes first, since dropping it turns stripping on.
            self.tags_kept = None;
            self.tags_kept = Some(TagsKept::on(&self.plan.link)?);
            self.plan.must_keep_tags = false;
        }
        let description = Some(shunt_xdp::Device {
            index: self.plan.link.index,
            macs: self.plan.macs,
            vlan: assignment.shared.plan.vlan,
            counts_frames: self.is_zero_copy(),
        });
        if std::mem::replace(&mut self.described, description) != description {
            assignment
                .shared
                .steering
                .set_device(self.slot, description)?;
        }
        Ok(())
    }
}
