//! `shunt daemon`: one stack on an interface, for the services that attach to it.

use std::error::Error;
use std::sync::Arc;

use shunt::internal::start_daemon;

use crate::config::{DaemonFlags, Role};
use crate::launch::LaunchArgs;

#[derive(clap::Args)]
pub struct DaemonArgs {
    #[command(flatten)]
    launch: LaunchArgs,

    #[command(flatten)]
    flags: DaemonFlags,
}

pub fn run(args: &DaemonArgs) -> Result<(), Box<dyn Error>> {
    args.launch.run(
        Role::Daemon,
        &args.flags.0,
        |builder, settings| start_daemon(builder, settings.daemon.clone()).map(Arc::new),
        |_| Ok("daemon".to_owned()),
    )
}
