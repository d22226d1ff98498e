//! Opens the source that a URL names.

use std::path::Path;

use anyhow::Result;
use jiff::tz::TimeZone;
use mxf_klv::{Event, Unit};
use mxf_sources::SourceOptions;
use mxf_tracking::Decoder;

use super::decoder::ffmpeg_decoders;
use super::source::{Received, UnitSource};
use super::stream::StreamSource;
use super::{command, datagram, file, rtmp, rtsp, srt, st2110, tcp};
use crate::config::Endpoint;
use crate::support::Stop;
use crate::support::log::Throttle;

/// The options of an input that has no settings. `ffmpeg` decodes what we do not.
pub(crate) fn source_options(ffmpeg: &Path) -> SourceOptions {
    let mut options = SourceOptions::default();
    options.time_zone = TimeZone::system();
    options.decoders = Some(ffmpeg_decoders(ffmpeg));
    options
}

/// For the commands that read no config.
pub(crate) fn plain_options() -> SourceOptions {
    source_options(Path::new("ffmpeg"))
}

/// A network stream that is silent for `max_gap` has ended.
pub(crate) fn open_source(
    endpoint: &Endpoint,
    mut options: SourceOptions,
) -> Result<Box<dyn UnitSource>> {
    let transport = match endpoint {
        Endpoint::Udp(address) => datagram::open_plain(address)?,
        Endpoint::Rtp { legs, clock_rate } => datagram::open_rtp(legs, *clock_rate)?,
        Endpoint::FreeD(address) => datagram::open_tracker(address, "freed", Decoder::freed())?,
        Endpoint::OpenTrackIo(address) => {
            datagram::open_tracker(address, "opentrackio", Decoder::opentrackio())?
        }
        Endpoint::Tcp(address) => tcp::open(address)?,
        Endpoint::Srt(address) => srt::open(address)?,
        Endpoint::Rtsp(address) => rtsp::open(address)?,
        Endpoint::Rtmp(address) => rtmp::open(address)?,
        Endpoint::St2110(session) => st2110::open(session)?,
        Endpoint::Command(words) => command::open(words)?,
        Endpoint::File(path) => file::open(path)?,
        Endpoint::Standard => file::open_standard_input()?,
    };
    options.is_real_time = !endpoint.is_file();
    options.reader.is_unnumbered = matches!(endpoint, Endpoint::Udp(_));
    let longest_silence = if endpoint.is_file() {
        None
    } else {
        Some(options.reader.max_gap)
    };
    Ok(Box::new(StreamSource::new(
        transport,
        options,
        longest_silence,
    )))
}

/// Hands each unit of a file to `take`, and logs the file's faults.
pub(crate) fn read_units(path: &Path, mut take: impl FnMut(&Unit) -> Result<()>) -> Result<()> {
    let mut source = open_source(&Endpoint::File(path.into()), plain_options())?;
    let never = Stop::new()?;
    let mut faults = Throttle::new(source.location().into());
    let mut goes_on = true;
    while goes_on {
        goes_on = source.advance(&never)?;
        while let Some(received) = source.next_received() {
            match received {
                Received::Event(Event::Unit(unit)) => take(&unit)?,
                Received::Event(Event::Fault(fault)) if source.has_header() => {
                    faults.warn(fault.kind(), fault)
                }
                _ => {}
            }
        }
    }
    source.require_units()
}
