use super::*;

fn fields(status: u64, content_length: Option<u64>) -> Option<Fields> {
    let status = Some(status);
    Some(Fields {
        status,
        content_length,
    })
}

/// A literal that enters the table, with the name at `index`.
fn indexed(index: u8, value: &str) -> Vec<u8> {
    let mut block = vec![0x40 | index];
    put_integer(&mut block, 7, value.len());
    [&block, value.as_bytes()].concat()
}

#[test]
fn what_is_encoded_is_decoded() {
    let mut block = Vec::new();
    encode(&mut block, "x-long", &"a".repeat(70_000));
    encode(&mut block, ":status", "418");
    encode(&mut block, "content-length", "18446744073709551615");
    assert_eq!(
        Decoder::default().decode(&block),
        fields(418, Some(u64::MAX))
    );
}

#[test]
fn huffman_digits_are_read_and_wrong_padding_is_refused() {
    // 5, 0 and 3 are 011011, 00000 and 011001.
    let decode = |last| Decoder::default().decode(&[0x08, 0x83, 0b0110_1100, 0b0000_1100, last]);
    assert_eq!(decode(0xff), fields(503, None));
    assert_eq!(decode(0xfe), None);
    assert_eq!(huffman::decode(&[0xff; 4], drop), None);
}

#[test]
fn entries_move_down_the_table_and_leave_it_when_it_is_full() {
    let mut decoder = Decoder::default();
    assert_eq!(decoder.decode(&indexed(8, "503")), fields(503, None));
    // With its name and overhead, this fills the table beside the status.
    let filler = indexed(32, &"a".repeat(MAX_TABLE_BYTES - 42 - 38));
    assert_eq!(
        decoder.decode(&[&filler[..], &[0x80 | 63]].concat()),
        fields(503, None)
    );
    let length = indexed(28, "7");
    assert_eq!(
        decoder.decode(&[&length[..], &[0x8e]].concat()),
        fields(500, Some(7))
    );
    assert_eq!(decoder.decode(&[0x88, 0x80 | 62]), fields(200, Some(7)));
    assert_eq!(decoder.decode(&[0x80 | 63]), None);
    assert_eq!(decoder.decode(&[EMPTY_TABLE, 0x80 | 62]), None);
}
