//! The webhook: each event is stored, and then posted in its turn until the receiver accepts it.

mod delivery;
mod endpoint;
mod pending;
mod queue;
mod spooler;
mod store;

pub use endpoint::Webhook;
pub use queue::WebhookQueue;
