//! The transmit side on a veth pair. Receiving needs an XDP program, and is tested with the stack.

use std::time::Duration;

use shunt_testbed::Testbed;
use shunt_wire::{Envelope, Flags, FlowKey, Header, Hop, write_segment};
use shunt_xsk::{Flush, Options, Receiver, Transmitter};

const FRAMES: u8 = 100;
/// An EtherType for local experiments, which the peer's kernel ignores.
const ETHER_TYPE: [u8; 2] = [0x88, 0xb5];

fn open(bed: &Testbed) -> (Receiver, Transmitter) {
    let options = Options {
        transmit_frames: FRAMES.into(),
        ..Options::default()
    };
    let open = || shunt_xsk::open(bed.server.interface(), 0, &options);
    bed.server.enter(open).unwrap()
}

fn commit_all(bed: &Testbed, transmitter: &mut Transmitter) {
    for number in 0..FRAMES {
        let frame = transmitter.frame().unwrap();
        frame[..6].copy_from_slice(&bed.client.mac());
        frame[6..12].copy_from_slice(&bed.server.mac());
        frame[12..14].copy_from_slice(&ETHER_TYPE);
        frame[14..60].fill(number);
        transmitter.commit(60);
    }
    assert!(transmitter.frame().is_none());
}

#[test]
fn one_flush_sends_a_whole_ring_in_order() {
    let bed = Testbed::new().unwrap();
    let (peer, (_receiver, mut transmitter)) = (bed.client.packet_socket().unwrap(), open(&bed));
    for _ in 0..3 {
        commit_all(&bed, &mut transmitter);
        assert_eq!(transmitter.flush().unwrap(), Flush::Sent);
        for number in 0..FRAMES {
            let ours = |frame: &[u8]| (frame[12..14] == ETHER_TYPE).then(|| frame[14..].to_vec());
            assert_eq!(
                peer.find(Duration::from_secs(20), ours),
                Some(vec![number; 46])
            );
        }
        assert_eq!(transmitter.flush().unwrap(), Flush::Idle);
        assert_eq!(transmitter.counters().frames_free, u64::from(FRAMES));
    }
}

#[test]
fn frames_that_the_driver_drops_come_back() {
    let bed = Testbed::new().unwrap();
    let (_receiver, mut transmitter) = open(&bed);
    bed.client.set_link("down").unwrap();
    commit_all(&bed, &mut transmitter);
    while transmitter.flush().unwrap() == Flush::Backlog {}
    let counters = transmitter.counters();
    assert_eq!(
        [counters.dropped, counters.frames_free],
        [u64::from(FRAMES); 2]
    );
    assert!(counters.retried > 0);

    std::thread::sleep(Duration::from_millis(200));
    transmitter.drop_refused_frames();
    commit_all(&bed, &mut transmitter);
    assert_eq!(transmitter.flush().unwrap(), Flush::Sent);
    assert_eq!(transmitter.counters().retried, counters.retried);
}

#[test]
fn a_frame_that_the_driver_refused_leaves_with_the_next_flush() {
    let bed = Testbed::new().unwrap();
    let (peer, (_receiver, mut transmitter)) = (bed.client.packet_socket().unwrap(), open(&bed));
    // A veth refuses what its peer's MTU does not allow.
    bed.client.set_link("mtu 1280").unwrap();
    for (number, len) in [(1, 60), (2, 1400), (3, 60)] {
        let frame = transmitter.frame().unwrap();
        frame[..len].fill(number);
        frame[12..14].copy_from_slice(&ETHER_TYPE);
        transmitter.commit(len);
    }
    assert_eq!(transmitter.flush().unwrap(), Flush::Backlog);
    bed.client.set_link("mtu 1500").unwrap();
    assert_eq!(transmitter.flush().unwrap(), Flush::Sent);
    for (number, len) in [(1, 46), (3, 46), (2, 1386)] {
        let ours = |frame: &[u8]| (frame[12..14] == ETHER_TYPE).then(|| frame[14..].to_vec());
        let arrived = peer.find(Duration::from_secs(20), ours);
        assert_eq!(arrived, Some(vec![number; len]));
    }
    let counters = transmitter.counters();
    assert_eq!([counters.retried, counters.dropped], [1, 0]);
    assert_eq!(counters.frames_free, u64::from(FRAMES));
}

#[test]
fn frames_wait_while_the_link_is_down_and_fail_when_it_is_gone() {
    let bed = Testbed::new().unwrap();
    let (_receiver, mut transmitter) = open(&bed);
    bed.server.set_link("down").unwrap();
    commit_all(&bed, &mut transmitter);
    assert_eq!(transmitter.flush().unwrap(), Flush::LinkDown);
    assert_eq!(transmitter.counters().frames_in_flight, u64::from(FRAMES));
    bed.server.set_link("up").unwrap();
    assert_eq!(transmitter.flush().unwrap(), Flush::Sent);

    bed.server
        .run(&format!("ip link delete {}", bed.server.interface()))
        .unwrap();
    commit_all(&bed, &mut transmitter);
    assert!(transmitter.flush().is_err());
}

#[test]
fn a_queue_can_be_bound_again_at_once() {
    let bed = Testbed::new().unwrap();
    for _ in 0..10 {
        let (_receiver, mut transmitter) = open(&bed);
        commit_all(&bed, &mut transmitter);
        assert_eq!(transmitter.flush().unwrap(), Flush::Sent);
    }
}

#[test]
fn an_adopted_socket_goes_on_where_the_last_user_left_off() {
    let bed = Testbed::new().unwrap();
    let options = Options {
        transmit_frames: FRAMES.into(),
        ..Options::default()
    };
    let name = std::ffi::CString::new(bed.server.interface()).unwrap();
    // SAFETY: the name outlives the call.
    let index = bed
        .server
        .enter(|| unsafe { libc::if_nametoindex(name.as_ptr()) });
    let mut socket = bed
        .server
        .enter(|| shunt_xsk::bind(index, 0, &options))
        .unwrap();
    let peer = bed.client.packet_socket().unwrap();
    for is_flushed in [true, false, true, true, false, true] {
        // SAFETY: the last round's halves are gone.
        let (_receiver, mut transmitter) = unsafe { socket.take_rings() };
        commit_all(&bed, &mut transmitter);
        if is_flushed {
            assert_eq!(transmitter.flush().unwrap(), Flush::Sent);
            for number in 0..FRAMES {
                let ours = |frame: &[u8]| (frame[12..14] == ETHER_TYPE).then_some(frame[14]);
                assert_eq!(peer.find(Duration::from_secs(20), ours), Some(number));
            }
        }
        let copies = socket
            .descriptors()
            .map(|fd| fd.try_clone_to_owned().unwrap());
        socket = shunt_xsk::Socket::adopt(copies, &options).unwrap();
    }
}

#[test]
fn a_refused_frame_keeps_its_own_length_while_older_ones_are_in_flight() {
    let bed = Testbed::new().unwrap();
    let (peer, (_receiver, mut transmitter)) = (bed.client.packet_socket().unwrap(), open(&bed));
    // Frames for a stranger go on to a slow port, and stay in flight while they wait there.
    for line in [
        "ip link add bridge0 up type bridge",
        "ip link add slow up master bridge0 type veth peer beyond",
        "ip link set beyond up",
        "tc qdisc add dev slow root tbf rate 8bit burst 1600 limit 100000",
        "ip link set client0 master bridge0 mtu 1280",
        "ip link show slow",
    ] {
        bed.client.run(line).unwrap();
    }
    let send = |transmitter: &mut Transmitter, number: u8, len: usize| {
        let frame = transmitter.frame().unwrap();
        frame[..len].fill(number);
        frame[6..12].copy_from_slice(&bed.server.mac());
        frame[12..14].copy_from_slice(&ETHER_TYPE);
        transmitter.commit(len);
        transmitter.flush().unwrap()
    };
    (0..10).for_each(|_| assert_eq!(send(&mut transmitter, 2, 1000), Flush::Sent));
    assert!(transmitter.counters().frames_in_flight > 5);

    send(&mut transmitter, 4, 1500);
    while transmitter.flush().unwrap() == Flush::Backlog {}
    std::thread::sleep(Duration::from_millis(200));
    assert_eq!(send(&mut transmitter, 6, 1400), Flush::Backlog);
    bed.client.set_link("mtu 1500").unwrap();
    assert_eq!(transmitter.flush().unwrap(), Flush::Sent);
    let length = |frame: &[u8]| (frame[0] == 6).then_some(frame.len());
    assert_eq!(peer.find(Duration::from_secs(20), length), Some(1400));
}

/// A veth without offloads makes the kernel do what the metadata asks of a NIC.
#[test]
fn the_kernel_completes_the_checksums_that_are_left_to_the_nic() {
    let bed = Testbed::new().unwrap();
    bed.server.set_offloads("tx off").unwrap();
    let options = Options {
        checksum_offload: true,
        ..Options::default()
    };
    let open = || shunt_xsk::open(bed.server.interface(), 0, &options);
    let (_receiver, mut transmitter) = bed.server.enter(open).unwrap();
    let peer = bed.client.packet_socket().unwrap();
    // Before Linux 6.11 the frames keep their own checksums.
    let offloads = transmitter.offloads_checksums();
    let pairs = bed
        .server
        .addresses()
        .into_iter()
        .zip(bed.client.addresses());
    for (local, remote) in pairs {
        for len in [0, 1, 1399] {
            let flow = FlowKey::new((local, 80).into(), (remote, 9).into());
            let envelope = Envelope::new(bed.server.mac(), Hop::untagged(bed.client.mac()), &flow);
            let header = Header {
                flags: Flags::RST,
                ..Header::default()
            };
            let mut expected = vec![0; 1514];
            let frame_len = write_segment(&mut expected, &envelope, &header, &[], &vec![7; len]);
            expected.truncate(frame_len);

            let frame = &mut transmitter.frame().unwrap()[..frame_len];
            frame.copy_from_slice(&expected);
            frame[frame_len - len - 4] ^= u8::from(offloads);
            transmitter.commit(frame_len);
            assert_eq!(transmitter.flush().unwrap(), Flush::Sent);
            let same_headers =
                |frame: &[u8]| frame.starts_with(&expected[..38]).then(|| frame.to_vec());
            let arrived = peer.find(Duration::from_secs(20), same_headers);
            assert_eq!(arrived, Some(expected));
        }
    }
    let release = std::fs::read_to_string("/proc/sys/kernel/osrelease").unwrap();
    let version = Vec::from_iter(
        release
            .split(['.', '-'])
            .map_while(|part| part.parse::<u32>().ok()),
    );
    assert!(offloads || version < vec![6, 11]);
    assert_eq!(
        transmitter.counters().checksums_offloaded,
        6 * u64::from(offloads)
    );
}
