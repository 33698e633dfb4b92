//! The load generator finds the same replies in a stream, however that is cut into segments.

#![cfg_attr(fuzzing, no_main)]

use shunt_load::response::{HeadCache, Reader, Reply};

/// The replies up to the end of the stream or its first fault.
fn replies(stream: &[u8], piece: usize, answers_head: bool) -> Vec<Reply> {
    let (mut reader, mut last) = (Reader::default(), HeadCache::new(answers_head));
    let (mut replies, mut start) = (Vec::new(), 0);
    for end in (piece..stream.len()).step_by(piece).chain([stream.len()]) {
        let mut input = &stream[start..end];
        while !input.is_empty() {
            match reader.read(&mut input, &mut last) {
                Ok(Some(reply)) => replies.push(reply),
                Ok(None) => break,
                Err(_) => return replies,
            }
        }
        start = end - input.len();
    }
    replies
}

shunt_fuzz::fuzz_target!(|data: &[u8]| {
    if let [pace, stream @ ..] = data {
        let (piece, answers_head) = (usize::from(pace / 2) + 1, pace % 2 == 1);
        assert_eq!(
            replies(stream, piece, answers_head),
            replies(stream, usize::MAX, answers_head)
        );
    }
});
