//! The middleware that admits or refuses each request.

use std::collections::HashMap;
use std::net::IpAddr;
use std::sync::Arc;
use std::time::{Duration, Instant};

use axum::extract::{Request, State};
use axum::http::header::{
    HOST, ORIGIN, RETRY_AFTER, UPGRADE, VARY, WWW_AUTHENTICATE, X_CONTENT_TYPE_OPTIONS,
};
use axum::http::{HeaderValue, StatusCode};
use axum::middleware::Next;
use axum::response::{IntoResponse, Response};
use parking_lot::{Mutex, RwLock};
use prometheus::IntCounterVec;
use sha2::{Digest, Sha256};

use super::request::{SIGN_IN, area_of, header_text, is_from_another_site, password};
use super::rules::AccessRules;
use crate::config::{AccessSettings, Area, UsageError};
use crate::http::cors::{self, AllowedReaders};
use crate::support::log::Throttle;

/// After this many wrong passwords within the time, an address is refused for the rest of it.
const MAX_FAILURES: u32 = 10;
const FAILURES_COUNT_FOR: Duration = Duration::from_secs(60);
const MAX_ADDRESSES: usize = 4096;

/// Where a request comes from. The server adds it to each.
#[derive(Clone, Copy)]
pub(in crate::http) struct Peer(pub IpAddr);

pub(crate) struct AccessGuard {
    rules: RwLock<AccessRules>,
    is_loopback: bool,
    requests: IntCounterVec,
    failures: Mutex<HashMap<IpAddr, WrongPasswords>>,
    log: Mutex<Throttle>,
}

/// How often one address has sent a wrong password, and since when.
struct WrongPasswords {
    since: Instant,
    count: u32,
}

#[derive(Default)]
struct Admission {
    /// Whether the request has the operator's rights.
    is_operator: bool,
    by_password: bool,
}

impl AccessGuard {
    pub(in crate::http) fn new(
        rules: AccessRules,
        is_loopback: bool,
        requests: IntCounterVec,
    ) -> AccessGuard {
        AccessGuard {
            rules: RwLock::new(rules),
            is_loopback,
            requests,
            failures: Mutex::default(),
            log: Mutex::new(Throttle::new("access".into())),
        }
    }

    /// Reads the secrets that `settings` name, and changes nothing yet.
    pub(crate) fn read_rules(&self, settings: &AccessSettings) -> Result<AccessRules, UsageError> {
        AccessRules::read(settings, self.is_loopback).map_err(UsageError)
    }

    pub(crate) fn set_rules(&self, rules: AccessRules) {
        *self.rules.write() = rules;
    }

    /// Says whether `peer` may try a password, and counts a wrong one.
    fn may_try_password(&self, peer: IpAddr, is_wrong: bool) -> bool {
        let mut counts = self.failures.lock();
        counts.retain(|_, wrong| wrong.since.elapsed() < FAILURES_COUNT_FOR);
        // An IPv6 host can have all of a /64.
        let key = match peer.to_canonical() {
            IpAddr::V6(address) => IpAddr::V6((address.to_bits() >> 64 << 64).into()),
            other => other,
        };
        let is_barred = match counts.get(&key) {
            Some(wrong) => wrong.count >= MAX_FAILURES,
            None => counts.len() >= MAX_ADDRESSES,
        };
        if is_wrong && !is_barred {
            let wrong = counts.entry(key).or_insert(WrongPasswords {
                since: Instant::now(),
                count: 0,
            });
            wrong.count += 1;
            self.log
                .lock()
                .warn("password", format_args!("a wrong password from {peer}"));
        }
        !is_barred
    }

    fn check(
        &self,
        area: Area,
        request: &Request,
    ) -> Result<Admission, (StatusCode, &'static str)> {
        let rules = self.rules.read();
        let headers = request.headers();
        let path = request.uri().path();
        // A WebSocket starts with a GET, and any page may read it.
        let is_exposed = !request.method().is_safe()
            || (headers.contains_key(UPGRADE) && !rules.free.contains(&area));
        if is_exposed && is_from_another_site(headers) && rules.listed_page(headers).is_none() {
            return Err((
                StatusCode::FORBIDDEN,
                "Requests from other sites are refused.\n",
            ));
        }
        let offered: Option<[u8; 32]> = if rules.keys.is_empty() {
            None
        } else {
            password(headers).map(|password| Sha256::digest(password).into())
        };
        let roles: Vec<_> = rules
            .keys
            .iter()
            .filter(|(key, _)| Some(*key) == offered)
            .map(|(_, area)| *area)
            .collect();
        if offered.is_some()
            && let Some(Peer(peer)) = request.extensions().get()
            && !self.may_try_password(*peer, roles.is_empty())
        {
            return Err((
                StatusCode::TOO_MANY_REQUESTS,
                "Too many wrong passwords; wait a minute.\n",
            ));
        }
        // Any site may read what is free under /live, and a sender goes by whatever name it was
        // given.
        let takes_any_name =
            path.starts_with("/live/") || (area == Area::Ingest && rules.opened.contains(&area));
        let is_operator = roles.contains(&Area::Control) || rules.free.contains(&Area::Control);
        if roles.contains(&area) || roles.contains(&Area::Control) {
            return Ok(Admission {
                is_operator,
                by_password: true,
            });
        }
        if rules.free.contains(&area) {
            if takes_any_name || rules.knows_host(header_text(headers, HOST)) {
                return Ok(Admission {
                    is_operator,
                    by_password: false,
                });
            }
            return Err((
                StatusCode::FORBIDDEN,
                "This box does not go by that name; add it to access.hosts.\n",
            ));
        }
        // An ingest sender gets 403 for any wrong password (DASH-IF ingest, 5.3).
        if offered.is_some() && (area == Area::Ingest || !roles.is_empty()) && path != SIGN_IN {
            return Err((
                StatusCode::FORBIDDEN,
                "That password does not allow this.\n",
            ));
        }
        Err((
            StatusCode::UNAUTHORIZED,
            "This needs a password; see [access] in the config.\n",
        ))
    }
}

/// Whether the request has the operator's rights. The guard adds it to each that it checks.
#[derive(Clone, Copy)]
pub(crate) struct IsOperator(pub bool);

pub(in crate::http) async fn guard(
    State(guard): State<Arc<AccessGuard>>,
    request: Request,
    next: Next,
) -> Response {
    let preflight_method = cors::preflight_method(request.method(), request.headers());
    let area = if preflight_method.is_some() {
        None
    } else {
        area_of(request.method(), request.uri().path())
    };
    let (readers, mut response) = match preflight_method {
        Some(method) => {
            let readers = guard.rules.read().readers(&method, &request, true);
            let response = readers.answer_preflight(request.headers());
            (readers, response)
        }
        None => answer(&guard, area, request, next).await,
    };
    let area = area.map_or("open", |area| {
        ["viewing", "ingest", "control"][area as usize]
    });
    guard
        .requests
        .with_label_values(&[area, response.status().as_str()])
        .inc();
    let headers = response.headers_mut();
    headers.insert(X_CONTENT_TYPE_OPTIONS, HeaderValue::from_static("nosniff"));
    readers.mark(headers);
    if !guard.rules.read().origins.is_empty() {
        headers.append(VARY, ORIGIN.into());
    }
    // A shared cache must not give to all what took a password.
    if !guard.rules.read().free.contains(&Area::Viewing)
        && let Some(caching) = header_text(headers, "cache-control")
            .and_then(|value| value.replace("public", "private").parse().ok())
    {
        headers.insert("cache-control", caching);
    }
    response
}

/// The route's answer or a refusal, and who may read it.
async fn answer(
    guard: &AccessGuard,
    area: Option<Area>,
    mut request: Request,
    next: Next,
) -> (AllowedReaders, Response) {
    let verdict = area.map_or(Ok(Admission::default()), |area| guard.check(area, &request));
    let by_password = verdict
        .as_ref()
        .is_ok_and(|admission| admission.by_password);
    let readers = guard
        .rules
        .read()
        .readers(request.method(), &request, by_password);
    let response = match verdict {
        Ok(admission) => {
            request
                .extensions_mut()
                .insert(IsOperator(admission.is_operator));
            next.run(request).await
        }
        Err((status @ StatusCode::UNAUTHORIZED, why)) => (
            status,
            [(WWW_AUTHENTICATE, r#"Basic realm="mxfgw", charset="UTF-8""#)],
            why,
        )
            .into_response(),
        Err((status @ StatusCode::TOO_MANY_REQUESTS, why)) => {
            (status, [(RETRY_AFTER, FAILURES_COUNT_FOR.as_secs())], why).into_response()
        }
        Err(refusal) => refusal.into_response(),
    };
    (readers, response)
}
