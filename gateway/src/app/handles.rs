//! The handles that `app` makes once, and each part's share of them.

use std::sync::Arc;

use anyhow::Result;
use mxf_cloud::WebhookQueue;
use tokio::runtime::Handle;

use crate::config::{Config, ConfigEditor};
use crate::http::HttpHandles;
use crate::inputs::InputHandles;
use crate::outputs::{LiveHandles, RecordHandles, RelayHandles};
use crate::support::metrics::Metrics;
use crate::support::{Alarms, InputMonitor, Published, RunningParts, Stop, TakeEvents, Threads};

#[derive(Clone)]
pub(super) struct Handles {
    pub metrics: Arc<Metrics>,
    pub alarms: Arc<Alarms>,
    pub events: Arc<TakeEvents>,
    pub parts: Published<RunningParts>,
    pub config: Published<Config>,
    pub stop: Stop,
    pub runtime: Handle,
    pub threads: Threads,
}

impl Handles {
    pub(super) fn new(stop: Stop, runtime: Handle) -> Result<Handles> {
        Ok(Handles {
            metrics: Arc::new(Metrics::new()?),
            alarms: Arc::default(),
            events: Arc::new(TakeEvents::new(WebhookQueue::start(&runtime))),
            parts: Published::default(),
            config: Published::default(),
            stop,
            runtime,
            threads: Threads::default(),
        })
    }

    /// `stop` is the input's own, so that a reload can end it alone.
    pub(super) fn for_input(&self, monitor: Arc<InputMonitor>, stop: Stop) -> InputHandles {
        InputHandles {
            monitor,
            metrics: self.metrics.input.clone(),
            alarms: self.alarms.clone(),
            stop,
        }
    }

    pub(super) fn for_recording(&self) -> RecordHandles {
        RecordHandles {
            metrics: self.metrics.record.clone(),
            alarms: self.alarms.clone(),
            events: self.events.clone(),
            threads: self.threads.clone(),
            stop: self.stop.clone(),
        }
    }

    pub(super) fn for_live(&self) -> LiveHandles {
        LiveHandles {
            metrics: self.metrics.live.clone(),
            alarms: self.alarms.clone(),
        }
    }

    pub(super) fn for_relays(&self) -> RelayHandles {
        RelayHandles {
            metrics: self.metrics.relay.clone(),
            threads: self.threads.clone(),
            stop: self.stop.clone(),
        }
    }

    pub(super) fn for_http(&self, editor: ConfigEditor) -> HttpHandles {
        HttpHandles {
            parts: self.parts.clone(),
            config: self.config.clone(),
            editor,
            alarms: self.alarms.clone(),
            events: self.events.clone(),
            metrics: self.metrics.clone(),
        }
    }
}
