//! The entry point for the fuzzer of the kernel's messages.

use std::hint::black_box;

use crate::addresses::Address;
use crate::links::{Link, rx_drops};
use crate::neighbours::Neighbour;
use crate::netlink::messages;
use crate::routes::messages::{Route, Selector};

/// Reads `bytes` as a netlink datagram and as one payload, each as every kind of message.
pub fn read_as_netlink(bytes: &[u8]) {
    let read = |payload: &[u8]| {
        black_box((Link::parse(payload), rx_drops(payload)));
        black_box((Address::parse(payload), Neighbour::parse(payload, 1)));
        black_box((Route::parse(payload), Selector::parse_rule(payload)));
    };
    read(bytes);
    messages(bytes).for_each(|message| read(message.payload()));
}
