//! What a page of another site may ask for and read (the Fetch standard's CORS protocol).
//! docs/reference/access.md has the rules.

use axum::http::header::{
    ACCESS_CONTROL_ALLOW_CREDENTIALS, ACCESS_CONTROL_ALLOW_HEADERS, ACCESS_CONTROL_ALLOW_METHODS,
    ACCESS_CONTROL_ALLOW_ORIGIN, ACCESS_CONTROL_EXPOSE_HEADERS, ACCESS_CONTROL_MAX_AGE,
    ACCESS_CONTROL_REQUEST_HEADERS, ACCESS_CONTROL_REQUEST_METHOD, CACHE_CONTROL, ORIGIN,
};
use axum::http::{HeaderMap, HeaderValue, Method, StatusCode};
use axum::response::{IntoResponse, Response};

/// Which pages may read an answer.
pub(super) enum AllowedReaders {
    OwnPage,
    /// A browser then sends none of the passwords that it remembers, so the page needs its own.
    AnyPage,
    /// The same, for an answer that needed the page's password. It must not be cached, or a page
    /// without one could read it.
    PasswordHolder,
    /// The page that asks, which `access.origins` lists.
    Listed(HeaderValue),
}

/// The method that a preflight asks about. A browser sends one without any password.
pub(super) fn preflight_method(method: &Method, headers: &HeaderMap) -> Option<Method> {
    if method != Method::OPTIONS || !headers.contains_key(ORIGIN) {
        return None;
    }
    Method::from_bytes(headers.get(ACCESS_CONTROL_REQUEST_METHOD)?.as_bytes()).ok()
}

impl AllowedReaders {
    pub(super) fn answer_preflight(&self, asked: &HeaderMap) -> Response {
        let methods = match self {
            AllowedReaders::OwnPage => {
                let advice =
                    "Pages of other sites may not do this, unless access.origins lists them.\n";
                return (StatusCode::FORBIDDEN, advice).into_response();
            }
            AllowedReaders::AnyPage | AllowedReaders::PasswordHolder => "GET, HEAD",
            AllowedReaders::Listed(_) => "GET, HEAD, POST, PUT, DELETE",
        };
        let terms = [
            (ACCESS_CONTROL_ALLOW_METHODS, methods),
            (ACCESS_CONTROL_MAX_AGE, "86400"),
        ];
        let mut response = (StatusCode::NO_CONTENT, terms).into_response();
        // A `*` would not cover Authorization.
        if let Some(names) = asked.get(ACCESS_CONTROL_REQUEST_HEADERS) {
            response
                .headers_mut()
                .insert(ACCESS_CONTROL_ALLOW_HEADERS, names.clone());
        }
        response
    }

    pub(super) fn mark(self, answer: &mut HeaderMap) {
        match self {
            AllowedReaders::OwnPage => return,
            AllowedReaders::AnyPage => {
                answer.insert(ACCESS_CONTROL_ALLOW_ORIGIN, HeaderValue::from_static("*"))
            }
            AllowedReaders::PasswordHolder => {
                answer.insert(CACHE_CONTROL, HeaderValue::from_static("no-store"));
                answer.insert(ACCESS_CONTROL_ALLOW_ORIGIN, HeaderValue::from_static("*"))
            }
            AllowedReaders::Listed(page) => {
                answer.insert(
                    ACCESS_CONTROL_ALLOW_CREDENTIALS,
                    HeaderValue::from_static("true"),
                );
                answer.insert(ACCESS_CONTROL_ALLOW_ORIGIN, page)
            }
        };
        answer.insert(
            ACCESS_CONTROL_EXPOSE_HEADERS,
            HeaderValue::from_static("Content-Range, Date, Age"),
        );
    }
}
