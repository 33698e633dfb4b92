use std::thread;
use std::time::Duration;

use super::*;
use crate::ConnectionRate;

fn address(number: u32) -> Address {
    Address::from_v4(number.to_be_bytes())
}

fn table(workers: usize, adjust: impl FnOnce(&mut ClientLimits)) -> ClientTable {
    let mut limits = ClientLimits::default();
    adjust(&mut limits);
    ClientTable::new(&limits, workers, 1, &[7; 16]).unwrap()
}

const ONE_AN_HOUR: Option<ConnectionRate> = Some(ConnectionRate {
    connections: 1,
    per: Duration::from_secs(3600),
});

#[test]
fn a_full_table_lets_new_clients_in_and_forgets_none_that_has_connections() {
    let table = table(1, |limits| limits.max_connections = Some(1));
    let (mut tracked, mut untracked) = (Vec::new(), 0);
    for number in 0..4 * FEWEST_ENTRIES as u32 {
        let admitted = table.admit(&address(number), Instant::ZERO, || untracked += 1);
        tracked.extend(admitted.unwrap().map(|_| number));
        if number as usize == FEWEST_ENTRIES / 8 {
            assert!(untracked < 3, "the hash crowds neighbouring addresses");
        }
    }
    assert_eq!(tracked.len() + untracked, 4 * FEWEST_ENTRIES);
    assert!((FEWEST_ENTRIES - 10..=FEWEST_ENTRIES).contains(&tracked.len()));
    for number in tracked {
        let again = table.admit(&address(number), Instant::ZERO, || ());
        assert_eq!(again.err(), Some(Discard::ClientConnections));
    }
}

#[test]
fn clients_that_come_and_go_displace_the_rates_that_end_soonest() {
    let table = table(1, |limits| {
        (limits.rate, limits.burst) = (ONE_AN_HOUR, Some(2))
    });
    let visit = |number| {
        let admitted = table.admit(&address(number), Instant::ZERO, || panic!("untracked"));
        admitted.map(|id| table.release(id.unwrap()))
    };
    assert_eq!([visit(0), visit(0)], [Ok(()); 2]);
    (1..4 * FEWEST_ENTRIES as u32).try_for_each(visit).unwrap();
    assert_eq!(visit(0), Err(Discard::ClientRate));
}

#[test]
fn racing_workers_keep_to_both_limits_and_lose_no_count() {
    let by_count = table(4, |limits| limits.max_connections = Some(5000));
    let by_rate = table(4, |limits| {
        (limits.rate, limits.burst) = (ONE_AN_HOUR, Some(5000))
    });
    for table in [&by_count, &by_rate] {
        let admit = |_| table.admit(&address(1), Instant::ZERO, || ()).ok()?;
        let first = admit(0);
        let work = || Vec::from_iter((0..5000).filter_map(admit));
        let ids = thread::scope(|scope| {
            [(); 4]
                .map(|()| scope.spawn(work))
                .map(|worker| worker.join().unwrap())
        });
        assert_eq!(ids.iter().map(Vec::len).sum::<usize>(), 4999);
        thread::scope(|scope| {
            for ids in &ids {
                scope.spawn(|| ids.iter().for_each(|id| table.release(*id)));
            }
        });
        table.release(first.unwrap());
        let mut words = table.buckets.iter().flat_map(Bucket::words);
        assert!(words.all(|(_, word)| word & COUNT_MASK == 0));
    }
}
