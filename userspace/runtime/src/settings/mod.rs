//! What a builder has been told, with the defaults and the checks.

mod clients;
pub mod defences;
pub(crate) mod modes;

use std::collections::HashSet;
use std::io;
use std::net::{IpAddr, SocketAddr};
use std::ops::RangeInclusive;
use std::time::Duration;

use shunt_host::ListenAddr;
use shunt_tcp::{Config, ListenOptions, SocketOptions};

use self::defences::Defences;
use self::modes::{AttachMode, CopyMode, SynCookies};

/// Of each kind of entry in one worker's flow table.
const MOST_ENTRIES: u32 = 1 << 26;
/// Enough for a few full-sized segments in each direction.
const FEWEST_BUFFER_BYTES: usize = 1 << 20;

#[derive(Clone, Debug)]
pub struct Settings {
    pub interface: String,
    pub listen: Vec<ListenAddr>,
    pub cpus: Option<Vec<usize>>,
    pub attach_mode: Option<AttachMode>,
    pub copy_mode: Option<CopyMode>,
    pub frame_size: Option<u32>,
    pub receive_frames: Option<u32>,
    pub huge_pages: bool,
    pub busy_poll: bool,
    pub share_xdp: bool,
    pub segmentation_offload: Option<bool>,
    pub checksum_offload: bool,
    /// `None` leaves it to the API.
    pub spin: Option<Duration>,
    pub source_addresses: Vec<IpAddr>,
    pub source_ports: Option<RangeInclusive<u16>>,
    pub max_neighbours: usize,
    pub backlog: u32,
    pub blocked_worker_timeout: Duration,
    pub replace: bool,
    /// A daemon and any other stack cannot replace each other.
    pub is_daemon: bool,
    /// How long connections may go on once another process has replaced this one.
    pub replaced_grace: Duration,
    pub defences: Defences,
    pub engine: Config,
    /// What every connection starts with.
    pub socket: SocketOptions,
}

impl Settings {
    pub fn new(interface: String) -> Self {
        Self {
            interface,
            listen: Vec::new(),
            cpus: None,
            attach_mode: None,
            copy_mode: None,
            frame_size: None,
            receive_frames: None,
            huge_pages: false,
            busy_poll: false,
            share_xdp: false,
            segmentation_offload: None,
            checksum_offload: true,
            spin: None,
            source_addresses: Vec::new(),
            source_ports: None,
            max_neighbours: 512,
            backlog: ListenOptions::default().backlog,
            blocked_worker_timeout: Duration::from_secs(10),
            replace: false,
            is_daemon: false,
            replaced_grace: Duration::from_secs(30),
            defences: Defences::default(),
            engine: Config::default(),
            socket: SocketOptions::default(),
        }
    }

    pub fn validate(&self) -> io::Result<()> {
        let invalid = |message| Err(io::Error::new(io::ErrorKind::InvalidInput, message));
        for (name, value, least) in [
            ("connections", self.engine.max_connections, 1),
            ("connections waiting to be accepted", self.backlog, 1),
            ("half-open connections", self.engine.max_half_open, 1),
            ("TIME-WAIT entries", self.engine.max_time_wait, 0),
        ] {
            if !(least..=MOST_ENTRIES).contains(&value) {
                return invalid(format!(
                    "a limit of {value} {name} is out of range: use {least} to {MOST_ENTRIES}"
                ));
            }
        }
        if self.engine.buffer_budget < FEWEST_BUFFER_BYTES {
            return invalid("the limit on buffers is too low: allow at least 1 MiB".to_owned());
        }
        if let Some(size) = self.frame_size.filter(|size| ![2048, 4096].contains(size)) {
            return invalid(format!("{size} bytes is no frame size: use 2048 or 4096"));
        }
        if let Some(count) = (self.receive_frames).filter(|count| !(1024..=1 << 18).contains(count))
        {
            return invalid(format!(
                "{count} receive frames is out of range: use 1024 to 262144"
            ));
        }
        if let Some(ports) = &self.source_ports
            && (ports.is_empty() || ports.contains(&0))
        {
            return invalid(format!(
                "{ports:?} is no range of source ports: give one within 1..=65535"
            ));
        }
        let mut listed = HashSet::new();
        for address in &self.listen {
            if address.port() != 0 && !listed.insert(address) {
                return invalid(format!("{address} is listed twice: give each address once"));
            }
        }
        defences::validate_md5_keys(&self.engine.md5_keys)?;
        clients::validate(&self.engine.clients)?;
        self.defences.validate(self.engine.syn_cookies)
    }

    pub fn set_syn_cookies(&mut self, when: SynCookies) {
        self.engine.syn_cookies = match when {
            SynCookies::Auto => shunt_tcp::SynCookies::Auto,
            SynCookies::Always => shunt_tcp::SynCookies::Always,
            SynCookies::Never => shunt_tcp::SynCookies::Never,
        };
    }

    /// Completes the engine's settings with the list of exempt clients.
    pub(crate) fn apply_exemptions(&mut self) {
        clients::set_exempt(&mut self.engine.clients, &self.defences.exempt);
    }

    /// The configured source addresses of the family of `remote`.
    pub(crate) fn sources_for(&self, remote: SocketAddr) -> impl Iterator<Item = IpAddr> {
        let all = self.source_addresses.iter().copied();
        all.filter(move |source| source.is_ipv4() == remote.is_ipv4())
    }

    pub(crate) fn flows_per_worker(&self) -> usize {
        let engine = &self.engine;
        let one_way =
            (engine.max_connections + engine.max_half_open + engine.max_time_wait) as usize;
        // Outgoing connections have their own limit. With both reached, the directory may be fuller.
        one_way.max((one_way + engine.max_connections as usize) / 4 * 3)
    }
}
