//! Refusals that a client tells apart, named in the metadata of their status.

pub const METADATA_KEY: &str = "faasfs-cause";
pub const QUOTA: &str = "quota";
pub const STORE_FULL: &str = "full";
/// The snapshot has been collected, or its history has ended.
pub const SNAPSHOT_GONE: &str = "gone";

pub fn of(status: &tonic::Status) -> Option<&str> {
    status.metadata().get(METADATA_KEY)?.to_str().ok()
}
