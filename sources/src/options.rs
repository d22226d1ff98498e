//! What a [`SourceReader`](crate::SourceReader) is told of its input.

use std::sync::Arc;

use jiff::tz::TimeZone;
use mxf_klv::{Options, Rate};

use crate::settings::{TimecodeChoice, TriggerChoice};
use crate::sound::StartDecoder;

/// An input's settings, and what is known of its link.
#[derive(Clone)]
#[non_exhaustive]
pub struct SourceOptions {
    /// For MXF. Its `max_gap` holds for other sources too.
    pub reader: Options,
    /// Whether bytes arrive as they are made, so that their arrival times mean something.
    pub is_real_time: bool,
    /// Where the timecode comes from.
    pub timecode: TimecodeChoice,
    /// What says that a take is rolling.
    pub trigger: TriggerChoice,
    /// Overrules the stream's own primary flag.
    pub primary: Option<bool>,
    /// Overrules the rate that a source other than MXF states or shows.
    pub rate: Option<Rate>,
    /// For timecode that is the time of day.
    pub time_zone: TimeZone,
    /// Without it, sound that needs an external decoder is left out.
    pub decoders: Option<Arc<dyn StartDecoder>>,
}

impl Default for SourceOptions {
    fn default() -> SourceOptions {
        SourceOptions {
            reader: Options::default(),
            is_real_time: false,
            timecode: TimecodeChoice::default(),
            trigger: TriggerChoice::default(),
            primary: None,
            rate: None,
            time_zone: TimeZone::UTC,
            decoders: None,
        }
    }
}
