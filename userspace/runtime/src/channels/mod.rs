//! A worker's side of its [channels](shunt_ipc::channel): connections whose application is on
//! another thread or in another process.
//!
//! An API gives connections to [`Channels`], and passes on the engine's callbacks for them. In each
//! turn it calls [`Channels::read_commands`] and [`Channels::flush`].

mod arena;
mod callbacks;
mod channel;
mod commands;
mod options;
mod ownership;
mod polling;
mod receiving;
mod relay;
mod sending;
mod set;
mod stream;
mod turn;

pub use self::options::{from_keepalive, from_socket_options, to_millis, to_socket_options};
pub(crate) use self::relay::RelaySockets;
pub(crate) use self::set::ProcessRequest;
pub use self::set::{ChannelLimits, Channels, Place};
