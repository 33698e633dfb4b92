//! A process's listeners and streams on a stack, for any runtime and any thread.
//!
//! Stream calls never block, and fail with the error numbers of a kernel socket. Each stream and
//! listener has an [`Observer`], which hears of changes while some thread calls
//! [`Client::dispatch`]. To wait, a thread does this:
//!
//! 1. It calls [`Client::arm`]. If that returns `false`, events are waiting, and it skips step 2.
//! 2. It waits until [`Client::doorbell`] is readable.
//! 3. It calls `dispatch`, with whether the doorbell was readable.
//!
//! Calls that use the control socket block until the daemon answers.

mod attachment;
mod connecting;
mod endpoint;
mod fork;
mod listener;
mod observer;
mod ports;
mod session;
mod stream;

pub use self::attachment::Client;
pub use self::connecting::Connecting;
pub use self::endpoint::{ChannelFiles, Endpoint};
pub use self::fork::Fork;
pub use self::listener::Listener;
pub use self::observer::{Change, Observer};
pub use self::stream::{NEEDS_RELAY, Stream};
