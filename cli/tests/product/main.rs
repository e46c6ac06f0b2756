//! End-to-end tests that drive the built binary, one module per topic.

mod arguments;
mod command;
mod failures;
mod guard;
mod input;
mod isolation;
mod on_demand;
mod output;
mod programs;
mod sandbox;
mod serve;
mod signals;
