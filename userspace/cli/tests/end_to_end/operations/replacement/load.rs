//! Fifty replacements in a row, under load.

use shunt_testbed::{Footprint, Testbed, unnoticed};

use super::{assert_exits_well, draining, replace};
use crate::support::http::download;
use crate::support::server::*;

const REPLACEMENTS: usize = 50;

#[test]
fn no_client_notices_and_nothing_grows() -> Outcome {
    let bed = Testbed::builder().queues(2).build()?;
    let ([ipv4, ipv6], flags) = (targets(&bed), "--spin 0s --linger-timeout 1m");
    let mut servers = vec![replace(&bed, flags)?];
    let first = Footprint::of(&*bed.server, &servers[0].process)?;
    unnoticed(
        &bed.client,
        &format!("http://{ipv4}/plaintext"),
        || download(&bed.client, ipv6, 20 << 20),
        || (0..REPLACEMENTS).try_for_each(|_| replace(&bed, flags).map(|new| servers.push(new))),
    )?;
    // One more, which like the first has had no load.
    let last = replace(&bed, flags)?;
    servers.into_iter().try_for_each(assert_exits_well)?;
    eventually("nothing drains", || Ok(draining(&bed)?.is_empty()))?;
    first.wait_for_no_more_in(&*bed.server, &last.process, TIMEOUT)?;
    assert_kernel_carried_no_tcp(&bed);
    Ok(())
}
