use std::time::Duration;

use shunt_http::{Limits, Transport};

use super::*;

fn after_sending(input: &str) -> Loopback {
    let mut client = Loopback::new(4096);
    client.send(input.as_bytes());
    client
}

fn start_draining(client: &mut Loopback) {
    client.responder.start_draining();
    client
        .responder
        .drain(&mut client.session, &mut client.pipe);
}

#[test]
fn an_idle_connection_is_closed_without_a_reply() {
    for input in ["", PLAINTEXT] {
        let mut client = exchange(input);
        let timeout = client.pipe.timeout.take();
        client.send(b"\r\n");
        assert_eq!(client.pipe.timeout, None, "empty lines buy no time");
        client.pipe.timeout = timeout;
        assert_eq!(client.expire(), Limits::default().idle);
        assert_eq!(client.pipe.close_state, CloseState::ShutDown);
        assert_eq!(client.expire(), Limits::default().linger);
        assert_eq!(client.pipe.close_state, CloseState::ClosedNow);
        assert_eq!(client.responder.counters().idle_timeouts, 1);
    }
}

#[test]
fn a_trickling_head_does_not_move_its_deadline() {
    let mut client = after_sending(&format!("{PLAINTEXT}GET / HT"));
    let timeout = client.pipe.timeout.take();
    client.send(b"TP/1.1\r\nHost: a\r\n");
    assert_eq!(client.pipe.timeout, None);
    client.pipe.timeout = timeout;
    assert_eq!(client.expire(), Limits::default().head);
    client.read_up_to(usize::MAX);
    assert_eq!(statuses(&client), [200, 408]);
    assert_eq!(client.responder.counters().head_timeouts, 1);
}

#[test]
fn a_body_may_be_slow_but_may_not_stop() {
    let mut client = after_sending(&request("GET /", "Content-Length: 3\r\n", "a"));
    client.pipe.timeout = None;
    client.send(b"b");
    assert_eq!(client.expire(), Limits::default().stall);
    client.read_up_to(usize::MAX);
    assert_eq!(statuses(&client), [408]);
    assert_eq!(client.responder.counters().body_timeouts, 1);
}

#[test]
fn a_reader_may_be_slow_but_may_not_stop() {
    let mut client = after_sending(&request("GET /bytes/100000", "", ""));
    client.read(1);
    assert_eq!(client.expire(), Limits::default().stall);
    assert_eq!(client.pipe.close_state, CloseState::Open);
    client.send(PLAINTEXT.as_bytes());
    client.expire();
    assert_eq!(client.pipe.close_state, CloseState::Aborted);
    assert_eq!(client.responder.counters().stalled_readers, 1);
}

#[test]
fn input_after_the_last_reply_is_discarded_for_a_limited_time() {
    let mut client = exchange("nonsense\r\n");
    client.send(PLAINTEXT.as_bytes());
    assert!(client.unread.is_empty());
    assert_eq!(client.pipe.queued(), 0);
    assert_eq!(client.expire(), Limits::default().linger);
    assert_eq!(client.pipe.close_state, CloseState::ClosedNow);
}

#[test]
fn lingering_lasts_while_the_last_reply_is_being_read() {
    for (last_read, close_state) in [(0, CloseState::Aborted), (4096, CloseState::ClosedNow)] {
        let mut client = after_sending("GET /bytes/2000 HTTP/1.0\r\n\r\n");
        client.expire();
        client.read(10);
        client.expire();
        assert_eq!(client.pipe.close_state, CloseState::ShutDown);
        client.read(last_read);
        client.expire();
        assert_eq!(client.pipe.close_state, close_state);
    }
}

#[test]
fn a_half_closed_client_gets_all_its_replies() {
    let download = request("GET /bytes/50000", "", "");
    let mut client = after_sending(&format!("{download}{PLAINTEXT}{download}"));
    client.finish();
    client.read_up_to(usize::MAX);
    assert_eq!(statuses(&client), [200; 3]);
    assert_eq!(client.pipe.close_state, CloseState::ShutDown);
}

#[test]
fn the_end_of_the_stream_closes_or_refuses() {
    let mut client = exchange(PLAINTEXT);
    client.finish();
    assert_eq!(client.pipe.close_state, CloseState::Closed);

    let whole = request("GET /", CHUNKED, "1\r\na\r\n0\r\n\r\n");
    for len in 1..whole.len() {
        let mut client = after_sending(&whole[..len]);
        client.finish();
        client.read_up_to(usize::MAX);
        assert_eq!(statuses(&client), [400]);
    }
}

#[test]
fn draining_closes_an_idle_connection_at_once() {
    let mut client = exchange(PLAINTEXT);
    start_draining(&mut client);
    assert_eq!(client.pipe.close_state, CloseState::ShutDown);
}

#[test]
fn draining_finishes_the_reply_in_progress_and_no_other() {
    let mut client = after_sending(&(request("GET /bytes/50000", "", "") + PLAINTEXT));
    start_draining(&mut client);
    client.read_up_to(usize::MAX);
    assert_eq!(statuses(&client), [200]);
    assert_eq!(client.pipe.close_state, CloseState::ShutDown);
}

#[test]
fn draining_answers_a_request_that_has_begun_and_says_close() {
    let mut client = after_sending(&PLAINTEXT[..9]);
    start_draining(&mut client);
    client.send(&PLAINTEXT.repeat(2).as_bytes()[9..]);
    client.read_up_to(usize::MAX);
    assert_eq!(statuses(&client), [200]);
    assert!(text(&client).contains("Connection: close\r\n"));
}

const IDLE_TIMEOUT: Duration = Duration::from_secs(3);

fn start_winding_down(client: &mut Loopback) {
    client.responder.start_winding_down(IDLE_TIMEOUT);
    (client.responder).drain(&mut client.session, &mut client.pipe);
}

#[test]
fn winding_down_closes_only_after_a_reply_that_says_so() {
    for earlier in ["", PLAINTEXT, &request("GET /bytes/50000", "", "")] {
        let mut client = after_sending(earlier);
        start_winding_down(&mut client);
        client.read_up_to(usize::MAX);
        assert_open(&client);
        client.received.clear();
        client.send(PLAINTEXT.repeat(2).as_bytes());
        client.read_up_to(usize::MAX);
        assert_eq!(statuses(&client), [200]);
        assert!(text(&client).contains("Connection: close\r\n"));
        assert_eq!(client.pipe.close_state, CloseState::ShutDown);
    }
}

#[test]
fn winding_down_waits_for_a_reader_and_then_briefly_for_its_next_request() {
    let mut client = after_sending(&request("GET /bytes/2000", "", ""));
    start_winding_down(&mut client);
    for most in [1000, usize::MAX] {
        client.read(most);
        assert_eq!(client.expire(), IDLE_TIMEOUT);
        assert_open(&client);
    }
    assert_eq!(client.expire(), IDLE_TIMEOUT);
    assert_eq!(client.pipe.close_state, CloseState::Closed);
    assert_eq!(client.responder.counters().idle_timeouts, 0);
}

#[test]
fn idle_connections_are_not_all_closed_at_once() {
    let mut client = after_sending(PLAINTEXT);
    client.read_up_to(usize::MAX);
    start_winding_down(&mut client);
    for _ in 0..40_000 {
        (client.responder).drain(&mut client.session, &mut client.pipe);
    }
    assert_eq!(client.expire(), IDLE_TIMEOUT + Duration::from_secs(1));
}
