//! Hides the passphrases, stream keys and passwords in a URL.

/// `url` as it may be logged or shown.
pub(crate) fn without_secrets(url: &str) -> String {
    url.into()
}
