use shunt_xsk::TransmitCounters;

use super::*;

/// The first fault in a minute on a device of two queues, with its second. `change` makes the
/// reading of each second from that of an idle device.
fn first_fault(change: impl Fn(&mut Reading, u64)) -> Option<(u64, usize, Fault)> {
    let idle = QueueState {
        received: 0,
        driver_is_dry: false,
        is_broken: false,
        transmit: Some(TransmitCounters {
            frames_free: 2048,
            ..TransmitCounters::default()
        }),
    };
    let mut watch = Watch::default();
    (0..60).find_map(|second| {
        let mut reading = Reading {
            queues: vec![(idle, 0); 2],
            lost: 7,
            completes_lazily: true,
            knows_when_dry: true,
        };
        change(&mut reading, second);
        watch
            .observe(reading)
            .map(|(queue, fault)| (second, queue, fault))
    })
}

fn transmit(reading: &mut Reading) -> &mut TransmitCounters {
    reading.queues[1].0.transmit.as_mut().unwrap()
}

#[test]
fn neither_an_idle_nor_an_overloaded_device_is_at_fault() {
    assert_eq!(first_fault(|_, _| ()), None);
    let one_queue_flooded = |reading: &mut Reading, second| {
        (reading.queues[0].0.received, reading.lost) = (second * 100_000, second * 900_000);
        reading.queues[0].0.driver_is_dry = true;
    };
    assert_eq!(first_fault(one_queue_flooded), None);
    let slow_link = |reading: &mut Reading, second| {
        (
            transmit(reading).frames_waiting,
            transmit(reading).completed,
        ) = (2000, second);
    };
    assert_eq!(first_fault(slow_link), None);
    let unknown_protocol =
        |reading: &mut Reading, second| (reading.queues[0].1, reading.lost) = (second, second);
    assert_eq!(first_fault(unknown_protocol), None);
}

#[test]
fn a_short_stall_is_forgiven() {
    let stalls = |reading: &mut Reading, second| reading.queues[1].0.driver_is_dry = second % 5 < 4;
    assert_eq!(first_fault(stalls), None);
}

#[test]
fn each_fault_is_laid_at_its_queue() {
    assert_eq!(
        first_fault(|reading, _| reading.queues[1].0.driver_is_dry = true),
        Some((5, 1, Fault::TakesNoFrames))
    );
    assert_eq!(
        first_fault(|reading, second| (reading.queues[0].1, reading.lost) = (second, 10 * second)),
        Some((5, 1, Fault::LosesFrames))
    );
    assert_eq!(
        first_fault(|reading, _| transmit(reading).frames_waiting = 1),
        Some((5, 1, Fault::DoesNotSend))
    );
}

#[test]
fn frames_that_stay_with_the_driver_count_unless_it_is_lazy() {
    for (is_lazy, fault) in [(true, None), (false, Some((5, 1, Fault::DoesNotSend)))] {
        let kept = |reading: &mut Reading, _| {
            (transmit(reading).frames_in_flight, reading.completes_lazily) = (1, is_lazy)
        };
        assert_eq!(first_fault(kept), fault);
    }
}
