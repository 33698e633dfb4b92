use super::*;

/// The indices of the first `count` requests.
fn order(weights: &[f64], count: usize) -> Vec<usize> {
    let weighted = weights.iter().map(|weight| (vec![0].into(), *weight));
    let mix = Mix::new(weighted.collect());
    let positions = std::iter::successors(Some(Position::default()), |at| Some(mix.after(*at, 1)));
    positions.take(count).map(|at| mix.index_at(at)).collect()
}

fn turns_of(index: usize, order: &[usize]) -> usize {
    order.iter().filter(|it| **it == index).count()
}

#[test]
fn equal_weights_keep_the_order() {
    assert_eq!(order(&[2.0; 3], 7), [0, 1, 2, 0, 1, 2, 0]);
}

#[test]
fn every_stretch_has_about_the_right_shares() {
    let many_rare_ones = [&[500.0][..], &[1.0; 500]].concat();
    for (weights, expected) in [(&[0.7, 0.2, 0.1][..], 70), (&many_rare_ones, 50)] {
        for stretch in order(weights, 3000).windows(100) {
            assert!(turns_of(0, stretch).abs_diff(expected) <= 1, "{stretch:?}");
        }
    }
}

#[test]
fn extreme_weights_make_a_bounded_cycle_that_leaves_none_out() {
    let order = order(&[1e9, 0.001], MAX_CYCLE as usize + 1);
    assert_eq!(turns_of(1, &order), 1);
}

#[test]
fn it_says_how_far_rounding_has_moved_the_shares() {
    let rounding_error = |weights: &[f64]| {
        let weighted = weights.iter().map(|weight| (vec![0].into(), *weight));
        Mix::new(weighted.collect()).rounding_error
    };
    assert!(rounding_error(&[0.7, 0.2, 0.1]) < 1e-9);
    let long_tail = [&[9_900_000.0][..], &[1.0; 100_000]].concat();
    assert!((0.07..0.08).contains(&rounding_error(&long_tail)));
}

#[test]
fn requests_are_grouped_for_reports_within_a_limit() {
    let groups = |requests: Vec<(String, u8, f64)>| {
        let request = |(label, byte, weight): (String, _, _)| {
            let label = label.into();
            (
                Request {
                    label,
                    ..vec![byte].into()
                },
                weight,
            )
        };
        let mix = Mix::new(requests.into_iter().map(request).collect());
        let name = |it: &Request| mix.groups[usize::from(it.group)].clone();
        (
            mix.groups.len(),
            Vec::from_iter(mix.requests().iter().map(name)),
        )
    };
    let few = [("/a", 0), ("/a", 1), ("/a", 0)].map(|(label, byte)| (label.into(), byte, 1.0));
    assert_eq!(groups(few.into()).1, ["/a", "/a #2", "/a"]);
    let many = (0..3000).map(|n| (format!("/{}?{n}", n / 2), 0, f64::from(n + 1)));
    let (count, names) = groups(many.collect());
    assert_eq!(
        (count, &*names[0], &*names[2999]),
        (MAX_GROUPS, "other requests", "/1499")
    );
}
