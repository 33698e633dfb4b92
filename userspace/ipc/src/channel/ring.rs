//! The two rings. Each has one producer and one consumer, which keep their own positions.

use std::io::IoSlice;
use std::ops::Deref;
use std::sync::atomic::Ordering::{Acquire, Release};

use super::layout::{COMMANDS, EVENTS, OVERRUN, Positions, Region, RingPlace};
use super::records::{Command, Event, Head, MOST_WORDS, Record, Words};

const HEAD_LEN: usize = 16;
/// Of one [`Command::Send`].
pub const LONGEST_PAYLOAD: usize = 32 << 10;
/// A stream's bytes leave this much of the command ring to the other commands.
const KEPT_FOR_CONTROL: usize = 32 << 10;

const _: () = assert!(HEAD_LEN + LONGEST_PAYLOAD <= OVERRUN);

/// The other side has written something that the protocol does not allow.
#[derive(Debug)]
pub struct Corrupt;

#[derive(Clone, Copy)]
enum Kind {
    Commands,
    Events,
}

impl Kind {
    #[inline]
    fn find(self, region: &Region) -> (&Positions, RingPlace) {
        match self {
            Self::Commands => (&region.header().commands, COMMANDS),
            Self::Events => (&region.header().events, EVENTS),
        }
    }
}

#[inline]
fn length_with(payload: usize) -> usize {
    HEAD_LEN + payload.next_multiple_of(HEAD_LEN)
}

#[inline(always)]
pub(crate) fn total_len(pieces: &[impl Deref<Target = [u8]>]) -> usize {
    (pieces.iter()).fold(0, |sum: usize, piece| sum.saturating_add(piece.len()))
}

#[inline]
fn offset_of(position: u32, place: RingPlace) -> usize {
    place.start + (position as usize & (place.size - 1))
}

/// Records become visible at [`publish`](Self::publish).
#[derive(Default)]
pub struct Producer {
    head: u32,
    /// The consumer's position, when it was last read.
    tail: u32,
}

impl Producer {
    /// The room in the ring, which is looked up afresh only if it seems less than `wanted`.
    #[inline(always)]
    fn room(&mut self, region: &Region, kind: Kind, wanted: usize) -> usize {
        let ((positions, place), head) = (kind.find(region), self.head);
        let room = |tail| place.size.saturating_sub(head.wrapping_sub(tail) as usize);
        if room(self.tail) < wanted {
            self.tail = positions.tail.load(Acquire);
        }
        room(self.tail)
    }

    #[inline(always)]
    fn push(&mut self, region: &Region, kind: Kind, Record { head, words }: &Record) -> bool {
        let len = length_with(head.len as usize);
        if self.room(region, kind, len) < len {
            return false;
        }
        let at = offset_of(self.head, kind.find(region).1);
        let fields = [head.kind, head.target, head.argument, head.len];
        (region.memory).write(at, fields.map(u32::to_ne_bytes).as_flattened());
        if head.kind != Record::SEND && head.len > 0 {
            let words = words.map(u32::to_ne_bytes);
            (region.memory).write(at + HEAD_LEN, &words.as_flattened()[..head.len as usize]);
        }
        self.head = self.head.wrapping_add(len as u32);
        true
    }

    /// Says whether there was room.
    #[inline(always)]
    pub fn push_event(&mut self, region: &Region, event: Event) -> bool {
        self.push(region, Kind::Events, &event.encode())
    }

    /// Says whether there was room. A [`Command::Send`] follows the writing of its payload.
    #[inline(always)]
    pub fn push_command(&mut self, region: &Region, command: Command) -> bool {
        self.push(region, Kind::Commands, &command.encode())
    }

    /// Where the payload of the next [`Command::Send`] goes, and how much of `wanted` fits there.
    #[inline(always)]
    pub fn payload_space(&mut self, region: &Region, wanted: usize) -> (*mut u8, usize) {
        let (wanted, overhead) = (wanted.min(LONGEST_PAYLOAD), 2 * HEAD_LEN + KEPT_FOR_CONTROL);
        let room = self.room(region, Kind::Commands, wanted + overhead);
        let len = wanted.min(room.saturating_sub(overhead));
        let at = offset_of(self.head, COMMANDS) + HEAD_LEN;
        (region.memory.pointer(at, len), len)
    }

    /// Returns the length of a stream's `pieces`, if it is from 1 to `most` and fits in one command.
    #[inline(always)]
    pub fn push_bytes(
        &mut self,
        region: &Region,
        slot: u32,
        pieces: &[IoSlice<'_>],
        most: usize,
    ) -> Option<usize> {
        let len = total_len(pieces);
        if !(1..=most).contains(&len) || self.payload_space(region, len).1 < len {
            return None;
        }
        let mut at = offset_of(self.head, COMMANDS) + HEAD_LEN;
        for piece in pieces {
            region.memory.write(at, piece);
            at += piece.len();
        }
        let len = len as u32;
        (self.push_command(region, Command::Send { slot, len })).then_some(len as usize)
    }

    #[inline]
    pub fn publish_events(&self, region: &Region) {
        self.publish(region, Kind::Events);
    }

    #[inline]
    pub fn publish_commands(&self, region: &Region) {
        self.publish(region, Kind::Commands);
    }

    #[inline(always)]
    fn publish(&self, region: &Region, kind: Kind) {
        kind.find(region).0.head.store(self.head, Release);
    }
}

/// The room of the records that it has read is freed at the next `release`.
#[derive(Default)]
pub struct Consumer {
    tail: u32,
    /// The producer's position, when it was last read.
    head: u32,
    /// Where the payload of the last record is.
    payload: usize,
}

impl Consumer {
    #[inline(always)]
    fn pop(&mut self, region: &Region, kind: Kind) -> Result<Option<Head>, Corrupt> {
        let (positions, place) = kind.find(region);
        if self.head == self.tail {
            self.head = positions.head.load(Acquire);
        }
        let filled = self.head.wrapping_sub(self.tail) as usize;
        if filled == 0 {
            return Ok(None);
        }
        let (at, mut head) = (offset_of(self.tail, place), [[0; 4]; 4]);
        region.memory.read(at, head.as_flattened_mut());
        let [kind, target, argument, len] = head.map(u32::from_ne_bytes);
        let longest = match kind {
            Record::SEND => LONGEST_PAYLOAD,
            _ => 4 * MOST_WORDS,
        };
        if len as usize > longest || length_with(len as usize) > filled || filled > place.size {
            return Err(Corrupt);
        }
        self.payload = at + HEAD_LEN;
        self.tail = self.tail.wrapping_add(length_with(len as usize) as u32);
        Ok(Some(Head {
            kind,
            target,
            argument,
            len,
        }))
    }

    /// The payload of the record that was read last.
    #[inline(never)]
    fn words(&self, region: &Region, len: u32) -> Words {
        let mut words = [[0; 4]; MOST_WORDS];
        let len = (len as usize).min(size_of::<Words>());
        (region.memory).read(self.payload, &mut words.as_flattened_mut()[..len]);
        words.map(u32::from_ne_bytes)
    }

    #[inline(always)]
    pub fn pop_command(&mut self, region: &Region) -> Result<Option<Command>, Corrupt> {
        let Some(head) = self.pop(region, Kind::Commands)? else {
            return Ok(None);
        };
        let command = Command::decode(head, || self.words(region, head.len));
        command.map(Some).ok_or(Corrupt)
    }

    #[inline(always)]
    pub fn pop_event(&mut self, region: &Region) -> Result<Option<Event>, Corrupt> {
        let Some(head) = self.pop(region, Kind::Events)? else {
            return Ok(None);
        };
        let event = Event::decode(head, || self.words(region, head.len));
        event.map(Some).ok_or(Corrupt)
    }

    /// Copies the bytes of the [`Command::Send`] that was read last.
    #[inline]
    pub fn copy_payload(&self, region: &Region, into: &mut [u8]) {
        region.memory.read(self.payload, into);
    }

    #[inline]
    pub fn has_commands(&self, region: &Region) -> bool {
        region.header().commands.head.load(Acquire) != self.tail
    }

    #[inline]
    pub fn has_events(&self, region: &Region) -> bool {
        region.header().events.head.load(Acquire) != self.tail
    }

    #[inline]
    pub fn release_commands(&self, region: &Region) {
        region.header().commands.tail.store(self.tail, Release);
    }

    #[inline]
    pub fn release_events(&self, region: &Region) {
        region.header().events.tail.store(self.tail, Release);
    }
}
