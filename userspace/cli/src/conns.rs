//! `shunt conns`: a running server's connections, printed as they arrive.

use std::error::Error;
use std::io::{self, BufWriter, Write};
use std::net::IpAddr;

use clap::builder::{PossibleValuesParser, TypedValueParser};
use ipnet::IpNet;
use shunt::internal::choice;
use shunt_ipc::inspect::{
    AttachedProcess, ClientTally, ConnectionInfo, ConnectionOwner, Details, Filter, Inspector,
    Query, State,
};

use crate::target::Target;

#[derive(clap::Args)]
pub struct ConnsArgs {
    #[command(flatten)]
    target: Target,

    /// Print a JSON array, with one connection on each line
    #[arg(long)]
    json: bool,

    /// Also list half-open and TIME-WAIT entries
    #[arg(short, long)]
    all: bool,

    /// Only connections in this state; may repeat
    #[arg(long, value_delimiter = ',', value_parser = state())]
    state: Vec<State>,

    /// Only connections with this local or remote port
    #[arg(long)]
    port: Option<u16>,

    /// Only connections from this address or prefix
    #[arg(long, value_name = "ADDR[/LEN]", value_parser = prefix)]
    peer: Option<IpNet>,

    /// Stop after this many connections, or with --by-client this many clients
    #[arg(long, value_name = "N")]
    limit: Option<usize>,

    /// Print one line for each client, with those that have the most connections first
    #[arg(long)]
    by_client: bool,

    /// How many bits of an IPv4 address name a client
    #[arg(long, value_name = "LEN", requires = "by_client")]
    #[arg(default_value_t = ClientTally::USUAL_LENGTHS[0], value_parser = clap::value_parser!(u8).range(..=32))]
    ipv4_prefix: u8,

    /// How many bits of an IPv6 address name a client
    #[arg(long, value_name = "LEN", requires = "by_client")]
    #[arg(default_value_t = ClientTally::USUAL_LENGTHS[1], value_parser = clap::value_parser!(u8).range(..=128))]
    ipv6_prefix: u8,
}

fn state() -> impl TypedValueParser<Value = State> {
    let names = PossibleValuesParser::new(State::NAMED.map(|(name, _)| name));
    names.try_map(|name| choice(&name, &State::NAMED))
}

fn prefix(text: &str) -> Result<IpNet, &'static str> {
    let parsed = text
        .parse()
        .or_else(|_| text.parse::<IpAddr>().map(IpNet::from));
    parsed.map_err(|_| "expected an address or a prefix, as in 192.0.2.0/24")
}

pub fn run(args: ConnsArgs) -> Result<(), Box<dyn Error>> {
    if let Some(note) = args.target.snapshot()?.draining() {
        let _ = writeln!(io::stderr(), "{note}, with connections that are not listed");
    }
    let mut client = args.target.request(&Query::Connections(Filter {
        state: args.state.clone(),
        all: args.all,
        port: args.port,
        peer: args.peer,
        limit: args.limit.filter(|_| !args.by_client),
    }))?;
    let mut out = BufWriter::with_capacity(1 << 16, io::stdout().lock());
    if args.by_client {
        return Ok(write_clients(&mut out, &mut client, &args)?);
    }
    if args.json {
        write!(out, "[")?;
    } else {
        write_columns(
            &mut out,
            ["State", "Recv-Q", "Send-Q", "Local", "Peer", "Info"],
        )?;
    }
    let mut separator = "\n";
    while let Some(page) = client.read::<Option<Vec<ConnectionInfo>>>()? {
        for connection in page {
            if args.json {
                write!(out, "{separator}{}", serde_json::to_string(&connection)?)?;
                separator = ",\n";
            } else {
                write_connection(&mut out, &connection)?;
            }
        }
    }
    if args.json {
        writeln!(out, "\n]")?;
    }
    Ok(out.flush()?)
}

fn write_clients(out: &mut impl Write, server: &mut Inspector, args: &ConnsArgs) -> io::Result<()> {
    let mut tally = ClientTally::new([args.ipv4_prefix, args.ipv6_prefix]);
    while let Some(page) = server.read::<Option<Vec<ConnectionInfo>>>()? {
        page.iter().for_each(|connection| tally.add(connection));
    }
    let clients = tally.heaviest(args.limit.unwrap_or(usize::MAX));
    if args.json {
        let lines: Result<Vec<_>, _> = clients.iter().map(serde_json::to_string).collect();
        writeln!(out, "[\n{}\n]", lines?.join(",\n"))?;
        return out.flush();
    }
    let mut row = |[client, count, unread, queued, repeats]: [&dyn std::fmt::Display; 5]| {
        let client = client.to_string();
        writeln!(
            out,
            "{client:<26} {count:>7} {unread:>10} {queued:>10} {repeats:>8}"
        )
    };
    row([&"Client", &"Conns", &"Recv-Q", &"Send-Q", &"Retrans"])?;
    for it in &clients {
        row([
            &it.client,
            &it.connections,
            &it.unread_bytes,
            &it.unacknowledged_bytes,
            &it.retransmissions,
        ])?;
    }
    out.flush()
}

fn write_columns(out: &mut impl Write, columns: [&str; 6]) -> io::Result<()> {
    let [state, unread, queued, local, peer, info] = columns;
    writeln!(
        out,
        "{state:<11} {unread:>7} {queued:>8} {local:<21} {peer:<21} {info}"
    )
}

fn write_connection(out: &mut impl Write, connection: &ConnectionInfo) -> io::Result<()> {
    let details = &connection.details;
    let state = State::NAMED
        .iter()
        .find(|(_, state)| *state == connection.state);
    let info = match details.timer_us {
        Some(micros) => format!("timer:{}", micros / 1000),
        None => describe(details),
    };
    let owner = connection
        .owner
        .as_ref()
        .map_or(String::new(), describe_owner);
    let (retransmissions, worker) = (details.retransmissions, connection.worker);
    write_columns(
        out,
        [
            state.map_or("unknown", |(name, _)| name),
            &details.unread_bytes.to_string(),
            &details.unacknowledged_bytes.to_string(),
            &connection.local.to_string(),
            &connection.peer.to_string(),
            &format!("{info} retrans:{retransmissions} worker:{worker}{owner}"),
        ],
    )
}

/// As `ss -p` shows it. The name is the process's own choice, so it is quoted.
fn describe_owner(owner: &ConnectionOwner) -> String {
    let AttachedProcess { pid, uid, name } = &owner.process;
    let relayed = if owner.relayed { " relayed" } else { "" };
    format!(" process:({name:?},pid={pid},uid={uid}){relayed}")
}

/// The names and units are those of `ss -ti`: milliseconds, and segments for cwnd and ssthresh.
fn describe(connection: &Details) -> String {
    let millis = |micros: u64| micros as f64 / 1e3;
    let segments = |bytes: usize| bytes / connection.mss.max(1);
    let options = [
        ("ts", connection.timestamps),
        ("sack", connection.sack),
        ("ecn", connection.ecn),
    ];
    let agreed = options.iter().filter(|(_, agreed)| *agreed);
    let mut info: Vec<_> = agreed.map(|(name, _)| name.to_string()).collect();
    info.push(format!("rto:{:.0}", millis(connection.rto_us)));
    let variation = millis(connection.rtt_variation_us);
    info.extend(
        connection
            .rtt_us
            .map(|rtt| format!("rtt:{}/{variation}", millis(rtt))),
    );
    info.push(format!(
        "mss:{} cwnd:{}",
        connection.mss,
        segments(connection.congestion_window)
    ));
    info.extend(
        connection
            .slow_start_threshold
            .map(|bytes| format!("ssthresh:{}", segments(bytes))),
    );
    info.push(format!(
        "snd_wnd:{} rcv_wnd:{}",
        connection.send_window, connection.receive_window
    ));
    info.join(" ")
}
