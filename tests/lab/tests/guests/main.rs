//! `shunt serve` on real drivers. `make test-vm` runs these.

mod faults;
mod https;
mod job;
mod machines;
mod matrix;
mod modes;
mod qualify;
mod sharing;
mod topologies;
mod transmit_queues;
mod zero_copy;
