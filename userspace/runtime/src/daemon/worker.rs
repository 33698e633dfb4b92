//! A worker's life in the daemon.

use std::any::Any;
use std::collections::HashMap;
use std::io::{self, ErrorKind};
use std::net::{SocketAddr, TcpStream};
use std::ops::Range;
use std::sync::Arc;

use crossbeam_queue::SegQueue;
use shunt_ipc::channel::StreamOptions;
use shunt_ipc::client::ChannelFiles;
use shunt_ipc::control::StreamId;
use shunt_ipc::inspect::{AttachedProcess, ConnectionOwner, ProcessUsage};
use shunt_tcp::{Application, CloseReason, Conn, ConnId};

use super::ports::Ports;
use crate::channels::{ChannelLimits, Channels, Place, ProcessRequest, to_socket_options};
use crate::errors::error_number;
use crate::shared::doorbell::Doorbell;
use crate::worker::{Api, Datapath, SLEEP_SLOP, SourceAnswer, use_batch_scheduling};
use crate::{ListenAddr, Metrics};

/// From a worker to the control thread.
pub(super) enum Notice {
    /// Its process has closed the stream, which the children of these forks may hold.
    Parked(StreamId, Range<u32>),
    Violation {
        session: u32,
    },
}

/// A stream is parked once, so the queue is no longer than the streams are many.
pub(super) struct Notices {
    pub(super) queue: SegQueue<Notice>,
    pub(super) doorbell: Doorbell,
}

struct Owner {
    session: u32,
    process: AttachedProcess,
}

pub(super) struct DaemonWorker {
    pub(super) channels: Channels,
    pub(super) ports: Ports,
    /// By channel. An entry stays until its channel's number is used again.
    owners: Vec<Option<Owner>>,
    by_session: HashMap<u32, u32>,
    notices: Arc<Notices>,
    pub(super) relayed: u64,
    violations: u64,
}

pub(super) fn run(
    mut datapath: Datapath,
    notices: Arc<Notices>,
    ready: &dyn Fn(),
) -> io::Result<()> {
    let datapath = &mut datapath;
    let worker = &mut DaemonWorker {
        channels: Channels::new(datapath)?,
        ports: Ports::default(),
        owners: Vec::new(),
        by_session: HashMap::new(),
        notices,
        relayed: 0,
        violations: 0,
    };
    // Until the control thread has passed its sessions on.
    datapath.holds_drain = true;
    use_batch_scheduling();
    ready();
    loop {
        datapath.clock.read();
        if datapath.poll_control(worker).is_break() {
            return datapath.finish(worker);
        }
        worker.channels.read_commands(datapath);
        datapath.receive(worker);
        worker.answer_requests(datapath);
        datapath.transmit(worker)?;
        worker.ports.poll(datapath, &mut worker.channels);
        worker.channels.flush(datapath);
        datapath.spin_by_default(!worker.channels.shares_cpu());
        let deadlines = [worker.ports.deadline(), worker.channels.deadline()];
        let deadline = deadlines.into_iter().flatten().min();
        if let Some(time) = datapath.time_to_sleep(deadline, SLEEP_SLOP)
            && worker.channels.fall_asleep(datapath)
            && datapath.fall_asleep()
        {
            datapath.sleep(time);
        }
    }
}

impl DaemonWorker {
    pub(super) fn of(api: &mut dyn Api) -> Option<&mut Self> {
        (api as &mut dyn Any).downcast_mut()
    }

    pub(super) fn channel_of(&self, session: u32) -> Option<u32> {
        self.by_session.get(&session).copied()
    }

    pub(super) fn add_channel(
        &mut self,
        session: u32,
        process: AttachedProcess,
        limits: ChannelLimits,
    ) -> io::Result<(u32, ChannelFiles)> {
        let (channel, files) = self.channels.add(limits)?;
        let len = self.owners.len().max(channel as usize + 1);
        self.owners.resize_with(len, || None);
        self.owners[channel as usize] = Some(Owner { session, process });
        self.by_session.insert(session, channel);
        Ok((channel, files))
    }

    /// The process has gone. Children of its first `forks` forks may still hold its streams.
    pub(super) fn remove_session(&mut self, datapath: &mut Datapath, session: u32, forks: u32) {
        if let Some(channel) = self.by_session.remove(&session) {
            self.channels.read_all_commands(datapath, channel);
            (self.ports).leave(datapath, &mut self.channels, |member| member.0 == channel);
            self.channels.abandon(datapath, channel, forks);
            self.answer_requests(datapath);
        }
    }

    /// A stream, with all that its process has written to it so far.
    pub(super) fn find(
        &mut self,
        datapath: &mut Datapath,
        stream: StreamId,
    ) -> Option<(Place, Option<ConnId>)> {
        let mut owners = self.owners.iter();
        let is_it = |it: &Owner| it.session == stream.session;
        let channel = owners.position(|owner| owner.as_ref().is_some_and(is_it))? as u32;
        self.channels.read_all_commands(datapath, channel);
        self.answer_requests(datapath);
        let slot = stream.slot;
        let place = Place { channel, slot };
        Some((place, self.channels.find(place, stream.serial)?))
    }

    #[inline]
    fn answer_requests(&mut self, datapath: &mut Datapath) {
        if self.channels.requests.is_empty() {
            return;
        }
        let mut requests = std::mem::take(&mut self.channels.requests);
        for (channel, request) in requests.drain(..) {
            if let Some(Owner { session, .. }) = self.owners[channel as usize] {
                self.answer(datapath, session, channel, request);
            }
        }
        self.channels.requests = requests;
    }

    fn answer(
        &mut self,
        datapath: &mut Datapath,
        session: u32,
        channel: u32,
        request: ProcessRequest,
    ) {
        let notice = match request {
            ProcessRequest::Want { listener, interest } => {
                return self.ports.want((channel, listener), interest);
            }
            ProcessRequest::Connect {
                token,
                peer,
                options,
            } => {
                if let Some(source) = datapath.known_source(peer) {
                    return self.connect(datapath, (session, token), source, peer, options);
                }
                let handle = datapath.handle.clone();
                return datapath.look_up_source(peer, move |source| {
                    handle.submit(move |datapath, api| {
                        if let Some(worker) = Self::of(api) {
                            worker.connect(datapath, (session, token), source, peer, options);
                        }
                    });
                });
            }
            ProcessRequest::Parked {
                slot,
                serial,
                forks,
            } => {
                let stream = StreamId {
                    session,
                    worker: datapath.index as u16,
                    slot,
                    serial,
                };
                Notice::Parked(stream, forks)
            }
            ProcessRequest::Violation => {
                self.violations += 1;
                Notice::Violation { session }
            }
        };
        self.notices.queue.push(notice);
        self.notices.doorbell.ring();
    }

    fn connect(
        &mut self,
        datapath: &mut Datapath,
        (session, token): (u32, u32),
        source: SourceAnswer,
        peer: SocketAddr,
        options: StreamOptions,
    ) {
        let Some(channel) = self.channel_of(session) else {
            return;
        };
        let options = to_socket_options(options, datapath.listen_options().socket);
        let opened = match self.channels.has_free_slot(channel) {
            true => datapath.connect_from(&source, peer, &options),
            false => Err(ErrorKind::QuotaExceeded.into()),
        };
        let opened = opened.map_err(|error| error_number(&error));
        (self.channels).answer_connect(datapath, (channel, token), opened);
    }
}

impl Application for DaemonWorker {
    fn connected(&mut self, conn: &mut Conn<'_>) {
        match conn.listener() {
            Some(listener) if !self.ports.add(listener, conn.id()) => conn.abort(),
            Some(_) => {}
            None => self.channels.connected(conn),
        }
    }

    #[inline]
    fn data(&mut self, conn: &mut Conn<'_>, bytes: &[u8]) -> usize {
        self.channels.data(conn, bytes)
    }

    fn end_of_stream(&mut self, conn: &mut Conn<'_>) {
        self.channels.end_of_stream(conn);
    }

    fn writable(&mut self, conn: &mut Conn<'_>) {
        self.channels.writable(conn);
    }

    fn timer(&mut self, conn: &mut Conn<'_>) {
        self.channels.timer(conn);
    }

    fn closed(&mut self, conn: &mut Conn<'_>, reason: CloseReason) {
        self.channels.closed(conn, reason);
    }
}

impl Api for DaemonWorker {
    fn metrics(&self, metrics: &mut Metrics) {
        metrics.gauge("daemon", "channels", self.by_session.len() as u64);
        metrics.gauge("daemon", "stalled_channels", self.channels.stalled() as u64);
        metrics.gauge("daemon", "relays", self.channels.relays as u64);
        metrics.counter("daemon", "relayed", self.relayed);
        metrics.counter("daemon", "offers_withdrawn", self.ports.offers_withdrawn);
        metrics.counter("daemon", "protocol_violations", self.violations);
    }

    fn unaccepted(&self) -> usize {
        self.ports.waiting()
    }

    /// The connections that wait to be accepted are still offered.
    fn draining(&mut self, _: &mut Datapath) {
        self.notices.doorbell.ring();
    }

    /// Such clients go to the processes' own kernel sockets.
    fn serve_local(&mut self, _: &mut Datapath, _: ListenAddr, _: TcpStream) {}

    fn processes(&self) -> Vec<ProcessUsage> {
        let mut ports = self.ports.by_channel();
        let usage = |channel: &u32| {
            let (connections, buffer_bytes) = self.channels.usage(*channel)?;
            Some(ProcessUsage {
                process: self.owners[*channel as usize].as_ref()?.process.clone(),
                user: String::new(),
                ports: ports.remove(channel).unwrap_or_default(),
                connections,
                buffer_bytes,
            })
        };
        self.by_session.values().filter_map(usage).collect()
    }

    fn owner(&self, id: ConnId) -> Option<ConnectionOwner> {
        let place = self.channels.place_of(id)?;
        Some(ConnectionOwner {
            process: self.owners[place.channel as usize]
                .as_ref()?
                .process
                .clone(),
            relayed: self.channels.is_relayed(place),
        })
    }
}
