//! `shunt serve` on real drivers. `make test-vm` runs these.

mod machines;
mod matrix;
mod modes;
mod zero_copy;
