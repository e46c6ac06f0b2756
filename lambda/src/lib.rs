//! Turns Lambda invocations into transactions.
