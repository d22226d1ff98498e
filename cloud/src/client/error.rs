//! Why a request failed, in words that tell the operator what to check.

use std::error::Error;
use std::fmt;

use axum::http::StatusCode;
use tokio_rustls::rustls;

pub(crate) enum RequestError {
    /// The receiver answered with this status.
    Refused(StatusCode),
    Unreachable(String),
}

impl fmt::Display for RequestError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            RequestError::Refused(status @ (StatusCode::UNAUTHORIZED | StatusCode::FORBIDDEN)) => {
                write!(
                    f,
                    "the receiver answered {status}; check the credentials and the path"
                )
            }
            RequestError::Refused(status) => write!(f, "the receiver answered {status}"),
            RequestError::Unreachable(cause) => f.write_str(cause),
        }
    }
}

impl From<String> for RequestError {
    fn from(cause: String) -> RequestError {
        RequestError::Unreachable(cause)
    }
}

pub(super) fn root_cause(error: &(dyn Error + 'static)) -> String {
    let tls_error = error
        .downcast_ref::<std::io::Error>()
        .and_then(|error| error.get_ref()?.downcast_ref());
    match tls_error {
        Some(rustls::Error::InvalidCertificate(rustls::CertificateError::UnknownIssuer)) => {
            "TLS: the receiver's certificate is not from an authority that we trust; name its own \
             in ca_file"
                .into()
        }
        // Such as an authority's certificate in a server's place, or one of version 1.
        Some(rustls::Error::InvalidCertificate(rustls::CertificateError::Other(cause))) => {
            format!(
                "TLS: the receiver's certificate is not valid: {cause}; if it is self-signed, \
                 name it in ca_file, and otherwise make it with a subjectAltName and CA:FALSE"
            )
        }
        Some(rustls::Error::InvalidCertificate(cause)) => {
            format!("TLS: the receiver's certificate is not valid: {cause}")
        }
        Some(rustls::Error::AlertReceived(alert)) => {
            format!("TLS: the receiver refuses us ({alert:?}); check cert_file and key_file")
        }
        Some(other) => format!("TLS: {other}"),
        None => error.source().map_or_else(|| error.to_string(), root_cause),
    }
}
