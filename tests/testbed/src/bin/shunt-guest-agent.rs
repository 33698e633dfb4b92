//! Runs inside a guest, and starts processes there for the testbed.

fn main() -> std::io::Result<()> {
    shunt_testbed::run_agent()
}
