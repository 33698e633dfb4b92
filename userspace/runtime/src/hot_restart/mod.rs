//! Replacing a running stack with another process's, with no connection lost.
//!
//! ```text
//! the new process                            the old process
//!           Hello, with a version  ->
//!        <-  the state: queues, links, ports, key       serves on, and leaves all that as it is
//! starts its workers, swaps the program
//!           Begin, with frame channels   ->                    its workers leave the queues
//!        <-  Parked                                      its frames now pass through the new process
//! takes the queues, and listens
//!           Commit                 ->                    closes its copies
//!        <-  Done                                        drains, and exits
//! ```
//!
//! Each closes the channel only once its workers have left the queues, or by dying. So until
//! `Commit`, whichever sees it close can take the queues as they are and serve on alone.

mod control_channel;
mod control_socket;
mod controller;
mod devices;
mod new_side;
mod offer;
mod old_processes;
mod old_side;
mod protocol;
mod source_lists;

pub(crate) use self::control_socket::claim_listener;
pub(crate) use self::controller::HotRestart;
pub(crate) use self::offer::Offer;
pub(crate) use self::protocol::ToolSockets;
