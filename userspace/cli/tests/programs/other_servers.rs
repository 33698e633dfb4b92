//! Servers with other designs and runtimes, as Debian builds them. Run with `make test-programs`.

use std::thread;

use shunt_testbed::{Process, output_of};

use crate::support::clients::{CURL, Connection, LARGE, assert_is_large, curl, load};
use crate::support::servers::{UPSTREAM_PORT, start_upstream, write_files};
use crate::support::site::{AS_NOBODY, Outcome, Site, TIMEOUT, eventually};

/// Whether a server's connections stay in the library, or need the relay.
type Check = fn(&Site);
const ACCELERATED: Check = Site::assert_accelerated;
const RELAYED: Check = Site::assert_nothing_from_the_wire;

/// Starts a web server on port 80, and downloads from it, loads it and asks it locally.
fn serve_http(site: &Site, program: &str, check: Check) -> Outcome<Process> {
    write_files(site)?;
    let server = site.serve(program, 80)?;
    // Some servers close and bind their ports again while they start.
    eventually("it answers", || {
        Ok(curl(site, "http://198.18.0.1/small").is_ok())
    })?;
    site.wait_for_port(80)?;
    for address in site.addresses(80) {
        assert_is_large(&curl(site, &format!("http://{address}/large"))?);
    }
    load(site, "http://198.18.0.1/small")?;
    assert_eq!(curl(site, "http://198.18.0.1/small")?, "small");
    check(site);
    assert_eq!(
        site.run(&format!("{CURL} http://127.0.0.1/small"))?,
        "small"
    );
    Ok(server)
}

fn assert_stops(site: &Site, mut server: Process, signal: i32) -> Outcome {
    server.signal(signal)?;
    server.wait(TIMEOUT)?;
    site.wait_until_empty()
}

fn assert_logs_the_client(site: &Site, log: &str) -> Outcome {
    eventually("the log names the client", || {
        Ok(site.read(log).contains("2001:db8::2"))
    })
}

/// For a server of our own few lines, whose `/peer` is the client's address.
fn serve_script(file: [&str; 2], program: &str, check: Check) -> Outcome {
    let site = Site::new()?;
    site.write(file[0], file[1])?;
    let server = serve_http(&site, program, check)?;
    let peer = curl(&site, "http://198.18.0.1/peer")?;
    assert_eq!(peer.trim_start_matches("::ffff:"), "198.18.0.2");
    assert_stops(&site, server, libc::SIGTERM)
}

const NODE: [&str; 2] = ["server.js", include_str!("other_servers/server.js")];

#[test]
#[ignore = "make test-programs"]
fn node() -> Outcome {
    serve_script(NODE, "node server.js", ACCELERATED)
}

#[test]
#[ignore = "make test-programs"]
fn node_cluster() -> Outcome {
    serve_script(NODE, "node server.js 2", RELAYED)
}

#[test]
#[ignore = "make test-programs"]
fn java() -> Outcome {
    let file = ["Server.java", include_str!("other_servers/Server.java")];
    serve_script(file, "java Server.java", ACCELERATED)
}

#[test]
#[ignore = "make test-programs"]
fn python_asyncio() -> Outcome {
    let file = ["server.py", include_str!("other_servers/server.py")];
    serve_script(file, "/usr/bin/python3 server.py", ACCELERATED)
}

#[test]
#[ignore = "make test-programs"]
fn python_threads() -> Outcome {
    let site = Site::new()?;
    let program = "/usr/bin/python3 -m http.server --protocol HTTP/1.1 80";
    // Without the file, each look-up of a name would wait for a resolver.
    site.write("hosts", "::1 localhost\n:: any\n")?;
    let program = format!("sh -c 'mount --bind hosts /etc/hosts; exec {program} --bind ::'");
    let server = serve_http(&site, &program, ACCELERATED)?;
    assert_logs_the_client(&site, "output.log")?;
    assert_stops(&site, server, libc::SIGTERM)
}

#[test]
#[ignore = "make test-programs"]
fn lighttpd() -> Outcome {
    let site = Site::new()?;
    let configuration = r#"server.document-root = var.CWD
        server.username = "nobody"
        server.modules = ("mod_accesslog")
        accesslog.filename = var.CWD + "/access.log"
        $SERVER["socket"] == "[::]:80" {}
        "#;
    site.write("lighttpd.conf", configuration)?;
    let server = serve_http(&site, "lighttpd -D -f lighttpd.conf", ACCELERATED)?;
    assert_logs_the_client(&site, "access.log")?;
    assert_stops(&site, server, libc::SIGTERM)
}

fn apache(module: &str) -> Outcome {
    let site = Site::new()?;
    let configuration = format!(
        "LoadModule mpm_{module}_module /usr/lib/apache2/modules/mod_mpm_{module}.so
        LoadModule authz_core_module /usr/lib/apache2/modules/mod_authz_core.so
        ServerName test\nListen 80\nUser nobody\nGroup nogroup\nDocumentRoot .\nEnableSendfile On
        DefaultRuntimeDir .\nPidFile apache.pid\nErrorLog error.log\nCustomLog access.log %a\n"
    );
    site.write("apache.conf", configuration)?;
    let program = "apache2 -d $PWD -f apache.conf -D FOREGROUND";
    let mut server = serve_http(&site, program, ACCELERATED)?;
    assert_logs_the_client(&site, "access.log")?;

    let mut download = Connection::open(&site, site.addresses(80)[0])?;
    let length = download.begin_get("/large")?;
    server.signal(libc::SIGUSR1)?;
    eventually("the graceful restart ends", || {
        assert_eq!(curl(&site, "http://198.18.0.1/small")?, "small");
        Ok(site.read("error.log").matches("resuming normal").count() == 2)
    })?;
    assert_is_large(&download.take(length)?);
    drop(download);
    site.assert_nothing_from_the_wire();
    assert_stops(&site, server, libc::SIGTERM)
}

#[test]
#[ignore = "make test-programs"]
fn apache_prefork() -> Outcome {
    apache("prefork")
}

#[test]
#[ignore = "make test-programs"]
fn apache_event() -> Outcome {
    apache("event")
}

fn haproxy(options: &str, check: Check) -> Outcome {
    let site = Site::new()?;
    let _upstream = start_upstream(&site)?;
    let configure = |version| {
        let configuration = format!(
            "global\n nbthread 2\n maxconn 200\n user nobody\n log stdout local0
            defaults\n mode http\n timeout connect 60s\n timeout client 60s\n timeout server 60s
            listen web\n bind :::80 v4v6\n {options}
            http-request return status 200 content-type text/plain lf-string {version},%[src] if {{ path /version }}
            server upstream 198.18.0.2:{UPSTREAM_PORT} check\n"
        );
        site.write("haproxy.conf", configuration)
    };
    configure(1)?;
    let mut server = serve_http(&site, "haproxy -W -f haproxy.conf", check)?;

    // The master runs itself again, and fetches the listeners from the old worker.
    let mut download = Connection::open(&site, site.addresses(80)[0])?;
    let length = download.begin_get("/large")?;
    configure(2)?;
    server.signal(libc::SIGUSR2)?;
    eventually("the new worker answers", || {
        Ok(curl(&site, "http://[2001:db8::1]/version")? == "2,2001:db8::2")
    })?;
    assert_is_large(&download.take(length)?);
    site.assert_nothing_from_the_wire();
    assert_stops(&site, server, libc::SIGTERM)
}

#[test]
#[ignore = "make test-programs"]
fn haproxy_with_a_reload() -> Outcome {
    haproxy("", ACCELERATED)
}

#[test]
#[ignore = "make test-programs"]
fn haproxy_with_splice() -> Outcome {
    haproxy("option splice-response", RELAYED)
}

#[test]
#[ignore = "make test-programs"]
fn memcached() -> Outcome {
    const PORT: u16 = 11211;
    let site = Site::new()?;
    let server = site.serve("memcached -u nobody -t 4", PORT)?;
    let exchange = |index: usize| -> Outcome {
        let mut client = Connection::open(&site, site.addresses(PORT)[index % 2])?;
        for length in [1, 1_000, 100_000, 900_000] {
            let value = &LARGE[index * 16..][..length];
            client.send(&format!(
                "set {index} 0 0 {length}\r\n{value}\r\nget {index}\r\n"
            ))?;
            assert_eq!(client.line()?, "STORED");
            assert_eq!(client.line()?, format!("VALUE {index} 0 {length}"));
            assert!(client.take(length + 7)? == format!("{value}\r\nEND\r\n"));
        }
        Ok(())
    };
    // Once it answers, it listens on both families.
    exchange(0)?;
    thread::scope(|scope| {
        let clients = Vec::from_iter((0..16).map(|index| scope.spawn(move || exchange(index))));
        clients.into_iter().try_for_each(|it| it.join().unwrap())
    })?;
    site.assert_accelerated();
    assert_stops(&site, server, libc::SIGTERM)
}

#[test]
#[ignore = "make test-programs"]
fn postgres() -> Outcome {
    let site = Site::new()?;
    let _daemon = site.start_daemon("--group 65534")?;
    let programs = site.run("ls -d /usr/lib/postgresql/*/bin | tail -n 1")?;
    let programs = programs.trim();
    site.run(&format!(
        "{AS_NOBODY} {programs}/initdb --no-sync --locale C -U test data
        echo host all all all trust >>data/pg_hba.conf"
    ))?;
    let line = format!("{AS_NOBODY} $RUN {programs}/postgres -D data -h '*' -k $PWD -F");
    let mut server = site.spawn(&line)?;
    eventually("it starts", || {
        Ok(site.read("output.log").contains("ready to accept"))
    })?;
    site.wait_for_port(5432)?;

    let client = |program: &str| {
        let line = format!("timeout 60 {programs}/{program} -U test postgres");
        site.bed.client.command_line(&line)
    };
    let query = "select inet_client_addr(), inet_server_addr()";
    let answer = output_of(client("psql -At -h 2001:db8::1").args(["-c", query]))?;
    assert_eq!(answer, "2001:db8::2|2001:db8::1\n");
    output_of(&mut client("pgbench -h 198.18.0.1 --initialize"))?;
    let report = output_of(&mut client("pgbench -h 198.18.0.1 -c 8 -t 50"))?;
    assert!(report.contains("processed: 400/400"), "{report}");
    RELAYED(&site);
    server.signal(libc::SIGINT)?;
    assert!(server.wait(TIMEOUT)?.success());
    Ok(())
}

#[test]
#[ignore = "make test-programs"]
fn sshd() -> Outcome {
    let site = Site::new()?;
    write_files(&site)?;
    site.run("for key in host user; do ssh-keygen -q -t ed25519 -N '' -f $key; done")?;
    let options = "-o StrictModes=no -o PidFile=none -o AuthorizedKeysFile=$PWD/user.pub";
    let server = site.serve(
        &format!(
            "sh -c 'mount -t tmpfs none /run; mkdir /run/sshd
            exec /usr/sbin/sshd -D -e -f /dev/null -h $PWD/host {options}'"
        ),
        22,
    )?;
    let ssh = |command: &str| {
        let mut ssh = site.bed.client.command_line(
            "timeout 60 ssh -F /dev/null -i user -o BatchMode=yes -o StrictHostKeyChecking=no \
             -o UserKnownHostsFile=/dev/null root@198.18.0.1",
        );
        output_of(ssh.current_dir(site.path("")).arg(command))
    };
    let ends = ssh("echo $SSH_CONNECTION")?;
    assert!(
        ends.starts_with("198.18.0.2 ") && ends.ends_with(" 198.18.0.1 22\n"),
        "{ends}"
    );
    assert_is_large(&ssh(&format!("cat {}", site.path("large").display()))?);
    RELAYED(&site);
    assert_stops(&site, server, libc::SIGTERM)
}

/// As inetd does, it gives each connection to another program as its standard input and output.
#[test]
#[ignore = "make test-programs"]
fn socat() -> Outcome {
    let site = Site::new()?;
    site.write(
        "script",
        "read word; echo $word $SOCAT_PEERADDR; exec cat large",
    )?;
    write_files(&site)?;
    let server = site.serve("socat TCP4-LISTEN:7000,fork 'EXEC:sh script,nofork'", 7000)?;
    for word in ["one", "two"] {
        let mut client = Connection::open(&site, site.addresses(7000)[0])?;
        client.send(&format!("{word}\n"))?;
        assert_eq!(client.line()?, format!("{word} 198.18.0.2"));
        assert_is_large(&std::io::read_to_string(client.0)?);
    }
    RELAYED(&site);
    assert_stops(&site, server, libc::SIGTERM)
}
