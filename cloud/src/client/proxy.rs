//! Finds the proxy that the environment names for a URL, by the same rules as curl.

use std::net::IpAddr;

use axum::http::HeaderValue;
use ipnet::IpNet;
use percent_encoding::percent_decode_str;
use url::{Host, Position, Url};

const SOCKS_PORT: u16 = 1080;

#[derive(Clone)]
pub(super) struct Proxy {
    /// It may hold a password, so it must not be logged.
    pub url: Url,
    /// The environment variable that names it.
    variable: String,
}

/// An environment variable that is set and not blank.
struct Variable {
    name: String,
    value: String,
}

impl Variable {
    /// Tries `name` in lower case, and then in upper case.
    fn find(name: &str, environment: impl Fn(&str) -> Option<String>) -> Option<Variable> {
        for name in [name.to_owned(), name.to_uppercase()] {
            let value = environment(&name).unwrap_or_default().trim().to_owned();
            if !value.is_empty() {
                return Some(Variable { name, value });
            }
        }
        None
    }
}

impl Proxy {
    /// `None` if `target` is to be reached directly.
    pub(super) fn for_url(target: &Url) -> Result<Option<Proxy>, String> {
        Proxy::choose(target, |name| std::env::var(name).ok())
    }

    fn choose(
        target: &Url,
        environment: impl Fn(&str) -> Option<String>,
    ) -> Result<Option<Proxy>, String> {
        if let Some(no_proxy) = Variable::find("no_proxy", &environment) {
            let mut exceptions = no_proxy.value.split([',', ' ']);
            if exceptions.any(|exception| is_excepted(target, exception)) {
                return Ok(None);
            }
        }
        let for_scheme = Variable::find(&format!("{}_proxy", target.scheme()), &environment);
        match for_scheme.or_else(|| Variable::find("all_proxy", &environment)) {
            Some(Variable { name, value }) => Proxy::parse(name, &value).map(Some),
            None => Ok(None),
        }
    }

    /// The error does not quote `value`, which may hold a password.
    fn parse(variable: String, value: &str) -> Result<Proxy, String> {
        let with_scheme = if value.contains("://") {
            value.into()
        } else {
            format!("http://{value}")
        };
        let mut url = Url::parse(&with_scheme)
            .map_err(|error| format!("{variable} is not a URL: {error}"))?;
        if !["http", "https", "socks5", "socks5h"].contains(&url.scheme()) {
            return Err(format!(
                "{variable} must start with http://, https://, socks5:// or socks5h://"
            ));
        }
        if url.port_or_known_default().is_none() {
            url.set_port(Some(SOCKS_PORT))
                .map_err(|()| format!("{variable} names no host"))?;
        }
        Ok(Proxy { url, variable })
    }

    pub(super) fn is_socks(&self) -> bool {
        self.url.scheme().starts_with("socks")
    }

    /// Whether requests for `target` are addressed to the proxy, rather than sent through a tunnel.
    pub(super) fn forwards(&self, target: &Url) -> bool {
        !self.is_socks() && target.scheme() == "http"
    }

    pub(super) fn user_and_password(&self) -> Option<(String, String)> {
        if self.url.username().is_empty() && self.url.password().is_none() {
            return None;
        }
        let decoded = |text| percent_decode_str(text).decode_utf8_lossy().into_owned();
        let user = decoded(self.url.username());
        let password = decoded(self.url.password().unwrap_or_default());
        Some((user, password))
    }

    /// For `Proxy-Authorization`.
    pub(super) fn authorization(&self) -> Option<HeaderValue> {
        let (user, password) = self.user_and_password()?;
        let text = http_auth::basic::encode_credentials(&user, &password);
        let mut value = HeaderValue::try_from(text).ok()?;
        value.set_sensitive(true);
        Some(value)
    }

    /// Words `cause` as the proxy's fault rather than the receiver's.
    pub(super) fn describe_error(&self, cause: impl std::fmt::Display) -> String {
        format!(
            "the proxy {} in {}: {cause}",
            &self.url[Position::BeforeHost..Position::AfterPort],
            self.variable
        )
    }
}

/// `exception` is `*`, a network, or an address or a domain with a port or without.
fn is_excepted(target: &Url, exception: &str) -> bool {
    if exception == "*" {
        return true;
    }
    let (host, port) = match exception.rsplit_once(':') {
        Some((host, port)) if !host.contains(':') || host.ends_with(']') => (host, Some(port)),
        _ => (exception, None),
    };
    if port.is_some_and(|port| port.parse().ok() != target.port_or_known_default()) {
        return false;
    }
    let host = host.trim_matches(['[', ']']);
    let covers = |address: IpAddr| {
        host.parse() == Ok(address)
            || host
                .parse::<IpNet>()
                .is_ok_and(|network| network.contains(&address))
    };
    match target.host() {
        Some(Host::Ipv4(address)) => covers(address.into()),
        Some(Host::Ipv6(address)) => covers(address.into()),
        Some(Host::Domain(name)) => {
            let domain = host
                .trim_start_matches('*')
                .trim_matches('.')
                .to_ascii_lowercase();
            let name = name.trim_end_matches('.');
            name == domain || name.ends_with(&format!(".{domain}"))
        }
        None => false,
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn chosen(target: &str, environment: &[(&str, &str)]) -> Result<Option<String>, String> {
        let read = |name: &str| {
            environment
                .iter()
                .find(|(variable, _)| *variable == name)
                .map(|(_, value)| value.to_string())
        };
        Ok(Proxy::choose(&target.parse().unwrap(), read)?.map(|proxy| proxy.url.into()))
    }

    #[test]
    fn the_scheme_s_own_variable_goes_first_and_lower_case_before_upper() {
        let all = [
            ("https_proxy", "a:1"),
            ("HTTPS_PROXY", "b:1"),
            ("all_proxy", ""),
            ("ALL_PROXY", " socks5://c "),
        ];
        assert_eq!(chosen("https://x", &all), Ok(Some("http://a:1/".into())));
        assert_eq!(
            chosen("https://x", &all[1..]),
            Ok(Some("http://b:1/".into()))
        );
        assert_eq!(chosen("http://x", &all), Ok(Some("socks5://c:1080".into())));
        assert_eq!(chosen("http://x", &all[..2]), Ok(None));
        let error = chosen("http://x", &[("HTTP_PROXY", "ftp://dit:s3cret@a")]).unwrap_err();
        assert!(
            error.starts_with("HTTP_PROXY must start with") && !error.contains("s3cret"),
            "{error}"
        );
    }

    #[test]
    fn exceptions_name_domains_addresses_networks_and_ports() {
        for (list, excepted, other) in [
            ("a.test, Set.Example", "cart.set.example", "offset.example"),
            (".set.example", "set.example", "example"),
            ("*.set.example", "cart.set.example.", "set.example.test"),
            ("cart:8443", "cart:8443", "cart"),
            ("10.0.0.0/8,,", "10.1.2.3", "11.1.2.3"),
            ("0.0.1 127.0.0.2", "127.0.0.2", "127.0.0.1"),
            ("::1", "[::1]:9", "[::2]"),
            ("[::1]:443", "[::1]", "[::1]:9"),
            ("fd00::/8", "[fd09::1]", "[fe80::1]"),
        ] {
            let environment = [("ALL_PROXY", "a:1"), ("NO_PROXY", list)];
            assert_eq!(
                chosen(&format!("https://{excepted}"), &environment),
                Ok(None),
                "{list}"
            );
            assert!(
                chosen(&format!("https://{other}"), &environment)
                    .unwrap()
                    .is_some(),
                "{list}"
            );
        }
        assert_eq!(
            chosen(
                "http://10.0.0.1",
                &[("ALL_PROXY", "a:1"), ("no_proxy", "*")]
            ),
            Ok(None)
        );
    }
}
