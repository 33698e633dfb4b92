use super::*;

#[test]
fn a_run_ends_at_the_first_non_member_wherever_it_stands() {
    let class = Class::new(&[(b'a', b'z'), (b'-', b'-'), (b'|', 0x7f)]).and(b"_\xff");
    let is_member = |byte| matches!(byte, b'a'..=b'z' | b'-' | b'|'..=0x7f | b'_' | 0xff);
    for len in 1..=3 * WIDTH + 1 {
        for place in 0..len {
            let mut bytes = vec![b'm'; len];
            for byte in 0..=u8::MAX {
                bytes[place] = byte;
                let end = if is_member(byte) { len } else { place };
                assert_eq!(class.end_of_run(&bytes, 0), end, "{len} {place} {byte}");
                assert_eq!(class.end_of_run(&bytes, place), end);
                assert_eq!(class.end_of_run(&bytes, place + 1), len);
            }
        }
    }
}
