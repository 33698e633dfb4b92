//! Boots a guest and runs two scripts, for trying things by hand.

use std::process::ExitCode;
use std::thread;
use std::time::Duration;

use clap::Parser;
use shunt_lab::{Outcome, with_shunt};
use shunt_testbed::{Driver, Kernel, Nic, Process, wait_until};

/// Boots a guest that has `shunt` and `shunt-bench`. It is 198.18.0.1 and 2001:db8::1 on `server0`.
#[derive(Parser)]
struct Args {
    /// 6.1, 6.12, 6.18 or newest
    kernel: Kernel,
    /// igb, virtio-net, e1000e or vmxnet3; several, separated by commas, make several NICs
    #[arg(value_delimiter = ',', num_args = 1, required = true)]
    nics: Vec<Driver>,
    /// A shell script for the guest
    #[arg(long)]
    guest: String,
    /// A shell script for the client at 198.18.0.2, after which the guest is stopped
    #[arg(long)]
    client: Option<String>,
    /// What the guest's script must print before the client's starts
    #[arg(long, default_value = "ready")]
    after: String,
    /// A script to run in the guest last of all
    #[arg(long)]
    finally: Option<String>,
    #[arg(long, default_value_t = 1)]
    queues: u32,
    #[arg(long, default_value_t = 1500)]
    mtu: u16,
    #[arg(long, default_value_t = 2)]
    cpus: u32,
    /// One CPU, whose clock moves a nanosecond for each instruction
    #[arg(long)]
    count_instructions: bool,
    /// virtio-net without iommu_platform, and so without zero-copy
    #[arg(long)]
    no_iommu_platform: bool,
    /// A property of QEMU's device, such as ctrl_guest_offloads=off
    #[arg(long)]
    property: Vec<String>,
    /// Another program of this machine for the guest
    #[arg(long)]
    program: Vec<String>,
    /// The most that each script may take
    #[arg(long, default_value_t = 120)]
    seconds: u64,
}

fn main() -> ExitCode {
    match run(&Args::parse()) {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            eprintln!("error: {error}");
            ExitCode::FAILURE
        }
    }
}

fn run(args: &Args) -> Outcome {
    let nic = |driver: &Driver| {
        let nic = Nic::new(*driver).queues(args.queues).mtu(args.mtu);
        let nic = (args.property.iter()).fold(nic, |nic, property| nic.property(property));
        if args.no_iommu_platform {
            nic.without_iommu_platform()
        } else {
            nic
        }
    };
    let mut builder = with_shunt(args.kernel, nic(&args.nics[0]))?.cpus(args.cpus);
    builder = args.nics[1..]
        .iter()
        .fold(builder, |builder, driver| builder.nic(nic(driver)));
    builder = args
        .program
        .iter()
        .fold(builder, |builder, program| builder.program(program));
    if args.count_instructions {
        builder = builder.count_instructions();
    }
    let lab = builder.boot()?;
    let limit = Duration::from_secs(args.seconds);

    let mut guest = Script::new("guest", lab.server.spawn_words(&["sh", "-c", &args.guest])?);
    let mut outcome = guest.follow(limit, args.client.as_ref().map(|_| &*args.after));
    if let (Ok(()), Some(script)) = (&outcome, &args.client) {
        let mut command = lab.client.command("sh");
        command.args(["-c", script]);
        outcome = Script::new("client", Process::spawn(command)?).follow(limit, None);
    }
    if let Some(script) = &args.finally {
        let process = lab.server.spawn_words(&["sh", "-c", script])?;
        outcome = outcome.and(Script::new("finally", process).follow(limit, None));
    }
    guest.print();
    lab.server
        .console()
        .lines()
        .for_each(|line| println!("console: {line}"));
    outcome
}

struct Script {
    label: &'static str,
    process: Process,
    printed: usize,
}

impl Script {
    fn new(label: &'static str, process: Process) -> Self {
        Self {
            label,
            process,
            printed: 0,
        }
    }

    /// Prints what is new of the output.
    fn print(&mut self) {
        let output = self.process.output();
        output[self.printed..]
            .lines()
            .for_each(|line| println!("{}: {line}", self.label));
        self.printed = output.len();
    }

    /// Prints the output until the script has said `text`, or without one until it ends.
    fn follow(&mut self, limit: Duration, text: Option<&str>) -> Outcome {
        let label = self.label;
        let outcome = wait_until(limit, || {
            thread::sleep(Duration::from_millis(50));
            let ended = self.process.wait(Duration::ZERO);
            self.print();
            match (ended, text) {
                (_, Some(text)) if self.process.output().contains(text) => Some(Ok(())),
                (Ok(status), None) if status.success() => Some(Ok(())),
                (Ok(status), _) => Some(Err(format!("the {label} script ended ({status})"))),
                (Err(_), _) => None,
            }
        });
        Ok(outcome
            .ok_or_else(|| format!("the {label} script took over {limit:?}: see --seconds"))??)
    }
}
