use super::*;

fn host(number: u8, essential: bool) -> NeighbourRequest {
    NeighbourRequest {
        address: IpAddr::from([10, 0, 0, number]),
        essential,
    }
}

#[test]
fn a_neighbour_is_asked_for_again_only_after_a_pause() {
    let (mut resolver, now) = (Resolver::new(1), Instant::now());
    assert_eq!(resolver.consider(host(1, false), now), Decision::Solicit);
    assert_eq!(
        resolver.consider(host(1, false), now),
        Decision::SolicitedRecently
    );
    let later = now + REPEAT_AFTER;
    assert_eq!(resolver.consider(host(1, false), later), Decision::Solicit);
}

#[test]
fn the_limit_spares_essential_neighbours_and_frees_up_with_time() {
    let (mut resolver, now) = (Resolver::new(1), Instant::now());
    assert_eq!(resolver.consider(host(1, false), now), Decision::Solicit);
    assert_eq!(resolver.consider(host(2, false), now), Decision::OverLimit);
    assert_eq!(resolver.consider(host(3, true), now), Decision::Solicit);
    let later = now + FORGET_AFTER;
    resolver.forget_unused(later);
    assert_eq!(resolver.consider(host(2, false), later), Decision::Solicit);
}
