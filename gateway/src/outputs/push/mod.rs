//! One input's pushes: a [`Pusher`] for each destination that takes it.

use std::sync::Arc;
use std::time::Duration;

use anyhow::Result;
use futures_util::future::join_all;
use mxf_cloud::{Destination, PushMetrics, PushedInput, Pusher};
use mxf_transcoder::Segment;
use tokio::runtime::Handle;
use tracing::warn;

use crate::support::Stop;

/// A destination that takes this input.
pub(crate) struct PushRoute {
    pub destination: Arc<Destination>,
    /// Whether it takes other inputs too.
    pub is_shared: bool,
    /// How much its manifests list.
    pub window: Duration,
}

pub(crate) struct Pushers {
    input: String,
    real_time: bool,
    metrics: PushMetrics,
    runtime: Handle,
    stop: Stop,
    running: Vec<Pusher>,
}

impl Pushers {
    pub(crate) fn new(
        input: &str,
        real_time: bool,
        metrics: PushMetrics,
        runtime: Handle,
        stop: Stop,
    ) -> Pushers {
        Pushers {
            input: input.into(),
            real_time,
            metrics,
            runtime,
            stop,
            running: Vec::new(),
        }
    }

    /// It goes on with whatever is in the destination's spool.
    pub(crate) fn add(&mut self, route: &PushRoute) -> Result<()> {
        let input = PushedInput {
            name: self.input.clone(),
            real_time: self.real_time,
            shares_destination: route.is_shared,
            window: route.window,
        };
        let pusher = Pusher::start(
            &route.destination,
            input,
            &self.metrics,
            &self.runtime,
            self.stop.subscribe(),
        )?;
        self.running.push(pusher);
        Ok(())
    }

    /// From now on the input goes to `routes` and no others.
    pub(super) fn reroute(&mut self, routes: &[PushRoute]) {
        // An old pusher lets go of its spool before a new one takes it up.
        let is_unwanted =
            |pusher: &mut Pusher| !routes.iter().any(|route| pusher.serves(&route.destination));
        for pusher in self.running.extract_if(.., is_unwanted) {
            self.runtime.block_on(pusher.abandon());
        }
        for route in routes {
            let is_served = self
                .running
                .iter()
                .any(|pusher| pusher.serves(&route.destination));
            if !is_served && let Err(cause) = self.add(route) {
                warn!("input {}: {cause:#}", self.input);
            }
        }
    }

    pub(super) fn is_empty(&self) -> bool {
        self.running.is_empty()
    }

    /// Takes a segment, or a chunk of one.
    pub(super) fn push(&mut self, segment: &Segment) {
        for pusher in &mut self.running {
            pusher.push(segment);
        }
    }

    /// Waits until all is delivered, or after a signal, for a few seconds at most.
    pub(super) fn finish(self) {
        let finishing = self.running.into_iter().map(Pusher::finish);
        self.runtime.block_on(join_all(finishing));
    }
}
