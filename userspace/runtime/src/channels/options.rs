//! A stream's options as a process gives them, and as the engine takes them.

use std::time::Duration;

use shunt_ipc::channel::{Keepalive, StreamOptions};
use shunt_tcp::SocketOptions;

/// A process cannot fix a buffer at more than this, as with Linux's `tcp_wmem`.
const LARGEST_BUFFER: u32 = 16 << 20;
/// Linux's `TCP_MIN_MSS`.
const SMALLEST_SEGMENT: u16 = 88;

fn unless_zero<T: Default + PartialEq>(value: T) -> Option<T> {
    Some(value).filter(|value| *value != T::default())
}

/// What `options` leaves open comes from `defaults`.
pub fn to_socket_options(options: StreamOptions, defaults: SocketOptions) -> SocketOptions {
    let time = |millis: u32| Duration::from_millis(millis.max(1).into());
    let buffer = |size: u32| unless_zero(size.min(LARGEST_BUFFER));
    SocketOptions {
        nodelay: options.nodelay,
        keepalive: options.keepalive.map(|it| shunt_tcp::Keepalive {
            idle: time(it.idle_ms),
            interval: time(it.interval_ms),
            probes: it.probes,
        }),
        user_timeout: unless_zero(options.user_timeout_ms).map(time),
        send_buffer: buffer(options.send_buffer),
        receive_buffer: buffer(options.receive_buffer),
        max_segment: unless_zero(options.max_segment).map(|size| size.max(SMALLEST_SEGMENT)),
        dscp: options.dscp,
        hop_limit: unless_zero(options.hop_limit),
        ..defaults
    }
}

/// Never zero, which stands for no time at all.
pub fn to_millis(time: Duration) -> u32 {
    u32::try_from(time.as_millis()).unwrap_or(u32::MAX).max(1)
}

pub fn from_keepalive(keepalive: shunt_tcp::Keepalive) -> Keepalive {
    Keepalive {
        idle_ms: to_millis(keepalive.idle),
        interval_ms: to_millis(keepalive.interval),
        probes: keepalive.probes,
    }
}

pub fn from_socket_options(options: &SocketOptions) -> StreamOptions {
    StreamOptions {
        nodelay: options.nodelay,
        keepalive: options.keepalive.map(from_keepalive),
        user_timeout_ms: options.user_timeout.map_or(0, to_millis),
        send_buffer: options.send_buffer.unwrap_or(0),
        receive_buffer: options.receive_buffer.unwrap_or(0),
        max_segment: options.max_segment.unwrap_or(0),
        dscp: options.dscp,
        hop_limit: options.hop_limit.unwrap_or(0),
    }
}
