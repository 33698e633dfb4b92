//! How a worker drains, and how it ends.

use std::io;
use std::sync::atomic::Ordering;
use std::time::{Duration, Instant};

use shunt_tcp::{Application, Conn, ConnId};
use shunt_xsk::{BATCH, Flush};

use super::{Api, Datapath};

/// How long a batch of the last resets may take to leave.
const FINAL_FLUSH_TIMEOUT: Duration = Duration::from_secs(2);

impl Datapath {
    #[cold]
    pub(super) fn begin_draining(&mut self, application: &mut impl Api) {
        self.draining = true;
        while let Some((address, _)) = self.listeners.last() {
            self.unlisten(*address);
        }
        application.draining(self);
    }

    /// A peer that has all our bytes and our FIN is not waited for: a connection pool may not
    /// notice the close until it next needs the connection. After a replacement waiting costs
    /// nothing, and spares that peer a reset.
    pub(super) fn report_drained(&mut self) {
        let engine = &self.engine;
        let waits_for_all = self.io.forwarder.as_ref().is_some_and(|it| it.is_parked());
        let holds_up = |id: &ConnId| waits_for_all || !engine.is_delivered(*id);
        let first_from = |index| engine.ids(index).find(holds_up);
        // Going on from the last one found keeps a turn short among a million connections.
        self.undrained = self
            .undrained
            .and_then(|index| first_from(index).or_else(|| first_from(0)))
            .map(ConnId::index);
        let drained = self.undrained.is_none() && !self.holds_drain;
        let flag = &self.mailbox().drained;
        if flag.load(Ordering::Relaxed) != drained {
            flag.store(drained, Ordering::Release);
            self.shared.supervisor.ring();
        }
    }

    /// Resets the connections that are still open, and leaves the last figures behind.
    pub fn finish(&mut self, application: &mut (impl Application + Api)) -> io::Result<()> {
        // The clock stands still from here on, so no timer sends for a connection that awaits its reset.
        self.clock.read();
        self.io.stop_pausing();
        self.run_forwarder(application, |forwarder, worker| {
            forwarder.close(worker);
            false
        });
        self.engine.cancel_turns();
        let ids = self.engine.ids(0);
        let (delivered, open): (Vec<_>, Vec<_>) = ids.partition(|id| self.engine.is_delivered(*id));
        let mut deadline = self.clock.now + FINAL_FLUSH_TIMEOUT;
        let mut outcome = Ok(());
        for ids in open.chunks(BATCH) {
            self.abort_all(ids.iter().copied());
            outcome = outcome.and(self.transmit_what_is_due(application, deadline));
            // A link that has once failed to take a batch is not waited for again.
            let now = Instant::now();
            if now < deadline {
                deadline = now + FINAL_FLUSH_TIMEOUT;
            }
            self.mailbox().exit_steps.fetch_add(1, Ordering::Relaxed);
        }
        outcome = outcome.and(self.transmit_what_is_due(application, deadline));
        let metrics = self.metrics(application);
        self.mailbox().last_metrics.get_or_init(|| metrics);

        // The application must hear of these too. Their resets are never flushed, since one could
        // make the peer discard a reply that it has yet to read.
        self.io.forwarder = None;
        for ids in delivered.chunks(BATCH) {
            self.abort_all(ids.iter().copied());
            self.engine
                .poll(self.clock.engine_now, application, &mut self.io);
            self.mailbox().exit_steps.fetch_add(1, Ordering::Relaxed);
        }
        outcome
    }

    #[inline]
    pub fn connection(&mut self, id: ConnId) -> Option<Conn<'_>> {
        self.engine.connection(id, self.clock.engine_now)
    }

    pub fn find_connection(
        &mut self,
        mut from_index: usize,
        wanted: impl Fn(&Conn<'_>) -> bool,
    ) -> Option<ConnId> {
        loop {
            let id = self.engine.ids(from_index).next()?;
            if self.connection(id).is_some_and(|conn| wanted(&conn)) {
                return Some(id);
            }
            from_index = id.index() + 1;
        }
    }

    pub fn abort_all(&mut self, ids: impl IntoIterator<Item = ConnId>) {
        for id in ids {
            if let Some(mut conn) = self.connection(id) {
                conn.abort();
            }
        }
    }

    fn transmit_what_is_due(
        &mut self,
        application: &mut impl Application,
        deadline: Instant,
    ) -> io::Result<()> {
        loop {
            self.transmit(application)?;
            let due = self
                .engine
                .next_deadline()
                .is_some_and(|at| at <= self.clock.engine_now);
            let hopeless = self.last_flush == Flush::LinkDown || Instant::now() >= deadline;
            if hopeless || !due && ![Flush::Backlog, Flush::Told].contains(&self.last_flush) {
                return Ok(());
            }
        }
    }
}
