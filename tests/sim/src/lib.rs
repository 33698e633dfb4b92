//! Internal to Shunt: three ways to test the real engine in virtual time.
//!
//! - [`simulation`] joins two engines by a seeded, unreliable network.
//! - [`script`] plays a peer from a file in packetdrill's language.
//! - [`fuzz`] holds the bodies of the fuzz targets.

#![forbid(unsafe_code)]

pub mod fuzz;
pub mod script;
pub mod simulation;

mod egress;
mod frames;
mod pcap;
mod stream;

pub use pcap::Capture;
