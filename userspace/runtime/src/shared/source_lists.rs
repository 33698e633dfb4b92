//! The allow and deny lists, which can change while the stack runs. The XDP program has a copy.

use std::collections::{BTreeMap, BTreeSet};
use std::io::{self, ErrorKind};
use std::ops::Bound;
use std::time::{Duration, Instant};

use shunt_ipc::inspect::{ListAction, ListChange, ListName};
use shunt_xdp::{MAX_SOURCE_RULES, Prefix, Steering, Verdict};

use crate::settings::defences::Defences;

/// Keeps a mass expiry from holding up the supervisor's other work.
const EXPIRIES_AT_ONCE: usize = 2048;
const LONGEST_LIFETIME: Duration = Duration::from_secs(366 * 24 * 3600);

/// Why a prefix is on a list. One of the two always holds.
#[derive(Clone, Copy, Default)]
struct ListedPrefix {
    is_configured: bool,
    is_added: bool,
    /// Of its addition.
    deadline: Option<Instant>,
}

impl ListedPrefix {
    fn expiry(self) -> Option<Instant> {
        self.deadline.filter(|_| !self.is_configured)
    }
}

pub struct ListedSource {
    pub prefix: Prefix,
    pub is_configured: bool,
    pub expires_in: Option<Duration>,
}

/// How long the allow list will shut out the sources that are on neither list.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Restriction {
    None,
    UntilExpiry,
    Lasting,
}

impl Restriction {
    fn of(entries: impl Iterator<Item = ListedPrefix>) -> Self {
        let mut restriction = Self::None;
        for entry in entries {
            if entry.expiry().is_none() {
                return Self::Lasting;
            }
            restriction = Self::UntilExpiry;
        }
        restriction
    }
}

#[derive(Default)]
pub(crate) struct SourceLists {
    /// By [`ListName`].
    entries: [BTreeMap<Prefix, ListedPrefix>; 2],
    deadlines: BTreeSet<(Instant, ListName, Prefix)>,
    /// A new process has a copy, and would miss any change.
    pub(crate) is_frozen: bool,
}

impl SourceLists {
    pub(crate) fn new(steering: &Steering, settings: &Defences) -> io::Result<Self> {
        let mut lists = Self::default();
        let configured = ListedPrefix {
            is_configured: true,
            ..ListedPrefix::default()
        };
        for (list, prefixes) in [
            (ListName::Allow, &settings.allow),
            (ListName::Deny, &settings.deny),
        ] {
            for prefix in prefixes {
                lists.set(steering, list, *prefix, Some(configured))?;
            }
        }
        lists.publish_default(steering)?;
        Ok(lists)
    }

    /// Makes all of the change or none of it. Returns by how many entries the list has grown or
    /// shrunk.
    pub(crate) fn change(
        &mut self,
        steering: &Steering,
        change: ListChange,
        prefixes: &[Prefix],
        now: Instant,
    ) -> io::Result<usize> {
        if self.is_frozen {
            let message = "a hot restart is under way: make the change in the new process";
            return Err(io::Error::new(ErrorKind::ResourceBusy, message));
        }
        let (list, before) = (change.list, self.list(change.list).len());
        let updates = self.updates_for(change, prefixes, now)?;
        if list == ListName::Allow {
            let after = self.check_restriction(&updates, change.force)?;
            if after == Restriction::None {
                // First, so that the last allowed sources are never shut out.
                steering.set_unlisted_sources(Some(Verdict::Allow))?;
            }
        }
        let mut undo = Vec::with_capacity(updates.len());
        let outcome = updates.into_iter().try_for_each(|(prefix, entry)| {
            (self.set(steering, list, prefix, entry)).map(|old| undo.push((prefix, old)))
        });
        if outcome.is_err() {
            for (prefix, old) in undo {
                // The first error is the one to report.
                let _ = self.set(steering, list, prefix, old);
            }
        }
        outcome.and(self.publish_default(steering))?;
        Ok(self.list(list).len().abs_diff(before))
    }

    fn updates_for(
        &self,
        change: ListChange,
        prefixes: &[Prefix],
        now: Instant,
    ) -> io::Result<BTreeMap<Prefix, Option<ListedPrefix>>> {
        let (name, list) = (change.list, self.list(change.list));
        let is_missing = |prefix: &&Prefix| !list.contains_key(prefix);
        match change.action {
            ListAction::Add {
                lifetime: Some(time),
            } if time.is_zero() || time > LONGEST_LIFETIME => Err(invalid(
                "an entry must last longer than zero, and at most a year",
            )),
            ListAction::Add { lifetime } => {
                let deadline = lifetime.map(|time| now + time);
                let update = |prefix: &Prefix| (*prefix, Some(self.added(name, *prefix, deadline)));
                let updates = BTreeMap::from_iter(prefixes.iter().map(update));
                let total = self.entries.iter().map(BTreeMap::len).sum::<usize>();
                if total + updates.keys().filter(is_missing).count() > MAX_SOURCE_RULES {
                    return Err(invalid(format!(
                        "the two lists can hold {MAX_SOURCE_RULES} prefixes together, and have \
                         {total}: remove some, or use shorter prefixes"
                    )));
                }
                Ok(updates)
            }
            ListAction::Remove { ignore_missing } => match prefixes.iter().find(is_missing) {
                Some(prefix) if !ignore_missing => Err(io::Error::new(
                    ErrorKind::NotFound,
                    format!(
                        "{prefix} is not an entry of the {name} list, so nothing was removed: see \
                         `shunt {name} list`, or use --ignore-missing"
                    ),
                )),
                _ => Ok(prefixes.iter().map(|prefix| (*prefix, None)).collect()),
            },
        }
    }

    fn added(&self, list: ListName, prefix: Prefix, deadline: Option<Instant>) -> ListedPrefix {
        ListedPrefix {
            is_added: true,
            deadline,
            ..self.list(list).get(&prefix).copied().unwrap_or_default()
        }
    }

    /// Returns what the restriction will be after these updates to the allow list.
    fn check_restriction(
        &self,
        updates: &BTreeMap<Prefix, Option<ListedPrefix>>,
        force: bool,
    ) -> io::Result<Restriction> {
        let allowed = self.list(ListName::Allow);
        let kept = allowed
            .iter()
            .filter(|(prefix, _)| !updates.contains_key(prefix));
        let after = kept
            .map(|(_, entry)| entry)
            .chain(updates.values().flatten());
        let after = Restriction::of(after.copied());
        let effect = match (Restriction::of(allowed.values().copied()), after) {
            (before, after) if force || before == after => return Ok(after),
            (Restriction::None, _) => "the first allow entry shuts out every other source",
            (_, Restriction::None) => "removing the last allow entry lets in every source",
            (_, Restriction::UntilExpiry) => {
                "every allow entry that is left would expire, which then lets in every source"
            }
            (_, Restriction::Lasting) => return Ok(after),
        };
        Err(invalid(format!(
            "{effect}: use --force if that is intended"
        )))
    }

    /// Ends the entries that are due, and says when to call again.
    pub(crate) fn expire(
        &mut self,
        steering: &Steering,
        now: Instant,
    ) -> io::Result<Option<Instant>> {
        let due = self.deadlines.iter().take_while(|(at, ..)| *at <= now);
        for (_, list, prefix) in Vec::from_iter(due.take(EXPIRIES_AT_ONCE).copied()) {
            let entry = self.list(list).get(&prefix).filter(|it| it.is_configured);
            let entry = entry.map(|_| ListedPrefix {
                is_configured: true,
                ..ListedPrefix::default()
            });
            if list == ListName::Allow && entry.is_none() && self.list(list).len() == 1 {
                tracing::warn!(%prefix, "the last allow entry has expired, so every source is let in");
                steering.set_unlisted_sources(Some(Verdict::Allow))?;
            }
            self.set(steering, list, prefix, entry)?;
            if self.list(list).is_empty() {
                self.publish_default(steering)?;
            }
        }
        Ok(self.deadlines.first().map(|(at, ..)| *at))
    }

    /// In order, from the entry that follows `after`.
    pub(crate) fn entries(
        &self,
        list: ListName,
        after: Option<Prefix>,
        now: Instant,
    ) -> impl Iterator<Item = ListedSource> {
        let start = after.map_or(Bound::Unbounded, Bound::Excluded);
        let entries = self.list(list).range((start, Bound::Unbounded));
        entries.map(move |(prefix, entry)| ListedSource {
            prefix: *prefix,
            is_configured: entry.is_configured,
            expires_in: entry.expiry().map(|at| at.saturating_duration_since(now)),
        })
    }

    /// The entries that were added at run time, each with its deadline.
    pub(crate) fn additions(&self) -> impl Iterator<Item = (ListName, Prefix, Option<Instant>)> {
        [ListName::Allow, ListName::Deny]
            .into_iter()
            .flat_map(|list| {
                let added = self.list(list).iter().filter(|(_, entry)| entry.is_added);
                added.map(move |(prefix, entry)| (list, *prefix, entry.deadline))
            })
    }

    /// Takes on the [`additions`](Self::additions) of an old process.
    pub(crate) fn inherit(
        &mut self,
        steering: &Steering,
        additions: impl Iterator<Item = io::Result<(ListName, Prefix, Option<Instant>)>>,
    ) -> io::Result<()> {
        for addition in additions {
            let (list, prefix, deadline) = addition?;
            self.set(
                steering,
                list,
                prefix,
                Some(self.added(list, prefix, deadline)),
            )?;
        }
        self.publish_default(steering)
    }

    fn list(&self, name: ListName) -> &BTreeMap<Prefix, ListedPrefix> {
        &self.entries[name as usize]
    }

    /// Returns the entry that was there. After an error it still is.
    fn set(
        &mut self,
        steering: &Steering,
        list: ListName,
        prefix: Prefix,
        entry: Option<ListedPrefix>,
    ) -> io::Result<Option<ListedPrefix>> {
        let has = |name| self.list(name).contains_key(&prefix);
        let will_have = |name| {
            if name == list {
                entry.is_some()
            } else {
                has(name)
            }
        };
        let new = verdict(will_have(ListName::Allow), will_have(ListName::Deny));
        if new != verdict(has(ListName::Allow), has(ListName::Deny)) {
            steering.set_source_rule(prefix, new)?;
        }
        let old = match entry {
            Some(entry) => self.entries[list as usize].insert(prefix, entry),
            None => self.entries[list as usize].remove(&prefix),
        };
        let key = |entry: Option<ListedPrefix>| Some((entry?.deadline?, list, prefix));
        if let Some(key) = key(old) {
            self.deadlines.remove(&key);
        }
        self.deadlines.extend(key(entry));
        Ok(old)
    }

    fn publish_default(&self, steering: &Steering) -> io::Result<()> {
        let [allows, denies] = self.entries.each_ref().map(|list| !list.is_empty());
        let unlisted = match (allows, denies) {
            (true, _) => Some(Verdict::Deny),
            (false, true) => Some(Verdict::Allow),
            (false, false) => None,
        };
        Ok(steering.set_unlisted_sources(unlisted)?)
    }
}

/// Denying wins a tie.
fn verdict(allows: bool, denies: bool) -> Option<Verdict> {
    (denies.then_some(Verdict::Deny)).or(allows.then_some(Verdict::Allow))
}

fn invalid(message: impl Into<String>) -> io::Error {
    io::Error::new(ErrorKind::InvalidInput, message.into())
}
