//! QEMU's monitor, through which a test acts on the hardware.

use std::io::{self, BufRead, BufReader, Write};
use std::os::unix::net::UnixStream;
use std::sync::Mutex;

use serde_json::{Value, json};

use super::channel::TIMEOUT;
use crate::process::lock;

/// A NIC's device has its interface's name, such as `server0`. The tap behind it is `tap0`.
#[derive(Debug)]
pub struct Monitor {
    stream: Mutex<BufReader<UnixStream>>,
}

impl Monitor {
    pub(super) fn open(stream: UnixStream) -> io::Result<Self> {
        stream.set_read_timeout(Some(TIMEOUT))?;
        let stream = Mutex::new(BufReader::new(stream));
        let monitor = Self { stream };
        monitor.execute("qmp_capabilities", &json!({}))?;
        Ok(monitor)
    }

    /// Runs a QMP command and gives what it returned.
    pub fn execute(&self, command: &str, arguments: &Value) -> io::Result<Value> {
        let mut stream = lock(&self.stream);
        let request = json!({"execute": command, "arguments": arguments});
        stream
            .get_mut()
            .write_all(format!("{request}\n").as_bytes())?;
        // The greeting and events come on the same stream.
        for line in (&mut *stream).lines() {
            let mut reply: Value = serde_json::from_str(&line?)?;
            if let Some(value) = reply.get_mut("return") {
                return Ok(value.take());
            }
            if let Some(error) = reply.get("error") {
                return Err(io::Error::other(format!(
                    "QEMU refused {command}: {}",
                    error["desc"]
                )));
            }
        }
        Err(io::Error::other("QEMU has ended"))
    }

    /// Plugs a NIC's cable in, or pulls it.
    pub fn set_link(&self, nic: &str, up: bool) -> io::Result<()> {
        self.execute("set_link", &json!({"name": nic, "up": up}))
            .map(drop)
    }
}
