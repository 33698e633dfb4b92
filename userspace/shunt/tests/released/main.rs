//! The examples of release 0.1.0, unchanged. This target fails to compile if their API breaks.

// Their `main` functions are never called, and each has its own copy of the common modules.
#![allow(dead_code, clippy::duplicate_mod)]

#[path = "examples/async_echo.rs"]
mod async_echo;
#[path = "examples/axum.rs"]
mod axum;
#[path = "examples/echo.rs"]
mod echo;
#[path = "examples/https.rs"]
mod https;
#[path = "examples/proxy.rs"]
mod proxy;
