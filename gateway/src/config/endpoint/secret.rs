//! Hides the passphrases, stream keys and passwords in a URL.
//!
//! The URL may be mistyped, so this does not parse it. It keeps what it knows to be harmless, and
//! hides what is in doubt.

use std::net::IpAddr;

/// What stands for a secret.
pub(crate) const HIDDEN: &str = "***";
pub(super) const QUOTES: [char; 6] = ['"', '\'', '“', '”', '‘', '’'];
pub(super) const SECOND_LEG: &str = "+rtp://";

const SECRET_OPTIONS: [&str; 3] = ["passphrase", "streamid", "password"];
const SECRET_WORDS: [&str; 7] = ["pass", "phrase", "pwd", "stream", "key", "secret", "token"];
/// The options of SRT whose values may be shown.
const HARMLESS_OPTIONS: [&str; 22] = [
    "mode",
    "latency",
    "rcvlatency",
    "peerlatency",
    "pbkeylen",
    "transtype",
    "pktsize",
    "payloadsize",
    "maxbw",
    "inputbw",
    "oheadbw",
    "mss",
    "timeout",
    "conntimeo",
    "connecttimeout",
    "listentimeout",
    "tlpktdrop",
    "rcvbuf",
    "sndbuf",
    "adapter",
    "iface",
    "source",
];

/// Where a scheme has its secrets.
#[derive(Clone, Copy, PartialEq)]
enum Scheme {
    /// It has none, unless another scheme was meant.
    Plain,
    Srt,
    Rtsp,
    Rtmp,
    Unknown,
}

/// `url` as it may be logged or shown. A file's path is returned as it is.
pub(crate) fn without_secrets(url: &str) -> String {
    let Some((scheme, start)) = find_scheme(url) else {
        return url.into();
    };
    let inside = url[start..].trim_end_matches(QUOTES);
    let closing_quotes = &url[start + inside.len()..];
    let unescaped = inside.replace('\\', "");
    let shown = match unescaped.to_ascii_lowercase().find(SECOND_LEG) {
        Some(offset) if scheme == Scheme::Plain => hide_legs(&unescaped, offset),
        _ => hide(scheme, &unescaped),
    };
    if shown == unescaped {
        return url.into();
    }
    let opening = &url[..start];
    if opening.contains(QUOTES) {
        format!("{opening}{shown}{closing_quotes}")
    } else {
        format!("{opening}{shown}")
    }
}

/// `message`, with the secrets hidden wherever it quotes one of `texts`.
pub(crate) fn without_secrets_of<'a>(
    message: &str,
    texts: impl IntoIterator<Item = &'a str>,
) -> String {
    let mut texts: Vec<_> = texts.into_iter().collect();
    // One text may be the start of another.
    texts.sort_by_key(|text| std::cmp::Reverse(text.len()));
    let mut message = message.to_owned();
    for text in texts {
        let shown = without_secrets(text);
        if shown != text {
            message = message.replace(text, &shown);
            message = message.replace(&format!("{text:?}"), &format!("{shown:?}"));
        }
    }
    message
}

/// Whether `part` was taken from what [`without_secrets`] hides of `url`.
pub(super) fn is_secret_part(part: &str, url: &str) -> bool {
    let url = url.replace('\\', "");
    let shown = without_secrets(&url);
    let has_part = |text: &str| {
        let decoded = percent_encoding::percent_decode_str(text).decode_utf8_lossy();
        text.contains(part) || decoded.contains(part) || decoded.replace('+', " ").contains(part)
    };
    has_part(&url) && !has_part(&shown)
}

/// Whether an option or a key of this name, however it is spelt, may hold a secret.
pub(crate) fn is_secret_name(name: &str) -> bool {
    let name = normalized(name);
    SECRET_WORDS.iter().any(|word| name.contains(word)) || is_near(&name, &SECRET_OPTIONS)
}

fn normalized(name: &str) -> String {
    name.trim().replace(['_', '-'], "").to_ascii_lowercase()
}

fn is_near(name: &str, known: &[&str]) -> bool {
    known.iter().any(|known| {
        let slips = known.len() / 4;
        name.len() <= known.len() + slips && strsim::damerau_levenshtein(name, known) <= slips
    })
}

fn is_word(text: &str) -> bool {
    text.chars()
        .all(|character| character.is_alphanumeric() || "._-".contains(character))
}

/// The scheme, and the offset of what follows it. `None` for a path.
fn find_scheme(url: &str) -> Option<(Scheme, usize)> {
    if let Some((before, _)) = url.split_once("://")
        && !before.contains(['?', '@', ':'])
    {
        // A flag or an input's name may come first, and VLC names a demuxer after a slash.
        let name = before.trim_end().rsplit(['=', ' ']).next()?;
        let name = name.trim_matches(QUOTES).split('/').next()?;
        return Some((scheme_named(name)?, before.len() + "://".len()));
    }
    let text = url.trim_start().trim_start_matches(QUOTES);
    let start = url.len() - text.len();
    let rest = text.trim_start_matches(|character: char| character.is_ascii_alphabetic());
    let scheme = scheme_named(&text[..text.len() - rest.len()])?;
    let place = rest.trim_start_matches([':', ';', '/', '\\', ' ']);
    let separator = &rest[..rest.len() - place.len()];
    let is_misspelt = match separator {
        "" | "/" | " " => false,
        ":" => scheme != Scheme::Unknown,
        _ => rest.len() < text.len(),
    };
    if is_misspelt {
        return Some((scheme, url.len() - place.len()));
    }
    let first_folder = text.split('/').next()?;
    let has_secret_option = text
        .split_once('?')
        .is_some_and(|(_, query)| query.contains('=') && is_secret_name(query));
    let has_url_parts = first_folder.contains(':') && text.contains(['/', '?', '&', '@', '=']);
    let lacks_scheme = has_url_parts || has_secret_option;
    lacks_scheme.then_some((Scheme::Unknown, start))
}

fn scheme_named(name: &str) -> Option<Scheme> {
    Some(match name.to_ascii_lowercase().as_str() {
        "file" | "fd" | "pipe" => return None,
        "udp" | "rtp" | "tcp" | "freed" | "opentrackio" => Scheme::Plain,
        "srt" => Scheme::Srt,
        "rtsp" => Scheme::Rtsp,
        "rtmp" => Scheme::Rtmp,
        _ => Scheme::Unknown,
    })
}

/// `offset` is that of the second leg of an ST 2022-7 pair.
fn hide_legs(text: &str, offset: usize) -> String {
    let (first, rest) = text.split_at(offset);
    let (joint, second) = rest.split_at(SECOND_LEG.len());
    let shown = hide(Scheme::Plain, first);
    if shown != first {
        return shown;
    }
    format!("{first}{joint}{}", hide(Scheme::Plain, second))
}

/// `text` is what follows the scheme.
fn hide(scheme: Scheme, text: &str) -> String {
    let Some((before, place)) = text.rsplit_once('@') else {
        return hide_place(scheme, text);
    };
    let first_end = before.find(['/', '?', '&']).unwrap_or(before.len());
    let (first, later) = before.split_at(first_end);
    let is_in_query = later.contains('?') && later.contains('=');
    if later.is_empty() || (scheme == Scheme::Rtsp && !is_in_query) {
        return format!("{}@{}", hide_user(before), hide_place(scheme, place));
    }
    // The @ may end a password that holds a slash, or be part of a later secret.
    let may_be_password = match first.split_once('@') {
        Some((user, _)) => user.contains(':'),
        None => matches!(scheme, Scheme::Rtsp | Scheme::Unknown) && first.contains(':'),
    };
    if may_be_password {
        return hide_user(before);
    }
    match first.split_once('@') {
        Some((user, _)) => {
            let place = hide_place(scheme, &text[user.len() + 1..]);
            format!("{}@{place}", hide_user(user))
        }
        None => hide_place(scheme, text),
    }
}

/// `text` is what comes before an @. VLC puts a sender's address there.
fn hide_user(text: &str) -> String {
    let is_address = text.trim_matches(['[', ']']).parse::<IpAddr>().is_ok()
        || text.parse::<std::net::SocketAddr>().is_ok();
    if is_address || is_word(text) {
        return text.into();
    }
    match text.split_once(':') {
        Some((user, _)) if is_word(user) => format!("{user}:{HIDDEN}"),
        _ => HIDDEN.into(),
    }
}

/// `text` starts with the host.
fn hide_place(scheme: Scheme, text: &str) -> String {
    let (place, query) = text.split_at(text.find(['?', '&']).unwrap_or(text.len()));
    let (authority, path) = place.split_at(place.find('/').unwrap_or(place.len()));
    let is_harmless = scheme == Scheme::Plain && !text.contains(['=', '@']) && path.len() <= 1;
    if !is_harmless && !is_host_and_port(authority) {
        return hide_user(authority);
    }
    let shown_path = hide_path(scheme, path);
    if shown_path != path || query.is_empty() {
        return format!("{authority}{shown_path}");
    }
    let (mark, options) = query.split_at(1);
    let options = match scheme {
        Scheme::Rtmp => HIDDEN.into(),
        _ => hide_options(scheme, options),
    };
    format!("{place}{mark}{options}")
}

fn is_host_and_port(authority: &str) -> bool {
    let (host, port) = match authority.rsplit_once(':') {
        Some((host, port)) if !port.contains(']') => (host.trim(), port.trim()),
        _ => (authority.trim(), ""),
    };
    let is_ipv6 = host.starts_with('[') && host.ends_with(']') && !host.contains('=');
    (is_word(host) || is_ipv6) && port.bytes().all(|byte| byte.is_ascii_digit())
}

/// `path` is empty or starts with a slash. What is hidden reaches to the end of the URL.
fn hide_path(scheme: Scheme, path: &str) -> String {
    let Some(inside) = path.strip_prefix('/').filter(|inside| !inside.is_empty()) else {
        return path.into();
    };
    match (scheme, inside.split_once('/')) {
        // Some cameras take the password in the path.
        (Scheme::Rtsp, _) => match path.find(['=', ':', ' ']) {
            Some(offset) => format!("{}{HIDDEN}", &path[..=offset]),
            None => path.into(),
        },
        (Scheme::Srt, _) => format!("/{HIDDEN}"),
        (_, None | Some((_, ""))) if is_word(inside.trim_end_matches('/')) => path.into(),
        (_, Some((app, _))) if is_word(app) => format!("/{app}/{HIDDEN}"),
        _ => format!("/{HIDDEN}"),
    }
}

/// A secret may hold an & itself, so it reaches to the next option that we know.
fn hide_options(scheme: Scheme, options: &str) -> String {
    let mut shown = Vec::new();
    let mut is_in_secret = false;
    for option in options.split('&') {
        let (name, value) = option.split_once('=').unwrap_or((option, ""));
        let has_value = name.len() < option.len();
        let key = normalized(name);
        let is_known = is_near(&key, &SECRET_OPTIONS) || is_near(&key, &HARMLESS_OPTIONS);
        let is_harmless = match scheme {
            Scheme::Plain => !is_secret_name(name) && !is_secret_name_in(value),
            Scheme::Rtsp => option.is_empty(),
            _ => option.is_empty() || (HARMLESS_OPTIONS.contains(&key.as_str()) && is_word(value)),
        };
        let is_name = has_value && (is_known || scheme == Scheme::Rtsp);
        if is_in_secret && !is_name {
            continue;
        }
        is_in_secret = !is_harmless;
        let runs_into_secret = SECRET_OPTIONS
            .iter()
            .any(|secret| key.len() > secret.len() + 1 && key.starts_with(secret));
        if is_harmless {
            shown.push(option.into());
        } else if has_value && is_word(name.trim()) && !runs_into_secret {
            shown.push(format!("{name}={HIDDEN}"));
        } else {
            shown.push(HIDDEN.into());
        }
    }
    shown.join("&")
}

/// Whether a value runs on into a secret option, for want of an &.
fn is_secret_name_in(value: &str) -> bool {
    value
        .rsplit_once('=')
        .is_some_and(|(before, _)| is_secret_name(before))
}

#[cfg(test)]
mod tests {
    use super::super::Endpoint;
    use super::*;

    #[test]
    fn all_but_the_secrets_is_kept() {
        for (url, shown) in [
            (
                "srt://:9000?mode=caller&passphrase=a&b=c@d&latency=200&streamid=#!::r=a,m=b",
                "srt://:9000?mode=caller&passphrase=***&latency=200&streamid=***",
            ),
            (
                "'SRT://[::1]:1\\?PassPhrase=a'",
                "'SRT://[::1]:1?PassPhrase=***'",
            ),
            (
                "rtmp://0.0.0.0:1935/live/a/b@c?d",
                "rtmp://0.0.0.0:1935/live/***",
            ),
            (
                "rtsp://admin:a@b/c@cam:554/main/1?channel=1&token=d",
                "rtsp://admin:***@cam:554/main/1?channel=***&token=***",
            ),
            ("--input=a=rtsp://u:p@cam/1", "--input=a=rtsp://u:***@cam/1"),
        ] {
            assert_eq!(without_secrets(url), shown);
            assert_eq!(without_secrets(shown), shown);
        }
        for url in [
            "srt://a:9000?mode=listener&latency=120",
            "rtmp://a/live",
            "rtsp://admin@cam/Streaming/Channels/101",
            "'udp://10.0.0.7:5@232.1.1.1:1\\?sources=10.0.0.1,10.0.0.2&fifo_size=9'",
            "udp/mxf://@[ff02::1%25eth1]:1",
            "udp://::1:port",
            "rtp://a:1?fec=prompeg=l=8:d=4+rtp://b:2",
            "/takes/a@b/10:00/c?d=e.mxf",
            "srt/day/1.ts",
            "file:///a/b/c.mxf",
            "a:b.mxf",
            "-",
        ] {
            assert_eq!(without_secrets(url), url);
        }
    }

    #[test]
    fn no_slip_of_the_keyboard_shows_a_secret() {
        let schemes =
            "srt:// SRT:// str:// srt:/ srt// srt: “srt:// srt;// udp:// rtp:// rtsps:// ";
        let places = [
            "a:1?passphrase=ZQ",
            "a:1?latency=x&pasphrase=ZQ&ZQ&streamID=ZQ@ZQ/ZQ",
            "a:1?pass_phrase = ZQ?ZQ=ZQ ZQ",
            "a:1?passphrase:ZQ",
            "a:1?passphraseZQZQ==",
            "a:1&streamid=ZQ://ZQ",
            "a:1/passphrase=ZQ",
            "a:1passphrase=ZQ",
            "a:1?mode=caller,passphrase=ZQ",
            "a:1?mode=caller?passphrase=ZQ",
            "a:1?passphrase%3DZQ",
            "a:1935/live/ZQ",
            "a:1935/live/ZQ@ZQ/ZQ?ZQ=ZQ",
            "user:ZQ@a:554/1",
            "user:ZQ@ZQ:ZQ@a:554/1",
            "user:ZQ/ZQ?ZQ#ZQ@a:554/1",
            "user:ZQ@ZQ/ZQ@a/1?token=ZQ@ZQ",
            "user:ZQa:554/1",
        ];
        let mut urls = vec![
            "rtsp://a/user=admin_password=ZQ_channel=1&ZQ".to_owned(),
            "rtsp://a/1?ZQ".to_owned(),
            "rtmp://a/live?ZQ=ZQ".to_owned(),
        ];
        for place in places {
            urls.extend(schemes.split(' ').map(|scheme| format!("{scheme}{place}")));
            urls.push(format!("rtmp://{place}"));
            // To RTSP, what would be a stream key is a path.
            if !place.contains("/live/") {
                urls.push(format!("rtsp://{place}"));
            }
        }
        for url in urls {
            let said = match Endpoint::parse(&url) {
                Ok(endpoint) => {
                    assert!(!endpoint.is_file(), "{url}");
                    let unused = endpoint.unused_options(super::super::Role::Receiver);
                    unused.unwrap_or_default()
                }
                Err(cause) => cause,
            };
            let shown = format!("{} {said}", without_secrets(&url));
            assert!(!shown.to_uppercase().contains("ZQ"), "{url}: {shown}");
        }
    }
}
