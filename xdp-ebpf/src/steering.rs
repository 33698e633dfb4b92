//! The loaded program and its controls.

use std::net::IpAddr;
use std::os::fd::{AsFd, RawFd};
use std::sync::{Mutex, MutexGuard, PoisonError};
use std::time::Duration;

use aya::maps::{Array, MapData, PerCpuArray, XskMap};
use aya::programs::{ProgramError, TestRun, TestRunOptions, Xdp};
use aya::{Ebpf, EbpfLoader};

use crate::filter::Filter;
use crate::layout::{CookieEpoch, Settings, take_map};
use crate::targets::Targets;
use crate::{Attachment, Counters, Error, ModeRequest, Prefix, Role};

static OBJECT: &[u8] = aya::include_bytes_aligned!(concat!(env!("OUT_DIR"), "/steer.o"));

/// Queue numbers must be below this.
pub const MAX_QUEUES: u32 = 1024;

#[derive(Clone, Copy, Debug, Default)]
pub struct LoadOptions {
    /// Accept frames that span several buffers (`xdp.frags`, Linux 5.18), as jumbo frames do.
    pub multi_buffer: bool,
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
    /// Accept a checksum field that holds only the pseudo-header's sum, as a veth peer sends.
    pub accept_unfinished_checksums: bool,
    /// Answer only the excess of a run of SYNs that no other segments follow.
    pub only_in_bursts: bool,
}

/// The program's verdict on a frame.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Action {
    Aborted,
    Drop,
    Pass,
    Transmit,
    Redirect,
}

/// The result of [`Steering::test_run`].
#[derive(Debug)]
pub struct TestOutcome {
    pub action: Action,
    /// The frame as the program left it.
    pub frame: Vec<u8>,
    /// The mean time of one run.
    pub duration: Duration,
}

/// The program, loaded into the kernel. It steers nothing until told to.
pub struct Steering {
    object: Ebpf,
    program_name: &'static str,
    counters: PerCpuArray<MapData, u64>,
    tables: Mutex<Tables>,
}

struct Tables {
    sockets: XskMap<MapData>,
    targets: Targets,
    filter: Filter,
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
        const LOAD: &str = "load the XDP program";
        let mut object = EbpfLoader::new()
            // The program reads no kernel structure, so it needs no relocation.
            .btf(None)
            .map_max_entries("sockets", MAX_QUEUES)
            .load(OBJECT)
            .map_err(Error::while_trying_to(LOAD))?;
        let program_name = if options.multi_buffer {
            "shunt_frags"
        } else {
            "shunt"
        };
        object
            .program_mut(program_name)
            .ok_or(ProgramError::NotLoaded)
            .and_then(<&mut Xdp>::try_from)
            .and_then(Xdp::load)
            .map_err(Error::while_trying_to(LOAD))?;
        let tables = Tables {
            sockets: take_map(&mut object, "sockets")?,
            targets: Targets::new(&mut object)?,
            filter: Filter::new(&mut object)?,
            cookie_epochs: take_map(&mut object, "cookie_epochs")?,
            settings_map: take_map(&mut object, "settings")?,
            settings: Settings::default(),
        };
        Ok(Self {
            counters: take_map(&mut object, "counters")?,
            tables: Mutex::new(tables),
            program_name,
            object,
        })
    }

    /// Attaches to an interface of the calling thread's network namespace.
    pub fn attach(&self, ifindex: u32, mode: ModeRequest) -> Result<Attachment, Error> {
        let program = self
            .program()
            .and_then(Xdp::fd)
            .map_err(Error::while_trying_to("attach the XDP program"))?;
        Attachment::new(program.as_fd(), ifindex, mode)
    }

    /// Names the AF_XDP socket of a queue. The kernel forgets the socket when it is closed.
    pub fn set_socket(&self, queue: u32, socket: RawFd) -> Result<(), Error> {
        if queue >= MAX_QUEUES {
            return Err(Error::Full("queues"));
        }
        self.tables()
            .sockets
            .set(queue, socket, 0)
            .map_err(Error::while_updating)
    }

    /// Steers `port` on one address, or with `None` on all those of [`Self::set_addresses`].
    /// Where both apply, the role given for the one address wins.
    pub fn steer(&self, address: Option<IpAddr>, port: u16, role: Role) -> Result<(), Error> {
        self.tables().targets.add(address, port, role)
    }

    /// Undoes the [`Self::steer`] that had the same address and port, if there was one.
    pub fn unsteer(&self, address: Option<IpAddr>, port: u16) -> Result<(), Error> {
        self.tables().targets.remove(address, port)
    }

    /// Replaces the set of the interface's addresses.
    pub fn set_addresses(&self, addresses: &[IpAddr]) -> Result<(), Error> {
        self.tables().targets.set_addresses(addresses)
    }

    /// Replaces the lists of sources that may reach a listener. The longest matching prefix
    /// decides, and `deny` wins a tie. A source on neither list is allowed only if `allow` is empty.
    pub fn set_filter(&self, allow: &[Prefix], deny: &[Prefix]) -> Result<(), Error> {
        let mut tables = self.tables();
        tables.settings.unlisted_source = tables.filter.replace(allow, deny)?;
        tables.publish_settings()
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
                unix_time_at_boot: unix_time_at_boot(),
                mtu: cookies.mtu.into(),
                accept_unfinished_checksums: cookies.accept_unfinished_checksums.into(),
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

    /// Runs the program `repeat` times on `frame`, as if on queue 0, with `BPF_PROG_TEST_RUN`.
    /// Nothing is sent or delivered. Each run sees the frame as the run before left it.
    pub fn test_run(&self, frame: &[u8], repeat: u32) -> Result<TestOutcome, Error> {
        // A SYN-ACK can be longer than its SYN, by at most the room for options.
        let mut output = vec![0; frame.len() + 40];
        let options = TestRunOptions {
            data_in: Some(frame),
            data_out: Some(&mut output),
            repeat,
            ..TestRunOptions::new()
        };
        let result = self
            .program()
            .and_then(|program| program.test_run(options))
            .map_err(Error::while_trying_to("test the XDP program"))?;
        output.truncate(result.data_size_out as usize);
        let action = match result.return_value {
            1 => Action::Drop,
            2 => Action::Pass,
            3 => Action::Transmit,
            4 => Action::Redirect,
            _ => Action::Aborted,
        };
        Ok(TestOutcome {
            action,
            frame: output,
            duration: result.duration,
        })
    }

    fn program(&self) -> Result<&Xdp, ProgramError> {
        let program = self.object.program(self.program_name);
        program.ok_or(ProgramError::NotLoaded)?.try_into()
    }

    fn tables(&self) -> MutexGuard<'_, Tables> {
        // Ports must still be released while another thread's panic unwinds.
        self.tables.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

/// The program can read only the monotonic clock. In wrapping nanoseconds.
fn unix_time_at_boot() -> u64 {
    let [unix, monotonic] = [libc::CLOCK_REALTIME, libc::CLOCK_MONOTONIC].map(|clock| {
        let mut time = libc::timespec {
            tv_sec: 0,
            tv_nsec: 0,
        };
        // SAFETY: `time` is valid for writing, and both clocks always exist.
        unsafe { libc::clock_gettime(clock, &raw mut time) };
        time.tv_sec as u64 * 1_000_000_000 + time.tv_nsec as u64
    });
    unix.wrapping_sub(monotonic)
}
