//! The storage interface, and the store that needs nothing but a folder.

pub mod embedded;

pub use faasfs_store::*;
