//! On SIGHUP the server replaces itself, with its settings file as it is now.

use std::sync::Arc;
use std::{io, process, thread};

use shunt::internal::{runtime_of, settings_of};
use shunt::{Builder, Stack};
use signal_hook::consts::SIGHUP;
use signal_hook::iterator::Signals;

use super::background::Invocation;
use crate::config::Role;

pub(super) struct Reloader {
    signals: Signals,
    role: Role,
    /// Or why this process cannot start its replacement.
    invocation: Result<Invocation, String>,
}

impl Reloader {
    /// From now on SIGHUP does not end the process.
    pub(super) fn catch(builder: &Builder, role: Role) -> io::Result<Self> {
        let invocation = if settings_of(builder).defences.user.is_some() {
            Err("`user` has given up the privileges that a start needs".to_owned())
        } else if process::id() == 1 {
            Err("this is process 1, whose exit would end the container".to_owned())
        } else {
            Invocation::current().map_err(|error| format!("the program is not found: {error}"))
        };
        Ok(Self {
            signals: Signals::new([SIGHUP])?,
            role,
            invocation,
        })
    }

    /// Call after the start, which must find no thread with privileges.
    pub(super) fn spawn(mut self, stack: Arc<Stack>) -> io::Result<()> {
        let thread = thread::Builder::new().name("shunt-reload".to_owned());
        let reload = move || {
            for _ in self
                .signals
                .forever()
                .filter(|_| runtime_of(&stack).is_current())
            {
                if let Ok(invocation) = &mut self.invocation
                    && let Some(name) = runtime_of(&stack).renamed_interface()
                {
                    invocation.set_interface(&name);
                }
                match self
                    .invocation
                    .as_ref()
                    .map(|it| it.start("--replace=true"))
                {
                    Ok(Ok(ready_line)) => tracing::info!("reloaded on SIGHUP: {ready_line}"),
                    Ok(Err(error)) => {
                        tracing::error!("the reload failed, so this process keeps serving: {error}")
                    }
                    Err(reason) => tracing::warn!(
                        "cannot reload on SIGHUP ({reason}), so this process keeps serving: run `{} --replace`",
                        self.role.command()
                    ),
                }
            }
        };
        thread.spawn(reload).map(drop)
    }
}
