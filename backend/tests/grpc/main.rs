//! Drives a real backend through gRPC, as a local server does.

mod catching_up;
mod conflicts;
mod data;
mod durability;
mod harness;
mod invalidations;
mod locks;
mod mutations;
mod opening;
mod priorities;
mod sharing;
mod snapshots;
mod streaming;
mod tokens;
