//! Letting the XDP program see VLAN tags.

use std::io;

use shunt_host::{Link, Nic};

/// While this lives, a NIC leaves VLAN tags in its frames.
pub(crate) struct TagsKept {
    pub(crate) link: Link,
    /// Another process needs that too, so dropping this changes nothing.
    pub(crate) is_shared: bool,
}

impl TagsKept {
    pub(super) fn on(link: &Link) -> io::Result<Self> {
        Nic(link).set_vlan_stripping(false).map_err(|error| {
            let name = &link.name;
            let message = format!(
                "{name} hides VLAN tags from XDP, and that cannot be changed ({error}): run \
                 `ethtool -K {name} rxvlan off`, or use generic mode on the VLAN device"
            );
            io::Error::new(error.kind(), message)
        })?;
        tracing::info!(
            "{} leaves VLAN tags in its frames while Shunt runs",
            link.name
        );
        Ok(Self {
            link: link.clone(),
            is_shared: false,
        })
    }
}

impl Drop for TagsKept {
    fn drop(&mut self) {
        if !self.is_shared {
            // Without the privilege it stays off, which costs the kernel a little and breaks nothing.
            let _ = Nic(&self.link).set_vlan_stripping(true);
        }
    }
}
