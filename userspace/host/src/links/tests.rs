//! Kinds of link that the tests' kernel may lack, as messages written from `linux/if_link.h`.

use super::*;

fn attribute(kind: u16, value: &[u8]) -> Vec<u8> {
    let mut bytes = [(4 + value.len() as u16).to_ne_bytes(), kind.to_ne_bytes()].concat();
    bytes.extend(value);
    bytes.resize(bytes.len().next_multiple_of(4), 0);
    bytes
}

/// `kinds` are those of the attributes for the name and for the data, of a link or of a member.
fn link(kinds: [u16; 2], name: &str, data: &[(u16, &[u8])]) -> Link {
    // No kernel has this attribute yet.
    let data = data.iter().copied().chain([(999, &b"new"[..])]);
    let data = Vec::from_iter(data.flat_map(|(kind, value)| attribute(kind, value)));
    let info = [
        attribute(kinds[0], name.as_bytes()),
        attribute(kinds[1], &data),
    ];
    let message = [
        vec![0; 16],
        attribute(999, b"new"),
        attribute(libc::IFLA_IFNAME, b"link0\0"),
        attribute(libc::IFLA_MTU, &1500u32.to_ne_bytes()),
        attribute(libc::IFLA_LINKINFO, &info.concat()),
    ];
    Link::parse(&message.concat()).unwrap()
}

#[test]
fn bonds_vlans_and_vrfs_are_recognised() {
    let kind = |name, data| link([libc::IFLA_INFO_KIND, libc::IFLA_INFO_DATA], name, data).kind;
    let (seven, id) = (&7u32.to_ne_bytes()[..], &100u16.to_ne_bytes()[..]);
    let (active, dot1q, dot1ad) = (
        [(2, seven)],
        [(5, &[0x81, 0][..]), (1, id)],
        [(5, &[0x88, 0xa8][..]), (1, id)],
    );
    let table = [(1, seven)];
    assert_eq!(kind("bond\0", &active), Kind::Bond { active: Some(7) });
    assert_eq!(kind("bond\0", &[]), Kind::Bond { active: None });
    assert_eq!(kind("vlan\0", &dot1q), Kind::Vlan { id: 100 });
    assert_eq!(kind("vlan\0", &dot1ad), Kind::Other("vlan".to_owned()));
    assert_eq!(kind("vrf\0", &table), Kind::Vrf { table: 7 });
}

#[test]
fn a_bonds_member_is_on_standby_unless_it_is_active_and_up() {
    let kinds = [libc::IFLA_INFO_SLAVE_KIND, libc::IFLA_INFO_SLAVE_DATA];
    for (state, status, is_standby) in [(0, 0, false), (1, 0, true), (0, 2, true)] {
        let member = link(kinds, "bond\0", &[(1, &[state]), (2, &[status])]);
        assert_eq!(
            (member.kind, member.is_standby),
            (Kind::Hardware, is_standby)
        );
    }
}
