//! A failed file operation, with its path.

use std::io;
use std::path::{Path, PathBuf};

/// What could not be done, to which path, and why.
#[derive(Debug, thiserror::Error)]
#[error("cannot {action} {}: {cause}", path.display())]
pub struct Error {
    action: &'static str,
    path: PathBuf,
    cause: io::Error,
}

impl Error {
    pub(crate) fn new(
        action: &'static str,
        path: &Path,
        cause: impl Into<Box<dyn std::error::Error + Send + Sync>>,
    ) -> Error {
        Error {
            action,
            path: path.to_owned(),
            cause: io::Error::other(cause),
        }
    }
}

pub(crate) trait PathContext<T> {
    fn trying_to(self, action: &'static str, path: &Path) -> Result<T, Error>;
}

impl<T> PathContext<T> for io::Result<T> {
    fn trying_to(self, action: &'static str, path: &Path) -> Result<T, Error> {
        self.map_err(|cause| Error {
            action,
            path: path.to_owned(),
            cause,
        })
    }
}
