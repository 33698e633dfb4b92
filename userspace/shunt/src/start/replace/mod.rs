//! Replacing a running stack with another process's, with no connection lost.
//!
//! ```text
//! the heir                            the giver
//!           Hello, with a version  ->
//!        <-  the estate: queues, links, ports, key       serves on, and leaves all that as it is
//! starts its workers, swaps the program
//!           Begin, with passages   ->                    its workers leave the queues
//!        <-  Parked                                      its frames now pass through the heir
//! takes the queues, and listens
//!           Commit                 ->                    closes its copies
//!        <-  Done                                        drains, and exits
//! ```
//!
//! Each closes the channel only once its workers have left the queues, or by dying. So until
//! `Commit`, whichever sees it close can take the queues as they are and serve on alone.

mod channel;
mod entrance;
mod giving;
mod inheritance;
mod predecessors;
mod succession;
mod taking;

pub(crate) use self::entrance::stand_behind;
pub(crate) use self::inheritance::Inheritance;
pub(super) use self::succession::Succession;
