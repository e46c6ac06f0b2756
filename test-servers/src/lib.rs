//! Throwaway servers on loopback, for tests and benchmarks. Each ends when it is dropped.

mod database;
mod pgbouncer;
mod postgres;
mod s3;
mod server;

pub use database::Database;
pub use pgbouncer::PgBouncer;
pub use postgres::Postgres;
pub use s3::S3;
pub use server::{free_port, processor_time, wait_until};
