//! Putting the workers' questions about routes and neighbours to the kernel.

use std::io;
use std::net::SocketAddr;
use std::sync::atomic::Ordering;
use std::time::Instant;

use shunt_host::{Decision, Monitor, Resolver, Router};

use crate::shared::Shared;
use crate::worker::WorkerHandle;

pub(super) struct Routing {
    router: Router,
    resolver: Resolver,
}

impl Routing {
    pub(super) fn new(shared: &Shared) -> io::Result<Self> {
        Ok(Self {
            router: Router::open()?,
            resolver: Resolver::new(shared.settings.max_neighbours),
        })
    }

    pub(super) fn forget_unused(&mut self, now: Instant) {
        self.resolver.forget_unused(now);
    }

    /// Takes no more than the queues hold, so that busy workers cannot keep the caller for ever.
    pub(super) fn poll(
        &mut self,
        shared: &Shared,
        workers: &[WorkerHandle],
        monitor: &mut Monitor,
        now: Instant,
    ) {
        let (questions, wanted) = (&shared.route_questions, &shared.wanted_neighbours);
        for question in std::iter::from_fn(|| questions.pop()).take(questions.capacity()) {
            let flow = &question.flow;
            let local = SocketAddr::new(flow.local.to_ip(), flow.local_port);
            let remote = SocketAddr::new(flow.remote.to_ip(), flow.remote_port);
            let answer = self.router.path(monitor.network(), local, remote);
            answer.for_class.iter().for_each(|path| monitor.watch(path));
            shared.routes_asked.fetch_add(1, Ordering::Relaxed);
            workers[question.worker]
                .submit(move |datapath, _| datapath.io.routes.learn(&question, answer));
        }
        let sources = &shared.source_queries;
        for (worker, remote) in std::iter::from_fn(|| sources.pop()).take(sources.len()) {
            let (network, from) = (
                monitor.network(),
                shared.settings.sources_for(remote).next(),
            );
            let (answer, version) = (
                self.router.source(network, from, remote),
                network.routes_version,
            );
            shared.routes_asked.fetch_add(1, Ordering::Relaxed);
            workers[worker]
                .submit(move |datapath, _| datapath.learn_source(remote, version, answer));
        }
        for wanted in std::iter::from_fn(|| wanted.pop()).take(wanted.capacity()) {
            if monitor.is_confirmed(wanted.address) {
                continue;
            }
            let refused = match self.resolver.consider(wanted, now) {
                Decision::Solicit => monitor
                    .solicit(wanted.address)
                    .inspect_err(|error| tracing::debug!(%error, ?wanted, "cannot resolve"))
                    .is_err(),
                Decision::SolicitedRecently => false,
                Decision::OverLimit => true,
            };
            shared
                .neighbours_refused
                .fetch_add(refused.into(), Ordering::Relaxed);
        }
    }
}
