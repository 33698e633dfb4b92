//! What the engine counts. The names are part of Shunt's statistics, and so are permanent.

use shunt_wire::ParseError;

macro_rules! named_enum {
    ($(#[$doc:meta])* $name:ident { $($(#[$note:meta])* $variant:ident = $text:literal,)* }) => {
        $(#[$doc])*
        #[derive(Clone, Copy, PartialEq, Eq, Debug)]
        pub enum $name { $($(#[$note])* $variant,)* }

        impl $name {
            const NAMES: &[&str] = &[$($text,)*];
        }
    };
}

named_enum! {
    /// Something that happened.
    Counter {
        SegmentsIn = "segments_in",
        SegmentsOut = "segments_out",
        BytesIn = "bytes_in",
        BytesOut = "bytes_out",
        /// Segments that took the header-prediction path.
        Predicted = "predicted",
        HandedOver = "handed_over",
        ActiveOpens = "active_opens",
        PassiveOpens = "passive_opens",
        FastOpens = "fast_opens",
        CookiesSent = "cookies_sent",
        CookiesAccepted = "cookies_accepted",
        ResetsIn = "resets_in",
        ResetsOut = "resets_out",
        ResetsLimited = "resets_limited",
        ChallengeAcks = "challenge_acks",
        ChallengeAcksLimited = "challenge_acks_limited",
        RepliesOverflowed = "replies_overflowed",
        /// Stateless replies to an address that has a blackhole or prohibit route.
        RepliesUnroutable = "replies_unroutable",
        Retransmits = "retransmits",
        Timeouts = "timeouts",
        FastRecoveries = "fast_recoveries",
        LossProbes = "loss_probes",
        Undos = "undos",
        DsacksIn = "dsacks_in",
        EcnReductions = "ecn_reductions",
        OutOfOrder = "out_of_order",
        WindowProbes = "window_probes",
        KeepaliveProbes = "keepalive_probes",
        MtuReductions = "mtu_reductions",
        BlackHoles = "black_holes",
        IcmpErrors = "icmp_errors",
        ConnectionsTimedOut = "connections_timed_out",
        HalfOpenExpired = "half_open_expired",
        TimeWaitReused = "time_wait_reused",
        TimeWaitOverflows = "time_wait_overflows",
        /// Writes cut short by the buffer budget.
        SendsLimited = "sends_limited",
        /// Connections that were reset to free their buffers.
        ConnectionsEvicted = "connections_evicted",
        /// Connections that count against no client's limits, for want of room in the table.
        ClientTableOverflows = "client_table_overflows",
    }
}

named_enum! {
    /// Why a frame was dropped.
    Discard {
        Malformed = "drop_malformed",
        Checksum = "drop_checksum",
        Fragment = "drop_fragment",
        Unsupported = "drop_unsupported",
        BadAddress = "drop_bad_address",
        Md5Missing = "drop_md5_missing",
        Md5Mismatch = "drop_md5_mismatch",
        /// Signed by a peer that has no key.
        Md5Unexpected = "drop_md5_unexpected",
        QuietTime = "drop_quiet_time",
        NoConnection = "drop_no_connection",
        BadFlags = "drop_bad_flags",
        BadCookie = "drop_bad_cookie",
        BacklogFull = "drop_backlog_full",
        HalfOpenFull = "drop_half_open_full",
        ConnectionsFull = "drop_connections_full",
        ClientConnections = "drop_client_connections",
        ClientRate = "drop_client_rate",
        /// Another worker took the flow at the same moment, or the directory is full.
        Unclaimed = "drop_unclaimed",
        OldTimestamp = "drop_old_timestamp",
        BadEcho = "drop_bad_echo",
        Duplicate = "drop_duplicate",
        OutOfWindow = "drop_out_of_window",
        InexactReset = "drop_inexact_reset",
        UnexpectedSyn = "drop_unexpected_syn",
        BadAck = "drop_bad_ack",
        AfterClose = "drop_after_close",
        TimeWait = "drop_time_wait",
        NoBuffer = "drop_no_buffer",
        TooManyRanges = "drop_too_many_ranges",
        BadIcmp = "drop_bad_icmp",
    }
}

impl From<ParseError> for Discard {
    fn from(error: ParseError) -> Self {
        match error {
            ParseError::Malformed => Self::Malformed,
            ParseError::Checksum => Self::Checksum,
            ParseError::Fragment => Self::Fragment,
            ParseError::Unsupported => Self::Unsupported,
        }
    }
}

#[derive(Clone, PartialEq, Eq, Debug)]
pub struct Counters {
    events: [u64; Counter::NAMES.len()],
    drops: [u64; Discard::NAMES.len()],
}

impl Default for Counters {
    fn default() -> Self {
        Self {
            events: [0; _],
            drops: [0; _],
        }
    }
}

impl Counters {
    pub fn get(&self, counter: Counter) -> u64 {
        self.events[counter as usize]
    }

    pub fn dropped(&self, reason: Discard) -> u64 {
        self.drops[reason as usize]
    }

    /// Every counter under its name. The names of drops start with `drop_`.
    pub fn iter(&self) -> impl Iterator<Item = (&'static str, u64)> + '_ {
        let names = Counter::NAMES.iter().chain(Discard::NAMES);
        names
            .copied()
            .zip(self.events.iter().chain(&self.drops).copied())
    }

    #[inline]
    pub(crate) fn count(&mut self, counter: Counter) {
        self.add(counter, 1);
    }

    #[inline]
    pub(crate) fn add(&mut self, counter: Counter, amount: u32) {
        self.events[counter as usize] += u64::from(amount);
    }

    pub(crate) fn discard(&mut self, reason: Discard) {
        self.drops[reason as usize] += 1;
    }
}
