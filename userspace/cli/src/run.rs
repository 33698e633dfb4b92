//! `shunt run`: an unmodified program, with its TCP on the daemon.
//!
//! The command ends by becoming the program, so the process ID, the signals, the terminal and the
//! exit status are the program's own.

mod descendants;
mod library;
mod private_daemon;

use std::error::Error;
use std::ffi::OsString;
use std::io::{self, Write};
use std::os::unix::process::CommandExt;
use std::process::{self, Command};
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::{env, ptr};

use clap::ValueHint;
use shunt_ipc::program::{self, Obstacle};

use self::private_daemon::Daemon;
use crate::config::{DaemonFlags, Role, Settings};
use crate::{logging, target};

/// Tells the library which daemon to use, as `INDEX:NAME`.
const INTERFACE_VARIABLE: &str = "SHUNT_RUN_INTERFACE";

#[derive(clap::Args)]
pub struct RunArgs {
    /// The program and its arguments
    #[arg(required = true, trailing_var_arg = true, value_name = "PROGRAM")]
    #[arg(value_hint = ValueHint::CommandWithArguments)]
    program: Vec<OsString>,

    #[command(flatten)]
    flags: DaemonFlags,
}

pub fn run(args: &RunArgs) -> Result<(), Box<dyn Error>> {
    let mut settings = Settings::new(args.flags.0.config()?, Role::Daemon)?;
    let builder = settings.builder()?;
    let interface = target::interface(&shunt::internal::settings_of(&builder).interface)?;
    // Starting a daemon can reset the NIC, so all else that can fail comes first.
    let name = &args.program[0];
    let path = program::find(name).unwrap_or_else(|error| exit_unstarted(args, &error));
    let obstacle = program::obstacle(&path);
    let mut command = Command::new(&path);
    command.arg0(name).args(&args.program[1..]);
    if obstacle != Some(Obstacle::OtherPlatform) {
        let identity = format!("{}:{}", interface.index, interface.name);
        command.env(INTERFACE_VARIABLE, identity);
        command.env("LD_PRELOAD", library::preload_list(&library::find()?));
    }

    let mut flags = own_flags(args);
    // The program's output is what the user is watching.
    if (settings.given.get("log-level", str::parse::<String>)?).is_none() {
        flags.push("--log-level=warn".into());
    }
    if private_daemon::ensure(&interface, &flags)? == Daemon::Found
        && args.flags.0.has_any_but("iface")
    {
        let name = &interface.name;
        warn(&format!(
            "a daemon already runs on {name}, so its settings apply and not those given here"
        ));
    }
    if let Some(obstacle) = obstacle {
        let path = path.display();
        warn(&format!("{path} {obstacle}, so its TCP runs on the kernel"));
    }
    // SAFETY: the closure makes one system call, and no fork comes before it.
    let error = unsafe { command.pre_exec(restore_sigpipe) }.exec();
    exit_unstarted(args, &error)
}

/// The words between `run` and the program.
fn own_flags(args: &RunArgs) -> Vec<OsString> {
    let mut words = Vec::from_iter(env::args_os().skip(2));
    words.truncate(words.len().saturating_sub(args.program.len()));
    words.pop_if(|word| word == "--");
    words
}

fn warn(message: &str) {
    let _ = writeln!(io::stderr(), "warning: {message}");
}

/// With the status that a shell would give.
fn exit_unstarted(args: &RunArgs, error: &io::Error) -> ! {
    let (status, remedy) = match error.kind() {
        io::ErrorKind::NotFound => (127, "check its name, or give its whole path"),
        _ => (126, "check that it is a program that this user may execute"),
    };
    let name = &args.program[0];
    let message = format!("cannot run {name:?} ({error}): {remedy}");
    logging::report(&io::Error::other(message));
    process::exit(status)
}

/// Rust ignores SIGPIPE before `main`, and resets it before an exec. The program must get what our
/// parent chose, and systemd chooses to ignore it.
static SIGPIPE_WAS_IGNORED: AtomicBool = AtomicBool::new(false);

#[used]
// SAFETY: the section holds pointers to functions that the C library calls before `main`.
#[unsafe(link_section = ".init_array")]
static BEFORE_MAIN: extern "C" fn() = note_sigpipe;

extern "C" fn note_sigpipe() {
    // SAFETY: all zeros are a valid `sigaction`. With no new action, the call only fills it in.
    let handler = unsafe {
        let mut action: libc::sigaction = std::mem::zeroed();
        libc::sigaction(libc::SIGPIPE, ptr::null(), &mut action);
        action.sa_sigaction
    };
    SIGPIPE_WAS_IGNORED.store(handler == libc::SIG_IGN, Relaxed);
}

fn restore_sigpipe() -> io::Result<()> {
    if SIGPIPE_WAS_IGNORED.load(Relaxed) {
        // SAFETY: ignoring a signal installs no handler.
        unsafe { libc::signal(libc::SIGPIPE, libc::SIG_IGN) };
    }
    Ok(())
}
