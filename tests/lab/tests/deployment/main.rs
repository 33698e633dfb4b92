//! The package and the image, on Debian 13 in a guest. `make test-deploy` runs these.

mod container;
mod daemon;
mod package;
mod system;
