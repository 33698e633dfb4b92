//! A process that keeps a listener open, and whose child does the accepting.

use crate::support::clients::Connection;
use crate::support::site::{Outcome, Site};

/// Says whether the connection bypassed the kernel.
fn is_accelerated(arguments: &str) -> Outcome<bool> {
    let site = Site::new()?;
    let _daemon = site.start_daemon("")?;
    site.write("main.c", include_str!("supervisors/main.c"))?;
    site.run("cc -Wall -Werror main.c -o dynamic; cc -static main.c -o bin/static")?;
    let _supervisor = site.spawn(&format!(
        "env PATH=$PWD/bin:$PATH $RUN ./dynamic {arguments}"
    ))?;
    site.pid_in("pid")?;
    let before = site.bed.server.kernel_counter("TcpPassiveOpens")?;
    let line = Connection::open(&site, site.addresses(8080)[0])?.line()?;
    assert_eq!(line.trim(), "served", "{arguments}");
    Ok(site.bed.server.kernel_counter("TcpPassiveOpens")? == before)
}

#[test]
fn a_child_that_cannot_be_accelerated_gets_its_clients_from_the_kernel() -> Outcome {
    for arguments in [
        "execvp static",
        "fexecve bin/static",
        "posix_spawn bin/static",
        "O_ASYNC",
    ] {
        assert!(!is_accelerated(arguments)?, "{arguments}");
    }
    Ok(())
}

#[test]
fn any_other_child_is_accelerated() -> Outcome {
    assert!(is_accelerated("execvp ./dynamic")?);
    Ok(())
}

#[test]
fn a_server_stays_accelerated_when_it_runs_a_go_program() -> Outcome {
    assert!(is_accelerated("helper $(command -v promtool)")?);
    Ok(())
}
