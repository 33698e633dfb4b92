//! What a device's driver says about it.
//!
//! The answers come from ioctls and netlink where they can, because sysfs shows the network
//! namespace of whoever mounted it, which need not be ours.

use std::collections::BTreeMap;
use std::os::fd::AsRawFd;
use std::os::unix::net::UnixDatagram;
use std::path::PathBuf;
use std::{fs, io};

use crate::cpus::cpus_in_mask;
use crate::features::XdpFeatures;
use crate::links::Link;

const GET_DRIVER_INFO: u32 = 0x03;
const GET_RINGS: u32 = 0x10;
const GET_STRINGS: u32 = 0x1b;
const GET_TSO: u32 = 0x1e;
const GET_FLAGS: u32 = 0x25;
const SET_FLAGS: u32 = 0x26;
const GET_GRO: u32 = 0x2b;
const GET_STRING_SET_LENGTH: u32 = 0x37;
const GET_RSS_TABLE: u32 = 0x38;
const GET_FEATURES: u32 = 0x3a;
const GET_CHANNELS: u32 = 0x3c;
const GET_RSS: u32 = 0x46;
const TOEPLITZ: u8 = 1;
const FEATURE_NAMES: u32 = 4;
const WORDS_IN_NAME: usize = 8;
/// Room for `struct ethtool_drvinfo`, the longest of the answers.
const WORDS: usize = 49;
const FLAG_RX_VLAN: u32 = 1 << 8;
const FLAG_LRO: u32 = 1 << 15;
/// Of `enum netdev_xdp_act`.
const XDP_BASIC: u64 = 1;
const XDP_REDIRECT: u64 = 1 << 1;
const XDP_ZERO_COPY: u64 = 1 << 3;
const XDP_MULTI_BUFFER: u64 = 1 << 5;
const XSK_TX_CHECKSUM: u64 = 1 << 1;

/// A link of the calling thread's network namespace.
#[derive(Clone, Copy, Debug)]
pub struct Nic<'a>(pub &'a Link);

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Queues {
    pub receive: u32,
    pub transmit: u32,
    /// The most that `ethtool -L` can set, if it can.
    pub most: Option<u32>,
    /// Whether they are set with `ethtool -L combined`, and not with `rx` and `tx`.
    pub combined: bool,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Offloads {
    pub lro: bool,
    pub gro: bool,
    pub tso: bool,
    pub strips_vlan_tags: bool,
}

/// How the NIC itself merges segments, besides LRO that can be turned off.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Coalescing {
    pub hardware_gro: bool,
    /// Hardware GRO or LRO is on, and cannot be turned off.
    pub is_fixed: bool,
}

/// Drivers announce their abilities from Linux 6.3 on. Before, all are false.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct XdpState {
    /// The ID of the attached program.
    pub program: Option<u32>,
    pub program_is_generic: bool,
    /// The driver runs programs, whether or not they can redirect as `native` says.
    pub basic: bool,
    pub native: bool,
    pub zero_copy: bool,
    pub multi_buffer: bool,
    /// The NIC can compute the checksums of frames that are sent in zero-copy mode.
    pub tx_checksum: bool,
}

impl Nic<'_> {
    fn ethtool(self, command: u32, value: u32) -> io::Result<[u32; WORDS]> {
        let mut data = [0; WORDS];
        data[..2].copy_from_slice(&[command, value]);
        // SAFETY: callers use commands whose answers have a fixed length of at most `WORDS`.
        unsafe { self.ioctl(&mut data) }.map(|()| data)
    }

    /// The `words` that follow the `request` in the answer.
    ///
    /// # Safety
    /// The kernel must write no more than that.
    unsafe fn list(self, request: &[u32], words: usize) -> io::Result<Vec<u32>> {
        let mut data = request.to_vec();
        data.resize(request.len() + words, 0);
        // SAFETY: the caller has made room for the answer.
        unsafe { self.ioctl(&mut data) }?;
        Ok(data.split_off(request.len()))
    }

    /// # Safety
    /// `data` must have room for the answer to the command that it begins with.
    unsafe fn ioctl(self, data: &mut [u32]) -> io::Result<()> {
        // A socket of any family passes the request to the interface.
        let socket = UnixDatagram::unbound()?;
        let mut request = libc::ifreq {
            ifr_name: [0; libc::IFNAMSIZ],
            ifr_ifru: libc::__c_anonymous_ifr_ifru {
                ifru_ifindex: self.0.index.cast_signed(),
            },
        };
        // SAFETY: the first call writes the name to `request`. The second writes to `request` and
        // to `data`, which has room for the answer.
        let failed = unsafe {
            libc::ioctl(socket.as_raw_fd(), libc::SIOCGIFNAME as _, &raw mut request) < 0 || {
                request.ifr_ifru.ifru_data = data.as_mut_ptr().cast();
                libc::ioctl(socket.as_raw_fd(), libc::SIOCETHTOOL as _, &raw mut request) < 0
            }
        };
        if failed {
            return Err(io::Error::last_os_error());
        }
        Ok(())
    }

    /// All zeroes if the driver does not say, and an error only if it could not be asked.
    fn ask(self, command: u32) -> io::Result<[u32; WORDS]> {
        let answer = unless_out_of_resources(self.ethtool(command, 0))?;
        Ok(answer.unwrap_or([0; WORDS]))
    }

    pub(crate) fn driver(self) -> String {
        text(&self.ask(GET_DRIVER_INFO).unwrap_or([0; WORDS])[1..=WORDS_IN_NAME])
    }

    pub(crate) fn queues(self) -> io::Result<Queues> {
        let [
            _,
            most_receive,
            _,
            _,
            most_combined,
            receive,
            transmit,
            _,
            combined,
            ..,
        ] = self.ask(GET_CHANNELS)?;
        if receive + combined > 0 {
            return Ok(Queues {
                receive: receive + combined,
                transmit: (transmit + combined).max(1),
                most: Some(most_receive.max(most_combined)),
                combined: combined > 0,
            });
        }
        let list = |directory: PathBuf| {
            Ok(Vec::from_iter(
                fs::read_dir(directory.join("queues"))?.flatten(),
            ))
        };
        let entries = unless_out_of_resources(self.sysfs().and_then(list))?;
        let in_use = |prefix: &str| {
            let is_of_kind =
                |entry: &&fs::DirEntry| entry.file_name().to_string_lossy().starts_with(prefix);
            Some(entries.as_ref()?.iter().filter(is_of_kind).count() as u32)
        };
        Ok(Queues {
            receive: in_use("rx-").unwrap_or(self.0.max_queues.0).max(1),
            transmit: in_use("tx-").unwrap_or(self.0.max_queues.1).max(1),
            ..Queues::default()
        })
    }

    /// The descriptors of each receive ring, or zero.
    pub(crate) fn receive_ring(self) -> io::Result<u32> {
        Ok(self.ask(GET_RINGS)?[5])
    }

    pub(crate) fn offloads(self) -> io::Result<Offloads> {
        let flags = self.ask(GET_FLAGS)?[1];
        Ok(Offloads {
            lro: flags & FLAG_LRO != 0,
            tso: self.ask(GET_TSO)?[1] != 0,
            gro: self.ask(GET_GRO)?[1] != 0,
            strips_vlan_tags: flags & FLAG_RX_VLAN != 0,
        })
    }

    /// A feature's bit differs between kernels, so it is found by its name.
    pub(crate) fn coalescing(self) -> io::Result<Coalescing> {
        // SAFETY: the kernel writes one length for each set in the mask, which has one.
        let count = unsafe { self.list(&[GET_STRING_SET_LENGTH, 0, 1 << FEATURE_NAMES, 0], 1) }?[0];
        let request = [GET_STRINGS, FEATURE_NAMES, count];
        // SAFETY: the number of features is fixed when the kernel is built.
        let names = unsafe { self.list(&request, count as usize * WORDS_IN_NAME) }?;
        let blocks = count.div_ceil(32);
        // SAFETY: the kernel writes at most the given number of blocks, of four words each.
        let states = unsafe { self.list(&[GET_FEATURES, blocks], 4 * blocks as usize) }?;
        // Whether a feature can be changed, if it is on.
        let active = |wanted: &str| {
            let bit = (names.chunks(WORDS_IN_NAME)).position(|name| text(name) == wanted)?;
            let is_set = |word: usize| states[bit / 32 * 4 + word] & (1 << (bit % 32)) != 0;
            is_set(2).then(|| is_set(0))
        };
        let (gro, lro) = (active("rx-gro-hw"), active("rx-lro"));
        Ok(Coalescing {
            hardware_gro: gro.is_some(),
            is_fixed: [gro, lro].contains(&Some(false)),
        })
    }

    /// The queue for each value of the RSS hash, or nothing if the driver does not say.
    pub(crate) fn rss_table(self) -> io::Result<Vec<u32>> {
        let entries = self.ask(GET_RSS_TABLE)?[1];
        // SAFETY: the kernel refuses a request with fewer entries than its table has.
        let table = unsafe { self.list(&[GET_RSS_TABLE, entries], entries as usize) };
        Ok(unless_out_of_resources(table)?.unwrap_or_default())
    }

    /// The key of the RSS hash, if that is the plain Toeplitz hash. It is empty if the driver hides it.
    pub(crate) fn toeplitz_key(self) -> Option<Vec<u8>> {
        let [_, _, entries, length, ..] = self.ask(GET_RSS).ok()?;
        let mut data = vec![GET_RSS, 0, entries, length, 0, 0];
        let start = data.len() + entries as usize;
        data.resize(start + length.div_ceil(4) as usize, 0);
        // SAFETY: the kernel refuses a request whose sizes are not those of its table and key.
        unsafe { self.ioctl(&mut data) }.ok()?;
        let [function, input_transform, ..] = data[4].to_ne_bytes();
        let key = data[start..].iter().flat_map(|word| word.to_ne_bytes());
        (function == TOEPLITZ && input_transform == 0).then(|| key.take(length as usize).collect())
    }

    /// For each transmit queue, the CPUs that send on it (XPS). Empty if sysfs does not say.
    pub(crate) fn transmit_cpus(self) -> Vec<Vec<usize>> {
        let Ok(directory) = self.sysfs() else {
            return Vec::new();
        };
        let mask =
            |queue| fs::read_to_string(directory.join(format!("queues/tx-{queue}/xps_cpus")));
        let masks = (0..).map_while(|queue: u32| mask(queue).ok());
        masks.map(|mask| cpus_in_mask(&mask)).collect()
    }

    /// As `ethtool -K rxvlan` does. Nothing else here changes anything.
    pub fn set_vlan_stripping(self, on: bool) -> io::Result<()> {
        let others = self.ethtool(GET_FLAGS, 0)?[1] & !FLAG_RX_VLAN;
        self.ethtool(SET_FLAGS, others | if on { FLAG_RX_VLAN } else { 0 })?;
        if self.offloads()?.strips_vlan_tags != on {
            return Err(io::ErrorKind::Unsupported.into());
        }
        Ok(())
    }

    /// The default if the device has gone.
    pub(crate) fn xdp(self) -> XdpState {
        let program = self.0.xdp_program().unwrap_or_default();
        let read = |mut family: XdpFeatures| Ok((family.read()?, family.read_for_sockets()?));
        let features = XdpFeatures::open(self.0.index).and_then(read);
        let (features, for_sockets) = features.unwrap_or_default();
        XdpState {
            program: program.map(|(id, _)| id),
            program_is_generic: program.is_some_and(|(_, is_generic)| is_generic),
            basic: features & XDP_BASIC != 0,
            native: features & XDP_REDIRECT != 0,
            zero_copy: features & XDP_ZERO_COPY != 0,
            multi_buffer: features & XDP_MULTI_BUFFER != 0,
            tx_checksum: for_sockets & XSK_TX_CHECKSUM != 0,
        }
    }

    /// The ID of each receive queue's NAPI instance, as far as the kernel says.
    pub fn napi_ids(self) -> BTreeMap<u32, u32> {
        let ids = XdpFeatures::open(self.0.index).and_then(|mut family| family.napi_ids());
        ids.into_iter().flatten().collect()
    }

    /// The link's directory, unless sysfs shows another namespace's links.
    fn sysfs(self) -> io::Result<PathBuf> {
        let directory = PathBuf::from("/sys/class/net").join(&self.0.name);
        let mac = self.0.mac.ok_or(io::ErrorKind::NotFound)?;
        let mac = mac.map(|byte| format!("{byte:02x}")).join(":");
        let is_ours = fs::read_to_string(directory.join("address"))?.trim() == mac;
        Ok(is_ours
            .then_some(directory)
            .ok_or(io::ErrorKind::NotFound)?)
    }

    /// The directory of the PCI function, which for virtio is the parent of the link's device.
    pub(crate) fn pci_device(self) -> Option<PathBuf> {
        let device = self.sysfs().ok()?.join("device").canonicalize().ok()?;
        let mut candidates = device.ancestors().take(2);
        candidates
            .find(|path| path.join("local_cpulist").exists())
            .map(PathBuf::from)
    }

    /// Whether a virtio device has agreed to a feature, by its bit's number.
    pub(crate) fn has_virtio_feature(self, bit: usize) -> Option<bool> {
        let features = fs::read(self.sysfs().ok()?.join("device/features")).ok()?;
        features.get(bit).map(|digit| *digit == b'1')
    }
}

fn text(words: &[u32]) -> String {
    let bytes = words.iter().flat_map(|word| word.to_ne_bytes());
    bytes
        .take_while(|byte| *byte != 0)
        .map(char::from)
        .collect()
}

/// A lack of descriptors or memory says nothing about the device. Other errors mean that it does not say.
pub(crate) fn unless_out_of_resources<T>(outcome: io::Result<T>) -> io::Result<Option<T>> {
    match outcome {
        Err(error) if is_shortage(&error) => Err(error),
        outcome => Ok(outcome.ok()),
    }
}

pub(crate) fn is_shortage(error: &io::Error) -> bool {
    matches!(
        error.raw_os_error(),
        Some(libc::EMFILE | libc::ENFILE | libc::ENOMEM | libc::ENOBUFS)
    )
}
