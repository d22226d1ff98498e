//! File names.

use jiff::Timestamp;
use jiff::tz::TimeZone;
use mxf_klv::Unit;

/// The stem for a take of `input` that starts at `first`: local date, input and timecode.
pub(crate) fn stem(input: &str, first: &Unit) -> String {
    let day = TimeZone::system().to_datetime(Timestamp::try_from(first.arrival).unwrap_or_default()).date();
    let [hours, minutes, seconds, frames] = first.timecode.plus(first.picture.precharge()).label();
    format!("{day}_{input}_{hours:02}{minutes:02}{seconds:02}{frames:02}")
}
