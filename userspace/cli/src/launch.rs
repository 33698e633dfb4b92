//! What `shunt serve` and `shunt daemon` share: checking the settings, starting in the foreground or
//! the background, saying `ready:`, and reloading.

mod background;
mod reload;

use std::error::Error;
use std::io::{self, Write};
use std::sync::Arc;

use shunt::internal::lines_in_force;
use shunt::{Builder, Stack};

use self::background::Invocation;
pub use self::background::{DETACHED, release_output};
use self::reload::Reloader;
use crate::config::{Flags, Role, Settings, log_format};
use crate::logging;

#[derive(clap::Args)]
pub struct LaunchArgs {
    /// Check the settings, print those that are set, and exit
    #[arg(long)]
    check: bool,

    /// Return once it is ready, and leave it running in the background
    #[arg(long, conflicts_with = "check")]
    background: bool,

    /// Set for the process that --background starts
    #[arg(long, hide = true)]
    detached: bool,
}

impl LaunchArgs {
    /// Returns when the stack has ended. `on_ready` says what is served, for the `ready:` line.
    pub fn run(
        &self,
        role: Role,
        flags: &Flags,
        start: impl FnOnce(Builder, &Settings) -> io::Result<Arc<Stack>>,
        on_ready: impl FnOnce(&Stack) -> io::Result<String>,
    ) -> Result<(), Box<dyn Error>> {
        let mut given = flags.config()?;
        // A check is read by a person, whatever format the server's logs are to have.
        if !self.check {
            logging::set_format(log_format(&mut given)?);
        }
        let settings = Settings::new(given, role)?;
        logging::start(settings.log_level);
        let builder = settings.complete_builder()?;
        if self.check {
            let lines = lines_in_force(&settings.given)?.join("\n");
            return Ok(writeln!(
                io::stdout(),
                "# These settings are valid.\n{lines}"
            )?);
        }
        if self.background {
            let ready_line = Invocation::current()?.start(DETACHED)?;
            return Ok(writeln!(io::stdout(), "{ready_line}")?);
        }
        let reloader = Reloader::catch(&builder, role)?;
        let stack = start(builder, &settings)?;
        if stack.wait_until_ready() {
            let line = ready_line(&on_ready(&stack)?, &stack);
            // Nobody reading our output is no reason to stop serving.
            let _ = writeln!(io::stdout(), "{line}");
            if self.detached
                && let Err(error) = release_output()
            {
                tracing::warn!(%error, "the terminal stays open");
            }
        }
        reloader.spawn(Arc::clone(&stack))?;
        stack.wait()?;
        tracing::info!("stopped");
        Ok(())
    }
}

fn ready_line(service: &str, stack: &Stack) -> String {
    let cpus: Vec<_> = stack.cpus().iter().map(usize::to_string).collect();
    let plural = if cpus.len() == 1 { "" } else { "s" };
    format!(
        "ready: {service} on {}, {} XDP, {} mode, {} worker{plural} on CPU{plural} {}",
        stack.interface(),
        stack.attach_mode(),
        stack.copy_mode(),
        cpus.len(),
        cpus.join(","),
    )
}
