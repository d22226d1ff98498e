//! The time of day where the gateway stands.

use jiff::Timestamp;
use jiff::civil::DateTime;
use jiff::tz::TimeZone;

/// Names and shot logs go by the box's own time zone.
pub(crate) fn local_time(time: impl TryInto<Timestamp>) -> DateTime {
    TimeZone::system().to_datetime(time.try_into().unwrap_or_default())
}
