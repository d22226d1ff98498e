//! Reads `rtsp://[USER:PASSWORD@]HOST[:PORT]/PATH[?QUERY]`.

use std::fmt;

use percent_encoding::percent_decode_str;
use url::Url;

use super::address::Address;

const DEFAULT_PORT: u16 = 554;
const HIDDEN: &str = "***";
/// A shorter value, such as a channel's number, would match innocent parts of a message.
const SHORTEST_SECRET: usize = 4;
const EXPECTED: &str = "expected rtsp://[USER:PASSWORD@]HOST[:PORT]/PATH; \
                        write a / in the password as %2F, and an @ in the path as %40";

#[derive(Clone, PartialEq)]
pub(crate) struct RtspAddress {
    pub address: Address,
    /// What to ask the server for. It has no credentials, but its query may be secret.
    pub url: Url,
    /// The user and the password, decoded.
    pub credentials: Option<(String, String)>,
}

impl RtspAddress {
    /// Reads what follows the scheme. The error never quotes a secret.
    pub(super) fn parse(text: &str) -> Result<RtspAddress, String> {
        let (authority, resource) = text.split_at(text.find('/').unwrap_or(text.len()));
        // A password may hold an @, but a host cannot.
        let (credentials, place) = match authority.rsplit_once('@') {
            Some((user_info, place)) => (Some(read_credentials(user_info)?), place),
            None => (None, authority),
        };
        let (place, early_query) = place.split_at(place.find('?').unwrap_or(place.len()));
        let resource = format!("{early_query}{resource}");
        // This @ may end a password that has a slash, whose first half we would take for the host.
        let path = resource.split('?').next().unwrap_or_default();
        if path.contains('@') || place.is_empty() || place.starts_with(':') {
            return Err(EXPECTED.into());
        }
        // The cause is left out, since what stands in place of the port may be a password.
        let address = Address::from_authority(place, Some(DEFAULT_PORT)).map_err(|_| EXPECTED)?;
        let url = Url::parse(&format!("rtsp://{place}{resource}")).map_err(|_| EXPECTED)?;
        Ok(RtspAddress {
            address,
            url,
            credentials,
        })
    }

    /// The URL without its credentials, and with its values hidden.
    pub(crate) fn location(&self) -> String {
        let host = self.url.host_str().unwrap_or_default();
        let mut location = format!("rtsp://{host}:{}", self.address.port);
        // Some cameras take `/user=admin&password=…` as a path.
        match self.url.path().split_once('=') {
            Some((start, _)) => location += &format!("{start}={HIDDEN}"),
            None => location += self.url.path(),
        }
        if let Some(query) = self.url.query() {
            let options: Vec<_> = query.split('&').map(without_value).collect();
            location += &format!("?{}", options.join("&"));
        }
        location
    }

    /// A server's or a library's words, without the URLs and the secrets that they may quote.
    pub(crate) fn scrub(&self, text: &str) -> String {
        let mut text = text.to_owned();
        let query = self.url.query().unwrap_or_default();
        let password = self.credentials.iter().map(|(_, password)| &password[..]);
        let values = query
            .split('&')
            .map(|option| option.split_once('=').map_or(option, |(_, value)| value));
        for secret in password.chain(values) {
            if secret.len() >= SHORTEST_SECRET {
                text = text.replace(secret, HIDDEN);
            }
        }
        let mut words = Vec::new();
        for word in text.split_whitespace() {
            let is_url = word.contains("://") || (word.contains(['/', '?']) && word.contains('='));
            words.push(if is_url { "(a URL)" } else { word });
        }
        words.join(" ")
    }
}

impl fmt::Debug for RtspAddress {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.write_str(&self.location())
    }
}

fn without_value(option: &str) -> String {
    match option.split_once('=') {
        Some((name, _)) => format!("{name}={HIDDEN}"),
        None => HIDDEN.into(),
    }
}

fn read_credentials(user_info: &str) -> Result<(String, String), String> {
    let (user, password) = user_info.split_once(':').unwrap_or((user_info, ""));
    if user.contains('?') {
        return Err(EXPECTED.into());
    }
    let user = decode(user);
    if user.contains(char::is_control) {
        return Err("the user's name has a control character".into());
    }
    Ok((user, decode(password)))
}

/// Text that is not valid once decoded was not encoded, and stays as it was typed.
fn decode(text: &str) -> String {
    match percent_decode_str(text).decode_utf8() {
        Ok(decoded) => decoded.into(),
        Err(_) => text.into(),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_password_is_taken_encoded_or_as_typed() {
        for (typed, password) in [
            ("p%40ss%2Fw%23", "p@ss/w#"),
            ("p@ss#w@rd", "p@ss#w@rd"),
            ("a:b?c", "a:b?c"),
            ("100%", "100%"),
            ("50%fe", "50%fe"),
            ("", ""),
        ] {
            let parsed = RtspAddress::parse(&format!("admin:{typed}@cam/one?to=a@b")).unwrap();
            assert_eq!(parsed.credentials, Some(("admin".into(), password.into())));
            assert_eq!(parsed.url.as_str(), "rtsp://cam/one?to=a@b");
            assert_eq!(parsed.address.port, 554);
        }
    }

    #[test]
    fn the_location_has_no_secret() {
        for (text, location) in [
            ("admin:sesame@[::1]:8554/a/b", "rtsp://[::1]:8554/a/b"),
            ("cam/a?key=sesame&sesame", "rtsp://cam:554/a?key=***&***"),
            ("cam?key=ses/ame", "rtsp://cam:554?key=***"),
            ("cam/user=me&password=sesame.sdp", "rtsp://cam:554/user=***"),
        ] {
            let parsed = RtspAddress::parse(text).unwrap();
            assert_eq!(parsed.location(), location);
            assert_eq!(format!("{parsed:?}"), location);
        }
    }

    #[test]
    fn a_url_that_may_be_misread_is_refused_unquoted() {
        for text in [
            "admin:sesame/one",
            "admin:12/sesame@cam/one",
            "admin:a@b/sesame@cam/one",
            "admin:sesame@/one",
            "admin:sesame@:554/one",
            "cam:70000/one",
            "cam?key=sesame@b",
            "",
        ] {
            assert_eq!(RtspAddress::parse(text).unwrap_err(), EXPECTED, "{text}");
        }
    }

    #[test]
    fn a_quoted_url_or_secret_is_scrubbed() {
        let parsed = RtspAddress::parse("me:open sesame@cam/a?key=abcdef&n=1").unwrap();
        assert_eq!(
            parsed.scrub("CSeq=1 at rtsp://cam/a?n=1 or \"cam/a?n=1\": open sesame, abcdef"),
            "CSeq=1 at (a URL) or (a URL) ***, ***"
        );
    }
}
