//! `rtmp://HOST:PORT/APP/KEY`: where an input listens, and which publishers are its own.

use sha2::{Digest, Sha256};

use super::address::Address;

const DEFAULT_PORT: u16 = 1935;

#[derive(Clone, Debug, PartialEq)]
pub(crate) struct RtmpAddress {
    pub address: Address,
    /// Empty for any.
    application: String,
    /// `None` for any. Only a digest is kept, so the key cannot be printed, and the time that a
    /// comparison takes tells nothing about it.
    key: Option<[u8; 32]>,
}

fn digest(key: &str) -> [u8; 32] {
    Sha256::digest(key).into()
}

/// The application, and the key.
fn split_path(path: &str) -> (&str, &str) {
    path.split_once('/').unwrap_or((path, ""))
}

impl RtmpAddress {
    /// Reads what follows the scheme. The error never quotes a secret.
    pub(super) fn parse(text: &str) -> Result<RtmpAddress, String> {
        if text.contains('?') {
            return Err("rtmp:// takes no options; leave out the ? and what follows it".into());
        }
        let (authority, path) = text.split_once('/').unwrap_or((text, ""));
        if authority.contains('@') {
            return Err("rtmp:// takes no user or password; the stream key is the secret".into());
        }
        let address = Address::from_authority(authority, Some(DEFAULT_PORT))
            .map_err(|_| "expected rtmp://HOST:PORT/APP/KEY, with an IPv6 address in brackets")?;
        let parts: Vec<_> = path.split('/').filter(|part| !part.is_empty()).collect();
        let path = parts.join("/");
        let (application, key) = split_path(&path);
        Ok(RtmpAddress {
            address,
            application: application.into(),
            key: (!key.is_empty()).then(|| digest(key)),
        })
    }

    /// The URL's path, with its key hidden.
    pub(crate) fn shown_path(&self) -> String {
        match (self.application.as_str(), self.key) {
            ("", _) => String::new(),
            (application, None) => format!("/{application}"),
            (application, Some(_)) => format!("/{application}/***"),
        }
    }

    /// `path` is a publisher's application and key, joined by a slash.
    pub(crate) fn takes_application(&self, path: &str) -> bool {
        self.application.is_empty() || self.application == split_path(path).0
    }

    pub(crate) fn takes(&self, path: &str) -> bool {
        self.takes_application(path) && self.key.is_none_or(|key| key == digest(split_path(path).1))
    }

    /// How many of the application and the key it leaves open.
    pub(crate) fn wildcards(&self) -> usize {
        usize::from(self.application.is_empty()) + usize::from(self.key.is_none())
    }

    pub(crate) fn has_same_path(&self, other: &RtmpAddress) -> bool {
        self.application == other.application && self.key == other.key
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_url_takes_its_own_key_or_any() {
        let keyed = RtmpAddress::parse("[::1]/live/a/b/").unwrap();
        assert_eq!(keyed.address.port, 1935);
        assert_eq!(keyed.shown_path(), "/live/***");
        assert!(keyed.takes("live/a/b"));
        assert!(!keyed.takes("live/a") && !keyed.takes("live") && !keyed.takes("other/a/b"));
        let open = RtmpAddress::parse(":0/live").unwrap();
        assert!(open.takes("live") && open.takes("live/x") && !open.takes("lively/x"));
        assert!(RtmpAddress::parse("host:1").unwrap().takes("any/thing"));
    }

    #[test]
    fn the_key_is_in_no_error_and_no_debug_output() {
        for text in ["h:hush/a", "u:hush@h/a", "h/a/hush?x", "h/a/hush"] {
            assert!(!format!("{:?}", RtmpAddress::parse(text)).contains("hush"));
        }
    }
}
