//! `shunt serve` on real drivers. `make test-vm` runs these.

mod faults;
mod https;
mod machines;
mod matrix;
mod modes;
mod wirings;
mod zero_copy;
