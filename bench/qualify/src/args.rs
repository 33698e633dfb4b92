//! The command's flags.

use std::net::IpAddr;
use std::path::PathBuf;
use std::time::Duration;

use shunt::{Builder, CpuList};
use shunt_load::units::{parse_number, parse_positive_time};

#[derive(clap::Args)]
pub struct Args {
    /// The interface that leads to the other machine
    #[arg(long, value_name = "NAME")]
    pub(crate) iface: String,

    #[command(flatten)]
    peer: Peer,

    /// Shorter transfers and measurements, so that the run takes under a minute
    #[arg(long)]
    pub(crate) quick: bool,

    /// Print only the report, as JSON
    #[arg(long)]
    pub(crate) json: bool,

    /// Also write the report as a web page
    #[arg(long, value_name = "FILE")]
    pub(crate) html: Option<PathBuf>,

    /// The CPUs for this side's workers, as in 2-5 [default: one for each queue]
    #[arg(long, value_name = "LIST")]
    cpus: Option<CpuList>,

    /// The link's speed in Gbit/s, if the driver does not report it
    #[arg(long, value_name = "GBITS", value_parser = parse_number)]
    pub(crate) link_speed: Option<f64>,

    /// The length of each measurement [default: 5s, or 500ms with --quick]
    #[arg(long, value_name = "TIME", value_parser = parse_positive_time, conflicts_with = "client")]
    pub(crate) duration: Option<Duration>,

    /// How long a transfer may stall, and how long a mode may cut the server off
    #[arg(long, value_name = "TIME", value_parser = parse_positive_time, default_value = "10s")]
    pub(crate) timeout: Duration,

    /// The server's control port. It also uses the next two
    #[arg(long, default_value_t = 7470, value_parser = clap::value_parser!(u16).range(1..65_534))]
    pub(crate) port: u16,
}

#[derive(clap::Args)]
#[group(required = true, multiple = false)]
struct Peer {
    /// Be the server, whose NIC is tested, and obey only the client at this address
    #[arg(long, value_name = "ADDRESS")]
    client: Option<IpAddr>,

    /// Be the client of the server at this address
    #[arg(long, value_name = "ADDRESS")]
    server: Option<IpAddr>,
}

pub enum Role {
    Server { client: IpAddr },
    Client { server: IpAddr },
}

impl Args {
    pub(crate) fn role(&self) -> Role {
        let canonical = |address: Option<IpAddr>| address.map(|it| it.to_canonical());
        match (canonical(self.peer.client), canonical(self.peer.server)) {
            (Some(client), _) => Role::Server { client },
            (_, Some(server)) => Role::Client { server },
            (None, None) => unreachable!("clap requires one of the two"),
        }
    }

    pub(crate) fn cpus(&self) -> Option<Vec<usize>> {
        self.cpus.clone().map(Vec::from_iter)
    }

    /// A stack with the default settings, on this side's interface and CPUs.
    pub(crate) fn builder(&self) -> Builder {
        let builder = Builder::new(&self.iface);
        match self.cpus() {
            Some(cpus) => builder.cpus(cpus),
            None => builder,
        }
    }

    /// For a link that attaching or detaching has taken down.
    pub(crate) fn carrier_timeout(&self) -> Duration {
        self.timeout * 2
    }

    /// Allows for the server's timer, for the link to come back, and for TCP's back-off after that.
    pub(crate) fn peer_timeout(&self) -> Duration {
        self.timeout * 6
    }
}
