//! The side whose NIC is tested. It serves in the mode that the client asks for, and detaches on
//! its own if the client then falls silent.

mod kernel;
mod service;

use std::io::{self, ErrorKind};
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};

use socket2::{Socket, Type};

use self::kernel::KernelServer;
use self::service::ShuntServer;
use crate::args::Args;
use crate::console::{Console, would_block};
use crate::control::{Channel, Counters, Greeting, PROTOCOL_VERSION, Reply, Request, socket_on};
use crate::machine::Machine;
use crate::report::{Mode, Report};

/// Of the strangers that connect, only so many are logged.
const MAX_REFUSALS_SHOWN: u32 = 10;

/// Dropping one leaves the host as it was.
enum Running {
    Kernel(KernelServer),
    Shunt(ShuntServer),
}

struct Server<'a> {
    args: &'a Args,
    machine: &'a Machine,
    console: &'a Console,
    client: IpAddr,
    running: Option<Running>,
    /// Why the timer detached the last mode. The client is told this until it starts another.
    cut_off: Option<String>,
}

pub fn run(
    args: &Args,
    client: IpAddr,
    machine: &Machine,
    console: &Console,
) -> io::Result<Report> {
    let mut server = Server {
        args,
        machine,
        console,
        client,
        running: None,
        cut_off: None,
    };
    let (mut channel, mut request) = server.wait_for_client()?;
    loop {
        if let Request::Finish(report) = request {
            drop(server);
            // The report is whole, whether or not the client hears this.
            let _ = channel.send(&Reply::Done);
            return Ok(*report);
        }
        let reply = server.answer(request)?;
        channel.send(&reply).map_err(|error| server.lost(&error))?;
        request = server.next_request(&mut channel)?;
    }
}

/// A listener on every address of `client`'s family on the interface.
fn listen(interface: &str, client: IpAddr, port: u16, shared: bool) -> io::Result<Socket> {
    let socket = socket_on(interface, client, Type::STREAM)?;
    let any = match client {
        IpAddr::V4(_) => IpAddr::from(Ipv4Addr::UNSPECIFIED),
        IpAddr::V6(_) => socket
            .set_only_v6(true)
            .map(|()| Ipv6Addr::UNSPECIFIED)?
            .into(),
    };
    socket.set_reuse_address(true)?;
    socket.set_reuse_port(shared)?;
    socket.set_tcp_nodelay(true)?;
    let bound = socket.bind(&SocketAddr::new(any, port).into());
    bound
        .and_then(|()| socket.listen(i32::MAX))
        .map_err(|error| {
            let message = format!("cannot listen on port {port} ({error}): choose another --port");
            io::Error::new(error.kind(), message)
        })?;
    Ok(socket)
}

impl Server<'_> {
    /// Returns the connection with its first request. One that ends before that was a port scan.
    fn wait_for_client(&self) -> io::Result<(Channel, Request)> {
        let (client, port) = (self.client, self.args.port);
        let listener = listen(&self.machine.interface, client, port, false)?;
        (self.console).progress(format!(
            "waiting for the client at {client}, on port {port}"
        ));
        let (mut waiting, mut refusals) = (None::<Channel>, 0);
        loop {
            self.console.check_signals()?;
            match waiting.as_mut().map(Channel::poll) {
                Some(Ok(Some(request))) => return Ok((waiting.expect("it was polled"), request)),
                Some(Err(_)) => waiting = None,
                _ => {}
            }
            let (socket, peer) = match listener.accept() {
                Ok((socket, peer)) => (socket, peer.as_socket().map(|it| it.ip())),
                Err(error) if would_block(&error) => continue,
                Err(error) if error.kind() == ErrorKind::ConnectionAborted => continue,
                Err(error) => return Err(error),
            };
            let mut channel = Channel::new(socket.into());
            if peer == Some(client) {
                let version = PROTOCOL_VERSION;
                waiting = channel
                    .send(&Greeting::Welcome { version })
                    .ok()
                    .map(|()| channel);
            } else if let Some(stranger) = peer {
                let _ = channel.send(&Greeting::Refused(stranger));
                if refusals < MAX_REFUSALS_SHOWN {
                    refusals += 1;
                    (self.console).progress(format!("refused {stranger}, which is not --client"));
                }
            }
        }
    }

    fn next_request(&mut self, channel: &mut Channel) -> io::Result<Request> {
        loop {
            self.console.check_signals()?;
            if let Some(request) = channel.poll().map_err(|error| self.lost(&error))? {
                return Ok(request);
            }
            let is_attached = matches!(self.running, Some(Running::Shunt(_)));
            if is_attached && channel.silence() >= self.args.timeout {
                self.detach_after_silence();
            }
            let limit = self.args.peer_timeout();
            if channel.silence() >= limit {
                return Err(self.lost(&io::Error::other(format!("no request for {limit:?}"))));
            }
        }
    }

    fn detach_after_silence(&mut self) {
        let Some(Running::Shunt(server)) = self.running.take() else {
            return;
        };
        let (mode, timeout) = (server.mode, self.args.timeout);
        let cause = server.stop().err().map(|error| format!(" ({error})"));
        let reason = format!(
            "the host was cut off for {timeout:?}, so the timer detached Shunt{}",
            cause.unwrap_or_default()
        );
        self.console.progress(format!("{mode}: {reason}"));
        self.cut_off = Some(reason);
    }

    fn lost(&self, cause: &io::Error) -> io::Error {
        let earlier = self.cut_off.as_ref().map(|it| format!(" after {it}"));
        let earlier = earlier.unwrap_or_default();
        io::Error::other(format!("lost the client{earlier}: {cause}"))
    }

    fn answer(&mut self, request: Request) -> io::Result<Reply> {
        let reply = match (request, &self.cut_off) {
            (Request::Describe, _) => Reply::Description {
                machine: Box::new(self.machine.clone()),
                ipv6: self.machine.ipv6_address(),
                quick: self.args.quick,
            },
            (
                Request::Start {
                    mode,
                    xdp_cookies,
                    ipv6,
                },
                _,
            ) => {
                (self.running, self.cut_off) = (None, None);
                let reply = self.start(mode, xdp_cookies, ipv6);
                self.wait_for_carrier()?;
                reply.unwrap_or_else(|error| match error.kind() {
                    ErrorKind::Unsupported => Reply::Unsupported(error.to_string()),
                    _ => Reply::Failed(error.to_string()),
                })
            }
            (Request::Progress(line), _) => {
                self.console.progress(line.replace('\n', " "));
                Reply::Done
            }
            (_, Some(reason)) => Reply::Failed(reason.clone()),
            (Request::Echo(text), _) => Reply::Echo(text),
            (Request::Counters, _) => match self.running.as_ref().map(Running::counters) {
                Some(Ok(counters)) => Reply::Counters(counters),
                Some(Err(error)) => Reply::Failed(self.stop()?.unwrap_or(error).to_string()),
                None => Reply::Failed("nothing is running".into()),
            },
            (Request::Stop | Request::Finish(_), _) => match self.stop()? {
                Some(error) => Reply::Failed(error.to_string()),
                None => Reply::Done,
            },
        };
        Ok(reply)
    }

    fn start(
        &mut self,
        mode: Option<Mode>,
        xdp_cookies: bool,
        ipv6: Option<IpAddr>,
    ) -> io::Result<Reply> {
        let clients = Vec::from_iter(
            [self.client]
                .into_iter()
                .chain(ipv6.filter(|_| self.client.is_ipv4())),
        );
        // Each has a port of its own, since the kernel's connections linger in TIME-WAIT.
        let port = self.args.port + if mode == Some(Mode::Kernel) { 2 } else { 1 };
        let running = match mode {
            Some(Mode::Kernel) => {
                let listen = |client| listen(&self.machine.interface, client, port, true);
                Running::Kernel(KernelServer::start(
                    &self.machine.worker_cpus,
                    &clients,
                    listen,
                )?)
            }
            _ => {
                let builder = self.args.builder().listen(port);
                Running::Shunt(ShuntServer::start(builder, mode, xdp_cookies, &clients)?)
            }
        };
        let mode = match self.running.insert(running) {
            Running::Kernel(_) => Mode::Kernel,
            Running::Shunt(server) => server.mode,
        };
        Ok(Reply::Started { mode, port })
    }

    /// Returns the error with which the stack had ended by itself, if it had.
    fn stop(&mut self) -> io::Result<Option<io::Error>> {
        let error = match self.running.take() {
            Some(Running::Shunt(server)) => server.stop().err(),
            _ => None,
        };
        self.wait_for_carrier().map(|()| error)
    }

    fn wait_for_carrier(&self) -> io::Result<()> {
        (self.machine).wait_for_carrier(self.args.carrier_timeout(), self.console)
    }
}

impl Running {
    fn counters(&self) -> io::Result<Counters> {
        match self {
            Self::Kernel(server) => Ok(server.counters()),
            Self::Shunt(server) => server.counters(),
        }
    }
}
