//! Why a call failed, and the one place where that becomes a gRPC status.

use tonic::{Code, Status};

use crate::store::StoreError;

#[derive(Clone, Debug, thiserror::Error)]
pub enum CallError {
    #[error("{0}")]
    Invalid(String),
    /// The caller's protocol, history or version is not one that this backend has.
    #[error("{0}")]
    Mismatch(String),
    #[error("{0}")]
    TooLarge(String),
    #[error("{0}")]
    Interrupted(String),
    #[error(transparent)]
    Store(#[from] StoreError),
}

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
        // Clients take the first three codes to mean that a commit certainly did not happen.
        let code = match &error {
            CallError::Invalid(_) => Code::InvalidArgument,
            CallError::Mismatch(_) => Code::FailedPrecondition,
            CallError::TooLarge(_) | CallError::Store(StoreError::Full(_)) => {
                Code::ResourceExhausted
            }
            CallError::Interrupted(_) => Code::Aborted,
            CallError::Store(StoreError::Damaged(_)) => Code::DataLoss,
            CallError::Store(StoreError::Io(_) | StoreError::Stopped(_)) => Code::Internal,
        };
        if let CallError::Store(error) = &error {
            tracing::error!("{error}");
        }
        Status::new(code, error.to_string())
    }
}
