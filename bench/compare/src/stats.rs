//! The counters of `shunt serve`, from `shunt stats`.

use std::io;

use serde_json::Value;
use shunt_netns::{Testbed, output_of};

use super::servers::built;

pub struct Stats(Value);

impl Stats {
    pub fn read(bed: &Testbed) -> io::Result<Self> {
        let mut command = bed.server.command(built("shunt")?);
        command.args(["stats", "--json", "--iface", bed.server.interface()]);
        Ok(Self(serde_json::from_str(&output_of(&mut command)?)?))
    }

    pub fn total(&self, group: &str, name: &str) -> io::Result<u64> {
        figure(&self.0["total"], group, name)
    }

    pub fn of_worker(&self, worker: usize, group: &str, name: &str) -> io::Result<u64> {
        figure(&self.0["workers"][worker]["counters"], group, name)
    }
}

fn figure(counters: &Value, group: &str, name: &str) -> io::Result<u64> {
    let figure = counters[group][name].as_u64();
    figure.ok_or_else(|| io::Error::other(format!("`shunt stats` has no {group}.{name}")))
}
