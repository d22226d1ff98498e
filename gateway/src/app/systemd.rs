//! Tells a service manager, if there is one, that we are up and that we still are.

use sd_notify::{NotifyState, notify, watchdog_enabled};

use crate::support::Stop;

/// A disk that stalls must not get the gateway killed, so this depends on no more than the runtime.
pub(super) async fn report(stop: Stop) {
    let _ = notify(&[NotifyState::Ready]);
    tokio::spawn(async move {
        stop.raised().await;
        notify(&[NotifyState::Stopping])
    });
    while let Some(limit) = watchdog_enabled() {
        let _ = notify(&[NotifyState::Watchdog]);
        tokio::time::sleep(limit / 4).await;
    }
}
