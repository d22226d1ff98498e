//! DESCRIBE, SETUP and PLAY, and the choice of tracks.

use std::sync::Arc;

use retina::client::{
    Credentials, InitialSequenceNumberPolicy, InitialTimestampPolicy, PlayOptions, Playing,
    Session, SessionGroup, SessionOptions, SetupOptions, Stream, TcpTransportOptions, Transport,
};

use super::failure::Failure;
use super::format::{Media, PayloadFormat, TrackFormat, format_parameters};
use crate::config::RtspAddress;

const MOST_SOUND_TRACKS: usize = 8;
/// An SDP's further sections are not looked at.
const MOST_STREAMS: usize = 64;

/// The tracks that we have asked for, with the picture first.
#[derive(Default)]
pub(super) struct Tracks {
    /// The place of each in the SDP.
    pub streams: Vec<usize>,
    pub formats: Vec<TrackFormat>,
    /// The format of a sound track that we do not take.
    pub refused_sound: Option<String>,
}

pub(super) async fn play(
    address: RtspAddress,
    group: Arc<SessionGroup>,
    needs_rtp_info: bool,
) -> Result<(Session<Playing>, Tracks), Failure> {
    let credentials = address
        .credentials
        .map(|(username, password)| Credentials { username, password });
    let options = SessionOptions::default()
        .creds(credentials)
        .session_group(group)
        .user_agent(concat!("mxfgw/", env!("CARGO_PKG_VERSION")).into());
    let mut session = Session::describe(address.url, options).await?;
    let tracks = choose_tracks(session.streams(), &String::from_utf8_lossy(session.sdp()))?;
    for &stream in &tracks.streams {
        let tcp = Transport::Tcp(TcpTransportOptions::default());
        let options = SetupOptions::default().transport(tcp);
        session.setup(stream, options).await?;
    }
    let start = if needs_rtp_info {
        InitialTimestampPolicy::Require
    } else {
        InitialTimestampPolicy::Ignore
    };
    // A wrong first number would end the session, and a right one tells us nothing that we need.
    let options = PlayOptions::default()
        .initial_timestamp(start)
        .initial_seq(InitialSequenceNumberPolicy::Ignore);
    Ok((session.play(options).await?, tracks))
}

/// The first picture that we take, and the sound.
fn choose_tracks(streams: &[Stream], sdp: &str) -> Result<Tracks, Failure> {
    let mut tracks = Tracks::default();
    let mut picture = None;
    let mut refused_picture = None;
    for (index, stream) in streams.iter().enumerate().take(MOST_STREAMS) {
        match (stream.media(), format_of(stream, &streams[..index], sdp)) {
            ("video", Ok(format)) if picture.is_none() => picture = Some((index, format)),
            ("video", Err(name)) => refused_picture = Some(name),
            ("audio", Ok(format)) if is_sound(&format) => {
                tracks.streams.push(index);
                tracks.formats.push(format);
            }
            ("audio", Err(name)) => tracks.refused_sound = Some(name),
            _ => {}
        }
    }
    tracks.streams.truncate(MOST_SOUND_TRACKS);
    tracks.formats.truncate(MOST_SOUND_TRACKS);
    match (picture, refused_picture) {
        (Some((index, format)), _) => {
            if format.payload == PayloadFormat::TransportStream {
                tracks = Tracks::default();
            }
            tracks.streams.insert(0, index);
            tracks.formats.insert(0, format);
        }
        (None, Some(name)) => return Err(Failure::Codec(name)),
        (None, None) if tracks.streams.is_empty() => return Err(Failure::NoTracks),
        (None, None) => {}
    }
    Ok(tracks)
}

fn is_sound(format: &TrackFormat) -> bool {
    matches!(
        format.payload,
        PayloadFormat::Aac(..) | PayloadFormat::Samples(_)
    )
}

/// `retina` does not show a stream's `fmtp`, and leaves out the sections that it cannot read. So
/// the section is found by counting the `earlier` streams that look the same.
fn format_of(stream: &Stream, earlier: &[Stream], sdp: &str) -> Result<TrackFormat, String> {
    let payload_type = stream.rtp_payload_type();
    let twins = earlier.iter().filter(|other| {
        other.media() == stream.media() && other.rtp_payload_type() == payload_type
    });
    let parameters = format_parameters(sdp, stream.media(), payload_type);
    let media = Media {
        encoding: stream.encoding_name(),
        clock_rate: stream.clock_rate_hz(),
        channels: stream.channels().map_or(1, |count| count.get().into()),
        parameters: parameters.get(twins.count()).unwrap_or(&""),
    };
    media.format()
}
