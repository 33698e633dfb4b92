//! The demo's load, and its progress display.

use std::io::{self, IsTerminal, Write};
use std::net::SocketAddr;
use std::time::{Duration, Instant};

use super::client::HttpClient;

pub const CONNECTIONS: usize = 64;
pub const DURATION: Duration = Duration::from_secs(3);
const ROUND_TRIPS: usize = 1001;
const BAR_WIDTH: usize = 30;

#[derive(Default)]
pub struct Throughput {
    pub requests: u64,
    elapsed: Duration,
}

impl Throughput {
    pub fn per_second(&self) -> u64 {
        (self.requests as f64 / self.elapsed.as_secs_f64()) as u64
    }

    fn progress_line(&self) -> String {
        let share = self.elapsed.div_duration_f64(DURATION).min(1.0);
        let bar = "#".repeat((share * BAR_WIDTH as f64) as usize);
        let (seconds, rate) = (self.elapsed.as_secs_f64(), grouped(self.per_second()));
        format!("  [{bar:.<BAR_WIDTH$}] {seconds:.1} s {rate:>10} requests/s")
    }
}

/// Keeps one request outstanding on each connection, until the time is up or `stop` says so.
pub fn throughput(server: SocketAddr, stop: impl Fn() -> bool) -> io::Result<Throughput> {
    let mut out = io::stdout();
    // A terminal gets one line, redrawn; a log gets a line a second.
    let (interval, ending) = match out.is_terminal() {
        true => (Duration::from_millis(100), '\r'),
        false => (Duration::from_secs(1), '\n'),
    };
    let connect = |_| HttpClient::connect(server);
    let mut clients: Vec<_> = (0..CONNECTIONS).map(connect).collect::<io::Result<_>>()?;

    let start = Instant::now();
    let (mut total, mut next_display) = (Throughput::default(), interval);
    clients.iter_mut().try_for_each(HttpClient::send_request)?;
    loop {
        let is_last_round = total.elapsed >= DURATION || stop();
        for client in &mut clients {
            client.read_reply()?;
            if !is_last_round {
                client.send_request()?;
            }
        }
        total.requests += CONNECTIONS as u64;
        total.elapsed = start.elapsed();
        if is_last_round {
            writeln!(out, "{}", total.progress_line())?;
            return Ok(total);
        }
        if (next_display..DURATION).contains(&total.elapsed) {
            write!(out, "{}{ending}", total.progress_line())?;
            out.flush()?;
            next_display += interval;
        }
    }
}

/// Of a thousand requests in turn, or of as many as fit in a second.
pub fn median_round_trip(client: &mut HttpClient) -> io::Result<Duration> {
    let deadline = Instant::now() + Duration::from_secs(1);
    let mut times = Vec::with_capacity(ROUND_TRIPS);
    loop {
        let start = Instant::now();
        client.send_request()?;
        client.read_reply()?;
        times.push(start.elapsed());
        if times.len() == ROUND_TRIPS || start > deadline {
            times.sort_unstable();
            return Ok(times[times.len() / 2]);
        }
    }
}

/// With a comma between the thousands.
pub fn grouped(number: u64) -> String {
    match number {
        ..1000 => number.to_string(),
        _ => format!("{},{:03}", grouped(number / 1000), number % 1000),
    }
}
