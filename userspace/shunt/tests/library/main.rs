//! The library as its users see it, against the Linux stack in network namespaces.

mod adapters;
mod behaviour;
mod channels;
mod endings;
mod examples;
mod faults;
mod graceful;
mod handler;
mod http_server;
mod install;
mod lifecycle;
mod loopback;
mod md5;
mod network;
mod outgoing;
mod own_host;
mod proxy;
mod replacement;
mod settings;
mod sockets;
mod source_lists;
mod support;
mod tasks;
mod tutorial;
mod zones;
