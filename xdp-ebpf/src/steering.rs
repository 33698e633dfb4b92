//! The loaded program and its controls.

mod program;

use std::net::IpAddr;
use std::os::fd::RawFd;
use std::sync::{Mutex, MutexGuard, PoisonError};

use aya::Ebpf;
use aya::maps::{Array, MapData, PerCpuArray, XskMap};

pub use self::program::{Action, TestOutcome};
use crate::address_map::AddressMap;
use crate::admission::SynAdmission;
use crate::clock::KernelClock;
use crate::dispatcher::Member;
use crate::layout::{
    CookieEpoch, DeviceSlot, FirstAddresses, MAX_DEVICES, MAX_QUEUES, Settings, mac_vlan, take_map,
};
use crate::prefix::PrefixMap;
use crate::replies::{Replies, ReplyRoute};
use crate::targets::{Holder, Target, Targets};
use crate::{Counters, Error, Prefix, Role, Verdict};

/// A device that the program runs on, and the frames on it that may be ours.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Device {
    pub index: u32,
    /// The interface's MAC address and the device's own.
    pub macs: [[u8; 6]; 2],
    pub vlan: Option<u16>,
    /// Keep [`Steering::frames_not_redirected`].
    pub counts_frames: bool,
}

#[derive(Clone, Copy, Debug, Default)]
pub struct LoadOptions {
    /// Accept frames that span several buffers (`xdp.frags`, Linux 5.18), as jumbo frames do.
    pub multi_buffer: bool,
    /// Attach through a dispatcher of libxdp's, beside other programs.
    pub shares_hook: bool,
}

/// What the program needs to make the same SYN cookies as the workers.
#[derive(Clone, Copy)]
pub struct CookieSettings {
    pub epoch: u64,
    /// The SipHash key of `epoch`.
    pub key: [u64; 2],
    /// The SipHash key of the offset that is added to Unix time to make a timestamp.
    pub timestamp_key: [u64; 2],
    /// The link's MTU, from which the announced MSS follows.
    pub mtu: u16,
    /// The TTL for IPv4, and the hop limit for IPv6.
    pub hop_limits: [u8; 2],
    /// Accept a checksum field that holds only the pseudo-header's sum, as a veth peer sends.
    pub accept_unfinished_checksums: bool,
    /// Answer only the excess of a run of SYNs that no other segments follow.
    pub only_in_bursts: bool,
}

/// The program, loaded into the kernel. It steers nothing until told to.
pub struct Steering {
    object: Ebpf,
    /// If it was loaded for a dispatcher.
    member: Option<Member>,
    counters: PerCpuArray<MapData, u64>,
    not_redirected: Array<MapData, [u64; 8]>,
    admission: SynAdmission,
    tables: Mutex<Tables>,
}

struct Tables {
    sockets: XskMap<MapData>,
    targets: Targets,
    addresses: AddressMap<u8>,
    virtual_macs: AddressMap<u8, [u8; 8]>,
    clock: KernelClock,
    local_prefixes: PrefixMap,
    filter: PrefixMap,
    md5_peers: PrefixMap,
    replies: Replies,
    cookie_epochs: Array<MapData, CookieEpoch>,
    settings_map: Array<MapData, Settings>,
    settings: Settings,
}

impl Tables {
    fn publish_settings(&mut self) -> Result<(), Error> {
        self.settings_map
            .set(0, self.settings, 0)
            .map_err(Error::while_updating)
    }
}

impl Steering {
    pub fn load(options: LoadOptions) -> Result<Self, Error> {
        let (mut object, member) = program::load(options)?;
        let tables = Tables {
            sockets: take_map(&mut object, "sockets")?,
            targets: Targets::new(&mut object)?,
            addresses: AddressMap::new(&mut object, "addresses")?,
            virtual_macs: AddressMap::new(&mut object, "virtual_macs")?,
            clock: KernelClock::new(),
            local_prefixes: PrefixMap::new(&mut object, "local_prefixes")?,
            filter: PrefixMap::new(&mut object, "prefixes")?,
            md5_peers: PrefixMap::new(&mut object, "md5_peers")?,
            replies: Replies::new(&mut object)?,
            cookie_epochs: take_map(&mut object, "cookie_epochs")?,
            settings_map: take_map(&mut object, "settings")?,
            settings: Settings::default(),
        };
        Ok(Self {
            counters: take_map(&mut object, "counters")?,
            not_redirected: take_map(&mut object, "not_redirected")?,
            admission: SynAdmission::new(&mut object)?,
            tables: Mutex::new(tables),
            object,
            member,
        })
    }

    /// Gives a device one of [`MAX_DEVICES`] slots, or frees the slot. While no slot is taken, the
    /// first stands for any device and takes frames for any address.
    pub fn set_device(&self, slot: usize, device: Option<Device>) -> Result<(), Error> {
        let mut tables = self.tables();
        let entry = tables.settings.devices.get_mut(slot);
        *entry.ok_or(Error::Full("devices"))? = device.map_or_else(DeviceSlot::default, |device| {
            let [mac_vlan, own_mac_vlan] = device.macs.map(|mac| mac_vlan(mac, device.vlan));
            DeviceSlot {
                mac_vlan,
                own_mac_vlan,
                ifindex: device.index,
                counts_frames: device.counts_frames.into(),
            }
        });
        tables.publish_settings()
    }

    /// Names the AF_XDP socket of a queue of the first slot's device.
    pub fn set_socket(&self, queue: u32, socket: RawFd) -> Result<(), Error> {
        self.set_device_socket(0, queue, socket)
    }

    /// Names the AF_XDP socket of a queue. The kernel forgets the socket when it is closed.
    pub fn set_device_socket(&self, slot: usize, queue: u32, socket: RawFd) -> Result<(), Error> {
        self.tables()
            .sockets
            .set(queue_key(slot, queue)?, socket, 0)
            .map_err(Error::while_updating)
    }

    /// The frames on a queue that did not go to its socket, if its device counts them.
    pub fn frames_not_redirected(&self, slot: usize, queue: u32) -> Result<u64, Error> {
        let line = self.not_redirected.get(&queue_key(slot, queue)?, 0);
        Ok(line.map_err(Error::while_trying_to("read the XDP counters"))?[0])
    }

    /// Says how many frames wait in a queue's ring. The program counts on from there, and drops the
    /// SYNs for a listener that would take that past `limit`. It costs no system call.
    #[inline]
    pub fn report_backlog(&self, slot: usize, queue: u32, waiting: u32, limit: u32) {
        let key = slot * MAX_QUEUES as usize + queue as usize;
        self.admission.set(key, waiting, limit);
    }

    /// Steers `port` on one address, or with `None` on all those of [`Self::set_addresses`].
    /// `0.0.0.0` stands for a listener on the IPv4 ones, and `::` for one on the IPv6 ones.
    /// Where both apply, the role given for the one address wins.
    pub fn steer(&self, address: Option<IpAddr>, port: u16, role: Role) -> Result<(), Error> {
        self.hold((address, port), None, Some(role))
    }

    /// Undoes the [`Self::steer`] that had the same address and port, if there was one.
    pub fn unsteer(&self, address: Option<IpAddr>, port: u16) -> Result<(), Error> {
        self.hold((address, port), None, None)
    }

    /// Whether connections that the kernel has on a listener's port get their segments. That takes
    /// a socket lookup for every segment to the port.
    pub fn pass_kernel_connections(&self, port: u16, passes: bool) -> Result<(), Error> {
        self.tables().targets.pass_kernel_connections(port, passes)
    }

    /// Steers a target on behalf of `holder`, or with no role no longer.
    pub fn hold(&self, target: Target, holder: Holder, role: Option<Role>) -> Result<(), Error> {
        self.tables().targets.hold(target, holder, role)
    }

    pub fn held_by(&self, holder: Holder) -> Vec<(Target, Role)> {
        self.tables().targets.held_by(holder)
    }

    /// Replaces the set of local addresses.
    pub fn set_addresses(&self, addresses: &[IpAddr]) -> Result<(), Error> {
        let entries = addresses.iter().map(|address| (*address, 1));
        let mut tables = self.tables();
        tables.addresses.replace(entries)?;
        let first = [true, false].map(|is_ipv4| {
            let all = addresses.iter().map(IpAddr::to_canonical);
            FirstAddresses::of(all.filter(|ip| ip.is_ipv4() == is_ipv4 && !ip.is_loopback()))
        });
        let old = tables.settings.first_addresses;
        if first == old {
            return Ok(());
        }
        // Addresses change only while their count is zero.
        for hidden in [old, first] {
            tables.settings.first_addresses = hidden;
            (tables.settings.first_addresses.iter_mut()).for_each(|family| family.count = 0);
            tables.publish_settings()?;
        }
        tables.settings.first_addresses = first;
        tables.publish_settings()
    }

    /// Replaces the further MAC addresses at which the interface receives, on any of its devices.
    pub fn set_virtual_macs(&self, macs: &[[u8; 6]], vlan: Option<u16>) -> Result<(), Error> {
        let entries = macs.iter().map(|mac| (mac_vlan(*mac, vlan), 1));
        self.tables().virtual_macs.replace_keys(entries)
    }

    /// Replaces the networks whose every address is local too.
    pub fn set_local_prefixes(&self, prefixes: &[Prefix]) -> Result<(), Error> {
        let entries = prefixes.iter().map(|prefix| (*prefix, 1));
        self.tables().local_prefixes.replace(entries)
    }

    /// Replaces the routes of cookies, which are in order. With none, each goes to its SYN's sender.
    pub fn set_reply_routes(&self, routes: &[ReplyRoute]) -> Result<(), Error> {
        let mut tables = self.tables();
        let idle = tables.settings.route_slot ^ 1;
        tables.replies.write_routes(idle, routes)?;
        tables.settings.routes[usize::from(idle)] = routes.len() as u16;
        tables.publish_settings()?;
        tables.settings.route_slot = idle;
        tables.publish_settings()
    }

    /// Replaces the MAC addresses of clients on the link. Those that do not fit are left out.
    pub fn set_neighbours(&self, neighbours: &[(IpAddr, [u8; 6])]) -> Result<(), Error> {
        let entries = neighbours.iter().copied();
        match self.tables().replies.neighbours.replace(entries) {
            Err(Error::Full(_)) => Ok(()),
            outcome => outcome,
        }
    }

    /// A sample of the clients on the link that were not among the neighbours since the last call.
    pub fn take_missed_neighbours(&self) -> Result<Vec<IpAddr>, Error> {
        self.tables().replies.take_missed_neighbours()
    }

    /// Sets or removes the rule for some sources of a listener's segments. The rule with the longest
    /// matching prefix decides.
    pub fn set_source_rule(&self, sources: Prefix, verdict: Option<Verdict>) -> Result<(), Error> {
        (self.tables().filter).set(sources, verdict.map(|verdict| verdict as u8))
    }

    /// Decides for the sources that no rule matches. `None` turns the rules off, and their cost.
    pub fn set_unlisted_sources(&self, verdict: Option<Verdict>) -> Result<(), Error> {
        let mut tables = self.tables();
        tables.settings.unlisted_source = verdict.map_or(0, |verdict| verdict as u8);
        tables.publish_settings()
    }

    /// Leaves the SYNs of these sources to the workers. Call before [`Self::set_cookies`].
    pub fn set_md5_peers(&self, peers: impl Iterator<Item = Prefix>) -> Result<(), Error> {
        self.tables().md5_peers.replace(peers.map(|peer| (peer, 1)))
    }

    /// Makes the program answer listeners' SYNs itself, or with `None` leave them to the workers.
    /// While it does, call this again for each new epoch and MTU.
    pub fn set_cookies(&self, cookies: Option<CookieSettings>) -> Result<(), Error> {
        let mut tables = self.tables();
        if let Some(cookies) = cookies {
            let slot = (cookies.epoch & 1) as u8;
            let epoch = CookieEpoch {
                key: cookies.key,
                timestamp_key: cookies.timestamp_key,
                unix_time_at_boot: tables.clock.unix_time_at_boot(),
                hop_limits: cookies.hop_limits,
                mtu: cookies.mtu.into(),
                accept_unfinished_checksums: cookies.accept_unfinished_checksums.into(),
                has_md5_peers: (!tables.md5_peers.is_empty()).into(),
            };
            tables
                .cookie_epochs
                .set(slot.into(), epoch, 0)
                .map_err(Error::while_updating)?;
            tables.settings.cookie_slot = slot;
        }
        tables.settings.cookies = cookies.map_or(0, |cookies| 1 + u8::from(cookies.only_in_bursts));
        tables.publish_settings()
    }

    pub fn counters(&self) -> Result<Counters, Error> {
        Counters::read(&self.counters)
    }

    fn tables(&self) -> MutexGuard<'_, Tables> {
        // Ports must still be released while another thread's panic unwinds.
        self.tables.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

fn queue_key(slot: usize, queue: u32) -> Result<u32, Error> {
    if slot >= MAX_DEVICES || queue >= MAX_QUEUES {
        return Err(Error::Full("queues"));
    }
    Ok(slot as u32 * MAX_QUEUES + queue)
}
