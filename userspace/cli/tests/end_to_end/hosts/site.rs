//! A server's host, and a network around it in which each next hop has a MAC address of its own.
//!
//! The client's namespace plays every other machine. All that it sends comes from `CLIENT`'s MAC
//! address, which is no gateway's: to the server it is a balancer that carries no replies.

use std::fs;
use std::io::Write;
use std::net::IpAddr;
use std::process::{Command, Stdio};

use shunt::AttachMode;
use shunt_testbed::{Host, Testbed};

use crate::support::server::{Outcome, eventually};

/// Words that stand for one thing in IPv4 and another in IPv6.
const NAMES: [(&str, [&str; 2]); 25] = [
    // The server's: two on the link, one off it, and a whole prefix.
    ("OWN", ["198.18.0.1", "2001:db8::1"]),
    ("SECOND", ["198.18.0.10", "2001:db8::10"]),
    ("SECOND/LINK", ["198.18.0.10/16", "2001:db8::10/64"]),
    ("OWN/LINK", ["198.18.0.1/16", "2001:db8::1/64"]),
    ("SERVICE", ["192.0.2.1", "2001:db8:5::1"]),
    ("ANY", ["203.0.113.9", "2001:db8:6::9"]),
    ("ANY/NET", ["203.0.113.0/24", "2001:db8:6::/64"]),
    // Neighbours.
    ("CLIENT", ["198.18.0.2", "2001:db8::2"]),
    ("GW1", ["198.18.0.11", "2001:db8::11"]),
    ("GW2", ["198.18.0.12", "2001:db8::12"]),
    ("GW3", ["198.18.0.13", "2001:db8::13"]),
    ("GW4", ["198.18.0.14", "2001:db8::14"]),
    ("NEAR", ["198.18.0.15", "2001:db8::15"]),
    ("GW1/LOCAL", ["inet6 fe80::11", "fe80::11"]),
    // Clients behind the gateways. `FAR2/NET` lies within `FAR1/NET`.
    ("FAR1", ["10.1.0.1", "fd00:1::1"]),
    ("FAR2", ["10.1.9.1", "fd00:1:9::1"]),
    ("FAR3", ["10.2.0.1", "fd00:2::1"]),
    ("FAR1/NET", ["10.1.0.0/16", "fd00:1::/32"]),
    ("FAR2/NET", ["10.1.9.0/24", "fd00:1:9::/48"]),
    ("FAR3/NET", ["10.2.0.0/16", "fd00:2::/32"]),
    ("FAR/NET", ["10.0.0.0/8", "fd00::/8"]),
    // A gateway on another interface, and the number of a next-hop object.
    ("OTHER", ["198.19.0.2", "2001:db8:7::2"]),
    ("OTHER/LINK", ["198.19.0.1/24", "2001:db8:7::1/64"]),
    ("HOP", ["4", "6"]),
    ("FAMILY", ["-4", "-6"]),
];
/// Each has a device in the client's namespace, whose MAC address ends in 0x11, 0x12 and so on.
const NEIGHBOURS: [&str; 5] = ["GW1", "GW2", "GW3", "GW4", "NEAR"];
const PLAIN_TESTBED: &str = "\
ip netns add server; ip -n server link set lo up
ip netns add client; ip -n client link set lo up
ip -n server link add server0 address 2:0:0:0:0:1 SHAPE type veth peer client0 address 2:0:0:0:0:2 SHAPE netns client
ip -n server link set server0 up; ip -n client link set client0 up
ip -n server address add 198.18.0.1/16 dev server0; ip -n server address add 2001:db8::1/64 dev server0 nodad
ip -n client address add 198.18.0.2/16 dev client0; ip -n client address add 2001:db8::2/64 dev client0 nodad
";

fn spell(line: &str, is_ipv6: bool) -> String {
    let value = |word| NAMES.iter().find(|(name, _)| *name == word);
    let words = line.split(' ');
    Vec::from_iter(words.map(|word| value(word).map_or(word, |(_, is)| is[usize::from(is_ipv6)])))
        .join(" ")
}

pub fn address(name: &str, is_ipv6: bool) -> IpAddr {
    spell(name, is_ipv6).parse().unwrap()
}

pub fn name_of_address(address: IpAddr) -> String {
    let text = address.to_string();
    let found = NAMES.iter().find(|(_, values)| values.contains(&&*text));
    found.map_or(text, |(name, _)| (*name).to_owned())
}

pub fn name_of_mac(mac: [u8; 6]) -> String {
    match mac {
        [2, 0, 0, 0, 0, 2] => "CLIENT".to_owned(),
        [2, 0, 0, 0, 0, last @ 0x11..=0x15] => NEIGHBOURS[usize::from(last - 0x11)].to_owned(),
        _ => format!("{mac:02x?}"),
    }
}

/// What `server0` is. A device on top takes over the name and the addresses of the veth.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Stacking {
    Veth(AttachMode),
    Bridge,
    Macvlan,
    MacvlanOnBridge,
}

#[derive(Clone, Copy, Debug)]
pub struct Topology {
    pub stacking: Stacking,
    pub queues: u32,
    pub gro_below: bool,
    /// In `ethtool -K`'s words.
    pub client_offloads: &'static str,
}

impl Topology {
    pub const PLAIN: Self = Self::of(Stacking::Veth(AttachMode::Native));

    pub const fn of(stacking: Stacking) -> Self {
        Self {
            stacking,
            queues: 1,
            gro_below: false,
            client_offloads: "",
        }
    }

    /// Frames arrive whole, so that the client sees packets as a wire would carry them.
    fn server_commands(self) -> Vec<String> {
        let mut lines = vec![
            "sysctl net.ipv4.conf.all.rp_filter=0",
            "sysctl net.ipv4.conf.default.rp_filter=0",
            "sysctl net.ipv4.conf.server0.rp_filter=0",
            // Or a macvlan's lower device would answer ARP for it, and get its frames.
            "sysctl net.ipv4.conf.all.arp_ignore=1",
            "sysctl net.ipv6.conf.default.accept_dad=0",
        ];
        if self.gro_below {
            lines.push("ethtool -K server0 gro on");
        }
        lines.push("ip link set server0 gso_max_segs 1");
        let on_top: &[&str] = match self.stacking {
            Stacking::Veth(_) => &[],
            Stacking::Bridge => &[
                "ip link add server0 address 2:0:0:0:0:1 up type bridge",
                "ip link set lower0 master server0",
            ],
            Stacking::Macvlan => {
                &["ip link add server0 link lower0 address 2:0:0:0:0:1 up type macvlan mode bridge"]
            }
            Stacking::MacvlanOnBridge => &[
                "ip link add bridge0 up type bridge",
                "ip link set lower0 master bridge0",
                "ip link add server0 link bridge0 address 2:0:0:0:0:1 up type macvlan mode bridge",
            ],
        };
        if !on_top.is_empty() {
            lines.extend([
                "ip link set server0 down",
                "ip address flush dev server0",
                "ip link set server0 name lower0 address 2:0:0:0:1:1",
                "ip link set lower0 up",
                // Asking about a link makes the kernel act on its carrier at once.
                "ip link show lower0",
            ]);
            lines.extend(on_top);
            if self.stacking == Stacking::MacvlanOnBridge {
                lines.push("ip link show bridge0");
            }
            lines.push("address add OWN/LINK dev server0");
        }
        commands(&lines)
    }

    fn client_commands(self) -> Vec<String> {
        let mut lines = Vec::from(
            [
                "sysctl net.ipv4.conf.all.rp_filter=0",
                "sysctl net.ipv4.conf.default.rp_filter=0",
                "sysctl net.ipv4.conf.client0.rp_filter=0",
                "sysctl net.ipv4.conf.all.arp_ignore=1",
                "sysctl net.ipv4.conf.all.arp_announce=2",
                "sysctl net.ipv6.conf.default.accept_dad=0",
                "ip link set client0 gro_max_size 0",
                "ip link show client0",
                "route add SERVICE via OWN",
                "route add ANY/NET via OWN",
            ]
            .map(String::from),
        );
        // A veth takes XDP_TX only with GRO on.
        lines.insert(
            0,
            format!("ethtool -K client0 gro on {}", self.client_offloads),
        );
        for (number, name) in (11..).zip(NEIGHBOURS) {
            let device = name.to_lowercase();
            lines.extend([
                format!(
                    "ip link add {device} link client0 address 2:0:0:0:0:{number} up type macvlan"
                ),
                format!("ip address add fe80::{number} dev {device}"),
                format!("address add {name} dev {device}"),
            ]);
        }
        lines.extend(["FAR1", "FAR2", "FAR3"].map(|name| format!("address add {name} dev lo")));
        commands(&lines)
    }

    /// The shell commands that build the same site.
    pub fn script(self) -> String {
        let shape = format!("numtxqueues {0} numrxqueues {0}", self.queues);
        PLAIN_TESTBED.replace("SHAPE", &shape)
            + &script("server", &self.server_commands())
            + &script("client", &self.client_commands())
    }

    pub fn build(self) -> Outcome<Testbed> {
        let bed = Testbed::builder().queues(self.queues).build()?;
        run(&bed.server, &self.server_commands())?;
        run(&bed.client, &self.client_commands())?;
        Ok(bed)
    }
}

/// Whole commands first, as they are. Each other line is given to `ip` once for each family.
pub fn commands(lines: &[impl AsRef<str>]) -> Vec<String> {
    let is_whole = |line: &&str| {
        ["ip ", "sysctl ", "ethtool "]
            .iter()
            .any(|start| line.starts_with(start))
    };
    let (whole, rest): (Vec<_>, Vec<_>) = lines.iter().map(AsRef::as_ref).partition(is_whole);
    let of_family = |is_ipv6| {
        rest.iter()
            .map(move |line| spell(&format!("ip FAMILY {line}"), is_ipv6))
    };
    let whole = whole.into_iter().map(String::from);
    whole
        .chain(of_family(false))
        .chain(of_family(true))
        .collect()
}

pub fn script(namespace: &str, commands: &[String]) -> String {
    let line = |command| format!("ip netns exec {namespace} {command}\n");
    commands.iter().map(line).collect()
}

/// `ip` with its option, and the rest of the command.
fn split(command: &str) -> (&str, &str) {
    let starts = ["ip -4 ", "ip -6 ", "ip ", "sysctl net."];
    let start = starts.iter().find(|start| command.starts_with(*start));
    command.split_at(start.map_or(0, |start| start.len()))
}

/// Runs [`commands`] in as few processes as it can, and waits until their addresses can be used.
pub fn run(host: &Host, commands: &[String]) -> Outcome {
    for batch in commands.chunk_by(|one, next| split(one).0 == split(next).0) {
        let mut lines = batch.iter().map(|command| split(command).1);
        match split(&batch[0]).0 {
            "" => lines.try_for_each(|line| host.run(line).map(drop))?,
            "sysctl net." => lines.try_for_each(|line| {
                let (name, value) = line.split_once('=').unwrap();
                host.set_sysctl(&name.replace('.', "/"), value)
            })?,
            ip => {
                // This is far cheaper than a command with a `/sys` of its own.
                let mut command = Command::new("ip");
                command
                    .args(ip.split_whitespace().skip(1))
                    .args(["-batch", "-"]);
                command
                    .stdin(Stdio::piped())
                    .stdout(Stdio::null())
                    .stderr(Stdio::piped());
                let mut child = host.enter(|| command.spawn())?;
                let mut input = child.stdin.take().unwrap();
                // A failure shows in how it ends.
                let _ = lines.try_for_each(|line| input.write_all(format!("{line}\n").as_bytes()));
                drop(input);
                let output = child.wait_with_output()?;
                if !output.status.success() {
                    let complaint = String::from_utf8_lossy(&output.stderr);
                    return Err(format!("{complaint} in {batch:#?}").into());
                }
            }
        }
    }
    if commands
        .iter()
        .any(|command| command.starts_with("ip link show"))
    {
        host.wait_for_carrier()?;
    }
    // The kernel adds an address's local route only after the address has ceased to be tentative.
    eventually("each IPv6 address is usable", || {
        let read =
            |name: &str| host.enter(|| fs::read_to_string(format!("/proc/thread-self/net/{name}")));
        let (addresses, routes) = (read("if_inet6")?, read("ipv6_route")?);
        let has = |line: &str, field, flag| {
            let flags = line.split_whitespace().nth(field).unwrap_or_default();
            u32::from_str_radix(flags, 16).is_ok_and(|flags| flags & flag != 0)
        };
        let is_local = |ip| {
            (routes.lines()).any(|route| route.starts_with(ip) && has(route, 8, libc::RTF_LOCAL))
        };
        Ok(addresses
            .lines()
            .all(|line| !has(line, 4, libc::IFA_F_TENTATIVE) && is_local(&line[..32])))
    })
}

/// Runs lines in the form that [`commands`] takes.
pub fn configure(host: &Host, lines: &[&str]) -> Outcome {
    run(host, &commands(lines))
}
