//! DASH-IF ingest to any number of destinations.
//!
//! Each input has an uplink to each destination. A [`Pusher`] adds segments to the uplink's
//! backlog. One task for each track uploads them, one uploads the manifests, and one writes the
//! spool.

mod backlog;
mod destination;
mod filter;
mod legacy;
mod manifests;
mod profile;
mod pusher;
mod queue;
mod scheduler;
mod spool;
mod spool_writer;
mod state;
mod track_uploader;
mod uplink;
mod uplink_client;

pub use destination::{Destination, DestinationStatus};
pub use pusher::{PushedInput, Pusher};
