use super::*;

fn covers(listener: &str, ip: &str) -> bool {
    let listener: ListenAddr = listener.parse().unwrap();
    listener.covers(ip.parse().unwrap(), 80)
}

#[test]
fn wildcards_cover_what_the_kernels_would() {
    assert!(covers("80", "10.0.0.1") && covers("80", "fd00::1"));
    assert!(covers("0.0.0.0:80", "10.0.0.1") && !covers("0.0.0.0:80", "fd00::1"));
    assert!(covers("[::ffff:10.0.0.1]:80", "10.0.0.1"));
    assert!(!covers("10.0.0.1:80", "10.0.0.2") && !covers("81", "10.0.0.1"));
}

#[test]
fn other_text_is_refused() {
    for text in ["", "65536", "-1", "10.0.0.1", "fd00::1:80", "localhost:80"] {
        assert!(text.parse::<ListenAddr>().is_err(), "{text}");
    }
}
