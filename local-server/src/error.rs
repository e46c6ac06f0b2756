//! What can go wrong: with the instance, and with one call.

use std::io;

use nix::errno::Errno;

/// A failure of faasfs itself. The transaction cannot go on.
#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error("cannot reach {backend}: {cause}")]
    Unreachable { backend: String, cause: String },
    #[error("{backend} refused: {cause}")]
    Refused { backend: String, cause: String },
    #[error("{backend} refused: {cause}")]
    NoRoom { backend: String, cause: String, errno: Errno },
    #[error(
        "nothing was committed, because the transaction was open for longer than the limit of {0:?}"
    )]
    TooOld(std::time::Duration),
    #[error("the outcome of commit {id} is unknown: {cause}")]
    OutcomeUnknown { id: String, cause: Box<Error> },
    #[error("cannot {action}: {cause}")]
    Host { action: String, cause: io::Error },
    #[error("{0}")]
    Config(String),
    #[error("the lease on this instance's locks has ended; its calls fail until it lets them go")]
    LeaseLost,
    #[error(
        "nothing was committed, because {0} changed under a SQLite connection that kept its lock; close it"
    )]
    BlindSqlite(String),
    #[error("a program stored past the end of {0} through a mapping")]
    StorePastEnd(String),
    #[error("a program overwrote the memory that it shares with the local server")]
    DamagedMemory,
    #[error("a program has been stopped in the middle of a call on the mount")]
    ProgramStuck,
    #[error("nothing was committed, because a call on the mount had failed: {0}")]
    Doomed(String),
    #[error("the local server stopped unexpectedly")]
    ServerStopped,
    #[error("the transaction ended while waiting for the backend")]
    Interrupted,
}

impl Error {
    /// What a program is told.
    pub(crate) fn errno(&self) -> Errno {
        if let Error::NoRoom { errno, .. } = self { *errno } else { Errno::EIO }
    }
}

pub(crate) trait HostResult<T> {
    /// Names what was being tried, as in "cannot …".
    fn when_trying_to(self, action: &str) -> Result<T, Error>;
}

impl<T, E: Into<io::Error>> HostResult<T> for Result<T, E> {
    fn when_trying_to(self, action: &str) -> Result<T, Error> {
        self.map_err(|cause| Error::Host { action: action.into(), cause: cause.into() })
    }
}

pub(crate) fn random() -> Result<u64, Error> {
    getrandom::u64()
        .map_err(|error| io::Error::other(error.to_string()))
        .when_trying_to("get a random number")
}

/// Why a call has no result.
#[derive(Debug)]
pub(crate) enum Fault {
    Errno(Errno),
    /// A program holds the file's lock. Nothing was changed.
    Busy,
    /// The path of this target goes on outside the mount.
    Redirect {
        target: usize,
        path: Vec<u8>,
    },
    /// The caller must open this host path instead.
    StandIn(Vec<u8>),
    Fatal(Box<Error>),
}

pub(crate) type CallResult<T> = Result<T, Fault>;

impl From<Errno> for Fault {
    fn from(errno: Errno) -> Fault {
        Fault::Errno(errno)
    }
}

impl From<Error> for Fault {
    fn from(error: Error) -> Fault {
        Fault::Fatal(Box::new(error))
    }
}

impl From<Fault> for Error {
    /// For work that no program asked for, where only a fatal fault is to be expected.
    fn from(fault: Fault) -> Error {
        match fault {
            Fault::Fatal(error) => *error,
            Fault::Errno(errno) => {
                Error::Host { action: "finish the transaction".into(), cause: errno.into() }
            }
            Fault::Busy => Error::Host {
                action: "commit the stores to a mapping".into(),
                cause: Errno::EBUSY.into(),
            },
            _ => Error::DamagedMemory,
        }
    }
}

/// Fails with `errno` unless `condition` holds.
pub(crate) fn require(condition: bool, errno: Errno) -> CallResult<()> {
    if condition { Ok(()) } else { Err(errno.into()) }
}
