//! Hot restart: a new process takes over a running stack's interface, and no connection is lost.
//!
//! # Protocol
//!
//! ```text
//! new process                          old process                                  its state
//!           Hello, with a version  ->                                               Connected
//!        <-  queues, links, ports, key keeps serving, and changes none of that      Offered
//! starts its workers
//!           Begin, frame channels  ->  its workers leave the queues
//!        <-  Parked                    its frames now pass through the new process  Parked
//! swaps the program, takes the queues
//! waits until the application listens
//!           Commit                 ->  closes its copies
//!        <-  "done"                    finishes its handshakes, drains and exits    Replaced
//! ```
//!
//! A process closes the control channel only once its workers have left the queues, or by dying.
//! What the other one does then depends on the state:
//!
//! | State | The new process has gone | The old process has gone |
//! |---|---|---|
//! | Connected | The old one keeps serving | The new one starts afresh |
//! | Offered | The old one keeps serving | The new one takes the queues |
//! | Parked | The old one takes the queues back | The new one keeps serving |
//! | Replaced | The old one fails | The new one frees its ports |
//!
//! Once it has the queues, the new process never waits for an old one. It probes each old process,
//! and forwards around one that is stalled.
//!
//! # Modules
//!
//! | Module | Job |
//! |---|---|
//! | `controller` | What the supervisor calls. The commit takes effect in `HotRestart::answer` |
//! | `offer`, `new_side` | The new process's steps. `NewSide::poll` sends `Commit` |
//! | `old_side` | The old process's states |
//! | `old_processes` | The processes that are draining |
//! | `devices` | Exporting and adopting queues and XDP links |
//! | `forwarding` | The workers' part: which process gets a frame |
//! | `protocol`, `control_channel`, `control_socket` | The messages, their framing, and who may connect |

mod control_channel;
mod control_socket;
mod controller;
mod devices;
mod forwarding;
mod fuzz;
mod new_side;
mod offer;
mod old_processes;
mod old_side;
mod protocol;
mod source_lists;

pub(crate) use self::control_socket::claim_listener;
pub(crate) use self::controller::HotRestart;
pub use self::fuzz::read_as_control_messages;
pub(crate) use self::offer::Offer;
pub(crate) use self::protocol::ToolSockets;
