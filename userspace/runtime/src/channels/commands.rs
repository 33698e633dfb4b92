//! Carrying out a process's commands, any of which may be nonsense.

use shunt_ipc::channel::{Command, Corrupt, Event};
use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::sync::atomic::fence;

use super::options::to_socket_options;
use super::set::{Channels, Place, ProcessRequest, StreamParts};
use super::stream::StreamStage;
use crate::worker::Datapath;

/// Of one channel in one turn, so that a busy process cannot starve the queues or its neighbours.
const COMMANDS_IN_TURN: usize = 256;
/// More than the ring holds.
const COMMANDS_IN_RING: usize = 1 << 15;

impl Channels {
    /// Takes a batch from each channel.
    #[inline]
    pub fn read_commands(&mut self, datapath: &mut Datapath) {
        for channel in 0..self.tables.len() as u32 {
            if (self.table(channel)).is_some_and(|table| table.channel.has_commands()) {
                self.read_from(datapath, channel, COMMANDS_IN_TURN);
            }
        }
    }

    /// Takes all that the process has written so far.
    pub fn read_all_commands(&mut self, datapath: &mut Datapath, channel: u32) {
        self.read_from(datapath, channel, COMMANDS_IN_RING);
    }

    fn read_from(&mut self, datapath: &mut Datapath, channel: u32, most: usize) {
        for _ in 0..most {
            let Some(table) = self.table(channel).filter(|it| it.channel.is_open()) else {
                return;
            };
            let outcome = match table.channel.commands.pop_command(&table.channel.region) {
                Ok(None) => break,
                Ok(Some(command)) => self.carry_out(datapath, channel, command),
                Err(corrupt) => Err(corrupt),
            };
            if outcome.is_err() {
                self.table(channel)
                    .into_iter()
                    .for_each(|it| it.channel.close());
                return self.requests.push((channel, ProcessRequest::Violation));
            }
        }
        if let Some(table) = self.table(channel) {
            let channel = &mut table.channel;
            channel.commands.release_commands(&channel.region);
            fence(SeqCst);
            let stalled = &channel.region.header().commands_stalled;
            if stalled.load(Relaxed) != 0 && stalled.swap(0, Relaxed) != 0 {
                channel.post(Event::Drained);
            }
        }
    }

    #[inline]
    fn carry_out(
        &mut self,
        datapath: &mut Datapath,
        channel: u32,
        command: Command,
    ) -> Result<(), Corrupt> {
        let request = match command {
            Command::Want { listener, interest } => ProcessRequest::Want { listener, interest },
            Command::Connect {
                token,
                peer,
                options,
            } => {
                self.table(channel).ok_or(Corrupt)?.channel.connecting += 1;
                ProcessRequest::Connect {
                    token,
                    peer,
                    options,
                }
            }
            Command::Send { slot, .. }
            | Command::WantRoom { slot }
            | Command::Consumed { slot, .. }
            | Command::Shutdown { slot }
            | Command::SetOptions { slot, .. }
            | Command::Close { slot, .. }
            | Command::Abort { slot }
            | Command::Accept { slot } => {
                return self.carry_out_on(datapath, Place { channel, slot }, command);
            }
        };
        self.requests.push((channel, request));
        Ok(())
    }

    #[inline]
    fn carry_out_on(
        &mut self,
        datapath: &mut Datapath,
        place: Place,
        command: Command,
    ) -> Result<(), Corrupt> {
        let StreamParts {
            mut view,
            id,
            relay,
            scratch,
        } = self.parts(place).ok_or(Corrupt)?;
        match (view.state.stage, command) {
            (StreamStage::Offered | StreamStage::Open, _) => {}
            (StreamStage::Severed, Command::Close { .. }) => {
                self.finish(datapath, place);
                return Ok(());
            }
            (StreamStage::Severed, _) => return Ok(()),
            _ => return Err(Corrupt),
        }
        let Some(mut conn) = id.and_then(|id| datapath.connection(id)) else {
            if let Command::Close { forks, .. } = command {
                self.close(datapath, place, forks);
            }
            return Ok(());
        };
        view.accept_if_offered(&mut conn);
        match command {
            Command::Send { len, .. } => {
                if len as usize > view.credit() {
                    return Err(Corrupt);
                }
                let bytes = &mut scratch[..len as usize];
                (view.channel.commands).copy_payload(&view.channel.region, bytes);
                view.send(&mut conn, bytes);
            }
            Command::WantRoom { .. } => {
                view.state.wants_room = true;
                view.grant(&mut conn, false);
            }
            Command::Consumed { wanted, .. } if relay.is_none() => {
                view.note_read(&mut conn, wanted as usize);
            }
            Command::Shutdown { .. } => view.shut_down(&mut conn),
            Command::SetOptions { options, .. } => {
                let options = to_socket_options(options, conn.options());
                if options.receive_buffer != conn.options().receive_buffer {
                    view.set_first_read_ahead(options.receive_buffer);
                }
                conn.set_options(options);
            }
            Command::Close { forks, .. } => self.close(datapath, place, forks),
            Command::Abort { .. } => self.abort(place, &mut conn),
            _ => {}
        }
        Ok(())
    }
}
