//! The socket options that a stream can have without going to the kernel.

use std::ffi::c_int;
use std::os::fd::{AsRawFd, FromRawFd, OwnedFd};
use std::sync::OnceLock;
use std::time::Duration;

use libc::{
    IPPROTO_IP, IPPROTO_IPV6, IPPROTO_TCP, SOCK_CLOEXEC, SOCK_STREAM, SOL_SOCKET, socklen_t,
};
use shunt_ipc::channel::{Keepalive, StreamOptions};

use crate::outcome::{Outcome, Stop, check, fail};

/// A level and a name.
pub type Key = (c_int, c_int);

pub const LINGER: Key = (SOL_SOCKET, libc::SO_LINGER);
pub const V6_ONLY: Key = (IPPROTO_IPV6, libc::IPV6_V6ONLY);
const RECEIVE_TIMEOUT: Key = (SOL_SOCKET, libc::SO_RCVTIMEO);
const SEND_TIMEOUT: Key = (SOL_SOCKET, libc::SO_SNDTIMEO);
const CORK: Key = (IPPROTO_TCP, libc::TCP_CORK);
const ANY: (c_int, c_int) = (c_int::MIN, c_int::MAX);

/// How many of the numbers [`Options::for_stream`] reads, by their place.
const FOR_STREAM: usize = 13;
/// Each with the values that Linux accepts.
const NUMBERS: [(Key, (c_int, c_int)); 27] = [
    ((IPPROTO_TCP, libc::TCP_NODELAY), ANY),
    ((SOL_SOCKET, libc::SO_KEEPALIVE), ANY),
    ((IPPROTO_TCP, libc::TCP_KEEPIDLE), (1, 32767)),
    ((IPPROTO_TCP, libc::TCP_KEEPINTVL), (1, 32767)),
    ((IPPROTO_TCP, libc::TCP_KEEPCNT), (1, 127)),
    ((IPPROTO_TCP, libc::TCP_USER_TIMEOUT), (0, c_int::MAX)),
    ((SOL_SOCKET, libc::SO_SNDBUF), ANY),
    ((SOL_SOCKET, libc::SO_RCVBUF), ANY),
    ((IPPROTO_TCP, libc::TCP_MAXSEG), (0, 32767)),
    ((IPPROTO_IP, libc::IP_TOS), ANY),
    ((IPPROTO_IP, libc::IP_TTL), (1, 255)),
    ((IPPROTO_IPV6, libc::IPV6_TCLASS), (-1, 255)),
    ((IPPROTO_IPV6, libc::IPV6_UNICAST_HOPS), (-1, 255)),
    // The rest change only timing, or matter only to the kernel's own socket.
    (CORK, ANY),
    (V6_ONLY, ANY),
    ((SOL_SOCKET, libc::SO_REUSEADDR), ANY),
    ((SOL_SOCKET, libc::SO_REUSEPORT), ANY),
    ((SOL_SOCKET, libc::SO_OOBINLINE), ANY),
    ((SOL_SOCKET, libc::SO_PRIORITY), (0, 6)),
    ((SOL_SOCKET, libc::SO_INCOMING_CPU), ANY),
    ((IPPROTO_TCP, libc::TCP_QUICKACK), ANY),
    ((IPPROTO_TCP, libc::TCP_DEFER_ACCEPT), ANY),
    ((IPPROTO_TCP, libc::TCP_FASTOPEN), (0, c_int::MAX)),
    ((IPPROTO_TCP, libc::TCP_NOTSENT_LOWAT), ANY),
    ((IPPROTO_TCP, libc::TCP_LINGER2), ANY),
    ((IPPROTO_IP, libc::IP_FREEBIND), ANY),
    ((IPPROTO_IP, libc::IP_BIND_ADDRESS_NO_PORT), ANY),
];
/// Each with its size.
const STRUCTURES: [(Key, usize); 3] = [(LINGER, 8), (RECEIVE_TIMEOUT, 16), (SEND_TIMEOUT, 16)];

/// The values that the program has set.
#[derive(Clone, Copy, Default)]
pub struct Options {
    /// One bit for each number, and then one for each structure.
    given: u32,
    numbers: [c_int; NUMBERS.len()],
    structures: [[u8; 16]; STRUCTURES.len()],
    /// The program joins its writes itself. The stack sends each at once, and Nagle's algorithm
    /// would then hold back the last.
    pub joins_writes: bool,
}

fn keys() -> impl Iterator<Item = Key> {
    (NUMBERS.iter().map(|it| it.0)).chain(STRUCTURES.iter().map(|it| it.0))
}

fn position(key: Key) -> Option<usize> {
    keys().position(|it| it == key)
}

fn timeval(bytes: &[u8]) -> [i64; 2] {
    [0, 8].map(|at| i64::from_ne_bytes(std::array::from_fn(|index| bytes[at + index])))
}

/// Asks the kernel for an option, which has at most 16 bytes.
fn of_kernel(fd: c_int, (level, name): Key) -> Option<([u8; 16], usize)> {
    let (mut bytes, mut len) = ([0; 16], 16);
    // SAFETY: the buffer has the length that we state.
    let result = unsafe { libc::getsockopt(fd, level, name, bytes.as_mut_ptr().cast(), &mut len) };
    (result == 0).then_some((bytes, len as usize))
}

pub fn number_of_kernel(fd: c_int, key: Key) -> Option<c_int> {
    of_kernel(fd, key).and_then(|(bytes, _)| Some(c_int::from_ne_bytes(*bytes.first_chunk()?)))
}

pub fn new_tcp_socket(family: c_int) -> Outcome<OwnedFd> {
    // SAFETY: the descriptor is new, so it has no other owner.
    unsafe {
        let fd = check(libc::socket(family, SOCK_STREAM | SOCK_CLOEXEC, 0))?;
        Ok(OwnedFd::from_raw_fd(fd))
    }
}

/// The host's idle time, interval and number of probes, or else Linux's own.
fn keepalive_defaults() -> &'static [u32; 3] {
    static DEFAULTS: OnceLock<[u32; 3]> = OnceLock::new();
    DEFAULTS.get_or_init(|| {
        let socket = new_tcp_socket(libc::AF_INET);
        let fd = socket.as_ref().map_or(-1, AsRawFd::as_raw_fd);
        [(2, 7200), (3, 75), (4, 9)].map(|(index, usual)| {
            number_of_kernel(fd, NUMBERS[index].0).map_or(usual, c_int::cast_unsigned)
        })
    })
}

/// Kernels before 5.14 cannot tell, and are taken to say yes.
pub fn is_in_same_network(fd: c_int, other: c_int) -> bool {
    let cookie = |fd| {
        let (mut cookie, mut len) = (0u64, 8);
        let (name, into) = (libc::SO_NETNS_COOKIE, (&raw mut cookie).cast());
        // SAFETY: the buffer has the length that we state.
        unsafe { libc::getsockopt(fd, SOL_SOCKET, name, into, &mut len) };
        cookie
    };
    cookie(fd) == cookie(other)
}

impl Options {
    /// Those in which a kernel socket differs from `new`, on which none has been set.
    pub fn of_socket(fd: c_int, new: c_int) -> Self {
        let mut options = Self::default();
        for key in keys() {
            let value = of_kernel(fd, key).filter(|it| Some(*it) != of_kernel(new, key));
            // The kernel reports a buffer's size doubled.
            let is_size =
                key.0 == SOL_SOCKET && [libc::SO_SNDBUF, libc::SO_RCVBUF].contains(&key.1);
            let half = || number_of_kernel(fd, key).unwrap_or(0) / 2;
            // A value that we cannot take keeps its default.
            let _ = value.map(|(bytes, len)| match is_size {
                true => options.set(key, &half().to_ne_bytes()),
                false => options.set(key, &bytes[..len]),
            });
        }
        options
    }

    /// Leaves unknown options and unusual values to the kernel.
    pub fn set(&mut self, key: Key, value: &[u8]) -> Outcome<()> {
        let index = position(key).ok_or(Stop::Kernel)?;
        if let Some((_, (least, most))) = NUMBERS.get(index) {
            let number = c_int::from_ne_bytes(*value.first_chunk().ok_or(Stop::Kernel)?);
            if !(*least..=*most).contains(&number) {
                return Err(Stop::Kernel);
            }
            self.numbers[index] = number;
            self.joins_writes |= key == CORK && number != 0;
        } else {
            let size = STRUCTURES[index - NUMBERS.len()].1;
            let value = value.get(..size).ok_or(Stop::Failed(libc::EINVAL))?;
            if key != LINGER && !(0..1_000_000).contains(&timeval(value)[1]) {
                return fail(libc::EDOM);
            }
            self.structures[index - NUMBERS.len()][..size].copy_from_slice(value);
        }
        self.given |= 1 << index;
        Ok(())
    }

    pub fn has(&self, key: Key) -> bool {
        position(key).is_some_and(|index| self.given & 1 << index != 0)
    }

    /// Sets them all on a kernel socket, which may refuse those of another family.
    pub fn apply_to(&self, fd: c_int) {
        let given = keys().enumerate().filter(|it| self.given & 1 << it.0 != 0);
        for (index, (level, name)) in given {
            let (value, len) = match index.checked_sub(NUMBERS.len()) {
                None => ((&raw const self.numbers[index]).cast(), size_of::<c_int>()),
                Some(index) => (self.structures[index].as_ptr().cast(), STRUCTURES[index].1),
            };
            // SAFETY: the value has that length.
            unsafe { libc::setsockopt(fd, level, name, value, len as socklen_t) };
        }
    }

    /// Whether a stream with them may differ from a new one.
    pub fn matter_to_stream(&self) -> bool {
        self.given & ((1 << FOR_STREAM) - 1) != 0 || self.joins_writes || self.has_zero_linger()
    }

    pub fn has_zero_linger(&self) -> bool {
        let [linger, ..] = &self.structures;
        linger[..4] != [0; 4] && linger[4..8] == [0; 4]
    }

    /// `SO_SNDTIMEO` for a writer, or else `SO_RCVTIMEO`.
    pub fn timeout(&self, for_writer: bool) -> Option<Duration> {
        match timeval(&self.structures[1 + usize::from(for_writer)]) {
            [0, 0] => None,
            [..0, _] => Some(Duration::ZERO),
            [seconds, micros] => Some(Duration::new(seconds as u64, micros as u32 * 1000)),
        }
    }

    pub fn for_stream(&self, is_ipv6: bool) -> StreamOptions {
        let value = |index: usize| self.numbers[index].max(0).cast_unsigned();
        let or_default = |index: usize| match value(index) {
            0 => keepalive_defaults()[index - 2],
            given => given,
        };
        let keepalive = || Keepalive {
            idle_ms: or_default(2).saturating_mul(1000),
            interval_ms: or_default(3).saturating_mul(1000),
            probes: or_default(4) as u8,
        };
        let class = if is_ipv6 { 11 } else { 9 };
        StreamOptions {
            nodelay: self.numbers[0] != 0 || self.joins_writes,
            keepalive: (self.numbers[1] != 0).then(keepalive),
            user_timeout_ms: value(5),
            send_buffer: value(6) * 2,
            receive_buffer: value(7) * 2,
            max_segment: value(8) as u16,
            dscp: value(class) as u8 >> 2,
            hop_limit: value(class + 1) as u8,
        }
    }
}
