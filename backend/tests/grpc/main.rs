//! Drives a real backend through gRPC, as a local server does.

mod conflicts;
mod data;
mod durability;
mod harness;
mod invalidations;
mod mutations;
mod opening;
mod snapshots;
mod streaming;
