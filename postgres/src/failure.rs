//! What a failed connection or statement means for its caller.

use std::error::Error;

use faasfs_proto::Version;
use faasfs_store::StoreError;
use tokio_postgres::error::{DbError, Severity, SqlState};

#[derive(Debug)]
pub enum Failure {
    /// The server ran nothing, or rolled it back, and trying again may help.
    Busy(String),
    /// Nothing was done, and this server cannot be used.
    Unusable(String),
    /// The statement may or may not have taken effect.
    Lost { cause: String, is_silent: bool },
    /// The server rolled the statement back.
    Refused(Box<DbError>),
    /// Nothing was sent, and trying again has not helped or will not.
    Unreachable(String),
}

impl Failure {
    pub fn of_statement(error: tokio_postgres::Error) -> Failure {
        let lost = || Failure::Lost { cause: describe(&error), is_silent: false };
        let Some(refusal) = error.as_db_error() else { return lost() };
        // pgbouncer reports a lost server in class 08, and gives no severity that can be parsed.
        if refusal.parsed_severity() != Some(Severity::Error) || refusal.code().code() < "09" {
            return lost();
        }
        match *refusal.code() {
            SqlState::READ_ONLY_SQL_TRANSACTION => Failure::Unusable(describe(&error)),
            SqlState::T_R_SERIALIZATION_FAILURE
            | SqlState::T_R_DEADLOCK_DETECTED
            | SqlState::LOCK_NOT_AVAILABLE => Failure::Busy(describe(&error)),
            _ => Failure::Refused(Box::new(refusal.clone())),
        }
    }

    pub fn cause(&self) -> &str {
        match self {
            Failure::Busy(cause)
            | Failure::Unusable(cause)
            | Failure::Lost { cause, .. }
            | Failure::Unreachable(cause) => cause,
            Failure::Refused(refusal) => refusal.message(),
        }
    }
}

impl From<Failure> for StoreError {
    fn from(failure: Failure) -> StoreError {
        let cause = format!("PostgreSQL: {}", failure.cause());
        let Failure::Refused(refusal) = failure else { return StoreError::Unreachable(cause) };
        match (refusal.code().code(), refusal.detail().map(str::parse)) {
            ("FS001", _) => StoreError::Superseded,
            ("FS002", Some(Ok(version))) => StoreError::Collected(Version(version)),
            ("53100", _) => StoreError::Full(cause),
            ("XX001" | "XX002", _) => StoreError::Damaged(cause),
            _ => StoreError::Io(cause),
        }
    }
}

/// An error and its causes, on one line.
pub fn describe(error: &(dyn Error + 'static)) -> String {
    let mut text = String::new();
    for cause in std::iter::successors(Some(error), |&error| error.source()) {
        if let Some(refusal) = cause.downcast_ref::<DbError>() {
            return refusal.message().into();
        }
        let part = cause.to_string();
        if !text.contains(&part) {
            text += if text.is_empty() { "" } else { ": " };
            text += &part;
        }
    }
    text.replace(['\r', '\n'], " ")
}

/// Without the words that say what kind of error it is.
pub fn cause_of(error: StoreError) -> String {
    match error {
        StoreError::Io(cause) | StoreError::Unreachable(cause) => cause,
        other => other.to_string(),
    }
}
