//! What the kernel says about an interface's driver. Nothing here changes anything.
//!
//! The answers come from ioctls and netlink, because sysfs shows the network namespace of whoever
//! mounted it, which need not be ours.

use std::ffi::{CStr, CString};
use std::os::fd::AsRawFd;
use std::os::unix::net::UnixDatagram;
use std::path::PathBuf;
use std::{fs, io};

const GET_DRIVER_INFO: u32 = 0x03;
const GET_FLAGS: u32 = 0x25;
const GET_CHANNELS: u32 = 0x3c;
/// Room for `struct ethtool_drvinfo`, the longest of the answers.
const WORDS: usize = 49;
const FLAG_RX_VLAN: u32 = 1 << 8;
const FLAG_LRO: u32 = 1 << 15;
/// Of `enum netdev_xdp_act`.
const XDP_BASIC: u64 = 1;
const XDP_REDIRECT: u64 = 1 << 1;
const XDP_ZERO_COPY: u64 = 1 << 3;
const XDP_MULTI_BUFFER: u64 = 1 << 5;

/// An interface of the calling thread's network namespace, by its index.
#[derive(Clone, Copy, Debug)]
pub struct Nic(pub u32);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Channels {
    pub receive: u32,
    pub most: u32,
    /// Whether they are set with `ethtool -L combined`, and not with `rx` and `tx`.
    pub combined: bool,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Offloads {
    pub lro: bool,
    pub strips_vlan_tags: bool,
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
}

impl XdpState {
    /// Whether `driver` would take our program and then drop every frame that it redirects.
    pub fn drops_redirects(&self, driver: &str) -> bool {
        !self.native && (self.basic || driver == "ixgbevf")
    }
}

impl Nic {
    pub fn named(name: &str) -> io::Result<Self> {
        let name = CString::new(name)?;
        // SAFETY: `name` is a valid C string.
        match unsafe { libc::if_nametoindex(name.as_ptr()) } {
            0 => Err(io::Error::last_os_error()),
            index => Ok(Self(index)),
        }
    }

    fn ioctl(self, command: libc::c_ulong, data: &mut [u32; WORDS]) -> io::Result<libc::ifreq> {
        // A socket of any family passes these requests to the interface.
        let socket = UnixDatagram::unbound()?;
        let mut request = libc::ifreq {
            ifr_name: [0; libc::IFNAMSIZ],
            ifr_ifru: libc::__c_anonymous_ifr_ifru {
                ifru_data: data.as_mut_ptr().cast(),
            },
        };
        // SAFETY: `ifr_name` has the IFNAMSIZ bytes that the first call may write. The second
        // writes to `request`, and for an ethtool command to `data`, which has room for each.
        let failed = unsafe {
            libc::if_indextoname(self.0, request.ifr_name.as_mut_ptr()).is_null()
                || libc::ioctl(socket.as_raw_fd(), command as _, &raw mut request) < 0
        };
        if failed {
            return Err(io::Error::last_os_error());
        }
        Ok(request)
    }

    fn ethtool(self, command: u32) -> io::Result<[u32; WORDS]> {
        let mut answer = [0; WORDS];
        answer[0] = command;
        self.ioctl(libc::SIOCETHTOOL, &mut answer)?;
        Ok(answer)
    }

    /// `None` for a driver that does not say.
    pub fn driver(self) -> Option<String> {
        let answer = self.ethtool(GET_DRIVER_INFO).ok()?;
        let name = answer[1..9].iter().flat_map(|word| word.to_ne_bytes());
        Some(name.take_while(|byte| *byte != 0).map(char::from).collect())
    }

    /// A driver that cannot say has one queue.
    pub fn channels(self) -> io::Result<Channels> {
        let answer = match self.ethtool(GET_CHANNELS) {
            Err(error) if error.raw_os_error() == Some(libc::EOPNOTSUPP) => [0; WORDS],
            answer => answer?,
        };
        let [
            _,
            most_receive,
            _,
            _,
            most_combined,
            receive,
            _,
            _,
            combined,
            ..,
        ] = answer;
        Ok(Channels {
            receive: (receive + combined).max(1),
            most: most_receive.max(most_combined).max(1),
            combined: combined > 0,
        })
    }

    pub fn offloads(self) -> io::Result<Offloads> {
        let [_, flags, ..] = self.ethtool(GET_FLAGS)?;
        Ok(Offloads {
            lro: flags & FLAG_LRO != 0,
            strips_vlan_tags: flags & FLAG_RX_VLAN != 0,
        })
    }

    fn has_flag(self, flag: libc::c_int) -> io::Result<bool> {
        let answer = self.ioctl(libc::SIOCGIFFLAGS, &mut [0; WORDS])?;
        // SAFETY: this is the field that the request fills.
        Ok(libc::c_int::from(unsafe { answer.ifr_ifru.ifru_flags }) & flag != 0)
    }

    pub fn is_up(self) -> io::Result<bool> {
        self.has_flag(libc::IFF_UP)
    }

    /// Whether the link is up and can carry frames.
    pub fn has_carrier(self) -> io::Result<bool> {
        self.has_flag(libc::IFF_RUNNING)
    }

    pub fn mtu(self) -> io::Result<u32> {
        let answer = self.ioctl(libc::SIOCGIFMTU, &mut [0; WORDS])?;
        // SAFETY: this is the field that the request fills.
        Ok(unsafe { answer.ifr_ifru.ifru_mtu } as u32)
    }

    /// `None` on a link that is not Ethernet.
    pub fn mac(self) -> io::Result<Option<[u8; 6]>> {
        let answer = self.ioctl(libc::SIOCGIFHWADDR, &mut [0; WORDS])?;
        // SAFETY: this is the field that the request fills.
        let address = unsafe { answer.ifr_ifru.ifru_hwaddr };
        let mac = std::array::from_fn(|index| address.sa_data[index].to_ne_bytes()[0]);
        Ok((address.sa_family == libc::ARPHRD_ETHER).then_some(mac))
    }

    pub fn xdp(self) -> io::Result<XdpState> {
        let mut answer = libbpf_sys::bpf_xdp_query_opts {
            sz: size_of::<libbpf_sys::bpf_xdp_query_opts>() as _,
            ..Default::default()
        };
        // SAFETY: `answer` outlives the call, and its `sz` says how much may be written.
        let code = unsafe { libbpf_sys::bpf_xdp_query(self.0 as _, 0, &mut answer) };
        if code < 0 {
            return Err(io::Error::from_raw_os_error(-code));
        }
        let programs = [answer.drv_prog_id, answer.skb_prog_id, answer.hw_prog_id];
        Ok(XdpState {
            program: programs.into_iter().find(|id| *id != 0),
            program_is_generic: answer.skb_prog_id != 0,
            basic: answer.feature_flags & XDP_BASIC != 0,
            native: answer.feature_flags & XDP_REDIRECT != 0,
            zero_copy: answer.feature_flags & XDP_ZERO_COPY != 0,
            multi_buffer: answer.feature_flags & XDP_MULTI_BUFFER != 0,
        })
    }

    /// The interface's directory, unless sysfs shows another namespace's interfaces.
    pub fn sysfs(self) -> Option<PathBuf> {
        let name = self
            .ioctl(libc::SIOCGIFFLAGS, &mut [0; WORDS])
            .ok()?
            .ifr_name;
        let name = name.map(|byte| byte.to_ne_bytes()[0]);
        let name = CStr::from_bytes_until_nul(&name).ok()?.to_str().ok()?;
        let directory = PathBuf::from("/sys/class/net").join(name);
        let mac = self
            .mac()
            .ok()??
            .map(|byte| format!("{byte:02x}"))
            .join(":");
        (fs::read_to_string(directory.join("address")).ok()?.trim() == mac).then_some(directory)
    }

    /// The directory of the PCI function, which for virtio is the parent of the interface's device.
    pub fn pci_device(self) -> Option<PathBuf> {
        let device = self.sysfs()?.join("device").canonicalize().ok()?;
        let mut candidates = device.ancestors().take(2);
        candidates
            .find(|path| path.join("local_cpulist").exists())
            .map(PathBuf::from)
    }

    /// The CPUs of the NIC's NUMA node, as a list like `0-7,16-23`.
    pub fn local_cpus(self) -> Option<String> {
        let list = fs::read_to_string(self.pci_device()?.join("local_cpulist")).ok()?;
        Some(list.trim().to_owned())
    }
}

/// The running kernel's major and minor version.
pub fn kernel_version() -> io::Result<(u32, u32)> {
    let release = fs::read_to_string("/proc/sys/kernel/osrelease")?;
    let mut numbers = release.split(|c: char| !c.is_ascii_digit()).map(str::parse);
    match (numbers.next(), numbers.next()) {
        (Some(Ok(major)), Some(Ok(minor))) => Ok((major, minor)),
        _ => Err(io::Error::other(format!(
            "{release:?} is no kernel version"
        ))),
    }
}

/// Whether the kernel can bind a socket for frames that span several buffers (Linux 6.6).
///
/// Distributions add this to older versions, so the kernel is asked. It looks at a bind's flags
/// before its interface, and no interface has index 0.
pub fn kernel_has_multi_buffer() -> io::Result<bool> {
    match crate::sys::bind_to_nothing(libc::XDP_USE_SG)?.raw_os_error() {
        Some(libc::EINVAL) => Ok(false),
        _ => Ok(true),
    }
}
