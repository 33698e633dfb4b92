//! How tasks reach their worker's engine: through a thread-local, with no lock.

use std::any::Any;
use std::cell::RefCell;
use std::io;
use std::sync::Arc;
use std::task::Waker;

use shunt_tcp::SocketOptions;

use super::events::Events;
use crate::worker::{Datapath, WorkerHandle};

thread_local! {
    static LOCAL: RefCell<Option<Box<Local>>> = const { RefCell::new(None) };
}

pub(super) struct Local {
    pub(super) datapath: Datapath,
    pub(super) events: Events,
    home: Home,
    /// The driver, while it sleeps.
    pub(super) sleeper: Option<Waker>,
}

/// Keeps a worker in the thread-local, until dropped.
pub(super) struct Installed(());

impl Local {
    pub(super) fn install(datapath: Datapath) -> Installed {
        let home = Home(Arc::new(datapath.handle.clone()));
        LOCAL.set(Some(Box::new(Self {
            datapath,
            events: Events::new(),
            home,
            sleeper: None,
        })));
        Installed(())
    }

    /// `None` on any thread but a worker's.
    #[inline]
    pub(super) fn with<R>(code: impl FnOnce(&mut Self) -> Option<R>) -> Option<R> {
        LOCAL
            .try_with(|local| code(local.try_borrow_mut().ok()?.as_deref_mut()?))
            .ok()?
    }

    /// Nagle's algorithm starts on, as it does for tokio's sockets.
    pub(super) fn socket_options(&self) -> SocketOptions {
        SocketOptions {
            nodelay: false,
            ..self.datapath.shared.settings.socket
        }
    }

    /// A task that tokio woke for reasons of its own has something for the engine.
    #[cold]
    fn interrupt_sleep(&mut self) {
        if let Some(driver) = self.sleeper.take() {
            self.datapath.wake_up(false);
            driver.wake();
        }
    }
}

impl Drop for Installed {
    fn drop(&mut self) {
        drop(LOCAL.take());
    }
}

/// The worker that a listener or a stream belongs to.
#[derive(Clone)]
pub(super) struct Home(Arc<WorkerHandle>);

impl Home {
    pub(super) fn current() -> io::Result<Self> {
        Local::with(|local| Some(local.home.clone())).ok_or_else(|| {
            io::Error::new(
                io::ErrorKind::Unsupported,
                "this thread is not a Shunt worker: use Shunt's sockets inside `start_tokio`",
            )
        })
    }

    #[inline]
    fn visit<R>(&self, code: impl FnOnce(&mut Local) -> R) -> Option<R> {
        Local::with(|local| {
            if !Arc::ptr_eq(&self.0, &local.home.0) {
                return None;
            }
            if local.sleeper.is_some() {
                local.interrupt_sleep();
            }
            Some(code(local))
        })
    }

    /// Runs `code` if this is the worker's own thread.
    #[inline]
    pub(super) fn enter<R>(&self, code: impl FnOnce(&mut Local) -> io::Result<R>) -> io::Result<R> {
        self.visit(code).unwrap_or_else(|| Err(self.wrong_thread()))
    }

    /// Runs `code` on the worker: now if this is its thread, and otherwise soon.
    pub(super) fn send(&self, code: impl Fn(&mut Datapath, &mut Events) + Send + 'static) {
        if self
            .visit(|local| code(&mut local.datapath, &mut local.events))
            .is_none()
        {
            self.0.submit(move |datapath, application| {
                if let Some(events) = (application as &mut dyn Any).downcast_mut() {
                    code(datapath, events);
                }
            });
        }
    }

    #[cold]
    fn wrong_thread(&self) -> io::Error {
        let worker = self.0.index;
        io::Error::new(
            io::ErrorKind::Unsupported,
            format!("this socket works only on Shunt's worker {worker}: keep it in that runtime"),
        )
    }
}
