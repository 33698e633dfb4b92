//! Limits for each client: on its open connections, and on its rate of new ones.
//!
//! A connection counts from the end of its handshake until its slot is freed. A SYN can be refused,
//! but changes nothing, so a forged one costs the owner of the address nothing.

mod limits;
mod table;

use std::sync::Arc;

use shunt_wire::Address;

pub use self::limits::{AddressRanges, ClientLimits, ConnectionRate};
pub use self::table::ClientTable;
use self::table::EntryId;
use crate::{Counter, Counters, Discard, Instant};

/// A connection's share of its client's allowance. `None` if it is not counted.
pub(crate) type Admission = Option<EntryId>;

/// One engine's use of the table.
#[derive(Default)]
pub(crate) struct Clients {
    /// `None` while there are no limits.
    pub table: Option<Arc<ClientTable>>,
    /// By connection index.
    admissions: Vec<Admission>,
    /// Of the connections that ended in this poll. Their entries are being prefetched.
    released: Vec<EntryId>,
    /// A handshake has begun or ended since this was last asked.
    expects_handshakes: bool,
}

impl Clients {
    /// Refuses the SYN of a client that is known to be at a limit.
    #[inline]
    pub fn check(&mut self, peer: &Address, now: Instant) -> Result<(), Discard> {
        self.table.as_ref().map_or(Ok(()), |table| {
            self.expects_handshakes = true;
            table.check(peer, now)
        })
    }

    /// Whether the next batch is worth prefetching entries for.
    #[inline]
    pub fn take_expects_handshakes(&mut self) -> bool {
        std::mem::take(&mut self.expects_handshakes)
    }

    /// Counts a handshake that is about to complete. [`Self::assign`] or [`Self::cancel`] must
    /// follow.
    #[inline]
    pub fn admit(
        &self,
        peer: &Address,
        now: Instant,
        counters: &mut Counters,
    ) -> Result<Admission, Discard> {
        let untracked = || counters.count(Counter::ClientTableOverflows);
        (self.table.as_ref()).map_or(Ok(None), |table| table.admit(peer, now, untracked))
    }

    #[inline]
    pub fn assign(&mut self, index: u32, admission: Admission) {
        if admission.is_some() {
            self.expects_handshakes = true;
            let index = index as usize;
            if index >= self.admissions.len() {
                self.admissions.resize(index + 1, None);
            }
            self.admissions[index] = admission;
        }
    }

    #[inline]
    pub fn cancel(&self, admission: Admission) {
        if let (Some(entry), Some(table)) = (admission, &self.table) {
            table.release(entry);
        }
    }

    /// The connection's slot is being freed. [`Self::finish_releases`] must follow.
    #[inline]
    pub fn release(&mut self, index: u32) {
        let admission = self.admissions.get_mut(index as usize);
        if let (Some(entry), Some(table)) = (admission.and_then(Option::take), &self.table) {
            table.prefetch_entry(entry);
            self.released.push(entry);
        }
    }

    #[inline]
    pub fn finish_releases(&mut self) {
        while let Some(entry) = self.released.pop() {
            self.cancel(Some(entry));
        }
    }
}
