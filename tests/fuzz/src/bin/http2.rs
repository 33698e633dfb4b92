//! The load generator ends each HTTP/2 stream exactly once, whatever a server sends and however
//! that is cut into segments.

#![cfg_attr(fuzzing, no_main)]

use std::time::Instant;

use shunt_load::http2::{Multiplexer, StreamOutcome, frame};
use shunt_load::mix::{Burst, Mix, Position};
use shunt_load::request::{Encoding, RequestSpec, SharedBody};

const STREAMS: u8 = 4;

/// Each stream's number and outcome, in the order in which they end.
fn outcomes(stream: &[u8], piece: usize, sends: bool, mix: &Mix) -> Vec<(u8, StreamOutcome)> {
    let (now, mut ends) = (Instant::now(), Vec::new());
    let mut http2 = Multiplexer::new(STREAMS.into(), now);
    for number in 0..STREAMS {
        let burst = Burst {
            first: mix.after(Position::default(), number.into()),
            count: 1,
            refusals: number,
            started: now,
        };
        http2.start(burst, mix, now);
    }
    let mut start = 0;
    for end in (piece..stream.len()).step_by(piece).chain([stream.len()]) {
        let mut input = &stream[start..end];
        if http2.receive(&mut input, mix, now, &mut ends).is_err() {
            break;
        }
        start = end - input.len();
        if sends {
            http2.flush(mix, now, <[u8]>::len);
        }
    }
    http2.fail_all(shunt_load::Failure::Closed, &mut ends);
    Vec::from_iter(
        ends.iter()
            .map(|(burst, outcome)| (burst.refusals, *outcome)),
    )
}

shunt_fuzz::fuzz_target!(|data: &[u8]| {
    let [pace, frames @ ..] = data else { return };
    let request = |body_len| {
        let spec = RequestSpec {
            body: Some(SharedBody::new(vec![0; body_len])),
            ..RequestSpec::default()
        };
        let url = "http://a".parse().unwrap();
        (spec.encode(&url, Encoding::Http2).unwrap(), 1.0)
    };
    let mix = Mix::new(vec![request(0), request(70_000)]);
    let mut stream = Vec::new();
    frame::put(&mut stream, frame::SETTINGS, 0, 0, &[]);
    stream.extend_from_slice(frames);

    // Sending uses windows up, so with it the outcomes can depend on the pace.
    let piece = usize::from(*pace) + 1;
    let whole = outcomes(&stream, usize::MAX, false, &mix);
    assert_eq!(outcomes(&stream, piece, false, &mix), whole);
    for ends in [whole, outcomes(&stream, piece, true, &mix)] {
        let mut numbers = Vec::from_iter(ends.iter().map(|it| it.0));
        numbers.sort_unstable();
        assert!(numbers.into_iter().eq(0..STREAMS));
    }
    // Random bytes are seldom a frame, so the field decoder also gets them directly.
    let _ = shunt_load::hpack::Decoder::default().decode(frames);
});
