//! The settings, with their defaults. deploy/mxfgw.toml is the annotated reference.

mod assignment;
mod check;
mod check_inputs;
mod command;
mod control;
mod edit;
mod endpoint;
mod error;
mod http;
mod load;
mod overrides;
mod rate;
mod settings;
mod source;
mod whitespace;

pub(crate) use edit::{ConfigEditor, Edit, EditRequest};
pub(crate) use endpoint::{
    Address, Endpoint, HIDDEN, Role, RtmpAddress, RtspAddress, SrtAddress, St2110Session,
    is_network_url, parity_port, without_secrets, without_secrets_of, write_sdp,
};
pub(crate) use error::UsageError;
pub(crate) use http::{AccessSettings, Area, HttpSettings};
pub(crate) use overrides::Overrides;
pub(crate) use settings::{Config, InputSettings, RecordSettings, RelaySettings};
pub(crate) use source::ConfigSource;
pub(crate) use whitespace::{trim, trim_value};
