//! What a request asks for, the password that it offers, and which site it comes from.

use axum::http::header::{AUTHORIZATION, AsHeaderName, HOST, ORIGIN};
use axum::http::{HeaderMap, Method};
use base64::Engine;
use base64::engine::general_purpose::STANDARD;

use crate::config::Area;

/// A browser asks for a password only at a 401, which this route gives to a viewer too.
pub(super) const SIGN_IN: &str = "/api/v1/sign-in";

/// Whether even reading `path` is more than a viewer may do.
fn is_for_operators(path: &str) -> bool {
    path == SIGN_IN
        || path.starts_with("/api/v1/settings")
        || (path.starts_with("/api/v1/takes/") && path.ends_with("/file"))
}

/// `None` for what anyone may have.
pub(super) fn area_of(method: &Method, path: &str) -> Option<Area> {
    match path.split('/').nth(1).unwrap_or_default() {
        _ if ["/healthz", "/time"].contains(&path) => None,
        "ingest" => Some(Area::Ingest),
        "live" => Some(Area::Viewing),
        _ if method.is_safe() && !is_for_operators(path) => Some(Area::Viewing),
        _ => Some(Area::Control),
    }
}

pub(super) fn header_text(headers: &HeaderMap, name: impl AsHeaderName) -> Option<&str> {
    headers
        .get(name)
        .map(|value| value.to_str().unwrap_or_default())
}

/// The user's name is not looked at: the password says which role it is.
pub(super) fn password(headers: &HeaderMap) -> Option<Vec<u8>> {
    let (scheme, rest) = header_text(headers, AUTHORIZATION)?.split_once(' ')?;
    if scheme.eq_ignore_ascii_case("bearer") {
        return Some(rest.trim().into());
    }
    let pair = STANDARD.decode(rest.trim()).unwrap_or_default();
    Some(
        pair.splitn(2, |&byte| byte == b':')
            .nth(1)
            .unwrap_or_default()
            .into(),
    )
}

/// Any page can make a browser send a request here, but the browser then says which page it was.
pub(super) fn is_from_another_site(headers: &HeaderMap) -> bool {
    match header_text(headers, "sec-fetch-site") {
        Some(site) => !["same-origin", "none"].contains(&site),
        None => header_text(headers, ORIGIN).is_some_and(|page| {
            page.split_once("://").map(|(_, page)| page) != header_text(headers, HOST)
        }),
    }
}
