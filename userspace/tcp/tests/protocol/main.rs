//! The engine against a scripted peer. Each test reads as a packet trace; see `notation`.

mod acceptance;
mod clients;
mod closing;
mod conformance;
mod congestion;
mod cookies;
mod eviction;
mod fast_open;
mod figures;
mod handshake_rtt;
mod harness;
mod limits;
mod md5;
mod notation;
mod offload;
mod opening;
mod path;
mod pauses;
mod receiving;
mod recovery;
mod reporting;
mod resets;
mod routes;
mod sending;
mod time_wait;
mod timers;
