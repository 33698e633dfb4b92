use super::redact::redact;
use super::*;

/// `shares` are those of the link, the server's time and the client's.
fn result(mode: Mode, rate: f64, [link, server, client]: [f64; 3]) -> ModeResult {
    let requests = Measurement {
        workload: Workload::Requests,
        connections: 1,
        value: rate,
        unit: String::new(),
        p99_microseconds: 1.0,
        share_of_line_rate: Some(link),
        times_kernel: None,
        server_busy_share: Some(server),
        client_busy_share: Some(client),
    };
    ModeResult {
        status: Status::Passed,
        measurements: vec![requests],
        ..ModeResult::new(mode)
    }
}

fn concluded(modes: Vec<ModeResult>) -> Report {
    let mut report = Report {
        default_mode: Some(Mode::Copy),
        modes,
        ..Report::default()
    };
    report.conclude(None);
    report
}

#[test]
fn the_default_is_recommended_unless_it_fails_or_is_clearly_slower() {
    let with = |status, zero_copy| {
        concluded(vec![
            result(Mode::Kernel, 400.0, [0.0; 3]),
            ModeResult {
                status,
                ..result(Mode::Copy, 100.0, [0.0; 3])
            },
            result(Mode::ZeroCopy, zero_copy, [0.0; 3]),
        ])
    };
    for (status, zero_copy, passed, best) in [
        (Status::Passed, 105.0, true, Mode::Copy),
        (Status::Passed, 120.0, true, Mode::ZeroCopy),
        (Status::Failed, 50.0, false, Mode::ZeroCopy),
    ] {
        let report = with(status, zero_copy);
        assert_eq!(
            (report.passed, report.recommended_mode),
            (passed, Some(best))
        );
        assert_eq!(report.modes[1].measurements[0].times_kernel, Some(0.25));
        let config = report.recommended_config.unwrap();
        assert_eq!(
            config.contains("copy-mode = \"zero-copy\""),
            best == Mode::ZeroCopy
        );
    }
}

#[test]
fn the_bottleneck_is_what_is_full() {
    for (shares, limit) in [
        ([0.95, 0.99, 0.99], Limit::Link),
        ([0.3, 0.99, 0.9], Limit::ServerCpu),
        ([0.3, 0.9, 0.99], Limit::ClientCpu),
        ([0.3, 0.5, 0.6], Limit::Path),
    ] {
        let report = concluded(vec![result(Mode::Copy, 1.0, shares)]);
        assert_eq!(report.bottleneck.unwrap().kind, limit);
    }
}

#[test]
fn addresses_are_taken_out_of_text() {
    for (text, expected) in [
        ("no route to 192.0.2.1.", "no route to [address]."),
        ("192.0.2.1:7471: in use", "[address]: in use"),
        (
            "[2001:db8::1]:80 or fe80::1%eth0",
            "[[address]]:80 or [address]%eth0",
        ),
        ("2001:db8::/64", "[address]/64"),
        (
            "at 02:00:00:00:00:01 on enx020000000001",
            "at [address] on enx[address]",
        ),
    ] {
        assert_eq!(redact(text), expected);
    }
    let harmless = "failed: Linux 6.18.44, 1.5 µs... added a face.";
    assert_eq!(redact(harmless), harmless);
}

#[test]
fn the_page_has_no_address_and_no_markup_of_the_peer() {
    let report = concluded(vec![ModeResult {
        status: Status::Failed,
        reason: Some("<script> at 192.0.2.1".into()),
        ..ModeResult::new(Mode::Copy)
    }]);
    let page = report.without_addresses().unwrap().html();
    assert!(page.contains("&lt;script&gt; at [address]"), "{page}");
    assert!(!page.contains("<script") && !page.contains("192.0"));
}
