//! The thread that turns a channel's events into wake-ups of tasks.
//!
//! It belongs to no runtime, so streams work in any of them, and one that is blocked holds up no
//! other.

use std::io;
use std::os::fd::AsRawFd;
use std::sync::Arc;
use std::thread::{self, JoinHandle};
use std::time::Duration;

use shunt_ipc::client::{Client, Endpoint, Stream};
use shunt_runtime::channels::{ChannelLimits, Channels, Place};
use shunt_runtime::shared::doorbell::{Doorbell, WaitSet};
use shunt_runtime::worker::{Datapath, use_batch_scheduling};
use shunt_wire::FlowKey;

use super::channel_stream::{ChannelStream, Waiters};
use crate::affinity::Affinity;

pub(super) const THREAD_NAME: &str = "shunt-wakers";
/// How long it waits when nothing is due.
pub(super) const IDLE: Duration = Duration::from_secs(3600);

/// Dispatches events, and calls `check` between batches and when `doorbell` rings. That says how
/// long to wait at most, or `None` to return.
pub(super) fn dispatch(
    client: &Client<Waiters>,
    doorbell: &Doorbell,
    mut check: impl FnMut() -> Option<Duration>,
) {
    // A worker on the same CPU finishes its batch first.
    use_batch_scheduling();
    let mut wait_set = WaitSet::new(doorbell, [client.doorbell().as_raw_fd()]);
    for round in (0..u8::MAX).cycle() {
        doorbell.arm();
        let Some(time) = check() else { return };
        let waits = client.arm();
        doorbell.disarm(waits && wait_set.wait(time));
        // A busy client must still hear from the daemon now and then.
        client.dispatch(waits || round == 0);
    }
}

/// A worker's channel to the other threads of its own process.
pub(super) struct OwnChannel {
    pub(super) channels: Channels,
    pub(super) number: u32,
    endpoint: Arc<Endpoint<Waiters>>,
    /// Dropped after the channels, whose end is the thread's.
    _dispatcher: Joined,
}

struct Joined(Option<JoinHandle<()>>);

impl OwnChannel {
    /// The dispatcher runs where the application does.
    pub(super) fn open(datapath: &mut Datapath, affinity: Affinity) -> io::Result<Self> {
        let engine = &datapath.shared.settings.engine;
        let limits = ChannelLimits {
            // The limit holds for each direction.
            connections: 2 * engine.max_connections,
            buffer_bytes: engine.buffer_budget,
        };
        let mut channels = Channels::new(datapath)?;
        let (number, files) = channels.add(limits)?;
        let (client, doorbell) = (Client::in_process()?, Doorbell::new()?);
        let endpoint = client.add_channel(files, datapath.shared.zone)?;
        let thread = thread::Builder::new().name(THREAD_NAME.to_owned());
        let dispatcher = thread.spawn(move || {
            affinity.apply();
            dispatch(&client, &doorbell, || client.has_channels().then_some(IDLE));
        })?;
        Ok(Self {
            channels,
            number,
            endpoint,
            _dispatcher: Joined(Some(dispatcher)),
        })
    }

    pub(super) fn stream(&self, place: Place, flow: &FlowKey) -> ChannelStream {
        let (endpoint, local, peer) = (
            Arc::clone(&self.endpoint),
            flow.local_addr(),
            flow.remote_addr(),
        );
        ChannelStream(Stream::new(endpoint, place.slot, local, peer))
    }
}

impl Drop for Joined {
    /// Every stream has failed by the time that this returns.
    fn drop(&mut self) {
        // A panic has been printed, and the stack has no use for it.
        let _ = self.0.take().map(JoinHandle::join);
    }
}
