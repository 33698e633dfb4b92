//! An echo server on the Handler API.
//!
//! ```text
//! sudo echo --iface eth0 --listen 7000
//! ```

mod common;

use std::process::ExitCode;

use clap::Parser;
use shunt::{Connection, Handler};

struct Echo;

impl Handler for Echo {
    type State = ();

    /// What does not fit stays unconsumed, which slows the sender, and comes back when it does fit.
    fn data(&mut self, connection: &mut Connection<'_>, _: &mut (), bytes: &[u8]) -> usize {
        connection.send(bytes)
    }
}

fn main() -> ExitCode {
    let options = common::Options::parse();
    let builder = options.builder();
    common::serve(builder.and_then(|it| it.listen(options.listen).start(|_| Echo)))
}
