//! The socket calls that move bytes, and `poll`.

use shunt_tcp::{Instant, RecvError};

use super::Problem;
use super::calls::{Attempt, Stop, unsupported};
use super::peer::{INBOUND, OUTBOUND};
use super::sockets::{Role, Socket, SocketLayer};
use super::syntax::Value;

const MAX_TRANSFER: i64 = 1 << 26;
const KNOWN_FLAGS: [&str; 4] = ["MSG_PEEK", "MSG_DONTWAIT", "MSG_NOSIGNAL", "MSG_FASTOPEN"];

impl Attempt<'_> {
    /// The size of the caller's buffers.
    fn transfer_len(&self) -> Result<usize, Stop> {
        let mut flags = self.call.arguments.iter().flat_map(Value::words);
        if let Some(flag) = flags.find(|flag| !KNOWN_FLAGS.contains(flag)) {
            return Err(unsupported(format!("`{flag}`")));
        }
        let buffers = self.argument(1);
        if buffers.field("msg_control").is_some() {
            return Err(unsupported("control messages"));
        }
        let len = match buffers.field("msg_iov").unwrap_or(buffers) {
            Value::Any => self.argument(2).number(),
            Value::List(vectors) => vectors.iter().try_fold(0i64, |total, vector| {
                total.checked_add(vector.items().last()?.number()?)
            }),
            _ => None,
        };
        let len = len.filter(|len| (0..=MAX_TRANSFER).contains(len));
        Ok(len.ok_or_else(|| unsupported("this buffer"))? as usize)
    }

    pub(super) fn read(
        &mut self,
        host: &mut SocketLayer,
        socket: &mut Socket,
    ) -> Result<i64, Stop> {
        let mut buffer = vec![0; self.transfer_len()?];
        let peeks = self.has_flag("MSG_PEEK");
        let mut conn = host.conn(socket).ok_or("ENOTCONN")?;
        let outcome = if peeks {
            conn.peek(&mut buffer)
        } else {
            conn.recv(&mut buffer)
        };
        let len = match outcome {
            Ok(len) => len,
            Err(RecvError::WouldBlock) if socket.read_shut => 0,
            Err(RecvError::WouldBlock) => return Err(Stop::WouldBlock("EAGAIN")),
            Err(RecvError::Closed(_)) => {
                return host
                    .take_error(socket)
                    .map_or(Ok(0), |errno| Err(errno.into()));
            }
        };
        if !INBOUND.matches(socket.bytes_read, &buffer[..len]) {
            let difference = "the bytes read are not those that were sent".into();
            return Err(Stop::Script(Problem::Failed(difference)));
        }
        if !peeks {
            socket.bytes_read += len as u64;
        }
        Ok(len as i64)
    }

    pub(super) fn write(
        &mut self,
        host: &mut SocketLayer,
        socket: &mut Socket,
    ) -> Result<i64, Stop> {
        let len = self.transfer_len()?;
        let opens = self.has_flag("MSG_FASTOPEN");
        if opens && !self.is_retry {
            if socket.role != Role::Unused {
                return Err("EISCONN".into());
            }
            socket.options.fast_open = true;
            Self::open(host, socket)?;
        }
        if let Some(errno) = host.take_error(socket) {
            return Err(errno.into());
        }
        let id = socket
            .connection()
            .filter(|_| !socket.write_shut)
            .ok_or("EPIPE")?;
        let is_opening =
            !host.events.established.contains(&id) && !host.events.closed.contains_key(&id);
        if is_opening && !socket.options.fast_open {
            return Err(Stop::WouldBlock("EAGAIN"));
        }
        let mut conn = host.conn(socket).ok_or("EPIPE")?;
        while self.written < len {
            let bytes = OUTBOUND.slice(socket.bytes_written, len - self.written);
            let sent = conn.send(bytes).map_err(|_| "EPIPE")?;
            self.written += sent;
            socket.bytes_written += sent as u64;
            if sent < bytes.len() {
                break;
            }
        }
        let is_done = self.written == len && !(opens && is_opening);
        if is_done || self.written > 0 && self.must_not_block(socket) {
            return Ok(self.written as i64);
        }
        Err(Stop::WouldBlock(if opens {
            "EINPROGRESS"
        } else {
            "EAGAIN"
        }))
    }

    pub(super) fn poll(&mut self, host: &mut SocketLayer) -> Result<i64, Stop> {
        if let (false, Ok(millis)) = (self.is_retry, u32::try_from(self.number(2)?)) {
            let end = host.now.as_micros() + u64::from(millis) * 1000;
            self.timeout = Some(Instant::from_micros(end));
        }
        let mut entries = Vec::new();
        for entry in self.argument(0).items() {
            let descriptor = entry.field("fd").and_then(Value::number);
            let socket = descriptor.and_then(|descriptor| host.sockets.get(&descriptor).cloned());
            let mut ready = socket.map_or(vec!["POLLNVAL"], |socket| readiness(host, &socket));
            let asked = |event: &str| {
                entry
                    .field("events")
                    .is_some_and(|events| events.has(event))
            };
            ready.retain(|event| {
                matches!(*event, "POLLERR" | "POLLHUP" | "POLLNVAL") || asked(event)
            });
            let mut expected = entry.field("revents").map_or(Vec::new(), Value::words);
            expected.sort_unstable();
            entries.push((expected, ready));
        }
        let count = entries
            .iter()
            .filter(|(_, ready)| !ready.is_empty())
            .count();
        if count == 0 && self.timeout.is_none_or(|timeout| host.now < timeout) {
            return Err(Stop::WouldBlock("EAGAIN"));
        }
        match entries.iter().find(|(expected, ready)| expected != ready) {
            Some((expected, ready)) => Err(Stop::Script(Problem::Failed(format!(
                "poll() gave {ready:?}, not {expected:?}"
            )))),
            None => Ok(count as i64),
        }
    }
}

/// The events that `poll` could report, in alphabetical order.
fn readiness(host: &mut SocketLayer, socket: &Socket) -> Vec<&'static str> {
    let Some(id) = socket.connection() else {
        let mut waiting = host.events.unaccepted.iter();
        let acceptable = waiting.any(|(listener, _)| socket.role == Role::Listener(*listener));
        return Vec::from_iter(acceptable.then_some("POLLIN"));
    };
    let closed = host.events.closed.contains_key(&id);
    let input_ended = closed || socket.read_shut || host.events.ended.contains(&id);
    let established = host.events.established.contains(&id);
    let sizes = host
        .conn(socket)
        .map(|conn| (conn.unread().len(), conn.send_room()));
    let (unread, room) = sizes.unwrap_or_default();
    let events = [
        ("POLLERR", host.pending_error(socket).is_some()),
        ("POLLHUP", closed || input_ended && socket.write_shut),
        ("POLLIN", input_ended || unread > 0),
        (
            "POLLOUT",
            closed || socket.write_shut || established && room > 0,
        ),
        ("POLLRDHUP", input_ended),
    ];
    events
        .into_iter()
        .filter_map(|(event, ready)| ready.then_some(event))
        .collect()
}
