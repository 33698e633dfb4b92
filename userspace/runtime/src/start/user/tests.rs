use super::*;

#[test]
fn a_user_is_a_name_or_a_number() {
    let ids = |name| User::find(name).map(|user| (user.uid.as_raw(), user.gid.as_raw()));
    assert_eq!(ids("root").unwrap(), (0, 0));
    assert_eq!(ids("0").unwrap(), (0, 0));
    assert_eq!(ids("54321").unwrap(), (54321, 54321));
    for unknown in ["no such user", "", "-1", "4294967295", "a\0b"] {
        assert_eq!(ids(unknown).unwrap_err().kind(), io::ErrorKind::NotFound);
    }
}
