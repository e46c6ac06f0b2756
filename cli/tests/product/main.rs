//! End-to-end tests that drive the built binary, one module per topic.

mod arguments;
mod autocommit;
mod caches;
mod command;
mod conflicts;
mod descriptors;
mod doctor;
mod env;
mod failures;
mod fast_paths;
mod guard;
mod input;
mod isolation;
mod locks;
mod on_demand;
mod output;
mod programs;
mod sandbox;
mod serve;
mod shell;
mod signals;
mod sqlite;
mod starvation;
mod stats;
