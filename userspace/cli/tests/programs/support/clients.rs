//! Clients on the other host's kernel.

use std::io::{self, BufRead, BufReader, Read, Write};
use std::net::{SocketAddr, TcpStream};
use std::sync::LazyLock;

use shunt_testbed::output_of;

use super::site::{Outcome, Site, TIMEOUT};

pub const CURL: &str = "curl --disable --silent --show-error --fail --globoff --max-time 60";

/// Text that never repeats, and is larger than the buffers between a server and its client.
pub static LARGE: LazyLock<String> = LazyLock::new(|| {
    let line = |number: u64| format!("{:015x}\n", number.wrapping_mul(0x9e37_79b9_7f4a_7c15) >> 4);
    (0..1 << 19).map(line).collect()
});

/// What curl prints.
pub fn curl(site: &Site, arguments: &str) -> io::Result<String> {
    let mut command = (site.bed.client).command_line(&format!("{CURL} {arguments}"));
    output_of(command.current_dir(site.path("")))
}

/// The texts are too long to show.
#[track_caller]
pub fn assert_is_large(text: &str) {
    let common = (text.bytes().zip(LARGE.bytes())).take_while(|(a, b)| a == b);
    assert_eq!([common.count(), text.len()], [LARGE.len(); 2]);
}

/// Twenty connections for a second, and then many that each make one request for `/small`.
pub fn load(site: &Site, url: &str) -> Outcome {
    let report = (site.bed.client).run(&format!("wrk -t 1 -c 20 -d 1s --timeout 60s {url}"))?;
    let has = |text| report.contains(text);
    assert!(
        has(" requests in") && !has("errors") && !has("Non-2xx"),
        "{report}"
    );
    let urls = format!(" {url}").repeat(100);
    let flags = "--parallel --parallel-immediate --parallel-max 4 -H Connection:close";
    assert_eq!(curl(site, &format!("{flags}{urls}"))?, "small".repeat(100));
    Ok(())
}

/// One that a test holds open, for HTTP or for redis.
pub struct Connection(pub BufReader<TcpStream>);

impl Connection {
    pub fn open(site: &Site, server: SocketAddr) -> io::Result<Self> {
        let connect = || TcpStream::connect_timeout(&server, TIMEOUT);
        let stream = site.bed.client.enter(connect)?;
        stream.set_read_timeout(Some(TIMEOUT))?;
        Ok(Self(BufReader::new(stream)))
    }

    pub fn send(&mut self, text: &str) -> io::Result<()> {
        self.0.get_mut().write_all(text.as_bytes())
    }

    pub fn line(&mut self) -> Outcome<String> {
        let mut line = String::new();
        match self.0.read_line(&mut line)? {
            0 => Err("the server has closed the connection".into()),
            _ => Ok(line.trim_end().to_owned()),
        }
    }

    pub fn take(&mut self, length: usize) -> Outcome<String> {
        let mut bytes = vec![0; length];
        self.0.read_exact(&mut bytes)?;
        Ok(String::from_utf8(bytes)?)
    }

    /// Reads the reply's header, and returns the length of its body.
    pub fn begin_get(&mut self, path: &str) -> Outcome<usize> {
        self.send(&format!("GET {path} HTTP/1.1\r\nHost: test\r\n\r\n"))?;
        assert_eq!(self.line()?, "HTTP/1.1 200 OK");
        let mut length = None;
        loop {
            match self.line()?.to_lowercase().split_once(": ") {
                Some(("content-length", value)) => length = Some(value.parse()?),
                Some(_) => {}
                None => return Ok(length.ok_or("no Content-Length")?),
            }
        }
    }

    pub fn get(&mut self, path: &str) -> Outcome<String> {
        let length = self.begin_get(path)?;
        self.take(length)
    }

    /// Sends a redis command. Returns a string's contents, or any other reply's line.
    pub fn command(&mut self, words: &[&str]) -> Outcome<String> {
        let strings = words.iter().map(|it| format!("${}\r\n{it}\r\n", it.len()));
        self.send(&format!(
            "*{}\r\n{}",
            words.len(),
            String::from_iter(strings)
        ))?;
        let line = self.line()?;
        let Some(length) = line.strip_prefix('$').and_then(|it| it.parse().ok()) else {
            return Ok(line);
        };
        let contents = self.take(length)?;
        assert_eq!(self.line()?, "");
        Ok(contents)
    }
}
