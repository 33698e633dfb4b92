//! Helpers whose races would fail other tests at random.

use std::io;
use std::net::{TcpListener, TcpStream};

use shunt_testbed::{Footprint, Process, Testbed, reset};

#[test]
fn a_reset_does_not_wait_for_other_copies_of_the_socket() -> io::Result<()> {
    let bed = Testbed::new()?;
    let address = (bed.server.addresses()[0], 80);
    let _listener = bed.server.enter(|| TcpListener::bind(address))?;
    let stream = bed.client.enter(|| TcpStream::connect(address))?;
    let _copy = stream.try_clone()?;
    reset(stream)?;
    assert_eq!(bed.client.kernel_counter("TcpEstabResets")?, 1);
    assert_eq!(bed.client.kernel_counter("TcpOutRsts")?, 1);
    Ok(())
}

#[test]
fn a_footprint_is_taken_of_a_process_that_keeps_closing_descriptors() -> io::Result<()> {
    let bed = Testbed::new()?;
    let mut command = bed.server.command("sh");
    command.args(["-c", "while :; do exec 7</dev/null; exec 7<&-; done"]);
    let process = Process::spawn(command)?;
    for _ in 0..100 {
        let footprint = format!("{:?}", Footprint::of(&*bed.server, &process)?);
        assert!(footprint.contains("pipe:"), "{footprint}");
    }
    Ok(())
}
