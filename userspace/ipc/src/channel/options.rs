//! The socket options that a process can set on a stream.

/// The default is that of a new kernel socket. Zero leaves a number to the stack.
#[derive(Clone, Copy, Default, PartialEq, Eq, Debug)]
pub struct StreamOptions {
    pub nodelay: bool,
    pub keepalive: Option<Keepalive>,
    pub user_timeout_ms: u32,
    pub send_buffer: u32,
    pub receive_buffer: u32,
    /// Read when the connection opens.
    pub max_segment: u16,
    pub dscp: u8,
    pub hop_limit: u8,
}

#[derive(Clone, Copy, PartialEq, Eq, Debug)]
pub struct Keepalive {
    pub idle_ms: u32,
    pub interval_ms: u32,
    pub probes: u8,
}

pub(super) const OPTION_WORDS: usize = 7;

impl StreamOptions {
    pub(super) fn to_words(self) -> [u32; OPTION_WORDS] {
        let (idle, interval, probes) =
            (self.keepalive).map_or((0, 0, 0), |it| (it.idle_ms, it.interval_ms, it.probes));
        let flags = u8::from(self.nodelay) | u8::from(self.keepalive.is_some()) << 1;
        [
            u32::from_le_bytes([flags, probes, self.dscp, self.hop_limit]),
            idle,
            interval,
            self.user_timeout_ms,
            self.send_buffer,
            self.receive_buffer,
            self.max_segment.into(),
        ]
    }

    pub(super) fn from_words(words: [u32; OPTION_WORDS]) -> Self {
        let [flags, probes, dscp, hop_limit] = words[0].to_le_bytes();
        Self {
            nodelay: flags & 1 != 0,
            keepalive: (flags & 2 != 0).then_some(Keepalive {
                idle_ms: words[1],
                interval_ms: words[2],
                probes,
            }),
            user_timeout_ms: words[3],
            send_buffer: words[4],
            receive_buffer: words[5],
            max_segment: words[6] as u16,
            dscp: dscp & 63,
            hop_limit,
        }
    }
}
