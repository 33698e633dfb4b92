//! `shunt conns`: a running server's connections, printed as they arrive.

use std::error::Error;
use std::io::{self, BufWriter, Write};
use std::net::IpAddr;

use clap::builder::{PossibleValuesParser, TypedValueParser};
use ipnet::IpNet;
use shunt::internal::choice;
use shunt_ipc::inspect::{ConnectionInfo, Details, Filter, Request, State};

use crate::target::Target;

#[derive(clap::Args)]
pub struct Args {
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

    /// Stop after this many connections
    #[arg(long, value_name = "N")]
    limit: Option<usize>,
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

pub fn run(args: Args) -> Result<(), Box<dyn Error>> {
    if let Some(note) = args.target.snapshot()?.draining() {
        let _ = writeln!(io::stderr(), "{note}, with connections that are not listed");
    }
    let mut client = args.target.request(&Request::Connections(Filter {
        state: args.state,
        all: args.all,
        port: args.port,
        peer: args.peer,
        limit: args.limit,
    }))?;
    let mut out = BufWriter::with_capacity(1 << 16, io::stdout().lock());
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
    let (retransmissions, worker) = (details.retransmissions, connection.worker);
    write_columns(
        out,
        [
            state.map_or("unknown", |(name, _)| name),
            &details.unread_bytes.to_string(),
            &details.unacknowledged_bytes.to_string(),
            &connection.local.to_string(),
            &connection.peer.to_string(),
            &format!("{info} retrans:{retransmissions} worker:{worker}"),
        ],
    )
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
