//! Why the receiver refuses a request.

use std::io::{self, ErrorKind};

use axum::http::StatusCode;
use mxf_transcoder::CmafError;

/// Why a request is refused.
#[derive(Debug)]
pub struct Refusal {
    /// The status to answer with (DASH-IF ingest, 5.3).
    pub status: StatusCode,
    /// The reason, for the sender and for the log.
    pub cause: String,
}

impl Refusal {
    pub(super) fn new(status: StatusCode, cause: impl Into<String>) -> Refusal {
        Refusal {
            status,
            cause: cause.into(),
        }
    }

    pub(super) fn bad_request(cause: impl Into<String>) -> Refusal {
        Refusal::new(StatusCode::BAD_REQUEST, cause)
    }

    pub(super) fn unsupported(cause: impl Into<String>) -> Refusal {
        Refusal::new(StatusCode::UNSUPPORTED_MEDIA_TYPE, cause)
    }

    pub(super) fn no_header(track: &str) -> Refusal {
        Refusal::new(
            StatusCode::PRECONDITION_FAILED,
            format!("no header has come for the track {track}"),
        )
    }

    pub(super) fn too_large(size: u64) -> Refusal {
        Refusal::new(
            StatusCode::PAYLOAD_TOO_LARGE,
            format!("{size} bytes are more than ingest.max_object_mib allows"),
        )
    }
}

impl From<CmafError> for Refusal {
    fn from(error: CmafError) -> Refusal {
        match error {
            CmafError::Unsupported(_) => Refusal::unsupported(error.to_string()),
            _ => Refusal::bad_request(error.to_string()),
        }
    }
}

impl From<io::Error> for Refusal {
    fn from(error: io::Error) -> Refusal {
        let status = match error.kind() {
            ErrorKind::NotFound => StatusCode::NOT_FOUND,
            ErrorKind::StorageFull | ErrorKind::QuotaExceeded => StatusCode::INSUFFICIENT_STORAGE,
            ErrorKind::NotADirectory | ErrorKind::IsADirectory | ErrorKind::AlreadyExists => {
                StatusCode::FORBIDDEN
            }
            _ => StatusCode::INTERNAL_SERVER_ERROR,
        };
        Refusal::new(status, error.to_string())
    }
}
