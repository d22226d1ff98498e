//! The error of reading and writing CMAF.

/// Why a header or a segment cannot be used.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum CmafError {
    /// It breaks the rules.
    #[error("{0}")]
    Malformed(String),
    /// It may be right, but is of a kind that manifests cannot be written for.
    #[error("{0}")]
    Unsupported(String),
}
