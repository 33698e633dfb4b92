//! The socket calls that open, close and watch connections.

use shunt_tcp::{Instant, ListenOptions};

use super::Problem;
use super::sockets::{Errno, LISTEN_PORT, Role, Socket, SocketLayer};
use super::syntax::{Call, Value};

/// Why a call has no value to return.
pub(super) enum Stop {
    Error(Errno),
    /// It blocks, or fails with this if its socket must not block.
    WouldBlock(Errno),
    Script(Problem),
}

impl From<Errno> for Stop {
    fn from(errno: Errno) -> Self {
        Stop::Error(errno)
    }
}

pub(super) fn unsupported(what: impl Into<String>) -> Stop {
    Stop::Script(Problem::Unsupported(what.into()))
}

/// Checks a value that a call gives back through a pointer.
pub(super) fn check_output(expected: &Value, actual: i64) -> Result<i64, Stop> {
    match expected.number() {
        Some(expected) if expected == actual => Ok(0),
        Some(expected) => Err(Stop::Script(Problem::Failed(format!(
            "expected {expected}, got {actual}"
        )))),
        None => Err(unsupported("an expected value that is not a number")),
    }
}

pub(super) fn check_result(call: &Call, result: Result<i64, Errno>) -> Result<(), Problem> {
    let expected = match (&call.errno, call.result.number()) {
        (Some(errno), _) => errno.replace("EWOULDBLOCK", "EAGAIN"),
        (None, Some(number)) => number.to_string(),
        (None, None) => return Err(Problem::Unsupported("a result that is not a number".into())),
    };
    let actual = result.map_or_else(String::from, |number| number.to_string());
    if actual == expected {
        return Ok(());
    }
    Err(Problem::Failed(format!(
        "{}() gave {actual}, not {expected}",
        call.name
    )))
}

/// A call that is made again until it no longer blocks.
pub(super) struct Attempt<'a> {
    pub call: &'a Call,
    /// When `poll` gives up.
    pub timeout: Option<Instant>,
    /// What a blocking write has queued so far.
    pub written: usize,
    pub is_retry: bool,
}

impl<'a> Attempt<'a> {
    pub(super) fn new(call: &'a Call) -> Self {
        Self {
            call,
            timeout: None,
            written: 0,
            is_retry: false,
        }
    }

    pub(super) fn argument(&self, index: usize) -> &'a Value {
        self.call.arguments.get(index).unwrap_or(&Value::Any)
    }

    pub(super) fn number(&self, index: usize) -> Result<i64, Stop> {
        let number = self.argument(index).number();
        number.ok_or_else(|| unsupported(format!("argument {} is not a number", index + 1)))
    }

    /// The call's result, or `None` while it blocks.
    pub(super) fn resume(
        &mut self,
        host: &mut SocketLayer,
    ) -> Result<Option<Result<i64, Errno>>, Problem> {
        let outcome = match &*self.call.name {
            "socket" => self.socket(host),
            "poll" => self.poll(host),
            _ => self.on_descriptor(host),
        };
        self.is_retry = true;
        match outcome {
            Ok(value) => Ok(Some(Ok(value))),
            Err(Stop::Error(errno)) => Ok(Some(Err(errno))),
            Err(Stop::WouldBlock(_)) => Ok(None),
            Err(Stop::Script(problem)) => Err(problem),
        }
    }

    fn on_descriptor(&mut self, host: &mut SocketLayer) -> Result<i64, Stop> {
        let operation: fn(&mut Self, &mut SocketLayer, &mut Socket) -> _ = match &*self.call.name {
            "bind" => |_, _, _| Ok(0),
            "listen" => Self::listen,
            "accept" | "accept4" => Self::accept,
            "connect" => Self::connect,
            "shutdown" => Self::shutdown,
            "close" => Self::close,
            "fcntl" => Self::fcntl,
            "ioctl" => Self::ioctl,
            "setsockopt" => Self::set_option,
            "getsockopt" => Self::get_option,
            "read" | "readv" | "recv" | "recvfrom" | "recvmsg" => Self::read,
            "write" | "writev" | "send" | "sendto" | "sendmsg" => Self::write,
            other => return Err(unsupported(format!("the call {other}()"))),
        };
        let descriptor = self.number(0)?;
        let mut socket = host.sockets.remove(&descriptor).ok_or("EBADF")?;
        let outcome = match operation(self, host, &mut socket) {
            Err(Stop::WouldBlock(errno)) if self.must_not_block(&socket) => Err(errno.into()),
            outcome => outcome,
        };
        if self.call.name != "close" {
            host.sockets.insert(descriptor, socket);
        }
        outcome
    }

    pub(super) fn must_not_block(&self, socket: &Socket) -> bool {
        socket.nonblocking || self.has_flag("MSG_DONTWAIT")
    }

    pub(super) fn has_flag(&self, flag: &str) -> bool {
        self.call.arguments.iter().any(|value| value.has(flag))
    }

    /// The script chooses the descriptor.
    fn install(&self, host: &mut SocketLayer, socket: Socket) -> i64 {
        let descriptor = self.call.result.number().unwrap_or(0).max(0);
        let nonblocking = self.has_flag("SOCK_NONBLOCK");
        host.sockets.insert(
            descriptor,
            Socket {
                nonblocking,
                ..socket
            },
        );
        descriptor
    }

    fn socket(&self, host: &mut SocketLayer) -> Result<i64, Stop> {
        let protocol = self.argument(2);
        if !self.has_flag("SOCK_STREAM")
            || !(protocol.has("IPPROTO_TCP") || protocol.number() == Some(0))
        {
            return Err(unsupported("a socket that is not TCP"));
        }
        Ok(self.install(host, Socket::new()))
    }

    fn listen(&mut self, host: &mut SocketLayer, socket: &mut Socket) -> Result<i64, Stop> {
        if socket.role != Role::Unused {
            return Err(unsupported("listen() on a socket that is in use"));
        }
        // Linux queues one more than it is asked to.
        socket.backlog = self.number(1)?.clamp(0, 4096) as u32 + 1;
        host.change_peer(false);
        Self::start_listening(host, socket)
    }

    pub(super) fn start_listening(
        host: &mut SocketLayer,
        socket: &mut Socket,
    ) -> Result<i64, Stop> {
        let options = ListenOptions {
            backlog: socket.backlog,
            socket: socket.options,
        };
        let listener = host.engine.listen(None, LISTEN_PORT, options);
        socket.role = Role::Listener(listener.map_err(|_| "EADDRINUSE")?);
        Ok(0)
    }

    fn accept(&mut self, host: &mut SocketLayer, socket: &mut Socket) -> Result<i64, Stop> {
        let Role::Listener(listener) = socket.role else {
            return Err("EINVAL".into());
        };
        let queue = host.events.unaccepted.entry(listener).or_default();
        let id = queue.pop_front().ok_or(Stop::WouldBlock("EAGAIN"))?;
        let accepted = Socket {
            role: Role::Connection(id),
            ..socket.clone()
        };
        host.conn(&accepted).ok_or("ECONNABORTED")?.accept();
        Ok(self.install(host, accepted))
    }

    pub(super) fn open(host: &mut SocketLayer, socket: &mut Socket) -> Result<(), Stop> {
        host.change_peer(true);
        let id = host
            .engine
            .connect(host.peer.flow, &socket.options, host.now);
        let id = id.map_err(|_| "EADDRNOTAVAIL")?;
        host.events.by_flow.insert(host.peer.flow, id);
        socket.role = Role::Connecting(id);
        Ok(())
    }

    fn connect(&mut self, host: &mut SocketLayer, socket: &mut Socket) -> Result<i64, Stop> {
        match socket.role {
            _ if *self.argument(1) != Value::Any => Err(unsupported("connect() with an address")),
            Role::Unused => Self::open(host, socket).and(Err(Stop::WouldBlock("EINPROGRESS"))),
            Role::Connecting(id) if host.events.established.contains(&id) => {
                socket.role = Role::Connection(id);
                Ok(0)
            }
            Role::Connecting(_) => Err(host
                .take_error(socket)
                .map_or(Stop::WouldBlock("EALREADY"), Stop::Error)),
            Role::Listener(_) | Role::Connection(_) => Err("EISCONN".into()),
        }
    }

    fn shutdown(&mut self, host: &mut SocketLayer, socket: &mut Socket) -> Result<i64, Stop> {
        let (read, write) = match self.argument(1).words()[..] {
            ["SHUT_RD"] => (true, false),
            ["SHUT_WR"] => (false, true),
            ["SHUT_RDWR"] => (true, true),
            _ => return Err(unsupported("this way to shut down")),
        };
        let id = socket.connection();
        if id.is_none_or(|id| host.events.closed.contains_key(&id)) {
            return Err("ENOTCONN".into());
        }
        socket.read_shut |= read;
        socket.write_shut |= write;
        if write && let Some(mut conn) = host.conn(socket) {
            conn.shutdown();
        }
        Ok(0)
    }

    fn close(&mut self, host: &mut SocketLayer, socket: &mut Socket) -> Result<i64, Stop> {
        if let Role::Listener(listener) = socket.role {
            host.engine.unlisten(listener);
            for id in host.events.unaccepted.remove(&listener).unwrap_or_default() {
                if let Some(mut conn) = host.engine.connection(id, host.now) {
                    conn.abort();
                }
            }
        }
        match host.conn(socket) {
            Some(mut conn) if socket.resets_on_close => conn.abort(),
            Some(mut conn) => conn.release(),
            None => {}
        }
        Ok(0)
    }

    fn fcntl(&mut self, _: &mut SocketLayer, socket: &mut Socket) -> Result<i64, Stop> {
        const O_RDWR: i64 = 0x2;
        const O_NONBLOCK: i64 = 0x800;
        match self.argument(1).words()[..] {
            ["F_GETFL"] => Ok(O_RDWR | if socket.nonblocking { O_NONBLOCK } else { 0 }),
            ["F_SETFL"] => {
                let bits = self.argument(2).number().unwrap_or(0);
                socket.nonblocking = self.has_flag("O_NONBLOCK") || bits & O_NONBLOCK != 0;
                Ok(0)
            }
            _ => Err(unsupported("this fcntl()")),
        }
    }

    fn ioctl(&mut self, host: &mut SocketLayer, socket: &mut Socket) -> Result<i64, Stop> {
        let status = host.conn(socket).ok_or("EINVAL")?.status();
        let actual = match self.argument(1).words()[..] {
            ["SIOCINQ" | "FIONREAD"] => status.unread,
            ["SIOCOUTQ"] => status.send_queue,
            _ => return Err(unsupported("this ioctl()")),
        };
        check_output(self.argument(2), actual.into())
    }
}
