//! Each container against a plain model of it.

use std::collections::{BTreeMap, BTreeSet, VecDeque};

use proptest::collection::vec;
use proptest::prelude::*;
use shunt_wire::{Seq, SeqRange, checksum};

use super::*;
use crate::Instant;

proptest! {
    #[test]
    fn range_set_is_a_set(steps in vec((any::<bool>(), 0u32..200, 0u32..30), 0..60)) {
        let base = Seq(u32::MAX - 100);
        let (mut set, mut model) = (RangeSet::default(), BTreeSet::new());
        let numbers = |range: SeqRange| range.start - base..range.end - base;
        for (insert, start, len) in steps {
            let range = SeqRange::new(base + start, base + start + len);
            let missing: Vec<u32> = numbers(range).filter(|n| !model.contains(n)).collect();
            prop_assert_eq!(set.gaps(range).flat_map(numbers).collect::<Vec<_>>(), missing);
            if insert {
                set.insert(range);
                model.extend(numbers(range));
            } else {
                set.remove(range);
                model.retain(|n| !numbers(range).contains(n));
            }
            prop_assert!(set.ranges().iter().copied().flat_map(numbers).eq(model.iter().copied()));
            prop_assert!(set.ranges().windows(2).all(|pair| pair[0].end < pair[1].start));
            prop_assert_eq!(set.bytes() as usize, model.len());
        }
    }

    #[test]
    fn flow_table_finds_what_it_holds(toggles in vec(0u32..400, 0..900)) {
        let (mut table, mut model) = (FlowTable::new(&[1; 16]), BTreeSet::new());
        // Few hashes, near the table's end, so that runs are long and wrap.
        let hash = |id: u32| u32::MAX - id % 37;
        for id in toggles {
            if model.insert(id) {
                table.insert(hash(id), Entry::HalfOpen(id));
            } else {
                model.remove(&id);
                table.remove(hash(id), Entry::HalfOpen(id));
            }
        }
        for id in 0..400 {
            let found = table.find(hash(id), |entry| entry == Entry::HalfOpen(id));
            prop_assert_eq!(found.is_some(), model.contains(&id));
        }
    }

    #[test]
    fn timers_fire_once_and_on_time(steps in vec((0u8..4, 0u32..12, 0u32..34, any::<u64>()), 0..200)) {
        let mut now = 0;
        let (mut wheel, mut model) = (Wheel::new(12, Instant::ZERO), BTreeMap::new());
        for (action, id, bits, random) in steps {
            let span = random % (1 << bits);
            match action {
                0 => {
                    wheel.cancel(id);
                    model.remove(&id);
                }
                1 => now += span,
                _ => {
                    wheel.set(id, Instant::from_micros(now + span));
                    model.insert(id, now + span);
                }
            }
            while wheel.due().as_micros() <= now {
                if let Some(id) = wheel.pop(Instant::from_micros(now), &mut 2) {
                    prop_assert!(model.remove(&id).unwrap() <= now);
                }
            }
            prop_assert!(model.values().all(|at| at + 64 > wheel.due().as_micros()));
            prop_assert_eq!(wheel.len(), model.len());
        }
    }

    #[test]
    fn send_queue_returns_what_was_written(steps in vec((0u8..4, vec(any::<u8>(), 0..400), any::<usize>()), 0..60)) {
        let mut pool = BufferPool::new(2048);
        let (mut queue, mut model) = (SendQueue::default(), VecDeque::<u8>::new());
        for (action, bytes, random) in steps {
            let offset = random % (model.len() + 1);
            match action {
                0 => {
                    model.drain(..offset);
                    queue.keep_last(model.len());
                }
                1 => model.extend(&bytes[..queue.push_shared(bytes.clone().into(), &mut pool)]),
                _ => {
                    let room = queue.room(bytes.len(), &pool);
                    prop_assert_eq!(queue.push(&bytes, &mut pool), room);
                    model.extend(&bytes[..room]);
                }
            }
            let expected: Vec<u8> = model.iter().skip(offset).take(700).copied().collect();
            let mut out = vec![0; expected.len()];
            let sum = queue.copy_out(offset, &mut out);
            prop_assert_eq!(checksum::fold(sum), checksum::fold(checksum::sum(&expected)));
            prop_assert_eq!(&out, &expected);
            let mut rest = &[][..];
            for (index, part) in expected.chunks(91).enumerate() {
                let out = &mut out[..part.len()];
                let sum = queue.copy_next(offset + 91 * index, &mut rest, out, true);
                prop_assert_eq!((checksum::fold(sum), &*out), (checksum::fold(checksum::sum(part)), part));
            }
            prop_assert!(pool.in_use() <= 2048);
        }
        queue.clear(&mut pool);
        prop_assert_eq!(pool.in_use(), 0);
    }
}
