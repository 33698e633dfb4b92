//! `shunt-bench load` against Debian's servers, against Shunt, and against servers that misbehave.

mod closed_pipes;
mod figures;
mod gates;
mod harness;
mod http2;
mod https;
mod output;
mod replies;
mod requests;
mod servers;
mod stored;
mod tcp;
