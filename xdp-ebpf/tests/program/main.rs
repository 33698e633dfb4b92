//! The program as the kernel runs it: loaded, verified, and given frames with BPF_PROG_TEST_RUN.
//! These tests need root.

mod attach;
mod cookies;
mod devices;
mod filter;
mod frames;
mod libbpf;
mod loaders;
mod prediction;
mod replies;
mod steering;

use std::io;
use std::ops::Deref;
use std::os::fd::{AsRawFd, FromRawFd, OwnedFd};

use proptest::test_runner::{Config, RngSeed};
use shunt_xdp::{Action, Counter, LoadOptions, Role, Steering};

use frames::{FAMILIES, PORT};
use libbpf::{Loaded, Variant};

/// The program with a socket on queue 0 and a listener on [`PORT`] of each family's address.
struct Program {
    steering: Steering,
    _socket: OwnedFd,
    /// A second copy on the same maps, which then gets the frames of `expect`.
    libbpf: Option<Loaded>,
}

impl Program {
    fn new() -> Self {
        Self::with(false)
    }

    fn with(multi_buffer: bool) -> Self {
        let options = LoadOptions {
            multi_buffer,
            shares_hook: false,
        };
        let steering = Steering::load(options).unwrap_or_else(|error| panic!("{error}"));
        let socket = xdp_socket();
        steering.set_socket(0, socket.as_raw_fd()).unwrap();
        for flow in FAMILIES.map(|flow| flow()) {
            steering
                .steer(Some(flow.local.to_ip()), PORT, Role::Listener)
                .unwrap();
        }
        Self {
            steering,
            _socket: socket,
            libbpf: None,
        }
    }

    fn through_libbpf(variant: Variant) -> Self {
        let mut program = Self::new();
        let loaded = Loaded::new(variant, &program.map_ids().unwrap());
        loaded.set_owner(&program._socket);
        program.libbpf = Some(loaded);
        program
    }

    /// Checks the verdict, that it was counted once and under `counter`, and that the frame is
    /// unchanged unless it was answered.
    #[track_caller]
    fn expect(&self, frame: &[u8], counter: Counter) -> Vec<u8> {
        self.expect_each(frame, counter).swap_remove(0)
    }

    /// The same, with the resulting frame for each layout that was tried.
    #[track_caller]
    fn expect_each(&self, frame: &[u8], counter: Counter) -> Vec<Vec<u8>> {
        let action = match counter {
            Counter::Passed => Action::Pass,
            Counter::Redirected | Counter::IcmpRedirected => Action::Redirect,
            Counter::CookiesSent => Action::Transmit,
            _ => Action::Drop,
        };
        let tally = || {
            let counters = self.counters().unwrap();
            let all: u64 = counters.iter().map(|(_, value)| value).sum();
            (counters.get(counter), all - counters.get(Counter::Syns))
        };
        let before = tally();
        let outcomes = match &self.libbpf {
            Some(loaded) => loaded.run(frame),
            None => vec![self.test_run(frame, 1).unwrap()],
        };
        for (layout, outcome) in outcomes.iter().enumerate() {
            assert_eq!(outcome.action, action, "layout {layout} of {frame:02x?}");
            assert!(action == Action::Transmit || outcome.frame == frame);
        }
        let runs = outcomes.len() as u64;
        assert_eq!(
            tally(),
            (before.0 + runs, before.1 + runs),
            "{counter:?} for {frame:02x?}"
        );
        outcomes.into_iter().map(|outcome| outcome.frame).collect()
    }
}

impl Deref for Program {
    type Target = Steering;

    fn deref(&self) -> &Steering {
        &self.steering
    }
}

/// Bound to no interface, which is enough for the program to choose it.
fn xdp_socket() -> OwnedFd {
    let entries: u32 = 1;
    // SAFETY: the pointer and length describe `entries`, and the checked descriptor is new.
    unsafe {
        let fd = libc::socket(libc::AF_XDP, libc::SOCK_RAW | libc::SOCK_CLOEXEC, 0);
        assert!(fd >= 0, "no AF_XDP socket: {}", io::Error::last_os_error());
        let value = (&raw const entries).cast();
        assert_eq!(
            libc::setsockopt(fd, libc::SOL_XDP, libc::XDP_RX_RING, value, 4),
            0
        );
        OwnedFd::from_raw_fd(fd)
    }
}

/// The same cases on every run.
fn seeded(cases: u32) -> Config {
    Config {
        cases,
        rng_seed: RngSeed::Fixed(1),
        failure_persistence: None,
        ..Config::default()
    }
}
