//! The header that authenticates a request: Basic, Digest, a bearer token or a custom header.

use axum::http::header::{AUTHORIZATION, WWW_AUTHENTICATE};
use axum::http::{HeaderMap, HeaderName, HeaderValue, Method};
use http_auth::basic::encode_credentials;
use http_auth::{ChallengeParser, DigestClient, PasswordParams};
use percent_encoding::percent_decode_str;
use url::Url;

use crate::settings::{Auth, PushSettings};

pub(super) struct Credentials {
    auth: Auth,
    header_name: HeaderName,
    user: String,
    secret: String,
    digest: Option<DigestClient>,
}

impl Credentials {
    /// Reads them afresh, since a secret's file may change. `url` may hold a user and a password.
    pub(super) fn read(settings: &PushSettings, url: &Url) -> Result<Option<Credentials>, String> {
        let decoded = |text| percent_decode_str(text).decode_utf8_lossy().into_owned();
        let configured_secret = settings.secret.read()?;
        let Some(secret) = configured_secret.or(url.password().map(decoded)) else {
            return Ok(None);
        };
        let user = if settings.user.is_empty() {
            decoded(url.username())
        } else {
            settings.user.clone()
        };
        let header_name = match settings.auth {
            Auth::Header => settings
                .header
                .parse()
                .map_err(|_| format!("`{}` is not a header's name", settings.header))?,
            _ => AUTHORIZATION,
        };
        Ok(Some(Credentials {
            auth: settings.auth,
            header_name,
            user,
            secret,
            digest: None,
        }))
    }

    pub(super) fn sign(
        &mut self,
        method: &Method,
        uri: &str,
        headers: &mut HeaderMap,
    ) -> Result<(), String> {
        let Credentials {
            user: username,
            secret: password,
            ..
        } = self;
        let text = match (&mut self.digest, self.auth) {
            (Some(digest), _) => digest.respond(&PasswordParams {
                username,
                password,
                uri,
                method: method.as_str(),
                body: None,
            })?,
            (None, Auth::Basic) => encode_credentials(username, password),
            (None, Auth::Bearer) => format!("Bearer {password}"),
            (None, Auth::Header) => password.clone(),
            (None, Auth::Digest) => return Ok(()),
        };
        let mut value =
            HeaderValue::try_from(text).map_err(|_| "the secret cannot go in a header")?;
        value.set_sensitive(true);
        headers.insert(&self.header_name, value);
        Ok(())
    }

    /// Takes a 401's headers, and says whether they hold a Digest challenge that we can answer.
    pub(super) fn take_challenge(&mut self, headers: &HeaderMap) -> bool {
        if !matches!(self.auth, Auth::Basic | Auth::Digest) {
            return false;
        }
        let offers = headers
            .get_all(WWW_AUTHENTICATE)
            .iter()
            .filter_map(|offer| offer.to_str().ok());
        let mut challenges =
            offers.flat_map(|offer| ChallengeParser::new(offer).map_while(Result::ok));
        self.digest = challenges.find_map(|challenge| DigestClient::try_from(&challenge).ok());
        self.digest.is_some()
    }
}
