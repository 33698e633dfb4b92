//! The daemon that `shunt run` starts when there is none.

use std::io::{self, BufReader};
use std::thread;

use libc::SIGKILL;

use crate::support::clients::{CURL, LARGE, assert_is_large};
use crate::support::servers::{UPSTREAM_PORT, start_upstream};
use crate::support::site::{Outcome, Site, TIMEOUT, signal};

/// Long enough for a daemon that has been told to stop to do so. A slower one hides a fault, and
/// does not fail the test.
fn assert_daemon_stays(site: &Site) -> Outcome {
    thread::sleep(std::time::Duration::from_millis(300));
    site.run("$SHUNT stats --iface server0")?;
    Ok(())
}

#[test]
fn it_lasts_until_a_program_that_daemonised_has_ended() -> Outcome {
    let site = Site::new()?;
    // It keeps no descriptor, variable, session, parent or user. This returns only when every
    // process has let go of the output.
    site.run(
        r#"$RUN bash -c 'for fd in /proc/self/fd/*; do eval "exec ${fd##*/}>&-"; done
        exec env -i setsid -f setpriv --reuid=65534 sh -c "echo \$\$ >pid; exec sleep 600"'"#,
    )?;
    let program = site.pid_in("pid")?;
    assert_daemon_stays(&site)?;
    signal(program, SIGKILL)?;
    site.wait_until_empty()
}

#[test]
fn programs_that_start_together_share_it_until_the_last_has_ended() -> Outcome {
    let site = Site::new()?;
    let start = |name| site.spawn(&format!("$RUN sh -c 'echo $$ >{name}; exec sleep 600'"));
    let programs = [start("a")?, start("b")?, start("c")?];
    for name in ["a", "b", "c"] {
        site.pid_in(name)?;
    }
    let last = start("d")?;
    site.pid_in("d")?;
    drop(programs);
    assert_daemon_stays(&site)?;
    drop(last);
    site.wait_until_empty()?;
    assert_eq!(site.read("output.log"), "");
    Ok(())
}

#[test]
fn curl_downloads_and_uploads_in_one_command_after_another() -> Outcome {
    let site = Site::new()?;
    let _upstream = start_upstream(&site)?;
    let [v4, v6] = site.bed.client.addresses();
    let (v4, v6) = (
        format!("{v4}:{UPSTREAM_PORT}"),
        format!("[{v6}]:{UPSTREAM_PORT}"),
    );
    site.run(&format!(
        "$RUN {CURL} -o 4 http://{v4}/large
        $RUN {CURL} -o 6 http://{v6}/large
        $RUN {CURL} -T large http://{v4}/uploaded"
    ))?;
    for name in ["4", "6", "uploaded"] {
        assert_is_large(&site.read(name));
    }
    let refused = site.attempt(&format!("$RUN {CURL} http://{}:9", site.bed.client.ipv4()))?;
    assert_eq!(refused.0, Some(7), "{refused:?}");
    site.wait_until_empty()?;
    // The kernel can get a peer's FIN that comes after the daemon has ended.
    assert_eq!(site.bed.server.kernel_counter("TcpActiveOpens")?, 0);
    Ok(())
}

#[test]
fn it_delivers_what_the_program_wrote_before_it_ended() -> Outcome {
    const LENGTH: usize = 12_000;
    let site = Site::new()?;
    site.write("text", &LARGE[..LENGTH])?;
    site.write(
        "send.c",
        r#"#include <arpa/inet.h>
        #include <unistd.h>
        int main(void) {
            static char text[65536];
            struct sockaddr_in to = {AF_INET, htons(7000), {inet_addr("198.18.0.2")}};
            int out = socket(AF_INET, SOCK_STREAM, 0), length = read(0, text, sizeof text);
            _exit(connect(out, (void *)&to, sizeof to) || write(out, text, length) != length);
        }"#,
    )?;
    // The window closes after a few bytes, until the test reads.
    site.bed
        .client
        .set_sysctl("ipv4/tcp_rmem", "4096 4096 4096")?;
    let listener = site.bed.client.listen("0.0.0.0:7000")?;
    site.run("cc send.c -o send; $RUN ./send <text")?;
    assert_daemon_stays(&site)?;
    let (stream, _) = listener.accept()?;
    stream.set_read_timeout(Some(TIMEOUT))?;
    assert!(io::read_to_string(BufReader::new(stream))? == LARGE[..LENGTH]);
    site.wait_until_empty()?;
    assert_eq!(site.bed.server.kernel_counter("TcpActiveOpens")?, 0);
    Ok(())
}
