//! The options that every example takes.

use std::io;
use std::process::ExitCode;

use shunt::{Builder, Config, CpuList, ListenAddr, Stack};

#[derive(clap::Parser)]
pub struct Options {
    /// The interface to serve on
    #[arg(long, value_name = "IF")]
    iface: String,

    /// Where to listen
    #[arg(long, value_name = "[ADDR:]PORT")]
    pub listen: ListenAddr,

    /// The CPUs to run workers on, as in 2 or 0-3,8 [default: one for each queue]
    #[arg(long, value_name = "LIST")]
    pub cpus: Option<CpuList>,
}

impl Options {
    /// `SHUNT_*` variables give any other setting.
    pub fn builder(&self) -> io::Result<Builder> {
        let builder = Builder::new(&self.iface).configure(&Config::from_env())?;
        Ok(match self.cpus.clone() {
            Some(cpus) => builder.cpus(cpus),
            None => builder,
        })
    }
}

/// Says that the stack is ready and waits for it, or says why it is not.
pub fn serve(started: io::Result<Stack>) -> ExitCode {
    exit_code(started.and_then(|stack| {
        println!(
            "ready: {:?} on CPUs {:?}",
            stack.local_addrs(),
            stack.cpus()
        );
        stack.wait()
    }))
}

pub fn exit_code(outcome: io::Result<()>) -> ExitCode {
    match outcome {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            eprintln!("error: {error}");
            ExitCode::FAILURE
        }
    }
}
