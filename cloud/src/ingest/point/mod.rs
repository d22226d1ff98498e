//! One publishing point, which stores what is sent and lists the CMAF among it.
//!
//! `state` has the type and its bookkeeping. Each other file handles one kind of request or event.

mod files;
mod headers;
mod restore;
mod segments;
mod session;
mod state;
mod trail;

pub(super) use segments::SegmentOutcome;
pub(super) use session::NEW_SESSION_AFTER;
pub(super) use state::{PublishingPoint, SharedPoint};
