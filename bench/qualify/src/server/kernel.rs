//! The responder on the kernel's TCP: a pinned thread for each CPU, each with its own listener.

use std::collections::HashMap;
use std::io::{self, ErrorKind, Read, Write};
use std::net::IpAddr;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::thread::{self, JoinHandle};

use mio::net::{TcpListener, TcpStream};
use mio::{Events, Interest, Poll, Token};
use socket2::Socket;

use crate::console::POLL_INTERVAL;
use crate::control::Counters;
use crate::exchange::Responder;

const READ_SIZE: usize = 128 << 10;

#[derive(Default)]
struct Shared {
    clients: Vec<IpAddr>,
    stop: AtomicBool,
    wrong_uploads: AtomicU64,
}

pub struct KernelServer {
    shared: Arc<Shared>,
    threads: Vec<JoinHandle<()>>,
}

impl KernelServer {
    /// Serves only `clients`. `listen` opens a listener for the family of one of them.
    pub fn start(
        cpus: &[usize],
        clients: &[IpAddr],
        listen: impl Fn(IpAddr) -> io::Result<Socket>,
    ) -> io::Result<Self> {
        let mut server = Self {
            shared: Arc::new(Shared {
                clients: clients.to_vec(),
                ..Shared::default()
            }),
            threads: Vec::new(),
        };
        for &cpu in cpus {
            let (poll, mut listeners) = (Poll::new()?, Vec::new());
            for (index, &client) in clients.iter().enumerate() {
                let socket = listen(client)?;
                socket.set_nonblocking(true)?;
                let mut listener = TcpListener::from_std(socket.into());
                (poll.registry()).register(&mut listener, Token(index), Interest::READABLE)?;
                listeners.push(listener);
            }
            let shared = Arc::clone(&server.shared);
            server.threads.push(thread::spawn(move || {
                // The `cpus` check has found that this CPU may be used.
                let _ = shunt_host::pin_to(cpu);
                serve(poll, &listeners, &shared);
            }));
        }
        Ok(server)
    }

    pub fn counters(&self) -> Counters {
        Counters {
            wrong_uploads: self.shared.wrong_uploads.load(Ordering::Relaxed),
            ..Counters::default()
        }
    }
}

impl Drop for KernelServer {
    fn drop(&mut self) {
        self.shared.stop.store(true, Ordering::Relaxed);
        for thread in self.threads.drain(..) {
            let _ = thread.join();
        }
    }
}

fn serve(mut poll: Poll, listeners: &[TcpListener], shared: &Shared) {
    let (mut events, mut buffer) = (Events::with_capacity(1024), vec![0; READ_SIZE]);
    let (mut connections, mut last_token) = (HashMap::new(), listeners.len());
    while !shared.stop.load(Ordering::Relaxed) {
        // It fails only for a signal, and then reports no events.
        let _ = poll.poll(&mut events, Some(POLL_INTERVAL));
        for event in &events {
            let Token(token) = event.token();
            if let Some((stream, responder)) = connections.get_mut(&token) {
                let stays_open = respond(stream, responder, &mut buffer, shared)
                    .unwrap_or_else(|error| error.kind() == ErrorKind::WouldBlock);
                if !stays_open || event.is_read_closed() {
                    connections.remove(&token);
                }
            }
            while let Some(Ok((mut stream, peer))) = listeners.get(token).map(TcpListener::accept) {
                last_token += 1;
                let interest = Interest::READABLE | Interest::WRITABLE;
                if shared.clients.contains(&peer.ip())
                    && poll
                        .registry()
                        .register(&mut stream, Token(last_token), interest)
                        .is_ok()
                {
                    connections.insert(last_token, (stream, Responder::default()));
                }
            }
        }
    }
}

/// Whether the connection stays open. A small request takes one read and one write.
fn respond(
    stream: &mut TcpStream,
    responder: &mut Responder,
    buffer: &mut [u8],
    shared: &Shared,
) -> io::Result<bool> {
    let is_replying = responder.reply().is_some_and(|reply| !reply.is_done());
    // A short read has emptied the socket, so epoll reports the next bytes.
    let mut may_have_more = !is_replying;
    while may_have_more {
        let len = match stream.read(buffer) {
            Ok(0) => return Ok(false),
            Err(error) if error.kind() == ErrorKind::WouldBlock => break,
            read => read?,
        };
        if responder.receive(&buffer[..len]).is_err() {
            shared.wrong_uploads.fetch_add(1, Ordering::Relaxed);
            return Ok(false);
        }
        may_have_more = len == buffer.len();
    }
    while let Some(reply) = responder.reply().filter(|reply| !reply.is_done()) {
        let len = stream.write(reply.next_bytes())?;
        reply.advance(len);
    }
    Ok(!responder.should_close())
}
