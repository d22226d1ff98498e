//! Both ends of DASH-IF ingest, and a webhook.
//!
//! A [`Pusher`] uploads one input's CMAF segments to one [`Destination`], and spools them to disk
//! during an outage. An [`IngestReceiver`] stores what such a sender uploads, and makes manifests
//! for it. A [`WebhookQueue`] posts events in order until they are accepted.
//!
//! ```
//! use mxf_cloud::{Destination, Profile, PushSettings, SpoolSettings};
//!
//! let mut settings = PushSettings::new("http://127.0.0.1:8081/ingest/{input}".into());
//! settings.profile = Profile::DashHls;
//! settings.inputs = vec!["camera-a".into()];
//!
//! // Nothing is sent or written until a `Pusher` starts.
//! let destinations = Destination::open_all(&[settings], &SpoolSettings::default(), &[])?;
//! assert!(destinations[0].takes("camera-a"));
//! assert_eq!(destinations[0].status().host, "http://127.0.0.1:8081");
//! # Ok::<(), mxf_cloud::Error>(())
//! ```

mod client;
mod error;
#[doc(hidden)]
pub mod fuzzing;
mod ingest;
mod log;
mod metrics;
mod names;
mod push;
mod settings;
mod shutdown;
mod sys;
mod tls;
mod webhook;

pub use error::Error;
pub use ingest::{IngestReceiver, ReceivedFile, Refusal};
pub use log::{Throttle, printable};
pub use metrics::PushMetrics;
pub use names::{LONGEST_NAME, is_name, set_aside};
pub use push::{Destination, DestinationStatus, PushedInput, Pusher};
pub use settings::{
    Auth, BacklogOrder, HttpMethod, INPUT_PLACEHOLDER, IngestSettings, Profile, PushSettings,
    Secret, SpoolSettings, WebhookSettings,
};
pub use shutdown::SHUTDOWN_GRACE;
pub use tls::tls_acceptor;
pub use webhook::{Webhook, WebhookQueue};
