//! A socket's options, flags, addresses and state.

use std::ffi::c_int;
use std::net::SocketAddr;
use std::os::fd::{AsRawFd, OwnedFd};

use libc::{IPPROTO_IPV6, IPPROTO_TCP, O_NONBLOCK, SHUT_RD, SHUT_RDWR, SHUT_WR, SOL_SOCKET};
use shunt_ipc::channel::Progress;
use shunt_ipc::client::Change;
use shunt_ipc::inspect::{ConnectionInfo, State};

use super::Process;
use super::socket::Kind;
use crate::address;
use crate::options::{Key, Options, V6_ONLY, new_tcp_socket};
use crate::outcome::{Outcome, Stop, check, fail};
use crate::table::Id;

/// Where the value of a stream's option is.
pub enum Value {
    Bytes(Vec<u8>),
    /// A kernel socket with the same options, so that the value is rounded as Linux rounds it.
    SameAs(OwnedFd),
}

/// The first 104 bytes of Linux's `tcp_info`, which are all that glibc declares.
fn tcp_info(info: &ConnectionInfo) -> Vec<u8> {
    let (it, mss) = (&info.details, info.details.mss.max(1));
    let state = match info.state {
        State::Established => 1,
        State::SynSent => 2,
        State::SynRecv => 3,
        State::FinWait1 => 4,
        State::FinWait2 => 5,
        State::TimeWait | State::Closed => 7,
        State::CloseWait => 8,
        State::LastAck => 9,
        State::Closing => 11,
    };
    let options = u8::from(it.timestamps) | u8::from(it.sack) << 1 | u8::from(it.ecn) << 3;
    let threshold = (it.slow_start_threshold).map_or(i32::MAX as usize, |bytes| bytes / mss);
    let mut words = [0; 24];
    (words[0], words[2], words[3]) = (it.rto_us as usize, mss, mss);
    words[4] = it.unacknowledged_bytes.div_ceil(mss);
    (words[15], words[16]) = (
        it.rtt_us.unwrap_or(0) as usize,
        it.rtt_variation_us as usize,
    );
    (words[17], words[18], words[19]) = (threshold, it.congestion_window / mss, mss);
    (words[22], words[23]) = (it.receive_window, it.retransmissions as usize);
    let words = words.into_iter().flat_map(|it| (it as u32).to_ne_bytes());
    Vec::from_iter([state, 0, 0, 0, 0, options, 0, 0].into_iter().chain(words))
}

impl Process {
    /// `kernel` sets the option on the descriptor itself.
    pub fn set_option(
        &mut self,
        id: Id,
        key: Key,
        value: &[u8],
        kernel: impl FnOnce() -> c_int,
    ) -> Outcome<()> {
        let socket = &mut self.sockets[id];
        if !socket.is_stream() {
            check(kernel())?;
            return (socket.options.set(key, value)).or_else(|_| self.fall_back(id));
        }
        let before = socket.options;
        if key.0 == IPPROTO_IPV6 && socket.family != libc::AF_INET6 {
            return fail(libc::ENOPROTOOPT);
        } else if [V6_ONLY, (IPPROTO_TCP, libc::TCP_FASTOPEN)].contains(&key) {
            return fail(libc::EINVAL);
        }
        self.usable(id)?;
        match self.sockets[id].options.set(key, value) {
            Err(Stop::Kernel) => {
                // A value that Linux refuses is no reason for a relay.
                let trial = new_tcp_socket(self.sockets[id].family)?;
                let (start, len) = (value.as_ptr().cast(), value.len() as libc::socklen_t);
                // SAFETY: the value has the length that we state.
                match check(unsafe {
                    libc::setsockopt(trial.as_raw_fd(), key.0, key.1, start, len)
                }) {
                    Err(Stop::Failed(error @ (libc::EINVAL | libc::ENOPROTOOPT))) => fail(error),
                    _ => self.leave_to_kernel(id),
                }
            }
            outcome => outcome.and_then(|()| self.send_options(id, &before)),
        }
    }

    /// Tells the worker how a stream's options differ from `before`.
    pub(super) fn send_options(&mut self, id: Id, before: &Options) -> Outcome<()> {
        let socket = &self.sockets[id];
        let Kind::Connected(connection) = &socket.kind else {
            return Err(Stop::Kernel);
        };
        let (stream, is_ipv6) = (&connection.stream, connection.stream.peer_addr().is_ipv6());
        let options = socket.options.for_stream(is_ipv6);
        if options != before.for_stream(is_ipv6) {
            stream.set_options(options);
        }
        if socket.options.has_zero_linger() != before.has_zero_linger() {
            stream.set_zero_linger(socket.options.has_zero_linger());
        }
        Ok(())
    }

    /// The placeholder answers for an option that has not been set.
    pub fn option(&mut self, id: Id, key: Key) -> Outcome<Value> {
        let number = |number: c_int| Ok(Value::Bytes(number.to_ne_bytes().into()));
        self.sockets[id].connection()?;
        match key {
            (SOL_SOCKET, libc::SO_ERROR) => {
                let error = self.usable(id)?.stream.take_error();
                number(error.and_then(|it| it.raw_os_error()).unwrap_or(0))
            }
            (IPPROTO_TCP, libc::TCP_INFO) => Ok(Value::Bytes(tcp_info(&self.status(id)?))),
            (IPPROTO_TCP, libc::TCP_MAXSEG) => number(self.status(id)?.details.mss as c_int),
            _ if self.sockets[id].options.has(key) => {
                let socket = new_tcp_socket(self.sockets[id].family)?;
                self.sockets[id].options.apply_to(socket.as_raw_fd());
                Ok(Value::SameAs(socket))
            }
            _ => Err(Stop::Kernel),
        }
    }

    /// A connection that has ended has no status, and nor has the placeholder.
    fn status(&mut self, id: Id) -> Outcome<ConnectionInfo> {
        let client = self.attachment.client.ok_or(Stop::Kernel)?;
        let status = client.status(&self.usable(id)?.stream);
        self.rearm();
        status.map_err(|_| Stop::Kernel)
    }

    /// The peer's address or our own.
    pub fn address(&mut self, id: Id, of_peer: bool) -> Outcome<SocketAddr> {
        let family = self.sockets[id].family;
        let stream = &self.sockets[id].connection()?.stream;
        // The slot of an inherited stream may have another by now.
        let is_connected = stream.is_inherited() || {
            let progress = stream.progress();
            progress.has(Progress::CONNECTED) && !progress.has(Progress::ENDED)
        };
        match of_peer {
            true if !is_connected => fail(libc::ENOTCONN),
            true => Ok(address::in_family(stream.peer_addr(), family)),
            false => Ok(address::in_family(stream.local_addr(), family)),
        }
    }

    pub fn shutdown(&mut self, id: Id, how: c_int) -> Outcome<()> {
        if ![SHUT_RD, SHUT_WR, SHUT_RDWR].contains(&how) {
            return fail(libc::EINVAL);
        } else if matches!(self.sockets[id].kind, Kind::Listening(_)) && how != SHUT_WR {
            return self.leave_to_kernel(id);
        }
        let connection = self.usable(id)?;
        let progress = connection.stream.progress();
        if progress.has(Progress::ENDED) {
            self.notify(id, Change::BOTH);
            return fail(libc::ENOTCONN);
        } else if !progress.has(Progress::CONNECTED) {
            return self.disconnect(id);
        }
        (connection.is_read_shut, connection.is_connecting) =
            (connection.is_read_shut || how != SHUT_WR, false);
        if how != SHUT_RD {
            connection.stream.shutdown();
        }
        self.deliver_changes();
        self.notify(id, Change::BOTH);
        Ok(())
    }

    /// For the commands of `fcntl` that make no descriptor and take no lock.
    pub fn control(&mut self, id: Id, command: c_int, argument: c_int) -> Outcome<c_int> {
        match command {
            libc::F_SETFL if argument & libc::O_ASYNC != 0 => self.leave_to_kernel(id),
            libc::F_SETFL => self.set_nonblocking(id, argument & O_NONBLOCK != 0),
            libc::F_GETFL => {
                let is_nonblocking = self.sockets[id].connection()?.is_nonblocking;
                Ok(libc::O_RDWR | if is_nonblocking { O_NONBLOCK } else { 0 })
            }
            _ => Err(Stop::Kernel),
        }
    }

    fn set_nonblocking(&mut self, id: Id, is_on: bool) -> Outcome<c_int> {
        self.sockets[id].connection()?.is_nonblocking = is_on;
        Ok(0)
    }

    /// For the requests of `ioctl` whose argument points to a number.
    pub fn io_control(
        &mut self,
        id: Id,
        request: libc::Ioctl,
        value: &mut c_int,
    ) -> Outcome<c_int> {
        *value = match request {
            libc::FIONBIO => return self.set_nonblocking(id, *value != 0),
            libc::FIOASYNC if *value != 0 => return self.leave_to_kernel(id),
            // Only what the next read is sure to return.
            libc::FIONREAD => self.usable(id)?.stream.unread().0 as c_int,
            libc::TIOCOUTQ => self.status(id)?.details.unacknowledged_bytes as c_int,
            _ => return Err(Stop::Kernel),
        };
        Ok(0)
    }
}
