//! Waiting for the request to stop.

use std::time::Duration;

use tokio::sync::watch;

/// How long uploads and relays may go on after the request to stop.
pub const SHUTDOWN_GRACE: Duration = Duration::from_secs(4);

/// Waits until `stop` is true. A channel that closes before then never ends the wait.
pub(crate) async fn stop_requested(stop: &mut watch::Receiver<bool>) {
    let is_closed = stop.wait_for(|&is_raised| is_raised).await.is_err();
    if is_closed {
        std::future::pending::<()>().await;
    }
}

#[cfg(test)]
mod tests {
    use futures_util::FutureExt;

    use super::*;

    #[test]
    fn a_closed_channel_is_a_stop_only_if_it_was_raised() {
        for is_raised in [false, true] {
            let (sender, mut stop) = watch::channel(is_raised);
            drop(sender);
            let has_stopped = stop_requested(&mut stop).now_or_never().is_some();
            assert_eq!(has_stopped, is_raised);
        }
    }
}
