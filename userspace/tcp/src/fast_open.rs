//! What Fast Open (RFC 7413) remembers between connections, as a client and as a server.

use std::collections::{BTreeMap, VecDeque};

use shunt_wire::{FastOpenCookie, FlowKey, SynOptions};

use crate::time::{Micros, SECOND};
use crate::{ConnId, Instant};

/// Of each of a client's two caches.
const CAPACITY: usize = 1024;
/// It doubles with each failure in a row, up to about an hour.
const FIRST_PAUSE: Micros = 120 * SECOND;
const MAX_DOUBLINGS: u8 = 5;
/// As long as a SYN-ACK is retried.
const PENDING_LIFETIME: Micros = 63 * SECOND;

/// The option of a SYN or SYN-ACK, unless its length is odd (§4.1.1). Empty in a request.
pub(crate) fn cookie_of(offer: &SynOptions) -> Option<&FastOpenCookie> {
    let cookie = offer.fast_open.as_ref();
    cookie.filter(|cookie| cookie.len().is_multiple_of(2))
}

pub(crate) struct CachedCookie {
    pub cookie: FastOpenCookie,
    pub peer_mss: u16,
}

#[derive(Default)]
struct Pause {
    until: Instant,
    doublings: u8,
    /// A handshake has succeeded since, which says nothing of what follows one.
    has_handshake_succeeded: bool,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum FastOpenFailure {
    InHandshake,
    AfterHandshake,
}

/// Ours and the server's, since a cookie is bound to both.
type Addresses = [[u8; 16]; 2];

/// A client's cookies (§4.1.3), and the servers with which it should not try for now (§4.1.3.1).
#[derive(Default)]
pub(crate) struct FastOpenCache {
    cookies: BTreeMap<Addresses, CachedCookie>,
    pauses: BTreeMap<(Addresses, u16), Pause>,
}

fn addresses(flow: &FlowKey) -> Addresses {
    [flow.local.0, flow.remote.0]
}

fn service(flow: &FlowKey) -> (Addresses, u16) {
    (addresses(flow), flow.remote_port)
}

fn make_room<K: Ord, V>(cache: &mut BTreeMap<K, V>, key: &K) {
    if cache.len() == CAPACITY && !cache.contains_key(key) {
        cache.pop_first();
    }
}

impl FastOpenCache {
    pub fn get(&self, flow: &FlowKey) -> Option<&CachedCookie> {
        self.cookies.get(&addresses(flow))
    }

    /// Takes the MSS of a SYN-ACK, and its cookie if it has one (§4.2.2).
    pub fn update(&mut self, flow: &FlowKey, cookie: Option<&FastOpenCookie>, peer_mss: u16) {
        let known = self.get(flow).map(|cached| &cached.cookie);
        if let Some(cookie) = cookie.or(known).cloned() {
            make_room(&mut self.cookies, &addresses(flow));
            self.cookies
                .insert(addresses(flow), CachedCookie { cookie, peer_mss });
        }
    }

    pub fn is_paused(&self, flow: &FlowKey, now: Instant) -> bool {
        let pause = self.pauses.get(&service(flow));
        pause.is_some_and(|pause| now < pause.until)
    }

    /// Connections that fail together count once.
    pub fn on_failure(&mut self, flow: &FlowKey, failure: FastOpenFailure, now: Instant) {
        make_room(&mut self.pauses, &service(flow));
        let pause = self.pauses.entry(service(flow)).or_default();
        if std::mem::take(&mut pause.has_handshake_succeeded)
            && failure == FastOpenFailure::InHandshake
        {
            pause.doublings = 0;
        }
        if now >= pause.until {
            pause.until = now.after(FIRST_PAUSE << pause.doublings);
            pause.doublings = MAX_DOUBLINGS.min(pause.doublings + 1);
        }
    }

    pub fn on_success(&mut self, flow: &FlowKey) {
        if let Some(pause) = self.pauses.get_mut(&service(flow)) {
            (pause.until, pause.has_handshake_succeeded) = (Instant::ZERO, true);
        }
    }
}

/// A listener's Fast Opens whose SYN-ACK has not been acknowledged, oldest first. One that is
/// reset stays, or the hosts whose addresses a flood forges would make room for it (§5.1).
#[derive(Default)]
pub(crate) struct PendingOpens(VecDeque<(ConnId, Instant)>);

impl PendingOpens {
    pub fn has_room(&mut self, limit: u16, now: Instant) -> bool {
        let expired = self.0.partition_point(|(_, until)| *until <= now);
        self.0.drain(..expired);
        self.0.len() < limit.into()
    }

    pub fn begin(&mut self, id: ConnId, now: Instant) {
        self.0.push_back((id, now.after(PENDING_LIFETIME)));
    }

    pub fn complete(&mut self, id: ConnId) {
        self.0.retain(|(pending, _)| *pending != id);
    }
}
