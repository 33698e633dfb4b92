use std::collections::HashSet;

use super::*;

/// Ports from 1 to `limit`, in blocks of 16.
struct Supply {
    reserved: u16,
    limit: u16,
}

impl PortSupply for Supply {
    fn reserve_more(&mut self, ports: &mut Vec<u16>) {
        let last = self.limit.min(self.reserved + 16);
        ports.extend(self.reserved + 1..=last);
        self.reserved = last;
    }

    fn everyones(&mut self) -> Vec<u16> {
        (1..=self.reserved).collect()
    }
}

fn supply(limit: u16) -> Supply {
    Supply { reserved: 0, limit }
}

#[test]
fn a_million_tuples_are_found_with_few_attempts_and_then_no_more() {
    let (mut now, mut supply) = (Instant::now(), supply(10_000));
    let mut cursor = PortCursor::new(now);
    let (mut used, mut attempts) = (vec![[false; 100]; 10_001], 0);
    let mut open = |now| {
        cursor.find(
            100,
            now,
            &mut supply,
            |_, _| true,
            |port, address| {
                attempts += 1;
                (!std::mem::replace(&mut used[usize::from(port)][address], true))
                    .then_some(attempts)
            },
        )
    };
    for opened in 1..=1_000_000 {
        now += Duration::from_micros(20);
        assert!(open(now).unwrap() <= 2 * opened);
    }
    assert_eq!(open(now), None);
}

#[test]
fn a_worker_borrows_the_others_ports_when_none_are_left() {
    let (now, mut supply, mut used) = (Instant::now(), supply(32), HashSet::new());
    let mut open = |cursor: &mut PortCursor| {
        cursor.find(
            1,
            now,
            &mut supply,
            |_, _| true,
            |port, _| used.insert(port).then_some(port),
        )
    };
    let (mut first, mut second) = (PortCursor::new(now), PortCursor::new(now));
    assert_eq!(open(&mut first), Some(1));
    assert_eq!(std::iter::from_fn(|| open(&mut second)).count(), 31);
    assert_eq!(open(&mut first), None);
}

#[test]
fn ports_are_added_only_if_they_would_be_reused_within_a_second() {
    let reserved_at = |interval| {
        let (mut now, mut supply) = (Instant::now(), supply(10_000));
        let mut cursor = PortCursor::new(now);
        for _ in 0..5000 {
            now += interval;
            cursor
                .find(1, now, &mut supply, |_, _| true, |_, _| Some(()))
                .unwrap();
        }
        supply.reserved
    };
    assert_eq!(reserved_at(Duration::from_millis(100)), 16);
    assert!((1000..1100).contains(&reserved_at(Duration::from_millis(1))));
}

#[test]
fn preferred_tuples_are_used_up_before_any_other() {
    for limit in [1, 40, 400] {
        let (now, mut supply, mut used) = (Instant::now(), supply(limit), HashSet::new());
        let mut cursor = PortCursor::new(now);
        let is_ours = |port: u16, _| port.is_multiple_of(4);
        let open = || {
            cursor.find(1, now, &mut supply, is_ours, |port, _| {
                used.insert(port).then_some(port)
            })
        };
        let ports = Vec::from_iter(std::iter::from_fn(open));
        let (first, rest) = ports.split_at(usize::from(limit / 4));
        assert!(first.iter().all(|port| is_ours(*port, 0)), "{limit}");
        assert_eq!(rest.len(), usize::from(limit - limit / 4));
    }
}
