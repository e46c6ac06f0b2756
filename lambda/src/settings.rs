//! What the program that launches a runtime provides.

use std::net::SocketAddr;
use std::os::fd::BorrowedFd;
use std::str::FromStr;
use std::time::Duration;

use faasfs_local_server::Attempt;

/// Lambda's limit for a response that is not streamed.
pub const MAX_BUFFERED_RESPONSE_BYTES: usize = (6 << 20) + 100;
/// With its headers, a response of this size can still be stored under a key.
pub const MAX_RESPONSE_BYTES: usize = 60 << 20;

pub struct Settings {
    pub function_name: String,
    pub retry: Retry,
    /// With none, only the deadline limits them.
    pub retries: Option<u32>,
    /// Whether the response of an invocation that wrote nothing is stored too.
    pub store_read_only: bool,
    pub max_streamed_bytes: usize,
    /// Whether a second request for an event may come from another worker, and so must wait.
    pub has_workers: bool,
    pub verbose: bool,
}

/// Which runtime gets the next event after an abort.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Retry {
    #[default]
    Warm,
    Restart,
}

impl FromStr for Retry {
    type Err = String;

    fn from_str(text: &str) -> Result<Retry, String> {
        match text.trim().to_ascii_lowercase().as_str() {
            "warm" => Ok(Retry::Warm),
            "restart" => Ok(Retry::Restart),
            _ => Err(format!("'{text}' is not warm or restart")),
        }
    }
}

/// The runtime's processes, and the machine around them.
pub trait Host {
    /// Starts the runtime under `attempt`, with its Runtime API at `api`.
    fn start(&mut self, attempt: &Attempt<'_>, api: SocketAddr) -> Result<(), String>;
    /// Ends the runtime and its descendants.
    fn kill(&mut self);
    /// Readable when [`Host::exit_status`] is worth asking for.
    fn doorbell(&self) -> BorrowedFd<'_>;
    /// The runtime's status, if it has ended. Silences the doorbell.
    fn exit_status(&mut self) -> Option<i32>;
    /// The status to end with, if a signal has asked for that.
    fn stop_status(&mut self) -> Option<i32>;
    /// Fails if writes that were meant for the mount have landed on the host.
    fn check(&self) -> Result<(), String>;
    fn back_off(&self, retries_so_far: u32, took: Duration) -> Duration;
    fn say(&self, message: &str);
}
