//! The server, as the client sees it.

use std::io::{self, ErrorKind};
use std::net::{IpAddr, SocketAddr};
use std::thread;
use std::time::{Duration, Instant};

use crate::args::Args;
use crate::console::{Console, POLL_INTERVAL};
use crate::control::{
    Channel, Counters, Greeting, PROTOCOL_VERSION, Reply, Request, start_connecting,
    unexpected_message,
};

/// Why the test of a mode stopped.
pub enum Failure {
    /// The whole run is over: a signal came, or the server is lost.
    Fatal(io::Error),
    Unsupported(String),
    /// The mode did not start, or did not last.
    Server(String),
    /// The name of a check, and what the client saw.
    Check(&'static str, String),
}

impl From<io::Error> for Failure {
    fn from(error: io::Error) -> Self {
        Self::Fatal(error)
    }
}

pub struct Remote<'a> {
    channel: Channel,
    console: &'a Console,
    peer_timeout: Duration,
}

impl<'a> Remote<'a> {
    /// Keeps trying for a while, so that the two sides can be started in either order.
    pub fn connect(
        args: &Args,
        interface: &str,
        server: IpAddr,
        console: &'a Console,
    ) -> io::Result<Self> {
        let (server, peer_timeout) = (SocketAddr::new(server, args.port), args.peer_timeout());
        console.progress(format!("connecting to the server at {server}"));
        let (start, mut channel) = (Instant::now(), None);
        let mut cause = io::Error::from(ErrorKind::TimedOut);
        while start.elapsed() < peer_timeout {
            console.check_signals()?;
            let attempt = channel
                .take()
                .map_or_else(|| start_connecting(interface, server).map(Channel::new), Ok);
            match attempt.and_then(|mut channel| Ok((channel.poll()?, channel))) {
                Ok((None, waiting)) => channel = Some(waiting),
                Ok((
                    Some(Greeting::Welcome {
                        version: PROTOCOL_VERSION,
                    }),
                    channel,
                )) => {
                    return Ok(Self {
                        channel,
                        console,
                        peer_timeout,
                    });
                }
                Ok((Some(Greeting::Refused(source)), _)) => {
                    let message =
                        format!("the server obeys another client: start it with --client {source}");
                    return Err(io::Error::new(ErrorKind::PermissionDenied, message));
                }
                Ok((Some(Greeting::Welcome { .. }), _)) => return Err(unexpected_message()),
                Err(error) if error.kind() == ErrorKind::InvalidData => return Err(error),
                Err(error) => {
                    cause = error;
                    thread::sleep(POLL_INTERVAL * 4);
                }
            }
        }
        Err(io::Error::other(format!(
            "cannot reach {server} through {interface} ({cause}): start `shunt-bench qualify --client` \
             there, and let TCP ports {} to {} through its firewall",
            args.port,
            args.port + 2
        )))
    }

    pub fn call(&mut self, request: &Request) -> io::Result<Reply> {
        self.call_or(request, Duration::MAX, || {})
    }

    /// Also calls `overdue` for as long as the reply is later than `limit`.
    pub fn call_or(
        &mut self,
        request: &Request,
        limit: Duration,
        mut overdue: impl FnMut(),
    ) -> io::Result<Reply> {
        let lost = |cause: io::Error| io::Error::other(format!("lost the server: {cause}"));
        self.channel.send(request).map_err(lost)?;
        while self.channel.silence() < self.peer_timeout {
            self.console.check_signals()?;
            if let Some(reply) = self.channel.poll().map_err(lost)? {
                return Ok(reply);
            }
            if self.channel.silence() >= limit {
                overdue();
            }
        }
        Err(lost(io::Error::other(format!(
            "no reply for {:?}",
            self.peer_timeout
        ))))
    }

    /// As [`call`](Self::call), but a reply that tells of a failure is an error.
    pub fn ask(&mut self, request: &Request) -> Result<Reply, Failure> {
        match self.call(request)? {
            Reply::Failed(reason) => Err(Failure::Server(reason)),
            Reply::Unsupported(reason) => Err(Failure::Unsupported(reason)),
            reply => Ok(reply),
        }
    }

    /// Shows a line on both sides.
    pub fn progress(&mut self, line: &str) -> io::Result<()> {
        self.console.progress(line);
        self.call(&Request::Progress(line.into())).map(drop)
    }

    pub fn counters(&mut self) -> Result<Counters, Failure> {
        match self.ask(&Request::Counters)? {
            Reply::Counters(counters) => Ok(counters),
            _ => Err(unexpected_message().into()),
        }
    }

    /// Keeps the server's timer from expiring, and its failures from being missed, until `is_over`.
    pub fn wait_until(
        &mut self,
        mut is_over: impl FnMut() -> Result<bool, Failure>,
    ) -> Result<(), Failure> {
        /// Short, so that a measurement ends on time.
        const PAUSE: Duration = Duration::from_millis(5);
        while !is_over()? {
            thread::sleep(PAUSE);
            if self.channel.silence() >= POLL_INTERVAL {
                self.ask(&Request::Echo(String::new()))?;
            }
        }
        Ok(())
    }

    /// Stops the mode, and adds what the server knows to the client's account of a failure.
    pub fn diagnose(&mut self, symptom: String) -> io::Result<String> {
        let mut facts = vec![symptom];
        for request in [Request::Counters, Request::Stop] {
            match self.call(&request)? {
                Reply::Counters(counters) => facts.extend(describe(&counters)),
                Reply::Failed(reason) => facts.push(reason),
                _ => {}
            }
        }
        facts.dedup();
        Ok(facts.join("; "))
    }
}

fn describe(counters: &Counters) -> Vec<String> {
    let mut facts = Vec::from_iter(counters.idle_workers());
    if counters.wrong_uploads > 0 {
        facts.push("the server received wrong bytes".into());
    }
    facts.extend(counters.stalls());
    let drops = counters.drops.iter();
    facts.extend(drops.map(|(name, count)| format!("the server counted {count} of {name}")));
    facts
}
