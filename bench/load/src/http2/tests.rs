use super::frame::*;
use super::*;
use crate::mix::Position;
use crate::request::{Encoding, RequestSpec, SharedBody};
use crate::response::Malformed;
use StreamOutcome::{Failed, Refused, Replied, Reset, Unprocessed};

const OK: &[u8] = &[0x88];
const SECOND: Duration = Duration::from_secs(1);

/// A connection that has had the server's SETTINGS.
struct Fixture {
    http2: Multiplexer,
    mix: Mix,
    now: Instant,
}

fn setting(name: u16, value: u32) -> Vec<u8> {
    [&name.to_be_bytes()[..], &value.to_be_bytes()].concat()
}

impl Fixture {
    fn new(body_len: usize, settings: &[u8], streams: usize) -> Self {
        let spec = RequestSpec {
            body: Some(SharedBody::new(vec![0; body_len])),
            ..RequestSpec::default()
        };
        let request = spec.encode(&"http://a".parse().unwrap(), Encoding::Http2);
        let (mix, now) = (Mix::new(vec![(request.unwrap(), 1.0)]), Instant::now());
        let mut http2 = Multiplexer::new(10, now);
        assert!(!http2.can_start());
        http2.flush(&mix, now, <[u8]>::len);
        let mut this = Self { http2, mix, now };
        this.frame(SETTINGS, 0, 0, settings);
        for _ in 0..streams {
            let burst = Burst {
                first: Position::default(),
                count: 1,
                refusals: 0,
                started: now,
            };
            this.http2.start(burst, &this.mix, now);
        }
        this
    }

    fn try_frame(
        &mut self,
        kind: u8,
        flags: u8,
        id: u32,
        payload: &[u8],
    ) -> Result<Vec<StreamOutcome>, Malformed> {
        let (mut bytes, mut ends) = (Vec::new(), Vec::new());
        put(&mut bytes, kind, flags, id, payload);
        self.http2
            .receive(&mut &bytes[..], &self.mix, self.now, &mut ends)?;
        Ok(ends.into_iter().map(|it| it.1).collect())
    }

    fn frame(&mut self, kind: u8, flags: u8, id: u32, payload: &[u8]) -> Vec<StreamOutcome> {
        self.try_frame(kind, flags, id, payload).unwrap()
    }

    /// The stream and the length of each frame of this kind that is sent.
    fn sent(&mut self, kind: u8) -> Vec<(u32, usize)> {
        let mut bytes = Vec::new();
        self.http2.flush(&self.mix, self.now, |output| {
            bytes.extend_from_slice(output);
            output.len()
        });
        let mut input = &bytes[..];
        let frames = std::iter::from_fn(|| Frame::take(&mut input).unwrap());
        let frames = frames.filter(|it| it.kind == kind);
        frames.map(|it| (it.stream, it.payload.len())).collect()
    }
}

#[test]
fn each_way_that_a_stream_can_end_is_reported_once() {
    let mut it = Fixture::new(0, &[], 7);
    let end = END_HEADERS | END_STREAM;
    assert_eq!(it.frame(HEADERS, end, 3, OK), [Replied(200, Ok(()))]);
    assert_eq!(it.frame(RST_STREAM, 0, 3, &[0; 4]), []);
    assert_eq!(it.frame(RST_STREAM, 0, 1, &[0, 0, 0, 7]), [Refused]);
    assert_eq!(
        it.frame(RST_STREAM, 0, 5, &[0, 0, 0, 2]),
        [Reset("INTERNAL_ERROR")]
    );
    assert_eq!(it.frame(HEADERS, 0, 7, OK), []);
    assert_eq!(it.frame(CONTINUATION, END_HEADERS, 7, b"\x0f\x0d\x012"), []);
    assert_eq!(
        it.frame(DATA, END_STREAM, 7, b"a"),
        [Failed(Failure::Length)]
    );
    assert_eq!(
        it.frame(GOAWAY, 0, 0, &[0, 0, 0, 9, 0, 0, 0, 0]),
        [Unprocessed; 2]
    );
    assert!(it.http2.has_streams() && !it.http2.can_start());
    assert_eq!(it.frame(HEADERS, END_HEADERS, 9, b"\x08\x03103"), []);
    assert_eq!(
        it.frame(HEADERS, end, 9, &[0x8e]),
        [Replied(500, Err(Failure::Status))]
    );
    assert!(!it.http2.has_streams());
}

#[test]
fn bodies_keep_within_both_windows() {
    let mut it = Fixture::new(100_000, &setting(INITIAL_WINDOW_SIZE, 10), 2);
    assert_eq!(it.sent(DATA), [(1, 10), (3, 10)]);
    it.frame(SETTINGS, 0, 0, &setting(INITIAL_WINDOW_SIZE, 4));
    it.frame(WINDOW_UPDATE, 0, 1, &6u32.to_be_bytes());
    it.frame(WINDOW_UPDATE, 0, 3, &7u32.to_be_bytes());
    assert_eq!(it.sent(DATA), [(3, 1)]);
    it.frame(SETTINGS, 0, 0, &setting(INITIAL_WINDOW_SIZE, 1 << 20));
    let total = |it: &mut Fixture| it.sent(DATA).iter().map(|it| it.1).sum::<usize>();
    assert_eq!(total(&mut it), 65_535 - 21);
    it.frame(WINDOW_UPDATE, 0, 0, &(1u32 << 20).to_be_bytes());
    assert_eq!(total(&mut it), 200_000 - 65_535);
}

#[test]
fn both_receive_windows_are_topped_up() {
    let mut it = Fixture::new(0, &[], 1);
    it.frame(HEADERS, END_HEADERS, 1, OK);
    (0..64).for_each(|_| drop(it.frame(DATA, 0, 1, &[0; MAX_PAYLOAD])));
    assert_eq!(it.sent(WINDOW_UPDATE), [(0, 4), (1, 4)]);
}

#[test]
fn a_silent_stream_times_out_alone() {
    let (mut it, mut ends) = (Fixture::new(0, &[], 2), Vec::new());
    it.now += SECOND;
    it.frame(HEADERS, END_HEADERS, 3, OK);
    let next = it.http2.expire(it.now + SECOND, 2 * SECOND, &mut ends);
    assert_eq!((next, ends.len()), (Some(it.now + 2 * SECOND), 1));
    assert_eq!(it.sent(RST_STREAM), [(1, 4)]);
    assert!(it.http2.can_start());
    it.http2.expire(it.now + 2 * SECOND, 2 * SECOND, &mut ends);
    assert!(it.http2.is_closing && ends.len() == 2);
}

#[test]
fn a_server_cannot_make_the_client_hold_unbounded_memory() {
    let fails = |it: &mut Fixture, kind| {
        (0..300).any(|_| it.try_frame(kind, 0, 1, &[0; MAX_PAYLOAD]).is_err())
    };
    assert!(fails(&mut Fixture::new(0, &[], 1), PING));
    let mut it = Fixture::new(0, &[], 1);
    it.frame(HEADERS, 0, 1, OK);
    assert!(fails(&mut it, CONTINUATION));
}
