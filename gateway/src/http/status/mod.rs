//! How things stand, for the operator's page and the API.

mod inputs;
mod report;

pub(super) use report::{Status, StatusReader};
