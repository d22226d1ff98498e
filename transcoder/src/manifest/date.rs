//! How manifests write a time of day.

use std::time::Duration;

/// Media time plus `shift_millis`, as a time of day.
pub(super) fn date_time(since_epoch: Duration, shift_millis: i64) -> String {
    let millis = i64::try_from((since_epoch.as_micros() + 500) / 1000).unwrap_or(i64::MAX);
    let shifted = millis.saturating_add(shift_millis);
    let timestamp = jiff::Timestamp::from_millisecond(shifted).unwrap_or_default();
    format!("{timestamp:.3}")
}
