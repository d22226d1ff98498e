//! One connection to the server. `retina` is asynchronous, so a call has a small runtime of its
//! own, which runs on the input's thread and only while that thread waits here.

use std::future::poll_fn;
use std::io;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Arc;
use std::task::{Context, Poll, ready};
use std::time::Duration;

use futures_util::future::BoxFuture;
use futures_util::{FutureExt, StreamExt};
use retina::client::{PacketItem, Playing, Session, SessionGroup};
use tokio::runtime::{Builder, Runtime};

use super::failure::Failure;
use super::handshake::{Tracks, play};
use crate::config::RtspAddress;
use crate::support::Stop;

/// The most packets in one read.
pub(super) const BATCH: usize = 256;
/// A camera has few sessions, and may keep one for a minute unless it gets a TEARDOWN.
const TEARDOWN_TIME: Duration = Duration::from_millis(200);

pub(super) enum CallEvent {
    Playing(Tracks),
    Packet(PacketItem),
    Failed(Failure),
}

enum Stage {
    Handshake(BoxFuture<'static, Result<(Session<Playing>, Tracks), Failure>>),
    Playing(Session<Playing>),
    Over,
}

pub(super) struct Call {
    stage: Stage,
    group: Arc<SessionGroup>,
    /// `None` only while it is dropped.
    runtime: Option<Runtime>,
}

impl Call {
    pub(super) fn new(address: &RtspAddress, needs_rtp_info: bool) -> io::Result<Call> {
        let runtime = Builder::new_current_thread().enable_all().build()?;
        let group = Arc::new(SessionGroup::default());
        let handshake = play(address.clone(), group.clone(), needs_rtp_info);
        Ok(Call {
            stage: Stage::Handshake(handshake.boxed()),
            group,
            runtime: Some(runtime),
        })
    }

    /// Waits for `timeout`, for `stop`, or until something happens. A failure is the last event.
    pub(super) fn read(&mut self, stop: Option<&Stop>, timeout: Duration) -> Vec<CallEvent> {
        let mut events = Vec::new();
        let Some(runtime) = &self.runtime else {
            return events;
        };
        let stopped = async {
            match stop {
                Some(stop) => stop.raised().await,
                None => std::future::pending().await,
            }
        };
        let wait = async {
            tokio::select! {
                biased;
                () = poll_fn(|context| self.stage.poll_batch(context, &mut events)) => {}
                () = stopped => {}
                () = tokio::time::sleep(timeout) => {}
            }
        };
        // `retina` unwraps a few things that a server controls.
        if catch_unwind(AssertUnwindSafe(|| runtime.block_on(wait))).is_err() {
            events.push(CallEvent::Failed(Failure::Unreadable));
        }
        events
    }
}

impl Stage {
    fn poll_batch(&mut self, context: &mut Context<'_>, events: &mut Vec<CallEvent>) -> Poll<()> {
        while events.len() < BATCH
            && let Poll::Ready(event) = self.poll_event(context)
        {
            if let CallEvent::Failed(_) = event {
                *self = Stage::Over;
            }
            events.push(event);
        }
        if events.is_empty() {
            Poll::Pending
        } else {
            Poll::Ready(())
        }
    }

    fn poll_event(&mut self, context: &mut Context<'_>) -> Poll<CallEvent> {
        let event = match self {
            Stage::Handshake(handshake) => match ready!(handshake.poll_unpin(context)) {
                Ok((session, tracks)) => {
                    *self = Stage::Playing(session);
                    CallEvent::Playing(tracks)
                }
                Err(failure) => CallEvent::Failed(failure),
            },
            Stage::Playing(session) => match ready!(session.poll_next_unpin(context)) {
                Some(Ok(packet)) => CallEvent::Packet(packet),
                Some(Err(error)) => CallEvent::Failed(error.into()),
                None => CallEvent::Failed(Failure::Ended),
            },
            Stage::Over => return Poll::Pending,
        };
        Poll::Ready(event)
    }
}

impl Drop for Call {
    fn drop(&mut self) {
        let Some(runtime) = self.runtime.take() else {
            return;
        };
        // Dropping a session spawns the task that sends its TEARDOWN.
        let hang_up = async {
            self.stage = Stage::Over;
            tokio::time::timeout(TEARDOWN_TIME, self.group.await_teardown()).await
        };
        // The connection closes whatever comes of it.
        let _ = catch_unwind(AssertUnwindSafe(|| runtime.block_on(hang_up)));
        // A look-up of the host's name cannot be cut short, and must not hold up the stop.
        runtime.shutdown_background();
    }
}
