//! Internal to Shunt.

pub mod checksum;
