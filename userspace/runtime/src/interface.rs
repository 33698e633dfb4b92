//! Finding the interface that a name stands for.

use nix::net::if_::{if_indextoname, if_nametoindex};
use shunt_host::Facts;
use shunt_ipc::Interface;

/// Takes the interface's own name or an alternative one.
pub fn find_interface(name: &str) -> Option<Interface> {
    let Ok(index) = if_nametoindex(name) else {
        // An alternative name can be too long for that call.
        return Some(Facts::observe(name, &[]).ok()?.identity());
    };
    let name = if_indextoname(index).ok()?.into_string().ok()?;
    Some(Interface { index, name })
}
