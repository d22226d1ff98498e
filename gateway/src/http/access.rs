//! Who may ask for what: passwords, and the guards against other sites and DNS rebinding. docs/access.md has the rules.

use std::collections::HashMap;
use std::net::IpAddr;
use std::sync::Arc;
use std::time::{Duration, Instant};

use axum::extract::{Request, State};
use axum::http::header::{
    AUTHORIZATION, HOST, ORIGIN, RETRY_AFTER, UPGRADE, VARY, WWW_AUTHENTICATE,
    X_CONTENT_TYPE_OPTIONS,
};
use axum::http::uri::Authority;
use axum::http::{HeaderMap, HeaderValue, Method, StatusCode};
use axum::middleware::Next;
use axum::response::{IntoResponse, Response};
use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use parking_lot::{Mutex, RwLock};
use prometheus::IntCounterVec;
use sha2::{Digest, Sha256};

use super::cors::{self, Readers};
use crate::config::{AccessSettings, Area, UsageError};
use crate::support::log::Throttle;

/// A browser asks for a password only at a 401, which this route gives to a viewer too.
const SIGN_IN: &str = "/api/v1/sign-in";
/// After this many wrong passwords within the time, an address is refused for the rest of it.
const MOST_FAILURES: u32 = 10;
const FAILURES_COUNT_FOR: Duration = Duration::from_secs(60);
const MOST_ADDRESSES: usize = 4096;

/// Where a request comes from. The server adds it to each.
#[derive(Clone, Copy)]
pub(super) struct Peer(pub IpAddr);

/// The access settings, with their secrets read.
pub(crate) struct AccessRules {
    /// The hash of each password, and the area that it is for. Hashes can be compared without telling by the time taken.
    keys: Vec<([u8; 32], Area)>,
    /// Areas that need no password, and those of them that the config opens to any host name.
    free: Vec<Area>,
    opened: Vec<Area>,
    hosts: Vec<String>,
    /// The sites whose pages count as our own, as a browser names them.
    origins: Vec<String>,
}

fn origin_of(site: &str) -> Result<String, String> {
    match url::Url::parse(site).map(|url| url.origin()) {
        Ok(origin) if origin.is_tuple() && !site.contains('*') => Ok(origin.ascii_serialization()),
        _ => Err(format!(
            "access.origins: `{site}` is not a site such as https://dashboard.example"
        )),
    }
}

impl AccessRules {
    pub(crate) fn read(
        settings: &AccessSettings,
        is_loopback: bool,
    ) -> Result<AccessRules, String> {
        let mut keys = Vec::new();
        for (secret, area) in [
            (&settings.operator, Area::Control),
            (&settings.viewer, Area::Viewing),
            (&settings.ingest, Area::Ingest),
        ] {
            keys.extend(
                secret
                    .read()?
                    .map(|password| (Sha256::digest(password).into(), area)),
            );
        }
        let has_key = |area| keys.iter().any(|(_, own)| *own == area);
        let is_free = |&area: &Area| {
            // Control includes viewing, so a viewer's password guards both.
            let lesser = if area == Area::Ingest {
                area
            } else {
                Area::Viewing
            };
            let is_implied =
                area == Area::Viewing && settings.open.contains(&Area::Control) && !has_key(area);
            settings.open.contains(&area)
                || is_implied
                || (is_loopback && !has_key(lesser) && !has_key(Area::Control))
        };
        let free = [Area::Viewing, Area::Ingest, Area::Control]
            .into_iter()
            .filter(is_free)
            .collect();
        let own_name = nix::unistd::gethostname()
            .unwrap_or_default()
            .to_string_lossy()
            .into_owned();
        let hosts = ["localhost".into(), format!("{own_name}.local"), own_name]
            .into_iter()
            .chain(settings.hosts.clone())
            .collect();
        let origins = settings
            .origins
            .iter()
            .map(|site| origin_of(site))
            .collect::<Result<_, _>>()?;
        Ok(AccessRules {
            keys,
            free,
            opened: settings.open.clone(),
            hosts,
            origins,
        })
    }

    /// The page that sends a request, if it is of a listed site.
    fn listed_page(&self, headers: &HeaderMap) -> Option<HeaderValue> {
        headers
            .get(ORIGIN)
            .filter(|page| self.origins.iter().any(|own| own == *page))
            .cloned()
    }

    /// `has_password` says whether the request shows a password that it has been let in with, or is yet to.
    fn readers(&self, method: &Method, request: &Request, has_password: bool) -> Readers {
        let path = request.uri().path();
        let area = area_of(method, path);
        let is_from_a_page = request.headers().contains_key(ORIGIN);
        match self.listed_page(request.headers()) {
            Some(page) => Readers::Listed(page),
            None if !method.is_safe() => Readers::OwnPage,
            None if area.is_none() || path.starts_with("/live/") => Readers::AnyPage,
            None if area == Some(Area::Viewing) && has_password && is_from_a_page => {
                Readers::PasswordHolder
            }
            None => Readers::OwnPage,
        }
    }

    /// Whether nobody at all could use the page.
    pub(crate) fn shuts_all_out(&self) -> bool {
        self.keys.is_empty() && self.free.is_empty()
    }

    /// A page whose name has been pointed at this box would count as its own, but its name gives it away.
    fn knows(&self, host: Option<&str>) -> bool {
        let Some(host) = host else { return true };
        let host = Authority::try_from(host).map(|own| {
            own.host()
                .trim_matches(['[', ']'])
                .trim_end_matches('.')
                .to_owned()
        });
        host.is_ok_and(|host| {
            host.parse::<IpAddr>().is_ok()
                || self.hosts.iter().any(|own| own.eq_ignore_ascii_case(&host))
        })
    }
}

pub(crate) struct AccessGuard {
    rules: RwLock<AccessRules>,
    is_loopback: bool,
    requests: IntCounterVec,
    /// Since when, and how often, each address has sent a wrong password.
    failures: Mutex<HashMap<IpAddr, (Instant, u32)>>,
    log: Mutex<Throttle>,
}

#[derive(Default)]
struct Admission {
    /// Whether the request has the operator's rights.
    is_operator: bool,
    by_password: bool,
}

/// Whether even reading `path` is more than a viewer may do.
fn is_for_operators(path: &str) -> bool {
    path == SIGN_IN
        || path.starts_with("/api/v1/settings")
        || (path.starts_with("/api/v1/takes/") && path.ends_with("/file"))
}

/// `None` for what anyone may have.
fn area_of(method: &Method, path: &str) -> Option<Area> {
    match path.split('/').nth(1).unwrap_or_default() {
        _ if ["/healthz", "/time"].contains(&path) => None,
        "ingest" => Some(Area::Ingest),
        "live" => Some(Area::Viewing),
        _ if method.is_safe() && !is_for_operators(path) => Some(Area::Viewing),
        _ => Some(Area::Control),
    }
}

fn text(headers: &HeaderMap, name: impl axum::http::header::AsHeaderName) -> Option<&str> {
    headers
        .get(name)
        .map(|value| value.to_str().unwrap_or_default())
}

/// The user's name is not looked at: the password says which role it is.
fn password(headers: &HeaderMap) -> Option<Vec<u8>> {
    let (scheme, rest) = text(headers, AUTHORIZATION)?.split_once(' ')?;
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
fn is_from_another_site(headers: &HeaderMap) -> bool {
    match text(headers, "sec-fetch-site") {
        Some(site) => !["same-origin", "none"].contains(&site),
        None => text(headers, ORIGIN).is_some_and(|page| {
            page.split_once("://").map(|(_, page)| page) != text(headers, HOST)
        }),
    }
}

impl AccessGuard {
    pub(super) fn new(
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
    fn admits(&self, peer: IpAddr, is_wrong: bool) -> bool {
        let mut counts = self.failures.lock();
        counts.retain(|_, (since, _)| since.elapsed() < FAILURES_COUNT_FOR);
        // An IPv6 host can have all of a /64.
        let key = match peer.to_canonical() {
            IpAddr::V6(address) => IpAddr::V6((address.to_bits() >> 64 << 64).into()),
            other => other,
        };
        let is_barred = counts
            .get(&key)
            .map_or(counts.len() >= MOST_ADDRESSES, |(_, count)| {
                *count >= MOST_FAILURES
            });
        if is_wrong && !is_barred {
            counts.entry(key).or_insert((Instant::now(), 0)).1 += 1;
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
        let (rules, headers) = (self.rules.read(), request.headers());
        // A WebSocket starts with a GET, and any page may read it.
        let is_exposed = !request.method().is_safe()
            || (headers.contains_key(UPGRADE) && !rules.free.contains(&area));
        if is_exposed && is_from_another_site(headers) && rules.listed_page(headers).is_none() {
            return Err((
                StatusCode::FORBIDDEN,
                "Requests from other sites are refused.\n",
            ));
        }
        let offered = password(headers)
            .filter(|_| !rules.keys.is_empty())
            .map(|password| <[u8; 32]>::from(Sha256::digest(password)));
        let roles: Vec<_> = rules
            .keys
            .iter()
            .filter(|(key, _)| Some(*key) == offered)
            .map(|(_, area)| *area)
            .collect();
        let peer = request
            .extensions()
            .get::<Peer>()
            .filter(|_| offered.is_some());
        if peer.is_some_and(|Peer(peer)| !self.admits(*peer, roles.is_empty())) {
            return Err((
                StatusCode::TOO_MANY_REQUESTS,
                "Too many wrong passwords; wait a minute.\n",
            ));
        }
        // Any site may read what is free under /live, and a sender goes by whatever name it was given.
        let takes_any_name = request.uri().path().starts_with("/live/")
            || (area == Area::Ingest && rules.opened.contains(&area));
        let is_operator = roles.contains(&Area::Control) || rules.free.contains(&Area::Control);
        match rules.free.contains(&area) {
            _ if roles.contains(&area) || roles.contains(&Area::Control) => Ok(Admission {
                is_operator,
                by_password: true,
            }),
            true if takes_any_name || rules.knows(text(headers, HOST)) => Ok(Admission {
                is_operator,
                by_password: false,
            }),
            true => Err((
                StatusCode::FORBIDDEN,
                "This box does not go by that name; add it to access.hosts.\n",
            )),
            // DASH-IF ingest, 5.3.
            false
                if offered.is_some()
                    && (area == Area::Ingest || !roles.is_empty())
                    && request.uri().path() != SIGN_IN =>
            {
                Err((
                    StatusCode::FORBIDDEN,
                    "That password does not allow this.\n",
                ))
            }
            false => Err((
                StatusCode::UNAUTHORIZED,
                "This needs a password; see [access] in the config.\n",
            )),
        }
    }
}

/// Whether the request has the operator's rights. The guard adds it to each that it checks.
#[derive(Clone, Copy)]
pub(crate) struct IsOperator(pub bool);

pub(super) async fn guard(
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
        && let Some(caching) = text(headers, "cache-control")
            .and_then(|own| own.replace("public", "private").parse().ok())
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
) -> (Readers, Response) {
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
