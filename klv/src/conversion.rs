//! What the gateway had to decide or make up, to give a unit that did not come as it is.

use std::fmt;
use std::time::Duration;

/// How a [`Unit`](crate::Unit) was made from its source.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Conversion {
    /// Where its timecode comes from.
    pub timecode_source: TimecodeSource,
    /// Whether the source's own timecode stood at this frame, so that the unit's is made up.
    pub timecode_stands: bool,
    /// Whether the source had no picture for it.
    pub is_picture_filled: bool,
    /// Silence in the place of sound that did not come, in the track that lacked most.
    pub sound_filled: Duration,
    /// Sound before it that had no picture to go with.
    pub sound_dropped: Duration,
    /// By how much its sound was lengthened or shortened, to keep in step with the picture.
    pub sound_stretched: Duration,
}

/// Where a timecode comes from.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum TimecodeSource {
    /// An MXF stream's own.
    #[default]
    Stream,
    /// The box's time of day.
    Clock,
    /// MPEG-2's GOP headers.
    GopHeader,
    /// RTMP's `onFI`, or a movie's timecode track.
    Container,
    /// H.264's `pic_timing` or HEVC's `time_code`.
    Sei,
    /// Ancillary data.
    Rp188,
    /// Linear timecode on a sound channel.
    Ltc,
}

impl fmt::Display for TimecodeSource {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            TimecodeSource::Stream => "stream",
            TimecodeSource::Clock => "clock",
            TimecodeSource::GopHeader => "GOP header",
            TimecodeSource::Container => "container",
            TimecodeSource::Sei => "SEI",
            TimecodeSource::Rp188 => "RP 188",
            TimecodeSource::Ltc => "LTC",
        })
    }
}
