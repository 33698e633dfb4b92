//! Fifty replacements in a row, under load.

use std::fs;
use std::sync::atomic::{AtomicBool, Ordering};
use std::thread;

use shunt_testbed::{Process, Testbed};

use super::{assert_exits_well, draining, replace};
use crate::support::http::download;
use crate::support::server::*;

const REPLACEMENTS: usize = 50;

/// Its descriptors and its shared mappings, once it has no predecessor.
fn holdings(bed: &Testbed, server: &Server) -> Outcome<(Vec<String>, usize)> {
    eventually("nothing drains", || Ok(draining(bed)?.is_empty()))?;
    let process = format!("/proc/{}", server.process.id());
    let targets = fs::read_dir(format!("{process}/fd"))?
        .flatten()
        .flat_map(|fd| fs::read_link(fd.path()));
    let mut kinds: Vec<_> = targets
        .map(|path| path.to_string_lossy().replace(char::is_numeric, ""))
        .collect();
    kinds.sort();
    let maps = fs::read_to_string(format!("{process}/maps"))?;
    Ok((kinds, maps.matches(" rw-s ").count()))
}

fn resident_kibibytes(server: &Server) -> Outcome<u64> {
    let status = fs::read_to_string(format!("/proc/{}/status", server.process.id()))?;
    let line = status.lines().find_map(|line| line.strip_prefix("VmRSS:"));
    Ok(line
        .ok_or("no VmRSS")?
        .trim_end_matches("kB")
        .trim()
        .parse()?)
}

#[test]
fn no_client_notices_and_nothing_grows() -> Outcome {
    let bed = Testbed::builder().queues(2).build()?;
    let ([ipv4, ipv6], flags) = (targets(&bed), "--spin 0s --linger-timeout 1m");
    let mut servers = vec![replace(&bed, flags)?];
    let (first_holdings, first_memory) = (
        holdings(&bed, &servers[0])?,
        resident_kibibytes(&servers[0])?,
    );
    let wrk = |extra: &[&str]| {
        let mut command = bed
            .client
            .command_line("wrk -t 1 -c 8 -d 600s --timeout 60s");
        command.args(extra).arg(format!("http://{ipv4}/plaintext"));
        Process::spawn(command)
    };
    let loads = [wrk(&[])?, wrk(&["-H", "Connection: close"])?];
    let is_over = AtomicBool::new(false);
    thread::scope(|scope| -> Outcome {
        let downloads = scope.spawn(|| -> Outcome {
            while !is_over.load(Ordering::Relaxed) {
                download(&bed.client, ipv6, 20 << 20)?;
            }
            Ok(())
        });
        let replaced =
            (0..REPLACEMENTS).try_for_each(|_| replace(&bed, flags).map(|new| servers.push(new)));
        is_over.store(true, Ordering::Relaxed);
        replaced.and(downloads.join().unwrap())
    })?;
    // Read while wrk runs, since it resets the connections that it leaves.
    assert_eq!(bed.client.kernel_counter("TcpEstabResets")?, 0);
    assert_eq!(bed.client.kernel_counter("TcpAttemptFails")?, 0);
    for mut load in loads {
        load.signal(libc::SIGINT)?;
        load.wait(PATIENCE)?;
        let report = load.output();
        assert!(
            report.contains("requests in")
                && !report.contains("errors")
                && !report.contains("Non-2xx"),
            "{report}"
        );
    }
    // One more, which like the first has had no load.
    let last = replace(&bed, flags)?;
    servers.into_iter().try_for_each(assert_exits_well)?;
    let mut seen = Default::default();
    let outcome = eventually("it holds what the first did", || {
        seen = holdings(&bed, &last)?;
        Ok(seen.0.len() <= first_holdings.0.len() + 1 && seen.1 == first_holdings.1)
    });
    assert!(outcome.is_ok(), "{seen:?} after {first_holdings:?}");
    assert!(resident_kibibytes(&last)? < first_memory + first_memory / 10);
    assert_kernel_carried_no_tcp(&bed);
    Ok(())
}
