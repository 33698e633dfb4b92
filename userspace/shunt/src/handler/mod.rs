//! The run-to-completion API: the worker calls the application straight from the packet path.

mod call;
pub(crate) mod connection;
pub(crate) mod dispatch;
pub(crate) mod loopback;
mod sides;
pub(crate) mod states;
mod watcher;
pub(crate) mod worker;

use std::io;
use std::time::Instant;

use crate::{Connection, Metrics, Worker};

/// An application whose code runs on the packet path.
///
/// Each worker has a handler of its own and calls it from one thread, so it needs neither locks
/// nor `Send`. The worker serves no packets while a method runs, so none may block.
///
/// Only [`data`](Self::data) is required. This handler answers each line with its number, in eight bytes:
///
/// ```
/// use shunt::{Connection, Handler};
///
/// struct LineCounter;
///
/// impl Handler for LineCounter {
///     type State = u64;
///
///     fn data(&mut self, connection: &mut Connection, lines: &mut u64, bytes: &[u8]) -> usize {
///         let mut consumed = 0;
///         while let Some(end) = bytes[consumed..].iter().position(|byte| *byte == b'\n') {
///             if connection.send_room() < size_of::<u64>() {
///                 connection.want_writable();
///                 break;
///             }
///             *lines += 1;
///             connection.send(&lines.to_be_bytes());
///             consumed += end + 1;
///         }
///         consumed
///     }
/// }
/// ```
///
/// A panic in a method that is given a connection resets that connection, and the worker goes on
/// with the same handler. A panic in any other method ends the stack.
pub trait Handler: Sized + 'static {
    /// What the handler keeps for each connection. An accepted one starts with the default, and a
    /// outgoing one with what was given to [`Worker::connect`].
    type State: Default + 'static;

    /// The handshake has completed, for an accepted connection or an outgoing one.
    fn connected(&mut self, _connection: &mut Connection<'_>, _state: &mut Self::State) {}

    /// Bytes have arrived. Returns how many of them are dealt with.
    ///
    /// When they arrive in order, `bytes` points into the received frame. What is not consumed is
    /// kept and narrows the peer's window. It is offered again, joined to whatever has come since,
    /// when more arrives, after [`writable`](Self::writable) and after [`Connection::resume`].
    fn data(
        &mut self,
        connection: &mut Connection<'_>,
        state: &mut Self::State,
        bytes: &[u8],
    ) -> usize;

    /// The peer has finished sending. It may still be reading.
    ///
    /// By default this closes the connection, which delivers what has been sent so far unless
    /// bytes are left unconsumed. Such bytes also keep the connection open until it is closed.
    fn end_of_stream(&mut self, connection: &mut Connection<'_>, _state: &mut Self::State) {
        connection.close();
    }

    /// There is room again, after a send that fell short or [`Connection::want_writable`].
    fn writable(&mut self, _connection: &mut Connection<'_>, _state: &mut Self::State) {}

    /// The time given to [`Connection::set_timer`] has passed.
    fn timer(&mut self, _connection: &mut Connection<'_>, _state: &mut Self::State) {}

    /// The stack has begun to [shut down](crate::Stack::shutdown). This is called once for each
    /// connection, and is the time to close those that are idle.
    fn stopping(&mut self, _connection: &mut Connection<'_>, _state: &mut Self::State) {}

    /// The connection is over. This is its last call, and comes exactly once, for a failed
    /// [`Worker::connect`] too.
    ///
    /// `outcome` is `Ok` after an orderly close. Otherwise its kind is the one that a kernel socket
    /// would give, such as `ConnectionRefused`, `ConnectionReset` or `TimedOut`, or is
    /// `ConnectionAborted` if the reset was ours.
    fn closed(
        &mut self,
        _connection: &mut Connection<'_>,
        _state: Self::State,
        _outcome: io::Result<()>,
    ) {
    }

    /// When the worker should next call [`tick`](Self::tick). A time in the past means at once.
    ///
    /// This is asked on every turn of the worker's loop, so it should only read a field.
    fn deadline(&self) -> Option<Instant> {
        None
    }

    /// The [`deadline`](Self::deadline) has come. Through `worker` the handler can connect and can
    /// reach any of its connections, and what it sends leaves in the same turn.
    fn tick(&mut self, _worker: &mut Worker<'_, Self>) {}

    /// Adds the handler's own figures to [`Stack::statistics`](crate::Stack::statistics).
    fn metrics(&self, _metrics: &mut Metrics) {}
}
