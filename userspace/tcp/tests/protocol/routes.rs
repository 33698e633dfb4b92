use crate::harness::*;

fn known(mtu: u16, advertised_mss: Option<u16>) -> Route {
    Route::Known {
        next_hop: Some([9; 6]),
        mtu,
        advertised_mss,
    }
}

fn reroute(t: &mut Test, route: Route) {
    t.wire.route = Some(route);
    t.wire.epoch += 1;
}

#[test]
fn a_route_limits_the_mss_of_every_kind_of_syn() {
    for (route, mss) in [
        (known(1400, None), 1360),
        (known(1400, Some(1380)), 1380),
        (known(9000, None), 1460),
    ] {
        for syn_cookies in [SynCookies::Never, SynCookies::Always] {
            let mut t = Test::with(|config| config.syn_cookies = syn_cookies);
            reroute(&mut t, route);
            t.listen();
            t.arrive("S 0 mss=1460");
            assert_eq!(t.sent()[0]["mss"], mss.to_string());
        }
        let mut t = Test::new();
        reroute(&mut t, route);
        t.connect();
        t.expect(&[&format!("S 0 mss={mss} mac=9")]);
        t.exchange("S. 0 ack=1 mss=1460", &[". 1"]);
        assert_eq!(t.status().mss, if mss == 1460 { 1460 } else { 1360 });
    }
}

#[test]
fn segments_follow_the_route_s_mtu_from_the_first_on() {
    let mut t = Test::new();
    reroute(&mut t, known(1400, None));
    t.app.greeting = 1400;
    let mut t = t.establish("mss=1460");
    t.expect(&[". 1 len=1360", "P. 1361 len=40"]);
    assert_eq!(t.status().congestion_window, 13_600);
    t.written += 1400;
    reroute(&mut t, known(u16::MAX, None));
    t.write(1400);
    t.expect(&["P. 1401 len=1400"]);
}

#[test]
fn a_reply_waits_for_its_route_but_not_for_long() {
    let mut t = Test::new();
    t.listen();
    reroute(&mut t, Route::Pending);
    t.exchange("S 0", &[]);
    t.wait(50 * MS);
    reroute(&mut t, known(1400, None));
    t.expect(&["S. 0 mac=9 mss=1360"]);

    reroute(&mut t, Route::Pending);
    t.flow.remote_port += 1;
    t.exchange("S 0", &[]);
    t.wait(100 * MS);
    reroute(&mut t, Route::Pending);
    t.expect_after(100, &["S. 0 mac=4"]);
}

#[test]
fn only_so_many_replies_wait() {
    let mut t = Test::new();
    reroute(&mut t, Route::Pending);
    t.deliver(&vec![t.frame("S 0"); 300]);
    assert_eq!(t.sent().len(), 300 - 256);
    t.wait(201 * MS);
    assert_eq!((t.sent().len(), t.engine.next_deadline()), (256, None));
}

#[test]
fn a_connection_s_first_data_waits_for_its_route() {
    for is_answered in [true, false] {
        let mut t = Test::new();
        t.listen();
        t.exchange("S 0 mss=1460", &["S. 0"]);
        reroute(&mut t, Route::Pending);
        t.app.greeting = 1400;
        t.exchange(". 1 ack=1", &[]);
        if is_answered {
            reroute(&mut t, known(1400, None));
            assert!(t.expect_eventually(&[". 1 len=1360 mac=9", "P. 1361 len=40"]) < MS);
        } else {
            let waited = t.expect_eventually(&["P. 1 len=1400 mac=4"]);
            assert!((200 * MS..=251 * MS).contains(&waited));
        }
    }
}

#[test]
fn without_a_route_nothing_opens_and_what_is_open_goes_on() {
    let mut t = Test::new().establish("");
    reroute(&mut t, Route::Unreachable);
    t.write(5);
    t.expect(&["P. 1 len=5 mac=4"]);
    t.flow.remote_port += 1;
    t.exchange("S 0", &[]);
    assert_eq!(t.count(Counter::RepliesUnroutable), 1);

    let mut t = Test::new();
    reroute(&mut t, Route::Unreachable);
    t.connect();
    t.assert_ended(CloseReason::Unreachable);
}

#[test]
fn an_active_open_has_the_interface_s_tag() {
    let mut t = Test::new();
    t.engine.set_vlan(Some(100));
    t.connect();
    t.expect(&["S 0 vlan=100"]);
}

#[test]
fn a_segment_that_a_bridge_merged_is_taken_whole_and_acknowledged_at_once() {
    let mut t = Test::new().establish("mss=1460 ws=7");
    // Ping-pong mode, so that the next ACK would be delayed.
    t.engine.receive(
        [&t.frame(". 1 ack=1 len=1")[..]],
        t.now,
        &mut t.app,
        |_, _| (),
    );
    t.write(1);
    t.expect(&["P. 1 len=1"]);
    t.exchange(". 2 ack=2 len=65000", &[". 2 ack=65002"]);
    t.exchange(". 65002 ack=2 len=1460", &[]);
    t.exchange(". 66462 ack=2 len=1460", &[". 2 ack=67922"]);
    t.assert_received(67_921);
}
