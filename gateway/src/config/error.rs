//! The error for a mistake by the user.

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
