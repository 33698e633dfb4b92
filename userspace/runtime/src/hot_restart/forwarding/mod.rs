//! The workers' part of a hot restart. Only the newest process has the queues, so it forwards
//! the frames of every old process.

mod frame_channel;
mod probe;
mod recent_syns;
mod to_new;
mod to_old;

pub(super) use self::frame_channel::socket_pair;
pub(super) use self::probe::OldEndpoint;
pub(super) use self::recent_syns::RecentSyns;
pub(super) use self::to_new::ToNewProcess;
pub(super) use self::to_old::ToOldProcesses;

/// The low bits of a record's tag tell one holder of the queues from the next, who may get the answer.
const GENERATION_BITS: u8 = 0x3f;

fn tag_of(generation: u64) -> u8 {
    generation as u8 & GENERATION_BITS
}

#[cfg(test)]
mod tests;
