use shunt_runtime::settings::defences::CookieKey;

use super::*;

#[test]
fn every_byte_of_the_secret_counts() {
    let secret = [7; 100];
    for position in 0..secret.len() {
        let mut other = secret;
        other[position] ^= 1;
        assert_ne!(
            CookieKey::derive(&secret).key,
            CookieKey::derive(&other).key
        );
    }
}

#[test]
fn a_builder_does_not_print_its_key() {
    let printed = |secret| {
        let builder = Builder::new("eth0").cookie_key([secret; 16]);
        format!(
            "{:?}",
            builder.tcp_md5_key("::1".parse().unwrap(), [secret])
        )
    };
    assert_eq!(printed(1), printed(2));
}

#[test]
fn settings_that_cannot_work_are_refused() {
    let check = |builder: Builder| builder.settings.validate().map_err(|error| error.kind());
    let builder = || Builder::new("eth0");
    let refused = Err(io::ErrorKind::InvalidInput);
    assert_eq!(check(builder().cookie_key([1; 16])), Ok(()));
    assert_eq!(check(builder().cookie_key([1; 15])), refused);
    let signed = |len| builder().tcp_md5_key("::1".parse().unwrap(), vec![1; len]);
    assert_eq!(
        [0, 1, 80, 81].map(signed).map(check),
        [refused, Ok(()), Ok(()), refused]
    );
    let forced = builder().xdp_cookies(SynCookies::Always);
    assert_eq!(check(forced.clone()), Ok(()));
    assert_eq!(check(forced.syn_cookies(SynCookies::Never)), refused);
}
