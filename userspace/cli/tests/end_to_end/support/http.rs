//! Clients on the Linux stack: curl, and a socket for tests that hold a connection open.

use std::io::{self, BufRead, BufReader, Read, Write};
use std::net::{SocketAddr, TcpStream};
use std::process::{Command, Stdio};
use std::thread;

use shunt_testbed::{Host, Testbed, output_of};

use super::server::{Outcome, TIMEOUT};

pub const HELLO: &str = "Hello, World!";

pub fn curl(client: &Host, server: SocketAddr, path: &str) -> Command {
    let mut command = client.command_line("curl --disable --silent --show-error --fail --globoff");
    // Gives up on a stall, however long the whole transfer may take.
    let timeout = TIMEOUT.as_secs().to_string();
    command.args(["--connect-timeout", &timeout, "--speed-time", &timeout]);
    command.arg(format!("http://{server}{path}"));
    command
}

/// Fetches `/plaintext` with curl.
pub fn greet(client: &Host, server: SocketAddr) -> Outcome {
    assert_eq!(output_of(&mut curl(client, server, "/plaintext"))?, HELLO);
    Ok(())
}

/// Fetches `/bytes/N` with curl and checks each byte.
pub fn download(client: &Host, server: SocketAddr, length: usize) -> Outcome {
    let pattern: Vec<u8> = (0..251 * 1024).map(|i| (i % 251) as u8).collect();
    expect_output(
        curl(client, server, &format!("/bytes/{length}")),
        &[],
        &pattern,
        length,
    )
}

/// Sends bytes that never repeat to `/echo` with curl, and checks each one that comes back.
pub fn echo(client: &Host, server: SocketAddr, length: usize, curl_flags: &str) -> Outcome {
    let words =
        (1..=length as u64 / 8).map(|i| i.wrapping_mul(0x9e37_79b9_7f4a_7c15).to_le_bytes());
    let body = words.collect::<Vec<_>>().into_flattened();
    let mut command = curl(client, server, "/echo");
    command.args(curl_flags.split(' '));
    expect_output(command, &body, &body, length)
}

/// Checks that `command`, given `input`, prints `pattern` over and over for `length` bytes.
fn expect_output(mut command: Command, input: &[u8], pattern: &[u8], length: usize) -> Outcome {
    command
        .stdin(Stdio::piped())
        .stdout(Stdio::piped())
        .stderr(Stdio::piped());
    let mut child = command.spawn()?;
    let (mut stdin, mut stdout) = (child.stdin.take().unwrap(), child.stdout.take().unwrap());
    let received = thread::scope(|scope| -> Outcome<usize> {
        scope.spawn(move || stdin.write_all(input));
        let (mut buffer, mut received) = (vec![0; 1 << 16], 0);
        loop {
            let expected = &pattern[received % pattern.len()..];
            let room = expected.len().min(buffer.len());
            let more = stdout.read(&mut buffer[..room])?;
            if more == 0 {
                return Ok(received);
            }
            if buffer[..more] != expected[..more] {
                child.kill()?;
                return Err(format!("a wrong byte within {more} of offset {received}").into());
            }
            received += more;
        }
    });
    let output = child.wait_with_output()?;
    let (received, complaint) = (received?, String::from_utf8_lossy(&output.stderr));
    assert!(
        output.status.success(),
        "after {received} bytes: {complaint}"
    );
    assert_eq!(received, length);
    Ok(())
}

pub fn connect(client: &Host, server: SocketAddr) -> io::Result<TcpStream> {
    let stream = client.enter(|| TcpStream::connect_timeout(&server, TIMEOUT))?;
    stream.set_read_timeout(Some(TIMEOUT))?;
    Ok(stream)
}

/// Checks that a server on the kernel's stack can listen on `address` and be reached there.
pub fn assert_kernel_can_serve(bed: &Testbed, address: SocketAddr) -> Outcome {
    let listener = bed.server.listen(address)?;
    let stream = connect(&bed.client, address)?;
    listener.accept()?.0.write_all(b"from the kernel")?;
    assert_eq!(io::read_to_string(stream)?, "from the kernel");
    Ok(())
}

/// A keep-alive connection.
pub struct Connection(BufReader<TcpStream>);

impl Connection {
    pub fn open(client: &Host, server: SocketAddr) -> io::Result<Self> {
        connect(client, server).map(|stream| Self(BufReader::new(stream)))
    }

    pub fn request(&mut self, path: &str) -> io::Result<()> {
        let request = format!("GET {path} HTTP/1.1\r\nHost: test\r\n\r\n");
        self.0.get_mut().write_all(request.as_bytes())
    }

    /// The body of the next reply, which must be a 200 with a length.
    pub fn reply(&mut self) -> Outcome<Vec<u8>> {
        let mut head = String::new();
        while !head.ends_with("\r\n\r\n") && self.0.read_line(&mut head)? > 0 {}
        assert!(head.starts_with("HTTP/1.1 200 "), "{head:?}");
        let length = head
            .lines()
            .find_map(|line| line.strip_prefix("Content-Length: "));
        let mut body = vec![0; length.ok_or("no Content-Length")?.parse()?];
        self.0.read_exact(&mut body)?;
        Ok(body)
    }

    /// Waits for the server's FIN, and answers it with our own.
    pub fn expect_close(self) -> Outcome {
        assert_eq!(io::read_to_string(self.0)?, "");
        Ok(())
    }

    pub fn greet(&mut self) -> Outcome {
        self.request("/plaintext")?;
        assert_eq!(self.reply()?, HELLO.as_bytes());
        Ok(())
    }
}
