//! The crate's error type.

/// Why something could not be opened or started. `{:#}` prints the whole chain of causes.
#[derive(Debug, thiserror::Error)]
#[error(transparent)]
pub struct Error(pub(crate) anyhow::Error);

impl Error {
    pub(crate) fn from_message(message: String) -> Error {
        Error(anyhow::Error::msg(message))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_cause_is_printed_once() {
        let error = Error(anyhow::anyhow!("inner").context("outer"));
        assert_eq!(format!("{error:#}"), "outer: inner");
        assert_eq!(format!("{:#}", anyhow::Error::from(error)), "outer: inner");
    }
}
