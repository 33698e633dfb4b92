//! `shunt serve --background`: the same command again, as a process that outlives this one.

use std::env;
use std::error::Error;
use std::io::{self, BufRead, BufReader, Write};
use std::process::{Command, Stdio};

/// Returns when the server has said that it is ready, or has ended without.
pub(super) fn start() -> Result<(), Box<dyn Error>> {
    let mut server = Command::new(env::current_exe()?)
        .args(env::args_os().skip(1).filter(|word| word != "--background"))
        .stdin(Stdio::null())
        .stdout(Stdio::piped())
        .spawn()?;
    let mut ready_line = String::new();
    BufReader::new(server.stdout.take().ok_or("no pipe")?).read_line(&mut ready_line)?;
    if ready_line.is_empty() {
        return Err(format!("the server did not start ({})", server.wait()?).into());
    }
    Ok(io::stdout().write_all(ready_line.as_bytes())?)
}
