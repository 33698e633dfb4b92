//! Delivery rate samples, and the application-limited periods that make some of them too low.
//!
//! The draft keeps a snapshot with each packet. Here segments that leave together share one, which
//! is found by the time of sending: RACK knows that of any byte, retransmitted or not.

use std::collections::VecDeque;

use crate::Instant;
use crate::congestion::interface::Feedback;
use crate::time::Micros;

/// Segments closer together than this share of a round trip have one snapshot.
const SNAPSHOTS_PER_ROUND: Micros = 256;
/// Beyond this the oldest goes, and its bytes give no sample.
const MAX_SNAPSHOTS: usize = 2048;

/// The draft's P.
#[derive(Clone, Copy)]
pub(super) struct Snapshot {
    sent_at: Instant,
    first_sent_at: Instant,
    delivered_at: Instant,
    delivered: u64,
    pub lost: u64,
    pub in_flight: u32,
    pub is_app_limited: bool,
}

/// The draft's RS. All zero for an ACK of bytes that have no snapshot.
#[derive(Default)]
pub(super) struct Sample {
    /// Zero if it is not reliable.
    pub rate: f64,
    pub prior_delivered: Option<u64>,
    /// Over the time that the newest of the acknowledged bytes were in flight.
    pub delivered: u32,
    pub lost: u64,
    pub in_flight: u32,
    pub is_app_limited: bool,
}

#[derive(Default)]
pub(super) struct Sampler {
    pub delivered: u64,
    pub lost: u64,
    delivered_at: Instant,
    first_sent_at: Instant,
    /// Samples are application-limited until more than this has been delivered.
    app_limited_until: Option<u64>,
    snapshots: VecDeque<Snapshot>,
}

impl Sampler {
    pub fn heap_bytes(&self) -> usize {
        self.snapshots.capacity() * size_of::<Snapshot>()
    }

    /// Sending starts from an empty queue, and so with a bubble in the pipe.
    pub fn new(now: Instant) -> Self {
        Self {
            delivered_at: now,
            first_sent_at: now,
            app_limited_until: Some(0),
            ..Self::default()
        }
    }

    pub fn is_app_limited(&self) -> bool {
        self.app_limited_until.is_some()
    }

    /// MarkConnectionAppLimited.
    pub fn mark_app_limited(&mut self, pipe: u32) {
        self.app_limited_until = Some(self.delivered + u64::from(pipe));
    }

    /// OnPacketSent. `pipe` includes the segment, which is alone in it if `is_first`.
    pub fn on_sent(&mut self, pipe: u32, is_first: bool, rtt: Micros, now: Instant) {
        let is_app_limited = self.is_app_limited();
        if is_first {
            (self.first_sent_at, self.delivered_at) = (now, now);
        } else if let Some(last) = self.snapshots.back_mut()
            && now.since(last.sent_at) <= rtt / SNAPSHOTS_PER_ROUND
            && last.is_app_limited == is_app_limited
        {
            last.in_flight = last.in_flight.max(pipe);
            return;
        }
        if self.snapshots.len() == MAX_SNAPSHOTS {
            self.snapshots.pop_front();
        }
        self.snapshots.push_back(Snapshot {
            sent_at: now,
            first_sent_at: self.first_sent_at,
            delivered_at: self.delivered_at,
            delivered: self.delivered,
            lost: self.lost,
            in_flight: pipe,
            is_app_limited,
        });
    }

    pub fn snapshot(&self, sent_at: Instant) -> Option<Snapshot> {
        self.position(sent_at).map(|index| self.snapshots[index])
    }

    /// UpdateRateSample and GenerateRateSample.
    pub fn on_ack(&mut self, feedback: &Feedback, min_rtt: Micros) -> Sample {
        self.delivered += u64::from(feedback.delivered);
        self.delivered_at = feedback.now;
        self.app_limited_until
            .take_if(|until| self.delivered > *until);
        let sample = feedback
            .newest_sent_at
            .and_then(|sent_at| self.sample(sent_at, min_rtt));
        let settled = match feedback.oldest_sent_at {
            Some(oldest) => self.position(oldest).unwrap_or(0),
            None => self.snapshots.len(),
        };
        self.snapshots.drain(..settled);
        sample.unwrap_or_default()
    }

    fn sample(&mut self, sent_at: Instant, min_rtt: Micros) -> Option<Sample> {
        let then = self.snapshot(sent_at)?;
        self.first_sent_at = sent_at;
        // ACKs can bunch up, but bytes cannot arrive faster than they were sent.
        let sending = sent_at.since(then.first_sent_at);
        let interval = sending.max(self.delivered_at.since(then.delivered_at));
        let delivered = self.delivered - then.delivered;
        let is_reliable = interval >= min_rtt.max(1);
        Some(Sample {
            rate: if is_reliable {
                delivered as f64 / interval as f64
            } else {
                0.0
            },
            prior_delivered: Some(then.delivered),
            delivered: delivered.try_into().unwrap_or(u32::MAX),
            lost: self.lost - then.lost,
            in_flight: then.in_flight,
            is_app_limited: then.is_app_limited,
        })
    }

    fn position(&self, sent_at: Instant) -> Option<usize> {
        let later = self
            .snapshots
            .partition_point(|snapshot| snapshot.sent_at <= sent_at);
        later.checked_sub(1)
    }
}
