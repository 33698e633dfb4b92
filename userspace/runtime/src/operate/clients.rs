//! A bounded number of threads for the clients of a kernel socket.

use std::io;
use std::net::Shutdown;
use std::os::fd::AsFd;
use std::sync::{Arc, Weak};
use std::thread;
use std::time::{Duration, Instant};

use socket2::{SockRef, Socket};

use super::running::Running;

/// Keeps a lasting error, such as a lack of descriptors, from taking a whole CPU.
const ERROR_PAUSE: Duration = Duration::from_millis(100);
/// At the end, a client that has just connected has this long to make its request.
const REQUEST_TIMEOUT: Duration = Duration::from_millis(100);
/// After that, clients have this long to receive what is on its way to them.
const FINISH_TIMEOUT: Duration = Duration::from_millis(500);
const FINISH_CHECK_INTERVAL: Duration = Duration::from_millis(1);

/// Until the stack ends, accepts clients and runs `answer` on a thread for each that `admit` lets
/// in. `admit` is shown those that are being served, oldest first. No thread outlives this call.
pub(super) fn serve<S: From<Socket> + AsFd + Send + Sync>(
    listener: Socket,
    running: &Running,
    admit: impl Fn(&S, &[Weak<S>]) -> bool,
    answer: impl Fn(&S) -> io::Result<()> + Sync,
) {
    let name = thread::current().name().unwrap_or_default().to_owned();
    thread::scope(|scope| {
        let mut clients: Vec<Weak<S>> = Vec::new();
        let mut accept = || {
            let stream = Arc::new(S::from(listener.accept()?.0));
            clients.retain(|client| client.strong_count() > 0);
            if admit(&stream, &clients) {
                clients.push(Arc::downgrade(&stream));
                let (thread, answer) = (thread::Builder::new().name(name.clone()), &answer);
                thread.spawn_scoped(scope, move || {
                    if let Err(error) = answer(&stream) {
                        tracing::debug!(%error, "a client was not served to the end");
                    }
                })?;
            }
            io::Result::Ok(())
        };
        while running.wait_for(&listener) {
            match listener.set_nonblocking(true).and_then(|()| accept()) {
                Err(error) if error.kind() != io::ErrorKind::WouldBlock => {
                    tracing::debug!(%error, "cannot accept a client");
                    running.pause(ERROR_PAUSE);
                }
                _ => {}
            }
        }
        drop(listener);
        terminate(&clients);
    });
}

fn terminate<S: AsFd>(clients: &[Weak<S>]) {
    let shut = |how| {
        for stream in clients.iter().filter_map(Weak::upgrade) {
            // This fails only if the client has already gone.
            let _ = SockRef::from(&*stream).shutdown(how);
        }
    };
    let wait = |timeout| {
        let deadline = Instant::now() + timeout;
        while clients.iter().any(|client| client.strong_count() > 0) && Instant::now() < deadline {
            thread::sleep(FINISH_CHECK_INTERVAL);
        }
    };
    wait(REQUEST_TIMEOUT);
    shut(Shutdown::Read);
    wait(FINISH_TIMEOUT);
    shut(Shutdown::Both);
}
