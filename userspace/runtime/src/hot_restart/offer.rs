//! Asking the running stack for its state, and holding the new settings against it.

use std::collections::BTreeSet;
use std::io::{self, ErrorKind};
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use shunt_host::{ExportedListener, Facts, ListenAddr, Plan};
use shunt_ipc::{Service, printable};
use shunt_xdp::Mode;

use super::control_channel::{ControlChannel, is_closed};
use super::protocol::{
    Attachments, Descriptors, Fd, HandoverState, Hello, ToolSockets, VERSION, check_kinds,
};
use super::source_lists;
use crate::devices::Devices;
use crate::settings::Settings;
use crate::shared::Shared;

/// Longer than the old process waits for its workers.
pub(super) const ANSWER_TIMEOUT: Duration = Duration::from_secs(15);

/// What the running stack hands over. Dropping it calls the replacement off.
pub(crate) struct Offer {
    pub(super) channel: ControlChannel,
    pub(super) state: HandoverState,
    pub(super) descriptors: Descriptors,
}

pub(super) fn refusal(reason: &str) -> io::Error {
    let message = format!("the running server keeps serving: {}", printable(reason));
    io::Error::new(ErrorKind::ResourceBusy, message)
}

pub(super) fn explain(error: io::Error) -> io::Error {
    match error.kind() {
        ErrorKind::WouldBlock | ErrorKind::TimedOut => io::Error::new(
            ErrorKind::TimedOut,
            "the running server does not answer: see whether its process is stopped",
        ),
        kind => io::Error::new(kind, format!("cannot replace the running server: {error}")),
    }
}

impl Offer {
    /// `None` if this is to be an ordinary start.
    pub(crate) fn request(settings: &mut Settings) -> io::Result<Option<(Self, ToolSockets)>> {
        Self::ask(settings, false)
    }

    /// The same, but the running stack expects no replacement to follow.
    pub(crate) fn preview(settings: &mut Settings) -> io::Result<Option<(Self, ToolSockets)>> {
        Self::ask(settings, true)
    }

    fn ask(settings: &mut Settings, is_dry_run: bool) -> io::Result<Option<(Self, ToolSockets)>> {
        if !settings.replace {
            return Ok(None);
        }
        settings.validate()?;
        let facts = Facts::observe(&settings.interface, &[])?;
        if !facts.has_program() {
            return Ok(None);
        }
        let Some(stream) = facts
            .identity()
            .connect(Service::HotRestart, ANSWER_TIMEOUT)?
        else {
            return match facts.server() {
                Some(process) => Err(refusal(&format!(
                    "process {process} is from before live replacement, so restart it this once"
                ))),
                None => Ok(None),
            };
        };
        // The answer has several descriptors for each port.
        shunt_host::raise_descriptor_limit();
        let (mut channel, hello) = (
            ControlChannel::new(stream),
            Hello {
                knows_staggering: true,
                version: VERSION,
                is_dry_run,
                is_daemon: settings.is_daemon,
            },
        );
        let answer = channel.request::<Result<HandoverState, String>>(
            &hello,
            Attachments::default(),
            ANSWER_TIMEOUT,
        );
        let (state, mut descriptors) = match answer {
            Ok((state, descriptors)) => (state.map_err(|why| refusal(&why))?, descriptors),
            Err(error) if is_closed(&error) => return Ok(None),
            Err(error) => return Err(explain(error)),
        };
        check_kinds(state.is_daemon, settings.is_daemon).map_err(refusal)?;
        // The running server knows which sequence numbers are in use.
        settings.engine.quiet_time = Duration::ZERO;
        let mut take = |place: Option<Fd>| place.map(|fd| descriptors.take(fd)).transpose();
        let tools = ToolSockets {
            inspection: take(state.inspection)?,
            metrics: take(state.metrics)?,
            watchdog: state.watchdog,
        };
        let offer = Self {
            channel,
            state,
            descriptors,
        };
        Ok(Some((offer, tools)))
    }

    /// Gives the plan the queues as they are.
    ///
    /// # Errors
    /// A setting asks for other ones.
    pub(crate) fn conform(&self, plan: &mut Plan) -> io::Result<()> {
        let (requested, frames) = (&plan.requested, self.state.frames);
        let mut devices = self.state.devices.iter();
        let mode_differs = plan.devices.iter().any(|new| {
            let mut old = devices.clone();
            old.any(|old| old.index == new.link.index && old.frames.mode != new.frames.mode)
        });
        let is_native = requested.attach_mode.map(|mode| mode == Mode::Native);
        let mut queues = devices.clone().flat_map(|old| &old.queues);
        let offloads_checksums = queues.any(|(options, _)| options.checksum_offload);
        let changes = [
            (
                "attach-mode",
                devices.any(|old| is_native == Some(!old.is_native)),
            ),
            // With the same request, the running server has had to fall back.
            (
                "copy-mode",
                mode_differs && requested.copy_mode != self.state.requested_mode,
            ),
            (
                "frame-size",
                requested
                    .frame_size
                    .is_some_and(|size| size != frames.frame_size),
            ),
            (
                "receive-frames",
                requested
                    .receive_frames
                    .is_some_and(|count| count != frames.receive_frames),
            ),
            ("share-xdp", requested.share_xdp && !plan.finds_dispatcher),
            ("huge-pages", requested.huge_pages != frames.huge_pages),
            ("busy-poll", requested.busy_poll != frames.busy_poll),
            (
                "checksum-offload",
                requested.software_checksums && offloads_checksums,
            ),
        ];
        if let Some((name, _)) = changes.iter().find(|(_, differs)| *differs) {
            let message = format!(
                "`{name}` cannot change in a replacement, since the queues stay open: leave it as \
                 the running server has it, or restart the server"
            );
            return Err(io::Error::new(ErrorKind::Unsupported, message));
        }
        if plan.frames.merged && !frames.merged {
            tracing::warn!(
                "the running server's queues cannot take the merged frames that this interface \
                 may deliver: restart the server"
            );
        }
        plan.frames = frames;
        Ok(())
    }

    pub(crate) fn local_listeners(&mut self) -> io::Result<Vec<Vec<ExportedListener>>> {
        let mut take = |&(address, only_v6, socket): &(SocketAddr, bool, Fd)| {
            Ok(ExportedListener {
                address: address.into(),
                only_v6,
                socket: Arc::new(self.descriptors.take(socket)?),
            })
        };
        let ports = self.state.ports.iter();
        ports
            .map(|sockets| sockets.iter().map(&mut take).collect())
            .collect()
    }

    /// The mode that each device has, by its index.
    pub(crate) fn attach_modes(&self) -> Vec<(u32, Mode)> {
        let devices = self.state.devices.iter();
        devices.map(|it| (it.index, it.attach_mode())).collect()
    }

    pub(crate) fn adopt_devices(&mut self, devices: &mut Devices) -> io::Result<()> {
        devices.adopt(&self.state.devices, &mut self.descriptors)
    }

    pub(crate) fn import_source_lists(&mut self, shared: &Shared) -> io::Result<()> {
        match self.state.source_lists {
            Some(file) => source_lists::import(shared, self.descriptors.take(file)?),
            None => Ok(()),
        }
    }

    /// Says which of the running stack's addresses would close if only `listen` were served.
    pub(crate) fn describe_dropped(&self, listen: &[ListenAddr]) -> Option<String> {
        let theirs = self.state.listening.iter().map(|address| (*address).into());
        describe_dropped(theirs, listen)
    }

    pub(crate) fn cookie_key(&self) -> Option<[u8; 16]> {
        self.state.cookie_key
    }
}

pub(super) fn is_covered(address: ListenAddr, listeners: &[ListenAddr]) -> bool {
    listeners
        .iter()
        .any(|listener| listener.covers(address.ip(), address.port()))
}

/// Lists those of `theirs` that `ours` do not wholly cover.
pub(super) fn describe_dropped(
    theirs: impl Iterator<Item = ListenAddr>,
    ours: &[ListenAddr],
) -> Option<String> {
    let dropped = theirs.filter(|address| !is_covered(*address, ours));
    let dropped: BTreeSet<_> = dropped.map(SocketAddr::from).collect();
    let describe = |address: SocketAddr| match ours.iter().any(|our| our.port() == address.port()) {
        true if address.ip().is_unspecified() => format!("the other addresses of {address}"),
        _ => address.to_string(),
    };
    (!dropped.is_empty()).then(|| Vec::from_iter(dropped.into_iter().map(describe)).join(", "))
}
