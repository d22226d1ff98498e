//! Why a call has failed, in words for the operator.

use std::io;
use std::time::Duration;

use crate::config::RtspAddress;
use crate::support::log::printable;

const LONGEST_PAUSE: Duration = Duration::from_secs(2);
/// Many cameras lock an account after a quick run of wrong passwords.
const LONGEST_PAUSE_AFTER_REFUSAL: Duration = Duration::from_secs(30);
const LONGEST_QUOTE: usize = 200;

pub(super) enum Failure {
    Library(retina::Error),
    System(io::Error),
    /// `retina` has panicked at something that the server sent.
    Unreadable,
    NoAnswer(Duration),
    Silent(Duration),
    NoPicture(Duration),
    Ended,
    /// What the picture is coded as.
    Codec(String),
    NoTracks,
}

impl From<retina::Error> for Failure {
    fn from(error: retina::Error) -> Failure {
        Failure::Library(error)
    }
}

impl Failure {
    /// `retina` tells whether a reply to PLAY has all the `RTP-Info` only by refusing one that has
    /// not.
    pub(super) fn is_lack_of_rtp_info(&self) -> bool {
        matches!(self, Failure::Library(error) if error.to_string().contains("Expected rtptime"))
    }

    pub(super) fn longest_pause(&self) -> Duration {
        match self {
            Failure::Library(error) if error.status_code() == Some(401) => {
                LONGEST_PAUSE_AFTER_REFUSAL
            }
            _ => LONGEST_PAUSE,
        }
    }

    /// The kind of warning, and the cause.
    pub(super) fn describe(&self, address: &RtspAddress) -> (&'static str, String) {
        match self {
            Failure::Library(error) => describe_error(error, address),
            Failure::System(error) => ("call", format!("cannot connect: {error}")),
            Failure::Unreadable => ("reply", "the server's reply cannot be read".into()),
            Failure::NoAnswer(time) => ("silence", format!("no answer in {time:?}")),
            Failure::Silent(time) => ("silence", format!("nothing has come for {time:?}")),
            Failure::NoPicture(time) => ("silence", format!("no picture has come for {time:?}")),
            Failure::Ended => ("connection", "the server has ended the stream".into()),
            Failure::Codec(name) => (
                "codec",
                format!(
                    "cannot take the picture, which is {name}: set the camera to H.264 or HEVC"
                ),
            ),
            Failure::NoTracks => (
                "codec",
                "no picture or sound that we take is offered".into(),
            ),
        }
    }
}

fn describe_error(error: &retina::Error, address: &RtspAddress) -> (&'static str, String) {
    let refusal = match error.status_code() {
        Some(401) if address.credentials.is_none() => {
            "the server wants a password: write rtsp://USER:PASSWORD@HOST/PATH"
        }
        Some(401) => "the user or the password is wrong",
        Some(403) => "the server forbids this user the stream",
        Some(404) => "the server has no stream at this path",
        Some(461) => "the server will not send over TCP",
        _ => "",
    };
    if !refusal.is_empty() {
        return ("refusal", refusal.into());
    }
    // The later lines are context, and dumps of bytes.
    let text = error.to_string();
    let line = address.scrub(text.lines().next().unwrap_or_default());
    let line: String = printable(&line).chars().take(LONGEST_QUOTE).collect();
    if let Some(cause) = line.strip_prefix("Unable to connect to RTSP server: ") {
        return ("call", format!("cannot connect: {cause}"));
    }
    ("reply", line.trim_end_matches("; buffered:").into())
}
