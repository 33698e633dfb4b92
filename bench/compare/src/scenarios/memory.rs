//! The resident memory of `shunt serve`: idle, and holding a million connections that have each
//! had a request answered.

use std::net::{IpAddr, Ipv4Addr};
use std::time::{Duration, Instant};
use std::{io, thread};

use shunt::{Builder, Connection, Handler, Stack, Worker};
use shunt_netns::{Testbed, wait_until};

use crate::harness::{Harness, plaintext};
use crate::results::{Findings, Goal};
use crate::servers::{MIB, Server};
use shunt_load::Plan;
use shunt_load::response::{HeadCache, Reader};

const SOURCE_ADDRESSES: u8 = 200;
/// Connections between their SYN and their reply.
const OPENING_AT_ONCE: u32 = 512;
/// Less than the time after which the server closes an idle connection.
const TIMEOUT: Duration = Duration::from_secs(55);
/// Time for the last acknowledgements to arrive and their buffers to be released.
pub const SETTLE: Duration = Duration::from_secs(1);

/// Opens connections, makes one request on each, and leaves them idle.
struct Holder {
    plan: Plan,
    start: Instant,
    head_cache: HeadCache,
    opened: u32,
    answered: u32,
    failure: Option<String>,
}

impl Handler for Holder {
    type State = Reader;

    fn connected(&mut self, connection: &mut Connection<'_>, _: &mut Reader) {
        connection.send(&self.plan.request);
    }

    fn data(&mut self, _: &mut Connection<'_>, reader: &mut Reader, bytes: &[u8]) -> usize {
        let mut rest = bytes;
        match reader.read(&mut rest, &mut self.head_cache) {
            Ok(None) => {}
            Ok(Some(reply)) if reply.status == 200 => self.answered += 1,
            wrong => self.failure = Some(format!("a reply was {wrong:?}")),
        }
        bytes.len() - rest.len()
    }

    fn closed(&mut self, _: &mut Connection<'_>, _: Reader, outcome: io::Result<()>) {
        self.failure = Some(format!("a connection ended with {outcome:?}"));
    }

    fn deadline(&self) -> Option<Instant> {
        let limit = self.plan.connections.min(self.answered + OPENING_AT_ONCE);
        (self.opened < limit && self.failure.is_none()).then_some(self.start)
    }

    fn tick(&mut self, worker: &mut Worker<'_, Self>) {
        while self.deadline().is_some() {
            match worker.connect(self.plan.server, Reader::default()) {
                Ok(_) => self.opened += 1,
                Err(error) => self.failure = Some(error.to_string()),
            }
        }
    }
}

/// Idle connections to the server, which last until this is dropped.
pub struct Held(Stack);

impl Held {
    pub fn open(harness: &Harness, bed: &Testbed, connections: u32) -> io::Result<Self> {
        let [a, b, ..] = bed.client.ipv4().octets();
        let sources = (1..=SOURCE_ADDRESSES).map(|host| IpAddr::from(Ipv4Addr::new(a, b, 1, host)));
        (sources.clone()).try_for_each(|address| bed.client.add_address(address))?;
        let builder = Builder::new(bed.client.interface()).cpus([harness.client_cpu]);
        let plan = Plan {
            connections,
            ..plaintext(&bed.server)
        };
        let held = Self(bed.client.enter(|| {
            builder
                .source_addresses(sources)
                .start(move |worker| Holder {
                    plan: plan.clone(),
                    start: worker.now(),
                    head_cache: HeadCache::default(),
                    opened: 0,
                    answered: 0,
                    failure: None,
                })
        })?);
        wait_until(TIMEOUT, || match held.count() {
            Ok(count) if count < connections => None,
            done => Some(done),
        });
        match held.count()? {
            count if count == connections => Ok(held),
            count => Err(io::Error::other(format!("only {count} connections opened"))),
        }
    }

    /// How many have been answered, or an error if any has ended.
    pub fn count(&self) -> io::Result<u32> {
        self.0
            .call(0, |holder: &mut Holder, _| match &holder.failure {
                Some(failure) => Err(io::Error::other(failure.clone())),
                None => Ok(holder.answered),
            })?
    }
}

pub fn run(harness: &Harness, findings: &mut Findings) -> io::Result<()> {
    const RESIDENT: &str = "MiB resident";
    let bed = harness.testbed()?;
    let server = harness.start(&Server::SHUNT, &bed)?;
    thread::sleep(SETTLE);
    let idle = server.resident_bytes()?;
    findings.sample("One idle worker", RESIDENT, idle / MIB);
    let measure = "Resident memory of one idle worker";
    findings.target(measure, idle / MIB, " MiB", Goal::AtMost(96.0));

    let (connections, label) = match harness.quick {
        true => (100_000, "100,000"),
        false => (1_000_000, "1,000,000"),
    };
    let held = Held::open(harness, &bed, connections)?;
    thread::sleep(SETTLE);
    let loaded = server.resident_bytes()?;
    let each = (loaded - idle) / f64::from(held.count()?);
    findings.sample(
        &format!("With {label} idle connections"),
        RESIDENT,
        loaded / MIB,
    );
    let measure = format!("Memory for each of {label} idle connections");
    findings.target(&measure, each, " bytes", Goal::AtMost(400.0));
    Ok(())
}
