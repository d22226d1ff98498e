//! The error for a mistake by the user.

use mxf_cloud::{LONGEST_NAME, is_name};

use super::endpoint::without_secrets;

/// A mistake in the command line or the config, which ends the program with status 2.
#[derive(Debug)]
pub(crate) struct UsageError(pub String);

impl UsageError {
    /// Reports `cause`, with its whole chain, as the user's mistake.
    pub(crate) fn caused_by(cause: impl Into<anyhow::Error>) -> UsageError {
        UsageError(format!("{:#}", cause.into()))
    }
}

impl std::fmt::Display for UsageError {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str(&self.0)
    }
}

impl std::error::Error for UsageError {}

pub(super) fn require(condition: bool, message: impl Into<String>) -> Result<(), UsageError> {
    if condition {
        Ok(())
    } else {
        Err(UsageError(message.into()))
    }
}

pub(super) fn check_name(what: &str, name: &str) -> Result<(), UsageError> {
    require(
        is_name(name),
        format!(
            "the {what} name `{}` must be 1 to {LONGEST_NAME} letters, digits, - or _",
            without_secrets(name)
        ),
    )
}
