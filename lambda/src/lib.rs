//! Turns Lambda invocations into transactions.
//!
//! The runtime is given the address of a `proxy` in place of Lambda's Runtime API (`platform`).
//! The `launcher` starts it as often as needed, and during each `life` of it decides when
//! transactions begin and end. All of that runs on the calling thread.

mod event;
mod fault;
mod launcher;
mod life;
mod message;
mod platform;
mod proxy;
mod record;
mod route;
mod runtime;
mod settings;
mod workflow;

pub use fault::Fault;
pub use launcher::{report_failed_start, serve};
pub use platform::{API_VARIABLE, Platform};
pub use settings::{Host, MAX_BUFFERED_RESPONSE_BYTES, MAX_RESPONSE_BYTES, Retry, Settings};
