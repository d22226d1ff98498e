//! The passwords, host names and sites that the config allows.

use std::net::IpAddr;

use axum::extract::Request;
use axum::http::header::ORIGIN;
use axum::http::uri::Authority;
use axum::http::{HeaderMap, HeaderValue, Method};
use sha2::{Digest, Sha256};

use super::request::area_of;
use crate::config::{AccessSettings, Area};
use crate::http::cors::AllowedReaders;

/// The access settings, with their secrets read.
pub(crate) struct AccessRules {
    /// The hash of each password, and the area that it is for. The time that a comparison of hashes
    /// takes says nothing about the password.
    pub(super) keys: Vec<([u8; 32], Area)>,
    /// Areas that need no password.
    pub(super) free: Vec<Area>,
    /// Those of them that the config opens explicitly.
    pub(super) opened: Vec<Area>,
    hosts: Vec<String>,
    /// The sites whose pages count as our own, as a browser names them.
    pub(super) origins: Vec<String>,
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
            if let Some(password) = secret.read()? {
                keys.push((Sha256::digest(password).into(), area));
            }
        }
        let has_key = |area| keys.iter().any(|(_, key_area)| *key_area == area);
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
    pub(super) fn listed_page(&self, headers: &HeaderMap) -> Option<HeaderValue> {
        headers
            .get(ORIGIN)
            .filter(|page| self.origins.iter().any(|listed| listed == *page))
            .cloned()
    }

    /// `has_password` says that a password has let the request in. A preflight counts as having
    /// one.
    pub(super) fn readers(
        &self,
        method: &Method,
        request: &Request,
        has_password: bool,
    ) -> AllowedReaders {
        let path = request.uri().path();
        let area = area_of(method, path);
        let is_from_a_page = request.headers().contains_key(ORIGIN);
        match self.listed_page(request.headers()) {
            Some(page) => AllowedReaders::Listed(page),
            None if !method.is_safe() => AllowedReaders::OwnPage,
            None if area.is_none() || path.starts_with("/live/") => AllowedReaders::AnyPage,
            None if area == Some(Area::Viewing) && has_password && is_from_a_page => {
                AllowedReaders::PasswordHolder
            }
            None => AllowedReaders::OwnPage,
        }
    }

    /// Whether nobody at all could use the page.
    pub(crate) fn shuts_all_out(&self) -> bool {
        self.keys.is_empty() && self.free.is_empty()
    }

    /// Guards against DNS rebinding: a site whose name has been pointed at this box looks like our
    /// own page, but still sends that name as the host.
    pub(super) fn knows_host(&self, host: Option<&str>) -> bool {
        let Some(host) = host else { return true };
        let Ok(authority) = Authority::try_from(host) else {
            return false;
        };
        let host = authority
            .host()
            .trim_matches(['[', ']'])
            .trim_end_matches('.');
        host.parse::<IpAddr>().is_ok()
            || self
                .hosts
                .iter()
                .any(|known| known.eq_ignore_ascii_case(host))
    }
}
