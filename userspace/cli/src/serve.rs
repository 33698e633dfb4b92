//! `shunt serve`: the HTTP responder on a real interface.

mod service;

use std::error::Error;
use std::io;
use std::net::SocketAddr;
use std::path::PathBuf;

use shunt::Stack;

use crate::config::{Flags, Role, Settings};
use crate::launch::LaunchArgs;

/// The line that says we are ready names no more addresses than this.
const ADDRESSES_SHOWN: usize = 8;

#[derive(clap::Args)]
pub struct ServeArgs {
    #[command(flatten)]
    launch: LaunchArgs,

    /// For `shunt-bench compare`: serve the rings in this file in place of the queues
    #[arg(long, hide = true, conflicts_with = "background")]
    memory_link: Option<PathBuf>,

    #[command(flatten)]
    flags: Flags,
}

pub fn run(args: &ServeArgs) -> Result<(), Box<dyn Error>> {
    let start = |builder, settings: &Settings| {
        let files = settings.folder()?.map(|it| (it, settings.file_cache_bytes));
        service::start(builder, settings.http, files)
    };
    let on_ready = |stack: &Stack| {
        if let Some(path) = &args.memory_link {
            // SAFETY: whoever starts a privileged server with this flag vouches for the file.
            unsafe { shunt_runtime::use_memory_link(shunt::internal::runtime_of(stack), path) }?;
        }
        io::Result::Ok(urls(stack))
    };
    args.launch.run(Role::Serve, &args.flags, start, on_ready)
}

/// In a URL, the `%` before a zone is itself escaped (RFC 6874 §2).
fn url(address: SocketAddr, interface: &str) -> String {
    match address {
        SocketAddr::V6(v6) if v6.scope_id() != 0 => {
            format!("http://[{}%25{interface}]:{}", v6.ip(), v6.port())
        }
        _ => format!("http://{address}"),
    }
}

fn urls(stack: &Stack) -> String {
    let addresses = stack.local_addrs();
    let mut urls: Vec<_> = addresses
        .iter()
        .take(ADDRESSES_SHOWN)
        .map(|address| url(*address, stack.interface()))
        .collect();
    match addresses.len() - urls.len() {
        0 if urls.is_empty() => urls.push("no address yet".to_owned()),
        0 => {}
        more => urls.push(format!("and {more} more")),
    }
    urls.join(" ")
}
