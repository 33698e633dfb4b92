//! The library as its users see it, against the Linux stack in network namespaces.

mod behaviour;
mod examples;
mod faults;
mod handler;
mod lifecycle;
mod network;
mod outgoing;
mod settings;
mod support;
mod tasks;
