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

#[test]
fn a_zone_is_kept_whether_it_is_a_name_or_a_number() {
    let printed = |text: &str| {
        text.parse::<ListenAddr>()
            .map(|address| address.to_string())
    };
    assert_eq!(printed("[fe80::1%lo]:80").unwrap(), "[fe80::1%1]:80");
    assert_eq!(printed("[fe80::1%7]:80").unwrap(), "[fe80::1%7]:80");
    assert_eq!(printed("[2001:db8::1%lo]:80").unwrap(), "[2001:db8::1]:80");
    let unknown = printed("[fe80::1%nowhere0]:80").unwrap_err().to_string();
    assert!(
        unknown.contains("\"nowhere0\" is no interface"),
        "{unknown}"
    );
    for text in [
        "[fe80::1%]:80",
        "[fe80::1%lo]",
        "10.0.0.1%lo:80",
        "[fe80::1%l\0]:80",
    ] {
        assert!(printed(text).is_err(), "{text}");
    }
}
