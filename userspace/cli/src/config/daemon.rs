//! The settings that only `shunt daemon` has, and those that it refuses.

use std::io;

use shunt::Config;
use shunt::internal::{Problem, count, size};
use shunt_runtime::DaemonSettings;

use super::flags::responder_keys;

/// Enough for a few full-sized segments in each direction.
const FEWEST_BUFFER_BYTES: usize = 256 << 10;

pub(super) const NO_PORTS: &str = "`listen` is set, but the daemon listens only where its services \
    ask: remove the setting, and have each service bind its own port";

pub(super) fn read(given: &mut Config) -> io::Result<DaemonSettings> {
    for key in responder_keys() {
        given.get(key, |_| {
            Err::<(), _>("the daemon serves no HTTP: remove the setting, or use `shunt serve`")
        })?;
    }
    Ok(DaemonSettings {
        group: given.get("group", group)?,
        max_connections_per_process: given.get("max-connections-per-process", connections)?,
        max_buffer_bytes_per_process: given.get("max-buffer-bytes-per-process", buffer_bytes)?,
    })
}

fn group(text: &str) -> Result<String, Problem> {
    match text.is_empty() || text.contains(|c: char| c.is_control() || c == ',') {
        true => Err("expected one group's name or number, as `getent group` lists them".into()),
        false => Ok(text.to_owned()),
    }
}

fn connections(text: &str) -> Result<u32, Problem> {
    match count(text)? {
        0 => Err("that leaves a service no connection: use 1 or more".into()),
        count => Ok(count),
    }
}

fn buffer_bytes(text: &str) -> Result<usize, Problem> {
    match size(text)? {
        ..FEWEST_BUFFER_BYTES => {
            let least = FEWEST_BUFFER_BYTES >> 10;
            Err(format!("that is too small: use {least}KiB or more").into())
        }
        bytes => Ok(bytes),
    }
}
