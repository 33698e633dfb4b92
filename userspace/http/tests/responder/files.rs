//! Replies from a folder.

use std::time::Duration;

use shunt_http::loopback::{CloseState, Loopback, MemoryFolder};
use shunt_http::{BLOCK_BYTES, MIN_CACHE_BYTES, MIN_ROOM, Outcome};

use super::{assert_open, replies, request, statuses, text};

const MODIFIED: u64 = 784_111_777;
const DATE: &str = "Sun, 06 Nov 1994 08:49:37 GMT";
const EARLIER: &str = "Sun, 06 Nov 1994 08:49:36 GMT";
const DIGITS: &str = "0123456789";

fn site() -> MemoryFolder {
    let mut folder = MemoryFolder::default();
    folder.write("digits.txt", DIGITS, MODIFIED);
    folder.write("empty", "", MODIFIED);
    for path in [
        "docs/index.html",
        "no index/a b.css",
        "grüße/日本.js",
        "100%.svg",
        "json",
        ".git/config",
        "docs/.env",
        ".well-known/security.txt",
        "odd/index.html/page",
    ] {
        folder.write(path, path, MODIFIED);
    }
    folder
}

fn connect(capacity: usize) -> Loopback {
    let mut client = Loopback::with_files(capacity);
    client.responder.set_clock(MODIFIED + 100);
    client
}

/// Sends one more request, and keeps only its reply.
fn fetch<'a>(client: &'a mut Loopback, folder: &MemoryFolder, request: &str) -> &'a Loopback {
    client.received.clear();
    client.send(request.as_bytes());
    client.download(folder, usize::MAX);
    client
}

fn ask(method_and_target: &str, fields: &str) -> Loopback {
    let mut client = connect(MIN_ROOM);
    fetch(
        &mut client,
        &site(),
        &request(method_and_target, fields, ""),
    );
    client
}

fn get(target: &str) -> String {
    request(&format!("GET {target}"), "", "")
}

fn field(client: &Loopback, name: &str) -> Option<String> {
    let value = |line: &str| Some(line.strip_prefix(name)?.strip_prefix(": ")?.to_owned());
    text(client).lines().find_map(value)
}

fn large_contents(len: usize) -> Vec<u8> {
    let words = (0..len.div_ceil(4) as u32).flat_map(u32::to_le_bytes);
    words.take(len).collect()
}

#[test]
fn a_target_names_a_file_whose_type_follows_its_extension() {
    for (target, path, content_type) in [
        ("/docs/", "docs/index.html", "text/html"),
        ("/docs/.", "docs/index.html", "text/html"),
        ("//docs//x/%2e%2E/?a/../b", "docs/index.html", "text/html"),
        ("/../../docs/index.html", "docs/index.html", "text/html"),
        ("http://a:80/docs/?b", "docs/index.html", "text/html"),
        (
            "/no%20index/a%20b.css",
            "no index/a b.css",
            "text/css; charset=utf-8",
        ),
        (
            "/gr%C3%BC%C3%9Fe/%e6%97%a5%e6%9c%ac.js",
            "grüße/日本.js",
            "text/javascript; charset=utf-8",
        ),
        ("/100%25.svg", "100%.svg", "image/svg+xml"),
        ("/json", "json", "application/octet-stream"),
        (
            "/.well-known/security.txt",
            ".well-known/security.txt",
            "text/plain; charset=utf-8",
        ),
    ] {
        let client = ask(&format!("GET {target}"), "");
        assert_eq!(replies(&client), [(200, path.into())], "{target}");
        assert_eq!(field(&client, "Content-Type").unwrap(), content_type);
        assert_open(&client);
    }
}

#[test]
fn other_targets_get_the_built_in_routes() {
    for target in [
        "/missing",
        "/no%20index/",
        "/digits.txt/",
        "/odd/",
        "/docs%2Findex.html",
        "/digits.txt%00",
        "/%2564igits.txt",
        "/.git/config",
        "/%2egit",
        "/docs/.env",
        &format!("/{}", "a/".repeat(3000)),
    ] {
        assert_eq!(
            statuses(&ask(&format!("GET {target}"), "")),
            [404],
            "{target}"
        );
    }
    assert!(text(&ask("GET /plaintext", "")).ends_with("Hello, World!"));
    assert!(text(&ask("GET /", "")).contains("/plaintext"));
    assert_eq!(statuses(&ask("OPTIONS *", "")), [200]);
    let mut client = connect(MIN_ROOM);
    let echo = request("POST /echo", "Content-Length: 2\r\n", "hi");
    assert_eq!(
        replies(fetch(&mut client, &site(), &echo)),
        [(200, "hi".into())]
    );
}

#[test]
fn a_folder_without_its_slash_is_redirected_on_the_same_host() {
    for (target, location) in [
        ("/docs", "./docs/"),
        ("/no%20index?a=%0d&b", "./no%20index/?a=%0d&b"),
        ("//example.com/../gr%c3%bc%c3%9fe", "./gr%C3%BC%C3%9Fe/"),
    ] {
        let client = ask(&format!("GET {target}"), "");
        assert_eq!(statuses(&client), [301]);
        assert_eq!(field(&client, "Location").unwrap(), location);
    }
    // Around the longest redirect, which must fit the smallest send buffer with every other field.
    let status = |len| {
        let mut client = connect(MIN_ROOM);
        let query = "q".repeat(len);
        let request = format!("GET /docs?{query} HTTP/1.0\r\nConnection: keep-alive\r\n\r\n");
        statuses(fetch(&mut client, &site(), &request))[0]
    };
    assert_eq!([830, 831].map(status), [301, 414]);
}

#[test]
fn only_get_and_head_reach_a_file() {
    let (get, head) = (
        ask("GET /digits.txt", ""),
        ask("HEAD /digits.txt", "Range: bytes=1-\r\n"),
    );
    assert_eq!(text(&head) + DIGITS, text(&get));
    assert_eq!(field(&get, "Last-Modified").unwrap(), DATE);
    assert_eq!(replies(&ask("GET /empty", "")), [(200, Vec::new())]);
    for (method, status) in [
        ("OPTIONS", 200),
        ("DELETE", 405),
        ("PUT", 405),
        ("BREW", 501),
    ] {
        assert_eq!(
            statuses(&ask(&format!("{method} /digits.txt"), "")),
            [status]
        );
    }
    assert_eq!(
        statuses(&ask("GET /digits.txt", "Content-Length: 1\r\n")),
        [400]
    );
}

#[test]
fn conditions_apply_in_the_order_of_the_rfc() {
    let tag = field(&ask("GET /digits.txt", ""), "ETag").unwrap();
    for (fields, status) in [
        ("If-None-Match: TAG", 304),
        ("if-none-match: \"a,b\", W/TAG", 304),
        ("If-None-Match: TAG|If-None-Match: \"a\"", 304),
        ("If-None-Match: *", 304),
        ("If-None-Match: \"a\"|If-Modified-Since: DATE", 200),
        ("If-None-Match: TAG|Range: bytes=1-", 304),
        ("If-Modified-Since: DATE", 304),
        ("If-Modified-Since: Sunday, 06-Nov-94 08:49:37 GMT", 304),
        ("If-Modified-Since: Sun Nov  6 08:49:38 1994", 304),
        ("If-Modified-Since: EARLIER", 200),
        ("If-Modified-Since: yesterday", 200),
        ("If-Modified-Since: DATE|If-Modified-Since: DATE", 200),
        ("If-Match: \"a\", TAG", 200),
        ("If-Match: *", 200),
        ("If-Match: W/TAG", 412),
        ("If-Match: \"a\"|If-None-Match: TAG", 412),
        ("If-Match: TAG|If-Unmodified-Since: EARLIER", 200),
        ("If-Unmodified-Since: DATE", 200),
        ("If-Unmodified-Since: EARLIER", 412),
        ("Range: bytes=1-|If-Range: TAG", 206),
        ("Range: bytes=1-|If-Range: DATE", 206),
        ("Range: bytes=1-|If-Range: W/TAG", 200),
        ("Range: bytes=1-|If-Range: EARLIER", 200),
        ("Range: bytes=99-|If-Range: \"a\"", 200),
    ] {
        let lines = fields.replace("TAG", &tag).replace("DATE", DATE);
        let lines = lines.replace("EARLIER", EARLIER).replace('|', "\r\n") + "\r\n";
        let client = ask("GET /digits.txt", &lines);
        assert_eq!(statuses(&client), [status], "{fields}");
        if status == 304 {
            assert_eq!(field(&client, "ETag").as_ref(), Some(&tag));
            assert!(text(&client).ends_with("\r\n\r\n"));
        }
        assert_open(&client);
    }
}

#[test]
fn a_file_from_the_future_has_no_later_date_than_its_reply_and_no_strong_date() {
    let mut client = Loopback::with_files(MIN_ROOM);
    client.responder.set_clock(MODIFIED - 1);
    let fields = format!("Range: bytes=1-\r\nIf-Range: {EARLIER}\r\n");
    let client = fetch(
        &mut client,
        &site(),
        &request("GET /digits.txt", &fields, ""),
    );
    assert_eq!(field(client, "Last-Modified").unwrap(), EARLIER);
    assert_eq!(statuses(client), [200]);
}

#[test]
fn one_range_is_served_and_anything_else_is_ignored() {
    for (range, status, body, content_range) in [
        ("bytes=2-4", 206, "234", Some("2-4/10")),
        ("Bytes=0-0", 206, "0", Some("0-0/10")),
        ("bytes=7-", 206, "789", Some("7-9/10")),
        ("bytes=-2", 206, "89", Some("8-9/10")),
        ("bytes=-99", 206, DIGITS, Some("0-9/10")),
        ("bytes=9-99999999999999999999999", 206, "9", Some("9-9/10")),
        ("bytes=20-30, 1-1,", 206, "1", Some("1-1/10")),
        ("bytes=10-", 416, "", Some("*/10")),
        ("bytes=-0", 416, "", Some("*/10")),
        ("bytes=99999999999999999999999-", 416, "", Some("*/10")),
        ("bytes=0-1,4-5", 200, DIGITS, None),
        ("bytes=4-2", 200, DIGITS, None),
        ("bytes=-", 200, DIGITS, None),
        ("bytes=+1-2", 200, DIGITS, None),
        ("bytes=", 200, DIGITS, None),
        ("lines=1-2", 200, DIGITS, None),
    ] {
        let client = ask("GET /digits.txt", &format!("Range: {range}\r\n"));
        assert_eq!(replies(&client), [(status, body.into())], "{range}");
        let expected = content_range.map(|range| format!("bytes {range}"));
        assert_eq!(field(&client, "Content-Range"), expected, "{range}");
    }
    assert_eq!(statuses(&ask("GET /empty", "Range: bytes=-1\r\n")), [200]);
    assert_eq!(statuses(&ask("GET /empty", "Range: bytes=0-\r\n")), [416]);
}

#[test]
fn a_file_larger_than_the_cache_is_served_whole_and_in_part() {
    let (mut folder, contents) = (site(), large_contents(MIN_CACHE_BYTES + BLOCK_BYTES + 1));
    folder.write("large", contents.clone(), MODIFIED);
    let mut client = connect(100_000);
    assert!(replies(fetch(&mut client, &folder, &get("/large"))) == [(200, contents.clone())]);
    let (first, last) = (BLOCK_BYTES - 1, 3 * BLOCK_BYTES);
    let part = request(
        "GET /large",
        &format!("Range: bytes={first}-{last}\r\n"),
        "",
    );
    assert!(replies(fetch(&mut client, &folder, &part)) == [(206, contents[first..=last].into())]);
    for number in 0..3000 {
        fetch(&mut client, &folder, &get(&format!("/{number:0500}")));
    }
    let used = client.responder.file_cache_bytes();
    assert!(
        (MIN_CACHE_BYTES / 2..=MIN_CACHE_BYTES).contains(&used),
        "{used}"
    );
}

#[test]
fn a_change_is_noticed_within_a_second_and_a_busy_file_never_waits() {
    let (mut client, mut folder) = (connect(MIN_ROOM), site());
    fetch(&mut client, &folder, &get("/digits.txt"));
    for _ in 0..30 {
        client.pipe.now += Duration::from_millis(100);
        client.received.clear();
        client.send(get("/digits.txt").as_bytes());
        client.read_up_to(usize::MAX);
        assert_eq!(replies(&client), [(200, DIGITS.into())]);
        client.run_jobs(&folder);
    }
    assert_eq!(client.responder.counters().file_reads, 1 + 6);

    let mut a_second_later = |folder: &MemoryFolder| {
        client.pipe.now += Duration::from_secs(1);
        replies(fetch(&mut client, folder, &get("/digits.txt"))).remove(0)
    };
    folder.write("digits.txt", "9876543210", MODIFIED);
    assert_eq!(a_second_later(&folder), (200, "9876543210".into()));
    folder.remove("digits.txt");
    assert_eq!(a_second_later(&folder).0, 404);
    // Two writes in one tick of the file system's clock leave the same version.
    folder.is_unsettled = true;
    for contents in ["one", "two"] {
        folder.write("digits.txt", contents, MODIFIED);
        assert_eq!(a_second_later(&folder), (200, contents.into()));
    }
}

#[test]
fn a_file_that_changes_during_its_download_ends_the_connection() {
    let (mut folder, contents) = (site(), large_contents(3 * BLOCK_BYTES));
    folder.write("large", contents.clone(), MODIFIED);
    let mut client = connect(10_000);
    client.send((get("/large") + &get("/digits.txt")).as_bytes());
    client.download(&folder, 1000);
    folder.write("large", vec![0; 3 * BLOCK_BYTES], MODIFIED);
    client.download(&folder, usize::MAX);
    assert!(client.received.ends_with(&contents[..BLOCK_BYTES]));
    assert_eq!(client.pipe.close_state, CloseState::ShutDown);
    assert_eq!(client.responder.counters().file_errors, 1);
}

#[test]
fn requests_that_wait_for_the_disk_outlast_the_end_of_the_stream() {
    let (mut folder, contents) = (site(), large_contents(BLOCK_BYTES + 1));
    folder.write("large", contents.clone(), MODIFIED);
    let mut client = connect(2 * BLOCK_BYTES);
    for target in ["/large", "/missing", "/digits.txt"] {
        client.send(get(target).as_bytes());
    }
    client.finish();
    client.download(&folder, usize::MAX);
    assert_eq!(statuses(&client), [200, 404, 200]);
    assert!(replies(&client)[0].1 == contents);
    assert_ne!(client.pipe.close_state, CloseState::Open);
}

#[test]
fn a_disk_that_fails_or_hangs_affects_only_the_request() {
    for (outcome, status) in [(Outcome::Forbidden, 403), (Outcome::Failed, 503)] {
        let mut client = connect(MIN_ROOM);
        client.send(get("/digits.txt").as_bytes());
        let (job, _) = client.pipe.jobs.remove(0);
        client.responder.job_done(&job, outcome, client.pipe.now);
        (client.responder).writable(&mut client.session, &mut client.pipe);
        assert_eq!(
            statuses(fetch(&mut client, &site(), &get("/empty"))),
            [status, 200]
        );
    }
    let mut client = connect(MIN_ROOM);
    client.send(get("/digits.txt").as_bytes());
    assert_eq!(client.expire(), Duration::from_secs(30));
    assert_eq!(client.pipe.close_state, CloseState::ShutDown);
}

#[test]
fn a_server_that_is_stopping_says_so_with_a_file() {
    let mut client = connect(MIN_ROOM);
    client.responder.start_winding_down(Duration::from_secs(1));
    let client = fetch(&mut client, &site(), &get("/digits.txt"));
    assert_eq!(replies(client), [(200, DIGITS.into())]);
    assert_eq!(field(client, "Connection").unwrap(), "close");
    assert_eq!(client.pipe.close_state, CloseState::ShutDown);
}
