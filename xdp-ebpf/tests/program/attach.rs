//! The program on a real interface, with Linux at the other end.

use std::io::ErrorKind;
use std::net::TcpStream;
use std::thread;
use std::time::Duration;

use shunt_testbed::{Host, Testbed, wait_until};
use shunt_xdp::{
    Attachment, CookieSettings, Counter, Error, LoadOptions, Mode, ModeRequest, Steering,
};

use crate::Program;
use crate::frames::PORT;

const TIMEOUT: Duration = Duration::from_secs(10);

fn attach(program: &Steering, host: &Host, mode: ModeRequest) -> Result<Attachment, Error> {
    let ifindex = host.ifindex().unwrap();
    host.enter(|| program.attach(ifindex, mode))
}

#[test]
fn linux_completes_a_handshake_with_the_program_alone() {
    for (request, mode) in [
        (ModeRequest::Auto, Mode::Native),
        (ModeRequest::Generic, Mode::Generic),
    ] {
        let (bed, program) = (Testbed::new().unwrap(), Program::new());
        bed.client.set_offloads("gro on").unwrap();
        let settings = CookieSettings {
            accept_unfinished_checksums: true,
            ..crate::cookies::SETTINGS
        };
        program.set_cookies(Some(settings)).unwrap();
        let attachment = attach(&program, &bed.server, request).unwrap();
        assert_eq!(attachment.mode(), mode);
        assert!(attachment.native_refusal().is_none());

        for address in bed.server.addresses() {
            let connect = |port| {
                bed.client
                    .enter(|| TcpStream::connect_timeout(&(address, port).into(), TIMEOUT))
            };
            connect(PORT).unwrap();
            assert_eq!(
                connect(PORT + 1).unwrap_err().kind(),
                ErrorKind::ConnectionRefused
            );
        }
        assert!(program.counters().unwrap().get(Counter::CookiesSent) >= 2);
        assert_eq!(bed.server.kernel_counter("TcpInSegs").unwrap(), 2);

        assert!(bed.server.has_xdp_program().unwrap());
        drop(attachment);
        let detached = || (!bed.server.has_xdp_program().unwrap()).then_some(());
        assert!(wait_until(TIMEOUT, detached).is_some());
    }
}

#[test]
fn a_driver_without_xdp_gets_generic_mode_unless_native_is_required() {
    let (bed, program) = (Testbed::new().unwrap(), Program::new());
    let loopback = bed.server.interface_index("lo").unwrap();
    bed.server.enter(|| {
        let refused = program.attach(loopback, ModeRequest::Native);
        assert!(
            matches!(refused, Err(Error::NativeRefused(_))),
            "{refused:?}"
        );
        let attachment = program.attach(loopback, ModeRequest::Auto).unwrap();
        assert_eq!(attachment.mode(), Mode::Generic);
        assert_eq!(
            attachment.native_refusal().unwrap().kind(),
            ErrorKind::Unsupported
        );
    });
}

#[test]
fn jumbo_frames_need_the_multi_buffer_program_to_run_natively() {
    let bed = Testbed::builder().mtu(9001).build().unwrap();
    let refused = attach(&Program::new(), &bed.server, ModeRequest::Native);
    assert!(
        matches!(refused, Err(Error::NativeRefused(_))),
        "{refused:?}"
    );
    let program = Program::with(true);
    assert_eq!(
        attach(&program, &bed.server, ModeRequest::Auto)
            .unwrap()
            .mode(),
        Mode::Native
    );
}

#[test]
fn another_program_in_either_mode_is_left_alone() {
    let (first, second) = (Program::new(), Program::new());
    for mode in [ModeRequest::Native, ModeRequest::Generic] {
        let bed = Testbed::new().unwrap();
        let _attachment = attach(&first, &bed.server, mode).unwrap();
        let before = bed.server.describe_link().unwrap();
        let refused = attach(&second, &bed.server, ModeRequest::Auto);
        assert!(
            matches!(refused, Err(Error::AlreadyAttached)),
            "{refused:?}"
        );
        assert_eq!(bed.server.describe_link().unwrap(), before);
    }
}

#[test]
fn a_missing_interface_is_a_named_error() {
    let (bed, program) = (Testbed::new().unwrap(), Program::new());
    let refused = bed.server.enter(|| program.attach(9999, ModeRequest::Auto));
    assert!(matches!(refused, Err(Error::NoInterface)), "{refused:?}");
}

#[test]
fn a_missing_privilege_is_a_named_error() {
    const NOBODY: libc::uid_t = 65_534;
    // aya probes the kernel once for the whole process, and must do so with privilege.
    Program::new();
    let unprivileged = thread::spawn(|| {
        // SAFETY: takes no pointers. Unlike libc's wrapper, it changes only this thread's user.
        let result = unsafe { libc::syscall(libc::SYS_setresuid, NOBODY, NOBODY, NOBODY) };
        assert_eq!(result, 0);
        Steering::load(LoadOptions::default()).err()
    });
    let refused = unprivileged.join().unwrap();
    assert!(matches!(refused, Some(Error::Privilege)), "{refused:?}");
}
