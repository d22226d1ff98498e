//! The settings of remote control by OSC: its port, and who may send to it.

use std::net::IpAddr;

use ipnet::IpNet;
use mxf_cloud::Secret;
use serde::{Deserialize, Serialize};

use super::http::AccessSettings;

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub(crate) struct ControlSettings {
    /// Empty for no port.
    pub osc: String,
    pub allow: Vec<Network>,
}

/// A network such as `10.0.0.0/24`, or one address.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[serde(try_from = "String", into = "String")]
pub(crate) struct Network(IpNet);

impl TryFrom<String> for Network {
    type Error = String;

    fn try_from(text: String) -> Result<Network, String> {
        if let Ok(address) = text.parse::<IpAddr>() {
            return Ok(Network(address.into()));
        }
        text.parse()
            .map(Network)
            .map_err(|_| format!("`{text}` is not an address, or a network such as 10.0.0.0/24"))
    }
}

impl From<Network> for String {
    fn from(network: Network) -> String {
        network.0.to_string()
    }
}

impl ControlSettings {
    /// Whether `sender` is obeyed. A reload can set a password while the port stays open, so a
    /// password with no list lets in only this machine.
    pub(crate) fn admits(&self, sender: IpAddr, access: &AccessSettings) -> bool {
        // A socket on [::] sees an IPv4 sender as a mapped address.
        let sender = sender.to_canonical();
        if self.allow.is_empty() {
            return sender.is_loopback() || access.operator == Secret::default();
        }
        self.allow.iter().any(|network| network.0.contains(&sender))
    }

    /// Whether other machines can reach the port, and no list says which may.
    pub(super) fn is_open_to_all(&self) -> bool {
        let Some((host, _)) = self.osc.rsplit_once(':') else {
            return false;
        };
        let is_loopback = match host.trim_matches(['[', ']']).parse::<IpAddr>() {
            Ok(address) => address.is_loopback(),
            Err(_) => host.eq_ignore_ascii_case("localhost"),
        };
        !is_loopback && self.allow.is_empty()
    }
}

#[cfg(test)]
mod tests {
    use super::super::Config;

    fn config(assignments: &[&str]) -> Config {
        let mut config = Config::default();
        for assignment in assignments {
            config = config.with(assignment).unwrap();
        }
        config
    }

    fn admits(config: &Config, sender: &str) -> bool {
        config
            .control
            .admits(sender.parse().unwrap(), &config.access)
    }

    #[test]
    fn a_password_is_not_undone_by_an_open_port() {
        let open = config(&["control.osc=0.0.0.0:9000"]);
        assert!(open.check().is_ok() && admits(&open, "192.0.2.1"));
        assert!(open.warnings()[0].contains("control.allow"));

        let guarded = open.with("access.operator=env:A").unwrap();
        assert!(guarded.check().unwrap_err().0.contains("control.allow"));
        assert!(!admits(&guarded, "192.0.2.1") && admits(&guarded, "::1"));
        for local in ["127.0.0.1:1", "[::1]:1", "localhost:1"] {
            let local = guarded.with(&format!("control.osc={local}")).unwrap();
            assert!(local.check().is_ok());
        }

        let listed = guarded
            .with("control.allow=192.0.2.0/25,2001:db8::7")
            .unwrap();
        assert!(listed.check().is_ok() && listed.warnings().is_empty());
        for sender in ["192.0.2.127", "::ffff:192.0.2.1", "2001:db8::7"] {
            assert!(admits(&listed, sender), "{sender}");
        }
        for sender in ["192.0.2.128", "2001:db8::8", "127.0.0.1"] {
            assert!(!admits(&listed, sender), "{sender}");
        }
    }
}
