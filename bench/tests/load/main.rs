//! `shunt-bench load` against nginx, against Shunt, and against servers that misbehave.

mod closed_pipes;
mod figures;
mod harness;
mod https;
mod output;
mod requests;
mod servers;
