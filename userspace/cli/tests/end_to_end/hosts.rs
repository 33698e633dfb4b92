//! Hosts as they are really wired: stacked devices, addresses off the link, rules and tables.

mod addresses;
mod devices;
mod frames;
mod generated;
mod probe;
mod questions;
mod routes;
mod site;
mod story;
