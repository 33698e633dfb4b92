//! The inspection socket, through which `stats`, `conns`, `top` and `capture` reach a stack.
//!
//! Its name is abstract, so it belongs to one network namespace and ends with the process, however
//! that ends. Such a socket has no permissions, so each end checks who the other is.
//!
//! A client sends one request as a line of JSON. The server answers with lines that are each a
//! `Result`, the first of which says only whether the request is granted.

// What is `pub` here is for the `shunt` command alone.
#![allow(missing_docs)]

pub(crate) mod client;
pub(crate) mod connections;
pub(crate) mod frames;
mod listing;
pub(crate) mod request;
pub(super) mod server;
pub(crate) mod snapshot;
pub(super) mod socket;
