//! Congestion control (RFC 5681). All windows are in bytes.

mod bbr;
mod compact;
mod controller;
mod cubic;
mod hystart;
mod interface;
mod loss_based;
mod new_reno;
mod pacer;
mod path;
mod prr;
mod rtt;

pub(crate) use self::controller::{Controller, RetainedControl};
pub(crate) use self::interface::{Feedback, Loss, Signal};
pub(crate) use self::pacer::Pacer;
pub(crate) use self::path::Path;
pub(crate) use self::rtt::{INITIAL_RTO, MAX_RTO, Rtt, backed_off};
