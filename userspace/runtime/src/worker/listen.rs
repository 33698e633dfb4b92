//! Opening and closing a worker's listeners.

use std::io;
use std::sync::Arc;

use shunt_host::ListeningPorts;
use shunt_tcp::{ListenOptions, ListenerId};

use super::Datapath;
use crate::ListenAddr;
use crate::errors::from_open;
use crate::shared::{Shared, lock};

impl Datapath {
    /// What a listener starts with.
    pub fn listen_options(&self) -> ListenOptions {
        let settings = &self.shared.settings;
        ListenOptions {
            backlog: settings.backlog,
            socket: settings.socket,
        }
    }

    /// Returns the address with its final port.
    pub fn listen(
        &mut self,
        address: ListenAddr,
        options: ListenOptions,
    ) -> io::Result<(ListenAddr, ListenerId)> {
        let network = self.shared.network.snapshot();
        let address = lock(&self.shared.listening_ports).reserve(address, &network)?;
        Ok((address, self.listen_reserved(address, options)?))
    }

    /// For a port that the caller holds with a kernel socket, which also takes the local clients.
    pub(crate) fn listen_unreserved(
        &mut self,
        address: ListenAddr,
        options: ListenOptions,
    ) -> io::Result<ListenerId> {
        lock(&self.shared.listening_ports).add_user(address);
        self.listen_reserved(address, options)
    }

    fn listen_reserved(
        &mut self,
        address: ListenAddr,
        options: ListenOptions,
    ) -> io::Result<ListenerId> {
        let shared = Arc::clone(&self.shared);
        let mut ports = lock(&shared.listening_ports);
        let network = shared.network.snapshot();
        let opened = match address.is_without_ipv4() {
            true => self.engine.listen_on_ipv6(address.port(), options),
            false => self
                .engine
                .listen(Some(address.ip()), address.port(), options),
        };
        let opened =
            opened.map_err(|error| from_open(error, format_args!("cannot listen on {address}")));
        let id = opened.inspect_err(|_| drop(ports.free(address, &shared.steering)))?;

        // The other workers must know where to send a SYN before the first one reaches them.
        ports.listeners.push((address, self.index as u8));
        announce(&shared, &mut ports, address.port());
        self.listeners.push((address, id));
        let steered = ports.steer(address, &network, &shared.steering);
        drop(ports);
        steered.inspect_err(|_| {
            self.unlisten(address);
            self.free_port(address);
        })?;
        Ok(id)
    }

    /// The port stays ours, for the connections that were accepted, until [`Self::free_port`].
    pub fn unlisten(&mut self, address: ListenAddr) {
        for (_, id) in self.listeners.extract_if(.., |(open, _)| *open == address) {
            self.engine.unlisten(id);
        }
        let mut ports = lock(&self.shared.listening_ports);
        ports
            .listeners
            .retain(|listener| *listener != (address, self.index as u8));
        announce(&self.shared, &mut ports, address.port());
    }

    #[cold]
    pub fn free_port(&self, address: ListenAddr) {
        let freed = lock(&self.shared.listening_ports).free(address, &self.shared.steering);
        if let Err(error) = freed {
            tracing::warn!(%error, "{address} stays reserved");
        }
    }
}

fn announce(shared: &Shared, ports: &mut ListeningPorts, port: u16) {
    shared.listeners.publish(ports.listeners.clone());
    ports.follow_listeners(port);
    shared.supervisor.ring();
}
