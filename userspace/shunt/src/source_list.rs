//! Changing the allow and deny lists of a running stack.

use std::io;
use std::time::Duration;

use shunt_runtime::{ListAction, ListChange, ListName};

use crate::Prefix;

/// The allow list or the deny list of a running [`Stack`](crate::Stack).
///
/// A change applies at once, to open connections too, and is made wholly or not at all. Added
/// entries pass to the new process in a hot restart.
///
/// ```no_run
/// # fn ban(stack: &shunt::Stack) -> std::io::Result<()> {
/// let ten_minutes = std::time::Duration::from_secs(600);
/// stack.deny_list().add_for(["192.0.2.66".parse()?], ten_minutes)?;
/// # Ok(())
/// # }
/// ```
///
/// # Errors
/// A change fails with `InvalidInput` if it needs [`force`](Self::force) or the lists are full, with
/// `ResourceBusy` once a hot restart has begun, and with `NotConnected` once the stack has ended.
#[derive(Clone, Copy, Debug)]
#[must_use]
pub struct SourceList<'a> {
    stack: &'a shunt_runtime::Stack,
    list: ListName,
    force: bool,
}

/// An entry of a [`SourceList`].
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct SourceEntry {
    /// The sources that it matches.
    pub prefix: Prefix,
    /// Whether the [`Builder`](crate::Builder) has it. Such an entry does not expire.
    pub is_configured: bool,
    /// The time until it is removed.
    pub expires_in: Option<Duration>,
}

impl<'a> SourceList<'a> {
    pub(crate) fn new(stack: &'a shunt_runtime::Stack, list: ListName) -> Self {
        Self {
            stack,
            list,
            force: false,
        }
    }

    /// Permits the changes to the allow list that affect every source: adding its first entry, and
    /// removing its last or leaving only entries that expire.
    pub fn force(self) -> Self {
        Self {
            force: true,
            ..self
        }
    }

    /// Adds entries that do not expire, and returns how many are new.
    pub fn add(&self, prefixes: impl IntoIterator<Item = Prefix>) -> io::Result<usize> {
        self.change(ListAction::Add { lifetime: None }, prefixes)
    }

    /// Adds entries that expire after `lifetime`, which is at most a year, and returns how many are
    /// new. An entry that was added earlier gets the new lifetime.
    pub fn add_for(
        &self,
        prefixes: impl IntoIterator<Item = Prefix>,
        lifetime: Duration,
    ) -> io::Result<usize> {
        let lifetime = Some(lifetime);
        self.change(ListAction::Add { lifetime }, prefixes)
    }

    /// Removes the entries with exactly these prefixes, and returns how many there were.
    pub fn remove(&self, prefixes: impl IntoIterator<Item = Prefix>) -> io::Result<usize> {
        let ignore_missing = true;
        self.change(ListAction::Remove { ignore_missing }, prefixes)
    }

    /// Every entry, in the order of their addresses.
    pub fn entries(&self) -> Vec<SourceEntry> {
        let entries = self.stack.list_entries(self.list, None, usize::MAX);
        Vec::from_iter(entries.into_iter().map(|entry| SourceEntry {
            prefix: Prefix(entry.prefix),
            is_configured: entry.is_configured,
            expires_in: entry.expires_in,
        }))
    }

    fn change(
        &self,
        action: ListAction,
        prefixes: impl IntoIterator<Item = Prefix>,
    ) -> io::Result<usize> {
        let Self { stack, list, force } = *self;
        let prefixes = Vec::from_iter(prefixes.into_iter().map(|prefix| prefix.0));
        stack.change_list(
            ListChange {
                list,
                action,
                force,
            },
            &prefixes,
        )
    }
}
