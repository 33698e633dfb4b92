//! epoll sets with both our members and the kernel's.
//!
//! A stream is only in our part of a set. A listener or a nested set is in both parts, since its
//! events come from both.

use std::ffi::c_int;
use std::mem::MaybeUninit;
use std::time::Duration;

use libc::{EPOLL_CTL_ADD, EPOLL_CTL_DEL, EPOLL_CTL_MOD, epoll_event, sigset_t};

use super::Process;
use super::call::Call;
use super::readiness::READER;
use super::sleep::{SPARE, Timeout, poll_entry};
use super::socket::Registration;
use crate::next::next;
use crate::outcome::{Outcome, Stop, check, fail};
use crate::table::{self, Id};

const EDGE: u32 = libc::EPOLLET as u32;
const ONE_SHOT: u32 = libc::EPOLLONESHOT as u32;
const EXCLUSIVE: u32 = libc::EPOLLEXCLUSIVE as u32;
const WITH_EXCLUSIVE: u32 = EXCLUSIVE
    | EDGE
    | (libc::EPOLLIN | libc::EPOLLOUT | libc::EPOLLERR | libc::EPOLLHUP | libc::EPOLLWAKEUP) as u32;

type Answer = [MaybeUninit<epoll_event>];

fn kernel_control(set: c_int, operation: c_int, fd: c_int, events: u32, data: u64) -> Outcome<()> {
    let mut event = epoll_event { events, u64: data };
    // SAFETY: the pointer is to a local.
    check(unsafe { libc::epoll_ctl(set, operation, fd, &mut event) }).map(drop)
}

fn kernel_events(set: c_int, into: &mut Answer) -> Outcome<usize> {
    // SAFETY: this is the function's signature, and the list has the length that we state.
    let count = unsafe {
        let wait = next!(epoll_wait: fn(c_int, *mut epoll_event, c_int, c_int) -> c_int);
        wait(set, into.as_mut_ptr().cast(), into.len() as c_int, 0)
    };
    Ok(check(count)? as usize)
}

impl Process {
    /// As `epoll_ctl`, for a member that is ours.
    pub fn epoll_control(
        &mut self,
        set_fd: c_int,
        operation: c_int,
        fd: c_int,
        event: Option<epoll_event>,
    ) -> Outcome<()> {
        let id = self.find(fd)?;
        let (events, data) = match event {
            Some(event) => (event.events, event.u64),
            None if operation == EPOLL_CTL_DEL => (0, 0),
            None => return fail(libc::EFAULT),
        };
        let is_stream = self.sockets[id].is_stream();
        let known = table::find(set_fd).filter(|set| self.sockets[*set].epoll().is_ok());
        if !is_stream {
            kernel_control(set_fd, operation, fd, events, data)?;
        } else if known.is_none() {
            // Only an epoll set gives this error.
            match kernel_control(set_fd, EPOLL_CTL_DEL, fd, 0, 0) {
                Err(Stop::Failed(libc::ENOENT)) => {}
                outcome => outcome?,
            }
        }
        let set = known.map_or_else(|| self.on_epoll_set(set_fd), Ok)?;
        let registrations = &self.sockets[id].registrations;
        let index = (registrations.iter()).position(|it| it.set == set && it.fd == fd);
        let is_exclusive = |events| events & EXCLUSIVE != 0;
        if is_stream {
            match (operation, index.map(|index| registrations[index].events)) {
                (EPOLL_CTL_MOD, old) if is_exclusive(events | old.unwrap_or(0)) => {
                    fail(libc::EINVAL)
                }
                (EPOLL_CTL_ADD, _) if is_exclusive(events) && events & !WITH_EXCLUSIVE != 0 => {
                    fail(libc::EINVAL)
                }
                (EPOLL_CTL_ADD, Some(_)) => fail(libc::EEXIST),
                (EPOLL_CTL_MOD | EPOLL_CTL_DEL, None) => fail(libc::ENOENT),
                (EPOLL_CTL_ADD | EPOLL_CTL_MOD | EPOLL_CTL_DEL, _) => Ok(()),
                _ => fail(libc::EINVAL),
            }?;
        }
        if operation == EPOLL_CTL_DEL {
            index.inspect(|index| self.unregister(id, *index));
        } else {
            let index = index.unwrap_or_else(|| self.register(id, set, fd));
            let it = &mut self.sockets[id].registrations[index];
            (it.events, it.data, it.is_spent) = (events, data, false);
            if self.readiness(id, events as i16) != 0 {
                self.queue(id, index);
            }
        }
        if !is_stream {
            self.update_interest(id);
        }
        Ok(())
    }

    fn register(&mut self, id: Id, set: Id, fd: c_int) -> usize {
        let is_stream = self.sockets[id].is_stream();
        if let Ok(set) = self.sockets[set].epoll() {
            set.members += 1;
            set.shared.extend((!is_stream).then_some(id));
        }
        self.last_ticket += 1;
        let registrations = &mut self.sockets[id].registrations;
        registrations.reserve_exact(1);
        registrations.push(Registration {
            set,
            fd,
            events: 0,
            data: 0,
            ticket: self.last_ticket,
            is_queued: false,
            is_spent: false,
        });
        registrations.len() - 1
    }

    pub(super) fn unregister(&mut self, id: Id, index: usize) {
        let is_stream = self.sockets[id].is_stream();
        let owner = self.sockets[id].registrations.swap_remove(index).set;
        let Ok(set) = self.sockets[owner].epoll() else {
            return;
        };
        set.members -= 1;
        if !is_stream && let Some(place) = set.shared.iter().position(|it| *it == id) {
            set.shared.swap_remove(place);
        }
        // A set on which nobody waits would otherwise grow for ever.
        if set.ready.len() > 2 * set.members + 64 {
            let mut ready = std::mem::take(&mut set.ready);
            ready.retain(|entry| self.registration(*entry).is_some());
            (self.sockets[owner].epoll().into_iter()).for_each(|set| set.ready.append(&mut ready));
        }
    }

    #[inline]
    fn registration(&mut self, (id, ticket): (Id, u64)) -> Option<&mut Registration> {
        let mut registrations = self.sockets.get(id)?.registrations.iter_mut();
        registrations.find(|it| it.ticket == ticket)
    }

    pub(super) fn members_of(&self, set: Id) -> Vec<Id> {
        (self.sockets).ids(|socket| socket.registrations.iter().any(|it| it.set == set))
    }

    /// Adds a socket to the kernel's part of each set that it is in, or deletes it from them.
    pub(super) fn tell_kernel_sets(&mut self, id: Id, operation: c_int) {
        for registration in self.sockets[id].registrations.clone() {
            self.tell_kernel_set(id, &registration, operation);
            if let Ok(set) = self.sockets[registration.set].epoll() {
                set.shared.retain(|it| *it != id);
            }
        }
    }

    fn tell_kernel_set(&self, id: Id, it: &Registration, operation: c_int) {
        // A registration outlives its descriptor while there is a duplicate.
        let descriptors = &self.sockets[id].descriptors;
        let fd = Some(it.fd).filter(|fd| descriptors.contains(fd));
        let (set, fd) = (&self.sockets[it.set], fd.unwrap_or(descriptors[0]));
        let events = if it.is_spent { ONE_SHOT } else { it.events };
        // Another process that shares the set may have done this already.
        let _ = kernel_control(set.descriptors[0], operation, fd, events, it.data);
    }

    /// A fork leaves the child's sets as they were, until the child uses them.
    fn resume_if_in_child(&mut self, set: Id) {
        let generation = self.generation;
        let last_used = self.sockets[set].epoll();
        if !last_used
            .is_ok_and(|it| std::mem::replace(&mut it.generation, generation) != generation)
        {
            return;
        }
        for id in self.members_of(set) {
            self.update_interest(id);
            for index in 0..self.sockets[id].registrations.len() {
                self.queue(id, index);
            }
        }
    }

    /// Takes the first of our members that is ready from the queue, and returns its events too. It
    /// still counts as queued.
    #[inline(always)]
    fn pop_ready(&mut self, set: Id) -> Option<((Id, u64), i16)> {
        loop {
            let entry @ (id, ticket) = self.sockets[set].epoll().ok()?.ready.pop_front()?;
            let Some(socket) = self.sockets.get(id) else {
                continue;
            };
            let Some(it) = (socket.registrations.iter_mut()).find(|it| it.ticket == ticket) else {
                continue;
            };
            let events = it.events as i16;
            let known = if it.is_spent {
                Some(0)
            } else {
                socket.kind.stream_readiness(events)
            };
            match known {
                Some(0) => it.is_queued = false,
                Some(ready) => return Some((entry, ready)),
                None => match self.readiness(id, events) {
                    0 => (self.registration(entry).into_iter()).for_each(|it| it.is_queued = false),
                    ready => return Some((entry, ready)),
                },
            }
        }
    }

    #[inline(never)]
    pub(super) fn has_events(&mut self, set: Id) -> bool {
        self.resume_if_in_child(set);
        let first = self.pop_ready(set);
        if let (Some((entry, _)), Ok(set)) = (first, self.sockets[set].epoll()) {
            set.ready.push_front(entry);
        }
        first.is_some()
    }

    fn our_events(&mut self, set: Id, into: &mut Answer) -> Outcome<usize> {
        self.resume_if_in_child(set);
        let (mut count, mut repeats) = (0, std::mem::take(&mut self.repeats));
        while count < into.len()
            && let Some((entry, ready)) = self.pop_ready(set)
        {
            let Some(registration) = self.registration(entry) else {
                continue;
            };
            into[count].write(epoll_event {
                events: ready.cast_unsigned().into(),
                u64: registration.data,
            });
            count += 1;
            registration.is_spent = registration.events & ONE_SHOT != 0;
            registration.is_queued = registration.events & (EDGE | ONE_SHOT) == 0;
            let registration = *registration;
            if registration.is_queued {
                repeats.push(entry);
            } else if registration.is_spent && !self.sockets[entry.0].is_stream() {
                self.tell_kernel_set(entry.0, &registration, EPOLL_CTL_MOD);
            }
        }
        self.sockets[set].epoll()?.ready.extend(repeats.drain(..));
        self.repeats = repeats;
        Ok(count)
    }

    /// Adds the kernel's events after the first `ours`, and returns how many there are in all. The
    /// kernel's event for a member of both parts is known by its data.
    fn add_kernel_events(&mut self, set: Id, into: &mut Answer, ours: usize) -> Outcome<usize> {
        let added = kernel_events(self.sockets[set].descriptors[0], &mut into[ours..])?;
        let mut total = ours;
        for index in ours..ours + added {
            // SAFETY: the kernel has written it.
            let event = unsafe { into[index].assume_init() };
            let mut is_shared = false;
            for place in 0..self.sockets[set].epoll()?.shared.len() {
                let id = self.sockets[set].epoll()?.shared[place];
                let registrations = self.sockets[id].registrations.iter_mut();
                for it in registrations.filter(|it| it.set == set && it.data == { event.u64 }) {
                    (it.is_spent, is_shared) = (it.events & ONE_SHOT != 0, true);
                }
            }
            // SAFETY: we have written these.
            let mut reported = into[..ours]
                .iter()
                .map(|it| unsafe { it.assume_init() }.u64);
            if !is_shared || !reported.any(|data| data == { event.u64 }) {
                into[total].write(event);
                total += 1;
            }
        }
        Ok(total)
    }

    /// With nothing of ours to report, it asks the kernel only if `must_ask`.
    fn events(&mut self, set: Id, into: &mut Answer, must_ask: bool) -> Outcome<usize> {
        if std::mem::take(&mut self.sockets[set].epoll()?.is_kernels_turn)
            && let count @ 1.. = self.add_kernel_events(set, into, 0)?
        {
            return Ok(count);
        }
        match self.our_events(set, into)? {
            0 if !must_ask => Ok(0),
            ours if ours < into.len() => self.add_kernel_events(set, into, ours),
            ours => {
                self.sockets[set].epoll()?.is_kernels_turn = true;
                Ok(ours)
            }
        }
    }
}

impl Call {
    pub fn epoll_wait(
        &mut self,
        set: Id,
        into: &mut Answer,
        limit: Option<Duration>,
        mask: Option<&sigset_t>,
    ) -> Outcome<usize> {
        self.sockets[set].epoll()?;
        self.refresh();
        let (mut timeout, mut outcome) = (Timeout::new(limit), Ok(()));
        let (mut is_last, mut is_readable) = (timeout.has_passed(), false);
        loop {
            let count = self.events(set, into, is_last || is_readable)?;
            if count > 0 || is_last {
                return if count > 0 {
                    Ok(count)
                } else {
                    outcome.map(|()| 0)
                };
            }
            let entry = poll_entry(self.sockets[set].descriptors[0], libc::POLLIN);
            let mut kernel = [entry, SPARE, SPARE];
            outcome = self.sleep(&[(set, READER)], &mut kernel, timeout.left(), mask);
            if outcome != fail(libc::EINTR) {
                outcome?;
            }
            is_readable = kernel[0].revents != 0;
            is_last = outcome.is_err() || timeout.has_passed();
        }
    }
}
