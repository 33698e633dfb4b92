//! `shunt conns`: a running server's connections, printed as they arrive.

use std::error::Error;
use std::io::{self, BufWriter, Write};

use clap::ValueEnum;

use crate::control::{ConnectionInfo, Filter, Request, Target};

#[derive(clap::Args)]
pub struct Args {
    #[command(flatten)]
    target: Target,

    /// Print a JSON array, with one connection on each line
    #[arg(long)]
    json: bool,

    #[command(flatten)]
    filter: Filter,
}

pub fn run(args: Args) -> Result<(), Box<dyn Error>> {
    let mut client = args.target.request(&Request::Connections(args.filter))?;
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

/// The names and units are those of `ss -ti`: milliseconds, and segments for cwnd and ssthresh.
fn write_connection(out: &mut impl Write, connection: &ConnectionInfo) -> io::Result<()> {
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
        "snd_wnd:{} rcv_wnd:{} retrans:{} worker:{}",
        connection.send_window,
        connection.receive_window,
        connection.retransmissions,
        connection.worker
    ));
    let state = connection
        .state
        .to_possible_value()
        .unwrap_or_else(|| "unknown".into());
    write_columns(
        out,
        [
            state.get_name(),
            &connection.unread_bytes.to_string(),
            &connection.unacknowledged_bytes.to_string(),
            &connection.local.to_string(),
            &connection.peer.to_string(),
            &info.join(" "),
        ],
    )
}
