//! The responder on Shunt.

use std::io;
use std::net::IpAddr;
use std::time::{Duration, Instant};

use shunt::{
    AttachMode, Builder, Connection, CopyMode, Handler, Metrics, Stack, SynCookies, Worker,
};

use shunt_ipc::inspect::is_drop;

use crate::busy::BusyTime;
use crate::control::Counters;
use crate::exchange::Responder;
use crate::report::Mode;

pub struct ShuntServer {
    stack: Stack,
    pub mode: Mode,
}

impl ShuntServer {
    /// Serves only `clients`. Without a `mode`, Shunt chooses one as `shunt serve` does.
    pub fn start(
        mut builder: Builder,
        mode: Option<Mode>,
        xdp_cookies: bool,
        clients: &[IpAddr],
    ) -> io::Result<Self> {
        for client in clients {
            builder = builder.allow(client.to_string().parse()?);
        }
        if xdp_cookies {
            builder = builder.xdp_cookies(SynCookies::Always);
        }
        builder = match mode {
            Some(Mode::ZeroCopy) => builder
                .attach_mode(AttachMode::Native)
                .copy_mode(CopyMode::ZeroCopy),
            Some(Mode::Copy) => builder
                .attach_mode(AttachMode::Native)
                .copy_mode(CopyMode::Copy),
            Some(Mode::Generic) => builder.attach_mode(AttachMode::Generic),
            Some(Mode::Kernel) | None => builder,
        };
        let stack = builder.start(|_| Service::default())?;
        let mode = Mode::of(&stack);
        Ok(Self { stack, mode })
    }

    pub fn counters(&self) -> io::Result<Counters> {
        let statistics = self.stack.statistics()?;
        let total = |group, name| statistics.total(group, name).unwrap_or(0);
        let workers = statistics.workers().iter();
        let each = |group, name| {
            workers
                .clone()
                .map(move |it| it.get(group, name).unwrap_or(0))
        };
        let metrics = workers
            .clone()
            .chain([statistics.shared()])
            .flat_map(Metrics::iter);
        let drops = metrics.filter(|it| it.value > 0 && is_drop(it.group, it.name));
        Ok(Counters {
            frames_of_each_worker: each("ring", "rx_frames").collect(),
            busy_time_of_each_worker: each("qualify", "busy_nanoseconds")
                .map(Duration::from_nanos)
                .collect(),
            cookies_sent: total("xdp", "cookies_sent"),
            zero_copy_stalls: total("ring", "zero_copy_fallbacks")
                + total("ring", "zero_copy_recoveries"),
            wrong_uploads: total("qualify", "wrong_uploads"),
            drops: drops
                .map(|it| {
                    (
                        format!("{}.{}", it.group, it.name),
                        total(it.group, it.name),
                    )
                })
                .collect(),
        })
    }

    /// Fails if the stack had ended by itself.
    pub fn stop(self) -> io::Result<()> {
        self.stack.shutdown(Duration::ZERO);
        self.stack.wait()
    }
}

#[derive(Default)]
struct Service {
    busy: BusyTime,
    wrong_uploads: u64,
}

impl Handler for Service {
    type State = Responder;

    fn data(
        &mut self,
        connection: &mut Connection<'_>,
        state: &mut Responder,
        bytes: &[u8],
    ) -> usize {
        if state.receive(bytes).is_ok() {
            self.writable(connection, state);
        } else {
            self.wrong_uploads += 1;
            connection.abort();
        }
        bytes.len()
    }

    fn writable(&mut self, connection: &mut Connection<'_>, state: &mut Responder) {
        self.busy.work(connection.now());
        if let Some(reply) = state.reply() {
            reply.send_on(connection);
        }
        if state.should_close() {
            connection.close();
        }
    }

    fn deadline(&self) -> Option<Instant> {
        self.busy.deadline()
    }

    fn tick(&mut self, worker: &mut Worker<'_, Self>) {
        self.busy.tick(worker.now());
    }

    fn metrics(&self, metrics: &mut Metrics) {
        let busy = self.busy.total.as_nanos() as u64;
        metrics.counter("qualify", "busy_nanoseconds", busy);
        metrics.counter("qualify", "wrong_uploads", self.wrong_uploads);
    }
}
