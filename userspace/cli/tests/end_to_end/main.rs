//! The `shunt` binary in network namespaces, with Linux, curl, wrk and tshark at the other end.
//! These tests need root and two CPUs.

mod changes;
mod clients;
mod cookies;
mod demo;
mod faults;
mod files;
mod floods;
mod hosts;
mod lifecycle;
mod limits;
mod many_ports;
mod operations;
mod output;
mod overload;
mod own_host;
mod privilege;
mod queues;
mod rings;
mod sharing;
mod start_errors;
mod transfers;

mod support {
    pub mod http;
    pub mod peer;
    pub mod server;
}
