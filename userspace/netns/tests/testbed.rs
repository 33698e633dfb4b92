//! The testbed against the kernel. These need root.

use std::io::{self, Read, Write};
use std::net::{IpAddr, TcpListener, TcpStream};
use std::time::{Duration, Instant};
use std::{env, fs, thread};

use shunt_netns::{Host, Impairment, Namespace, Process, Testbed, wait_until};

const TIMEOUT: Duration = Duration::from_secs(20);

/// Sends `length` bytes from `from` to `to`, checks them, and returns the time taken.
fn transfer(from: &Host, to: &Host, address: IpAddr, length: usize) -> io::Result<Duration> {
    let listener = to.enter(|| TcpListener::bind((address, 0)))?;
    let target = listener.local_addr()?;
    let sent: Vec<u8> = (0..length).map(|i| (i % 251) as u8).collect();
    let start = Instant::now();
    let mut sender = from.enter(|| TcpStream::connect_timeout(&target, TIMEOUT))?;
    let mut received = Vec::new();
    thread::scope(|scope| {
        let sent = &sent;
        scope.spawn(move || sender.write_all(sent));
        listener.accept()?.0.read_to_end(&mut received)
    })?;
    assert!(received == sent, "the bytes differ");
    Ok(start.elapsed())
}

fn is_alive(pid: &str) -> bool {
    fs::read_to_string(format!("/proc/{pid}/stat")).is_ok_and(|stat| !stat.contains(") Z "))
}

#[test]
fn hosts_reach_each_other_and_have_no_other_route() -> io::Result<()> {
    let bed = Testbed::builder().queues(3).mtu(1400).build()?;
    for address in bed.server.addresses() {
        transfer(&bed.client, &bed.server, address, 100_000)?;
    }
    assert_eq!(bed.server.kernel_counter("TcpPassiveOpens")?, 2);
    assert_eq!(bed.client.kernel_counter("TcpPassiveOpens")?, 0);
    assert_eq!(bed.client.run("ip route show default")?, "");
    assert_eq!(bed.client.run("ip -6 route show default")?, "");
    assert_eq!(bed.server.run("ls /sys/class/net")?, "lo\nserver0\n");
    assert!(
        bed.server
            .run("ls /sys/class/net/server0/queues")?
            .contains("rx-2")
    );
    assert!(bed.client.describe_link()?.contains("mtu 1400"));
    Ok(())
}

#[test]
fn a_failed_command_says_what_and_why() -> io::Result<()> {
    let bed = Testbed::new()?;
    let error = bed
        .client
        .run("ip link show nothing0")
        .unwrap_err()
        .to_string();
    assert!(
        error.contains("`ip link show nothing0`") && error.contains("does not exist"),
        "{error}"
    );
    let error = bed.client.run("no-such-tool").unwrap_err().to_string();
    assert!(error.contains("cannot run no-such-tool"), "{error}");
    Ok(())
}

#[test]
fn packet_sockets_keep_vlan_tags() -> io::Result<()> {
    let bed = Testbed::new()?;
    let (sender, receiver) = (bed.client.packet_socket()?, bed.server.packet_socket()?);
    let macs = [bed.server.mac(), bed.client.mac()].concat();
    let frame = [&macs[..], &[0x81, 0, 0x20, 100, 0x88, 0xb5], &[7; 46]].concat();
    sender.send(&frame)?;
    let ours = |frame: &[u8]| frame.ends_with(&[7; 46]).then(|| frame.to_vec());
    assert_eq!(receiver.find(TIMEOUT, ours), Some(frame));
    Ok(())
}

#[test]
fn a_process_outlives_the_thread_that_started_it_but_not_its_handle() -> io::Result<()> {
    let bed = Testbed::new()?;
    let mut command = bed.client.command("sh");
    command.args(["-c", "sleep 60 & sleep 0.1; echo started $!; wait"]);
    let mut shell = bed.client.enter(|| Process::spawn(command))?;
    let line = shell.wait_for_line("started", TIMEOUT)?;
    let grandchild = &line["started ".len()..];
    assert!(shell.is_running() && is_alive(grandchild));
    drop(shell);
    assert!(wait_until(TIMEOUT, || (!is_alive(grandchild)).then_some(())).is_some());
    Ok(())
}

/// Runs itself again as the process to kill.
#[test]
fn sigkill_leaves_no_child_behind() -> io::Result<()> {
    const VICTIM: &str = "SHUNT_TESTBED_VICTIM";
    if env::var_os(VICTIM).is_some() {
        let mut child = Process::spawn(Testbed::new()?.server.command_line("sleep 60"))?;
        println!("child={}", child.id());
        return child.wait(TIMEOUT).map(drop);
    }
    let mut command = std::process::Command::new(env::current_exe()?);
    command.args(["sigkill_leaves_no_child_behind", "--nocapture"]);
    command.env(VICTIM, "1");
    let mut victim = Process::spawn(command)?;
    let line = victim.wait_for_line("child=", TIMEOUT)?;
    let child = line.rsplit('=').next().unwrap();
    assert!(is_alive(child));
    victim.signal(libc::SIGKILL)?;
    assert!(wait_until(TIMEOUT, || (!is_alive(child)).then_some(())).is_some());
    Ok(())
}

#[test]
fn an_impaired_link_delays_limits_and_loses_for_both_of_its_hosts() -> io::Result<()> {
    let impairment = Impairment {
        delay: Duration::from_millis(10),
        bits_per_second: Some(20_000_000),
        ..Impairment::default()
    };
    let bed = Testbed::builder()
        .impaired(impairment)
        .competitor()
        .build()?;
    let (link, competitor) = (bed.link.as_ref().unwrap(), bed.competitor.as_ref().unwrap());
    let [ipv4, ipv6] = bed.client.addresses();
    competitor.set_congestion_control("cubic")?;

    // A busy machine can only make these slower, so they are lower bounds.
    assert!(transfer(&bed.server, &bed.client, ipv6, 1)? >= 3 * impairment.delay);
    assert!(transfer(competitor, &bed.client, ipv4, 1_000_000)? >= Duration::from_millis(400));
    assert_eq!(link.to_client().lost, 0);

    link.set(Impairment {
        loss: 0.05,
        ..Impairment::default()
    });
    transfer(&bed.server, &bed.client, ipv4, 1_000_000)?;
    transfer(&bed.client, competitor, competitor.ipv6().into(), 1_000_000)?;
    assert!(link.to_client().lost > 0 && link.to_server().lost > 0);
    Ok(())
}

#[test]
fn a_dropped_listener_frees_its_port_though_a_copy_is_open() -> io::Result<()> {
    let (namespace, address) = (Namespace::new()?, "127.0.0.1:80");
    let listener = namespace.listen(address)?;
    let _copy = listener.try_clone()?;
    assert!(namespace.listen(address).is_err());
    drop(listener);
    namespace.listen(address).map(drop)
}
