//! Why a call failed, and the one place where that becomes a gRPC status.

use faasfs_proto::cause;
use tonic::metadata::MetadataValue;
use tonic::{Code, Status};

use crate::store::StoreError;

#[derive(Clone, Debug, thiserror::Error)]
pub enum CallError {
    #[error("{0}")]
    Invalid(String),
    /// The caller's protocol or volume is not one that this backend has.
    #[error("{0}")]
    Mismatch(String),
    /// Nor is its history or version.
    #[error("{0}")]
    Gone(String),
    #[error("{0}")]
    NotFound(String),
    #[error("{0}")]
    TooLarge(String),
    #[error("{0}")]
    OverQuota(String),
    #[error("{0}")]
    Unauthenticated(&'static str),
    #[error("{0}")]
    Forbidden(String),
    #[error("{0}")]
    Interrupted(String),
    #[error("the backend is stopping")]
    Stopping,
    #[error(transparent)]
    Store(#[from] StoreError),
}

pub type CallResult<T> = Result<T, CallError>;

/// Returns `CallError::Invalid` with a formatted message.
macro_rules! refuse {
    ($($message:tt)+) => {
        return Err($crate::error::CallError::Invalid(format!($($message)+)).into())
    };
}
pub(crate) use refuse;

impl From<tokio::task::JoinError> for CallError {
    fn from(error: tokio::task::JoinError) -> CallError {
        CallError::Interrupted(format!("the backend did not finish the call: {error}"))
    }
}

impl From<CallError> for Status {
    fn from(error: CallError) -> Status {
        use StoreError::*;
        // Clients take the codes down to `PermissionDenied` to mean that a commit did not happen.
        let (code, cause) = match &error {
            CallError::Invalid(_) => (Code::InvalidArgument, None),
            CallError::Mismatch(_) => (Code::FailedPrecondition, None),
            CallError::Gone(_) | CallError::Store(Collected(_)) => {
                (Code::FailedPrecondition, Some(cause::SNAPSHOT_GONE))
            }
            CallError::TooLarge(_) => (Code::ResourceExhausted, None),
            CallError::OverQuota(_) => (Code::ResourceExhausted, Some(cause::QUOTA)),
            CallError::Store(Full(_)) => (Code::ResourceExhausted, Some(cause::STORE_FULL)),
            CallError::Unauthenticated(_) => (Code::Unauthenticated, None),
            CallError::Forbidden(_) => (Code::PermissionDenied, None),
            CallError::NotFound(_) => (Code::NotFound, None),
            CallError::Interrupted(_) => (Code::Aborted, None),
            CallError::Stopping | CallError::Store(Unreachable(_) | Superseded) => {
                (Code::Unavailable, None)
            }
            CallError::Store(Damaged(_)) => (Code::DataLoss, None),
            CallError::Store(Io(_) | Stopped(_)) => (Code::Internal, None),
        };
        match &error {
            CallError::Store(Superseded | Collected(_)) => {}
            CallError::Store(error) => tracing::error!("{error}"),
            _ => {}
        }
        let mut status = Status::new(code, error.to_string());
        if let Some(cause) = cause {
            status.metadata_mut().insert(cause::METADATA_KEY, MetadataValue::from_static(cause));
        }
        status
    }
}
