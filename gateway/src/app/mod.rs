//! Starting, reloading and stopping. This is the only place that knows every part.

mod gateway;
mod handles;
mod live;
mod reconcile;
mod reload;
mod start;
mod systemd;

pub(crate) use start::{check, run, start};
