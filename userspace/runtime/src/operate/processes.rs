//! The processes that are attached to a daemon, summed over its workers.

use std::collections::{BTreeMap, HashMap};
use std::io;

use nix::unistd::User;
use shunt_ipc::inspect::ProcessUsage;
use shunt_ipc::printable;

use crate::Stack;

/// In the order of their numbers. `None` if the stack is no daemon.
pub(super) fn attached(stack: &Stack) -> io::Result<Option<Vec<ProcessUsage>>> {
    if !stack.is_daemon() {
        return Ok(None);
    }
    let (mut all, mut users) = (BTreeMap::new(), HashMap::new());
    for worker in 0..stack.cpus().len() {
        let on_worker = match stack.run_on(worker, |_, api| api.processes()) {
            // A worker that has ended has no processes, but its last counters are still shown.
            Err(error) if error.kind() == io::ErrorKind::NotConnected => continue,
            outcome => outcome?,
        };
        for usage in on_worker {
            let uid = usage.process.uid;
            let sum = all
                .entry(usage.process.clone())
                .or_insert_with(|| ProcessUsage {
                    user: users.entry(uid).or_insert_with(|| user_name(uid)).clone(),
                    connections: 0,
                    buffer_bytes: 0,
                    ..usage.clone()
                });
            sum.ports.extend(usage.ports);
            sum.connections += usage.connections;
            sum.buffer_bytes += usage.buffer_bytes;
        }
    }
    Ok(Some(all.into_values().collect()))
}

fn user_name(uid: u32) -> String {
    let account = User::from_uid(uid.into()).ok().flatten();
    account.map_or_else(|| uid.to_string(), |it| printable(&it.name))
}
