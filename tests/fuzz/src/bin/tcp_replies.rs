//! A reply of a `tcp://` server ends where a search of the whole stream finds its delimiter.

#![cfg_attr(fuzzing, no_main)]

use shunt_load::needle::Needle;
use shunt_load::request::Request;
use shunt_load::tcp::{Framing, TcpReader, unescape};

shunt_fuzz::fuzz_target!(|data: &[u8]| {
    let [pace, len, rest @ ..] = data else { return };
    let (text, stream) = rest.split_at(rest.len().min(usize::from(len % 16)));
    let delimiter = unescape(&String::from_utf8_lossy(text)).ok();
    let Some(delimiter) = delimiter.filter(|it| !it.is_empty()) else {
        return;
    };
    let request = Request::raw(delimiter.clone().into());
    let first_reply = |framing| {
        let (mut reader, mut len) = (TcpReader::default(), 0);
        stream.chunks(usize::from(*pace) + 1).find_map(|mut piece| {
            let (taken, end) = reader.read(&mut piece, &framing, &request);
            len += taken.len();
            end.map(|is_intact| (len, is_intact))
        })
    };
    let found = stream
        .windows(delimiter.len())
        .position(|it| it == delimiter);
    let delimited = first_reply(Framing::Delimiter(Needle::new(&delimiter).unwrap()));
    assert_eq!(delimited, found.map(|at| (at + delimiter.len(), true)));
    let echo = stream
        .get(..delimiter.len())
        .map(|it| (it.len(), it == delimiter));
    assert_eq!(first_reply(Framing::Echo), echo);
});
