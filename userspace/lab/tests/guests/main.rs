//! `shunt serve` on real drivers. `make test-vm` runs these.

mod machines;
