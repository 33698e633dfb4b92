//! A handler on the loopback interface, with no stack and no privilege.

use std::net::SocketAddr;
use std::sync::Arc;
use std::sync::mpsc::{self, Receiver, Sender};
use std::thread::{self, JoinHandle};
use std::time::{Duration, Instant};
use std::{fmt, io};

use shunt_runtime::errors::panic_message;
use shunt_runtime::settings::Settings;

use super::dispatch::Dispatcher;
use super::sides::Sides;
use crate::relay::{Poller, Relay};
use crate::{Handler, Worker};

type Call<H> = Box<dyn FnOnce(&mut Dispatcher<H>) + Send>;

enum Request<H: Handler> {
    Call(Call<H>),
    Stop(Duration),
}

/// Serves a [`Handler`] on a free port of 127.0.0.1, for tests. This needs no privileges.
///
/// The handler runs on one thread and on the real engine, whose bytes are relayed to and from the
/// kernel's sockets. It can listen and connect on loopback only. Dropping this resets its connections.
///
/// ```
/// use std::io::{Read, Write};
///
/// # struct Echo;
/// # impl shunt::Handler for Echo {
/// #     type State = ();
/// #     fn data(&mut self, c: &mut shunt::Connection, _: &mut (), b: &[u8]) -> usize { c.send(b) }
/// # }
/// let server = shunt::Loopback::start(|_| Echo)?;
/// let (mut client, mut reply) = (std::net::TcpStream::connect(server.local_addr())?, [0; 4]);
/// client.write_all(b"ping")?;
/// client.read_exact(&mut reply)?;
/// assert_eq!(&reply, b"ping");
/// # Ok::<(), std::io::Error>(())
/// ```
#[must_use = "dropping it stops the handler"]
pub struct Loopback<H: Handler> {
    address: SocketAddr,
    requests: Sender<Request<H>>,
    poller: Arc<Poller>,
    thread: Option<JoinHandle<()>>,
}

impl<H: Handler> Loopback<H> {
    /// Runs `make_handler` on a new thread, and returns when the handler is serving.
    ///
    /// # Errors
    /// No socket can be opened, or `make_handler` panics.
    pub fn start(
        make_handler: impl FnOnce(&mut Worker<'_, H>) -> H + Send + 'static,
    ) -> io::Result<Self> {
        let ((requests, inbox), (ready, is_ready)) = (mpsc::channel(), mpsc::channel());
        let thread = thread::Builder::new().name("shunt-loopback".to_owned());
        let thread = thread.spawn(move || match open() {
            Ok((sides, address, poller)) => {
                let dispatcher = Dispatcher::new(None, sides, make_handler);
                let _ = ready.send(Ok((address, Arc::clone(&poller))));
                serve(dispatcher, &poller, &inbox);
            }
            Err(error) => drop(ready.send(Err(error))),
        })?;
        let Ok(opened) = is_ready.recv() else {
            return Err(join(thread).err().unwrap_or_else(ended));
        };
        opened.map(|(address, poller)| Self {
            address,
            requests,
            poller,
            thread: Some(thread),
        })
    }

    /// Where clients connect.
    pub fn local_addr(&self) -> SocketAddr {
        self.address
    }

    /// As [`Stack::call`](crate::Stack::call).
    ///
    /// # Errors
    /// The handler has died.
    pub fn call<R: Send + 'static>(
        &self,
        request: impl FnOnce(&mut H, &mut Worker<'_, H>) -> R + Send + 'static,
    ) -> io::Result<R> {
        let (reply, answer) = mpsc::channel();
        self.send(Request::Call(Box::new(move |dispatcher| {
            drop(reply.send(dispatcher.with_worker(None, request)));
        })));
        answer.recv().map_err(|_| ended())
    }

    /// As [`Stack::shutdown`](crate::Stack::shutdown) and then [`Stack::wait`](crate::Stack::wait).
    ///
    /// # Errors
    /// The handler has died.
    pub fn shutdown(mut self, grace: Duration) -> io::Result<()> {
        self.stop(grace)
    }

    fn stop(&mut self, grace: Duration) -> io::Result<()> {
        self.send(Request::Stop(grace));
        self.thread.take().map_or(Ok(()), join)
    }

    fn send(&self, request: Request<H>) {
        // If the thread has ended, the caller finds out when it waits.
        let _ = self.requests.send(request);
        self.poller.doorbell.ring();
    }
}

fn ended() -> io::Error {
    io::Error::new(io::ErrorKind::NotConnected, "the handler has stopped")
}

fn join(thread: JoinHandle<()>) -> io::Result<()> {
    let died = |panic| io::Error::other(format!("the handler died: {}", panic_message(panic)));
    thread.join().map_err(died)
}

fn open<S: Default>() -> io::Result<(Sides<S>, SocketAddr, Arc<Poller>)> {
    let relay = Relay::new(&Settings::new(String::new()))?;
    let (poller, mut sides) = (Arc::clone(relay.poller()), Sides::new(Instant::now()));
    sides.relay = Some(Box::new(relay));
    let address = sides.listen_on_loopback(0.into())?;
    Ok((sides, address.into(), poller))
}

fn serve<H: Handler>(mut dispatcher: Dispatcher<H>, poller: &Poller, inbox: &Receiver<Request<H>>) {
    let mut stopping: Option<(Instant, Duration)> = None;
    poller.repeat(|| {
        let now = Instant::now();
        dispatcher.sides.active.turn.now = now;
        for request in inbox.try_iter() {
            match request {
                Request::Call(code) => code(&mut dispatcher),
                Request::Stop(grace) => {
                    stopping = Some((now, grace));
                    dispatcher.sides.listeners.clear();
                    dispatcher.stop_relayed();
                }
            }
        }
        if dispatcher.handler.deadline().is_some_and(|at| at <= now) {
            dispatcher.with_worker(None, H::tick);
        }
        let mut wait = dispatcher.run_relay()?;
        // After the run, which takes the poller's news: a client that comes later makes more.
        let listeners = dispatcher.sides.listeners.iter();
        let sockets = listeners.flat_map(|listener| listener.incoming().map_while(Result::ok));
        for socket in sockets.collect::<Vec<_>>() {
            // A client that has already gone concerns nobody.
            let _ = dispatcher.sides.adopt(socket, H::State::default());
        }
        if let Some((since, grace)) = stopping {
            let left = grace
                .checked_sub(now - since)
                .filter(|left| !left.is_zero());
            wait = wait.min(left.filter(|_| !dispatcher.sides.is_relay_drained())?);
        }
        Some(
            dispatcher
                .handler
                .deadline()
                .map_or(wait, |at| wait.min(at - now)),
        )
    });
    dispatcher.end_relay();
}

impl<H: Handler> Drop for Loopback<H> {
    fn drop(&mut self) {
        // Whoever wants the outcome calls `shutdown`.
        let _ = self.stop(Duration::ZERO);
    }
}

impl<H: Handler> fmt::Debug for Loopback<H> {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        let mut tuple = formatter.debug_tuple("Loopback");
        tuple.field(&self.address).finish()
    }
}
