//! The HTTP responder.

use shunt_http::loopback::{CloseState, Loopback};
use shunt_http::{MAX_HEAD_BYTES, MIN_ROOM};

/// Where the client stops reading, since `/bytes/N` can go on for years.
const READ_LIMIT: usize = 16 * 1024;

/// Four bytes set the client's pace, and the rest is what it sends. The replies must be those that
/// the same bytes get when they arrive at once.
pub fn http(data: &[u8]) {
    let Some((pace, input)) = data.split_first_chunk::<4>() else {
        return;
    };
    let [piece, read_size, spare_room, interruption] = pace.map(usize::from);

    let mut whole = Loopback::new(READ_LIMIT);
    whole.send(input);
    read_to_the_end(&mut whole);

    let mut paced = Loopback::new(MIN_ROOM + 8 * spare_room);
    for piece in input.chunks(piece + 1) {
        paced.send(piece);
        paced.read(read_size.min(READ_LIMIT - paced.received.len()));
    }
    read_to_the_end(&mut paced);
    assert!(
        paced.received == whole.received,
        "the replies depend on the pace"
    );
    assert!(whole.received.is_empty() || whole.received.starts_with(b"HTTP/1.1 "));

    interrupt(input, interruption);
}

fn read_to_the_end(client: &mut Loopback) {
    client.read_up_to(READ_LIMIT);
    if client.received.len() < READ_LIMIT {
        assert!(client.unread.len() < MAX_HEAD_BYTES, "input piles up");
    }
    client.finish();
    client.read_up_to(READ_LIMIT);
    if client.received.len() < READ_LIMIT {
        assert_ne!(
            client.pipe.close_state,
            CloseState::Open,
            "the end went unanswered"
        );
    }
}

/// Wherever a client falls silent, a few timeouts must end its connection.
fn interrupt(input: &[u8], how: usize) {
    const MAX_TIMEOUTS: usize = 4;
    let mut client = Loopback::new(2 * MIN_ROOM);
    let (before, after) = input.split_at(input.len().min(how / 2));
    client.send(before);
    if how % 2 == 1 {
        match how % 4 {
            1 => client.responder.start_draining(),
            _ => client
                .responder
                .start_winding_down(std::time::Duration::from_secs(1)),
        }
        client
            .responder
            .drain(&mut client.session, &mut client.pipe);
    }
    client.send(after);
    for _ in 0..MAX_TIMEOUTS {
        if client.pipe.close_state < CloseState::Closed {
            client.expire();
        }
    }
    assert!(
        client.pipe.close_state >= CloseState::Closed,
        "a silent client stays"
    );
}
