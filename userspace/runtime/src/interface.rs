//! Finding the interface that a name stands for.

use nix::net::if_::{if_indextoname, if_nametoindex};
use shunt_host::Facts;

/// The interface's own name, whichever of its names was given.
pub fn primary_name(interface: &str) -> Option<String> {
    match if_nametoindex(interface).and_then(if_indextoname) {
        Ok(name) => name.into_string().ok(),
        // An alternative name can be too long for that call.
        Err(_) => Some(
            Facts::observe(interface, &[])
                .ok()?
                .interface()
                .name
                .clone(),
        ),
    }
}
