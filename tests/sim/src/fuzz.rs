//! The bodies of the fuzz targets. Each takes any bytes, and panics only on a fault in the product.
//!
//! They live here so that the seeded tests run the same code as the fuzzer.

mod engine;
mod files;
mod frame;
mod http;

pub use engine::engine;
pub use files::files;
pub use frame::frame;
pub use http::http;
