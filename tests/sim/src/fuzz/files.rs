//! The responder's parsers for files: targets, conditions and ranges.

use shunt_http::MIN_ROOM;
use shunt_http::loopback::{Loopback, MemoryFolder};

const LEN: usize = 3000;
const SECRET: &str = "a hidden file's contents";

/// Two bytes set the client's pace. The next line is a GET's target, and the rest are its fields.
///
/// The folder panics on a path that could leave it. The reply must not depend on the pace or on the
/// cache, and must hold exactly the bytes that it says it does.
pub fn files(data: &[u8]) {
    let Some((&[piece, spare_room], input)) = data.split_first_chunk() else {
        return;
    };
    let mut lines = input.split(|&byte| byte == b'\n');
    let target = lines.next().unwrap_or_default();
    let mut request = [b"GET ", target, b" HTTP/1.1\r\nHost: a\r\n"].concat();
    for field in lines.filter(|line| !line.trim_ascii().is_empty()) {
        request.extend([field, b"\r\n"].concat());
    }
    request.extend(b"\r\n");

    let contents: Vec<u8> = (0..LEN as u16 / 2).flat_map(u16::to_le_bytes).collect();
    let mut folder = MemoryFolder::default();
    for path in ["a", "index.html", "dir/index.html", "dir/b c"] {
        folder.write(path, contents.clone(), 0);
    }
    folder.write(".secret", SECRET, 0);
    folder.write("dir/.secret/a", SECRET, 0);

    // `/bytes/N` can go on for years.
    let limit = 4 * LEN;
    let mut whole = Loopback::with_files(limit);
    whole.send(&request);
    whole.download(&folder, limit);

    let mut paced = Loopback::with_files(MIN_ROOM + 8 * usize::from(spare_room));
    paced.send(b"HEAD /a HTTP/1.1\r\nHost: a\r\n\r\n");
    paced.download(&folder, limit);
    paced.received.clear();
    for piece in request.chunks(usize::from(piece) + 1) {
        paced.send(piece);
    }
    paced.download(&folder, limit);
    assert!(paced.received == whole.received, "the pace matters");
    check_reply(&whole.received, &contents);
}

fn check_reply(reply: &[u8], contents: &[u8]) {
    // A field can announce a body, which never comes.
    let Some(end) = reply.windows(4).position(|four| four == b"\r\n\r\n") else {
        return assert!(reply.is_empty());
    };
    let (head, body) = (str::from_utf8(&reply[..end]).unwrap(), &reply[end + 4..]);
    assert!(!body.starts_with(SECRET.as_bytes()));
    let field = |name| head.split("\r\n").find_map(|line| line.strip_prefix(name));
    if let Some(location) = field("Location: ") {
        assert!(location.starts_with("./dir/"), "{location}");
    }
    if field("Last-Modified: ").is_some() {
        let range = field("Content-Range: bytes ").map_or(0..=LEN - 1, |range| {
            let mut numbers = range.split(['-', '/']).map(|it| it.parse().unwrap());
            numbers.next().unwrap()..=numbers.next().unwrap()
        });
        assert!(!body.is_empty() && body == &contents[range], "{head}");
        assert_eq!(field("Content-Length: "), Some(&*body.len().to_string()));
    }
}
