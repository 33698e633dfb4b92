//! The settings of the limits for each client.

use std::io;
use std::time::Duration;

use shunt_tcp::ClientLimits;
use shunt_xdp::Prefix;

const LONGEST_PERIOD: Duration = Duration::from_secs(24 * 3600);

pub(super) fn validate(limits: &ClientLimits) -> io::Result<()> {
    let invalid = |message: &str| Err(io::Error::new(io::ErrorKind::InvalidInput, message));
    let rate = limits.rate.map(|rate| rate.connections);
    if [limits.max_connections, rate, limits.burst].contains(&Some(0)) {
        return invalid("a limit of 0 for each client would refuse everyone: use 1 or more");
    }
    if (limits.rate).is_some_and(|rate| rate.per.is_zero() || rate.per > LONGEST_PERIOD) {
        return invalid(
            "the period of a rate is out of range: use more than zero, and at most a day",
        );
    }
    if limits.burst.is_some() && rate.is_none() {
        return invalid("a burst for each client needs a rate: set max-connection-rate-per-client");
    }
    for (family, length, most) in [
        ("IPv4", limits.ipv4_prefix_length, 32),
        ("IPv6", limits.ipv6_prefix_length, 128),
    ] {
        if !(1..=most).contains(&length) {
            return invalid(&format!(
                "/{length} is no length for an {family} client's prefix: use 1 to {most}"
            ));
        }
    }
    Ok(())
}

pub(super) fn set_exempt(limits: &mut ClientLimits, exempt: &[Prefix]) {
    [limits.exempt_ipv4, limits.exempt_ipv6] = [false, true].map(|is_ipv6| {
        let of_family = exempt.iter().filter(|prefix| prefix.is_ipv6() == is_ipv6);
        of_family.map(|prefix| prefix.numbers()).collect()
    });
}
