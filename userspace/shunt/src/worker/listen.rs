//! Opening and closing a worker's listeners.

use std::io;

use shunt_tcp::{ListenOptions, ListenerId, SocketOptions};

use super::Datapath;
use crate::ListenAddr;
use crate::errors::from_open;
use crate::shared::lock;

impl Datapath {
    /// Returns the address with its final port.
    pub(crate) fn listen(
        &mut self,
        address: ListenAddr,
        socket: SocketOptions,
    ) -> io::Result<(ListenAddr, ListenerId)> {
        let shared = &*self.shared;
        let mut ports = lock(&shared.listening_ports);
        let network = shared.network.snapshot();
        let address = ports.reserve(address, &network)?;
        let options = ListenOptions {
            backlog: shared.settings.backlog,
            socket,
        };
        let ip = Some(address.ip()).filter(|ip| !ip.is_unspecified());
        let id = self
            .engine
            .listen(ip, address.port(), options)
            .map_err(|error| from_open(error, format_args!("cannot listen on {address}")))?;

        // The other workers must know where to send a SYN before the first one reaches them.
        ports.listeners.push((address, self.index as u8));
        shared.listeners.publish(ports.listeners.clone());
        self.listeners.push((address, id));
        let steered = ports.steer(address, &network, &shared.steering);
        drop(ports);
        steered.inspect_err(|_| self.unlisten(address))?;
        Ok((address, id))
    }

    pub(crate) fn unlisten(&mut self, address: ListenAddr) {
        for (_, id) in self.listeners.extract_if(.., |(open, _)| *open == address) {
            self.engine.unlisten(id);
        }
        let mut ports = lock(&self.shared.listening_ports);
        ports
            .listeners
            .retain(|listener| *listener != (address, self.index as u8));
        self.shared.listeners.publish(ports.listeners.clone());
    }
}
