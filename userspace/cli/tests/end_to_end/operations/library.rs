//! The operator's tools on services that are built on the library.

use std::io::{self, Read, Write};
use std::net::{SocketAddr, TcpStream};
use std::os::unix::net::UnixDatagram;
use std::os::unix::process::ExitStatusExt;
use std::process::Command;
use std::time::Duration;
use std::{env, fs, thread};

use shunt::{Builder, Config, Connection, Handler, Metrics, Stack};
use shunt_testbed::{Process, Testbed, output_of};

use super::metrics::{check_with_promtool, fetch};
use super::{Scratch, capture, json, role_command, shunt, total};
use crate::start_errors::assert_refused;
use crate::support::http::connect;
use crate::support::server::*;

struct Echo;

impl Handler for Echo {
    type State = ();

    fn data(&mut self, connection: &mut Connection<'_>, _: &mut (), bytes: &[u8]) -> usize {
        connection.send(bytes)
    }

    fn metrics(&self, metrics: &mut Metrics) {
        metrics.counter("my-shop", "dropped_orders", 3);
        metrics.counter("my-shop", "sales_total", 4);
    }
}

fn on_handler(builder: Builder) -> io::Result<Stack> {
    builder.listen(PORT).start(|_| Echo)
}

fn on_tokio(builder: Builder) -> io::Result<Stack> {
    builder.start_tokio(|_| async {
        let listener = shunt::tokio::TcpListener::bind(SocketAddr::from(([0; 16], PORT))).await?;
        loop {
            let (mut reader, mut writer) = tokio::io::split(listener.accept().await?.0);
            tokio::spawn(async move { tokio::io::copy(&mut reader, &mut writer).await });
        }
    })
}

fn builder(bed: &Testbed) -> Builder {
    Builder::new(bed.server.interface())
}

fn echoed(bed: &Testbed) -> Outcome<TcpStream> {
    let (mut stream, mut reply) = (connect(&bed.client, targets(bed)[0])?, [0; 4]);
    stream.write_all(b"ping")?;
    stream.read_exact(&mut reply)?;
    assert_eq!(&reply, b"ping");
    Ok(stream)
}

#[test]
fn the_commands_see_either_api_with_no_line_added() -> Outcome {
    for start in [on_handler, on_tokio] {
        let (bed, file) = (Testbed::builder().queues(2).build()?, Scratch::new());
        let stack = bed.server.enter(|| start(builder(&bed)))?;
        let mut capture = capture::start(&bed, &format!("-w {file}"))?;
        let stream = echoed(&bed)?;
        assert_eq!(total(&bed.server, "tcp/bytes_in")?, 4);
        let listed = json(&bed.server, "conns")?;
        assert_eq!(listed[0]["peer"], stream.local_addr()?.to_string());
        assert_eq!(listed[0]["state"], "established");
        super::inspection::watch_top(&bed, "in/s", || echoed(&bed).map(drop))?;

        drop(stack);
        assert!(capture.wait(TIMEOUT)?.success());
        assert!(capture::tcpdump(&file)?.contains("length 4"));
    }
    Ok(())
}

#[test]
fn inspection_can_be_turned_off() -> Outcome {
    let bed = Testbed::new()?;
    let _stack = (bed.server).enter(|| on_handler(builder(&bed).inspection(false)))?;
    echoed(&bed)?;
    assert_refused(
        shunt(&bed.server, "stats"),
        "no server runs",
        "`inspection` is off",
    );
    Ok(())
}

#[test]
fn metrics_hold_the_handlers_figures_and_the_tools_end_with_the_stack() -> Outcome {
    let bed = Testbed::new()?;
    let address = SocketAddr::from((bed.server.ipv4(), 9464));
    for _ in 0..2 {
        let stack = (bed.server).enter(|| on_handler(builder(&bed).metrics(address)))?;
        assert!(stack.wait_until_ready());
        let mut silent = connect(&bed.client, address)?;
        let text = fetch(&bed, "/metrics")?;
        check_with_promtool(&text)?;
        for line in [
            "dropped_orders_total{worker=\"0\"} 3",
            "sales_total{worker=\"0\"} 4",
        ] {
            assert!(
                text.contains(&format!("\nshunt_my_shop_{line}\n")),
                "{text}"
            );
        }
        assert_eq!(fetch(&bed, "/readyz")?, "ok\n");
        assert_eq!(total(&bed.server, "my-shop/sales_total")?, 4);

        stack.shutdown(Duration::ZERO);
        stack.wait()?;
        assert!(!stack.wait_until_ready());
        silent.read_to_end(&mut Vec::new())?;
        // A child of another test can hold our descriptors for a moment, until it runs its program.
        eventually("the name and the port are free", || {
            let port = bed.server.listen(address);
            Ok(port.is_ok() && !bed.server.run("ss -xl")?.contains("@shunt/"))
        })?;
    }
    Ok(())
}

#[test]
fn readiness_follows_the_carrier_and_health_does_not() -> Outcome {
    let bed = Testbed::new()?;
    bed.server.run("ip link set lo up")?;
    let builder = builder(&bed).metrics(([127, 0, 0, 1], 9464));
    let _stack = bed.server.enter(|| on_handler(builder))?;
    let ask = |path| (bed.server).run(&format!("curl -s --noproxy * http://127.0.0.1:9464{path}"));
    for (state, answer) in [("down", "waiting for carrier\n"), ("up", "ok\n")] {
        bed.client.run(&format!("ip link set client0 {state}"))?;
        eventually("/readyz follows", || Ok(ask("/readyz")? == answer))?;
        assert_eq!(ask("/healthz")?, "ok\n");
    }
    Ok(())
}

/// A service as a process of its own, which outlives its stack.
fn be_the_service(role: &str) -> Outcome {
    let mut builder = Builder::new("server0");
    if role != "plain" {
        let mut config = Config::load(role)?;
        println!(
            "greeting: {:?}",
            config.get("greeting", str::parse::<String>)?
        );
        builder = (builder.stop_on_signals(TIMEOUT).notify_systemd(true)).configure(&config)?;
    }
    let stack = on_tokio(builder)?;
    println!("ready on CPUs {:?}", stack.cpus());
    stack.wait()?;
    println!("the stack has ended");
    thread::sleep(2 * TIMEOUT);
    Ok(())
}

/// Starts `command` as systemd would, with a variable that chooses the second CPU.
fn as_a_unit(mut command: Command, socket: &Scratch) -> Outcome<(Process, UnixDatagram)> {
    let systemd = UnixDatagram::bind(&socket.0)?;
    systemd.set_read_timeout(Some(TIMEOUT))?;
    command.env("NOTIFY_SOCKET", &socket.0);
    command.env("SHUNT_CPUS", two_cpus()[1].to_string());
    let service = Process::spawn(command)?;
    service.wait_for_line("ready on", TIMEOUT)?;
    Ok((service, systemd))
}

#[test]
fn one_call_each_gives_settings_systemd_and_signals() -> Outcome {
    if let Ok(role) = env::var(super::ROLE) {
        return be_the_service(&role);
    }
    let (bed, file, socket) = (Testbed::new()?, Scratch::new(), Scratch::new());
    let text = "cpus = 60000\nmetrics = '198.18.0.1:9464'\ngreeting = 'hi'\n";
    fs::write(&file.0, text)?;
    let (mut service, systemd) = as_a_unit(role_command(&bed, "", &file.to_string())?, &socket)?;
    let hear = || -> Outcome<String> {
        let mut message = [0; 256];
        let len = systemd.recv(&mut message)?;
        Ok(str::from_utf8(&message[..len])?.to_owned())
    };
    for said in ["Some(\"hi\")".to_owned(), format!("[{}]", two_cpus()[1])] {
        assert!(service.output().contains(&said), "{}", service.output());
    }
    eventually("it is ready", || Ok(hear()?.contains("READY=1")))?;
    assert_eq!(fetch(&bed, "/readyz")?, "ok\n");

    let mut open = echoed(&bed)?;
    service.signal(libc::SIGTERM)?;
    eventually("it is stopping", || Ok(hear()?.contains("STOPPING=1")))?;
    open.write_all(b"last")?;
    open.read_exact(&mut [0; 4])?;
    drop(open);
    service.wait_for_line("has ended", TIMEOUT)?;
    service.signal(libc::SIGTERM)?;
    assert_eq!(service.wait(TIMEOUT)?.signal(), Some(libc::SIGTERM));
    Ok(())
}

#[test]
fn none_of_that_happens_unasked() -> Outcome {
    if let Ok(role) = env::var(super::ROLE) {
        return be_the_service(&role);
    }
    let (bed, socket) = (Testbed::new()?, Scratch::new());
    let mut command = role_command(&bed, "", "plain")?;
    command.env("SHUNT_METRICS", "198.18.0.1:9464");
    let (mut service, systemd) = as_a_unit(command, &socket)?;
    echoed(&bed)?;
    assert!(output_of(&mut shunt(&bed.server, "stats"))?.contains("tcp.bytes_in"));
    assert!(fetch(&bed, "/healthz").is_err());
    service.signal(libc::SIGTERM)?;
    assert_eq!(service.wait(TIMEOUT)?.signal(), Some(libc::SIGTERM));
    systemd.set_nonblocking(true)?;
    assert!(systemd.recv(&mut [0; 256]).is_err());
    Ok(())
}
