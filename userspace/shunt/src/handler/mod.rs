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
/// Each worker has its own handler and calls it from one thread, so a handler needs neither locks
/// nor `Send`. The worker serves no packets while a method runs, so no method may block.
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
/// A panic in a method that receives a connection resets that connection, and the worker continues
/// with the same handler. A panic in any other method ends the stack.
pub trait Handler: Sized + 'static {
    /// The handler's state for each connection. An accepted connection starts with the default
    /// value. An outgoing connection starts with the value given to [`Worker::connect`].
    type State: Default + 'static;

    /// The handshake has completed, for an accepted connection or an outgoing one.
    fn connected(&mut self, _connection: &mut Connection<'_>, _state: &mut Self::State) {}

    /// Bytes have arrived. Returns how many bytes the handler consumed.
    ///
    /// If the bytes arrived in order, `bytes` points into the received frame. The stack keeps any
    /// unconsumed bytes, which reduce the peer's window. It offers them again, together with any
    /// newer bytes, when more data arrives, after [`writable`](Self::writable), and after
    /// [`Connection::resume`].
    fn data(
        &mut self,
        connection: &mut Connection<'_>,
        state: &mut Self::State,
        bytes: &[u8],
    ) -> usize;

    /// The peer has finished sending. It may still be reading.
    ///
    /// By default, this [closes](Connection::close) the connection. If you override it and leave
    /// bytes unconsumed, the connection stays open until you close it.
    fn end_of_stream(&mut self, connection: &mut Connection<'_>, _state: &mut Self::State) {
        connection.close();
    }

    /// The send buffer has room again, after a partial send or after [`Connection::want_writable`].
    fn writable(&mut self, _connection: &mut Connection<'_>, _state: &mut Self::State) {}

    /// The time given to [`Connection::set_timer`] has passed.
    fn timer(&mut self, _connection: &mut Connection<'_>, _state: &mut Self::State) {}

    /// The stack has begun to [shut down](crate::Stack::shutdown). This is called once for each
    /// connection, and is the time to close those that are idle.
    fn stopping(&mut self, _connection: &mut Connection<'_>, _state: &mut Self::State) {}

    /// The connection is over. This is called exactly once for each connection, including a failed
    /// [`Worker::connect`], and no other call follows it.
    ///
    /// `outcome` is `Ok` after an orderly close. Otherwise it has the error kind that a kernel
    /// socket would give, such as `ConnectionRefused`, `ConnectionReset` or `TimedOut`. If this
    /// side reset the connection, the kind is `ConnectionAborted`.
    fn closed(
        &mut self,
        _connection: &mut Connection<'_>,
        _state: Self::State,
        _outcome: io::Result<()>,
    ) {
    }

    /// When the worker should next call [`tick`](Self::tick). A time in the past means at once.
    ///
    /// The worker calls this in every turn of its loop, so it should only read a field.
    fn deadline(&self) -> Option<Instant> {
        None
    }

    /// The [`deadline`](Self::deadline) has come. Through `worker` the handler can connect and can
    /// reach any of its connections, and what it sends leaves in the same turn.
    fn tick(&mut self, _worker: &mut Worker<'_, Self>) {}

    /// Adds the handler's own counters and gauges to
    /// [`Stack::statistics`](crate::Stack::statistics).
    fn metrics(&self, _metrics: &mut Metrics) {}
}
