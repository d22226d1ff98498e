//! All that a session description may hold: a stream of bytes, or the flows of ST 2110.

use std::fmt;

use sdp_types::{Media, Session};

use crate::packetizer::CLOCK_RATE;
use crate::sdp::{
    BadDescription, Description, KLV_ENCODING, Leg, are_duplicates, attribute_words, rate_of,
    read_leg, read_session,
};
use crate::video::{VideoFormat, frame_rate};

const MAX_FLOWS: usize = 16;
const MAX_CHANNELS: u32 = 64;
const CLOCK_RATES: std::ops::RangeInclusive<u32> = 8000..=192_000;

/// What an SDP file offers to a receiver.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Offer {
    /// A stream of KLV (RFC 6597) or else of MPEG-TS (RFC 2250), whatever else is described.
    Bytes(Description),
    /// One flow or more. At most one has pictures, and it comes first.
    St2110(Vec<Flow>),
}

/// One RTP stream of ST 2110. It displays as a name for it.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Flow {
    /// One, or two that carry the same packets.
    pub legs: Vec<Leg>,
    /// What it carries.
    pub essence: Essence,
    /// Timestamp ticks a second, which for sound are samples.
    pub clock_rate: u32,
    /// The timestamp at the epoch of its reference clock (RFC 7273). ST 2110 has 0; AES67 may not.
    pub clock_offset: u32,
    /// Frames a second as a numerator and a denominator, if that is stated.
    pub frame_rate: Option<(u32, u32)>,
}

/// What a flow carries.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Essence {
    /// ST 2110-20.
    Video(VideoFormat),
    /// ST 2110-30: interleaved big-endian samples.
    Audio {
        /// 1 to 64.
        channels: u32,
        /// 16 or 24.
        bits: u32,
    },
    /// ST 2110-40.
    Ancillary,
}

impl Offer {
    /// Reads SDP. A flow that cannot be taken is an error, so that none is lost unnoticed.
    pub fn parse(text: &[u8]) -> Result<Offer, BadDescription> {
        let session = read_session(text)?;
        if let Some(klv) = Description::find(&session, |media| rate_of(media, KLV_ENCODING))? {
            return Ok(Offer::Bytes(klv));
        }
        let is_ts = |media: &Media| rtpmap(media).to_ascii_uppercase().starts_with("MP2T/");
        if let Some(ts) = Description::find(&session, |media| is_ts(media).then_some(CLOCK_RATE))? {
            return Ok(Offer::Bytes(ts));
        }
        read_flows(&session).map(Offer::St2110)
    }
}

fn read_flows(session: &Session) -> Result<Vec<Flow>, BadDescription> {
    let mut flows: Vec<(&Media, Flow)> = Vec::new();
    for media in &session.medias {
        let flow = read_flow(session, media)?;
        let is_original = |(other, _): &&mut (&Media, Flow)| are_duplicates(session, other, media);
        if let Some((_, original)) = flows.iter_mut().find(is_original) {
            if (&original.essence, original.clock_rate) != (&flow.essence, flow.clock_rate) {
                let what = "its format is not that of the stream that it duplicates";
                return Err(BadDescription::of(media, what));
            }
            // A third copy is not needed.
            original.legs.extend(flow.legs);
            original.legs.truncate(2);
        } else if flows.len() == MAX_FLOWS {
            return Err(BadDescription(format!(
                "it has more than {MAX_FLOWS} flows"
            )));
        } else if !flow.is_video() {
            flows.push((media, flow));
        } else if flows.iter().any(|(_, other)| other.is_video()) {
            let what = "an input takes one flow of pictures; give this one an SDP file of its own";
            return Err(BadDescription::of(media, what));
        } else {
            flows.insert(0, (media, flow));
        }
    }
    if flows.is_empty() {
        return Err(BadDescription("it has no m= line".into()));
    }
    Ok(flows.into_iter().map(|(_, flow)| flow).collect())
}

fn read_flow(session: &Session, media: &Media) -> Result<Flow, BadDescription> {
    let bad = |what| BadDescription::of(media, what);
    let (essence, clock_rate) = read_essence(media).map_err(bad)?;
    let clock_offset = [&media.attributes, &session.attributes]
        .into_iter()
        .flat_map(|attributes| attribute_words(attributes, "mediaclk"))
        .flatten()
        .find_map(|word| word.strip_prefix("direct=")?.parse().ok());
    Ok(Flow {
        legs: vec![read_leg(session, media)?],
        essence,
        clock_rate,
        clock_offset: clock_offset.unwrap_or(0),
        frame_rate: frame_rate(media).map_err(bad)?,
    })
}

/// With its clock rate.
fn read_essence(media: &Media) -> Result<(Essence, u32), String> {
    let mut parts = rtpmap(media).split('/');
    let name = parts.next().unwrap_or_default();
    let clock_rate = parts.next().and_then(|rate| rate.parse().ok());
    let audio = |bits| match parts.clone().next().unwrap_or("1").parse() {
        Ok(channels @ 1..=MAX_CHANNELS) => Ok(Essence::Audio { channels, bits }),
        _ => Err(format!("it does not have 1 to {MAX_CHANNELS} channels")),
    };
    let essence = match name.to_ascii_lowercase().as_str() {
        "raw" => Essence::Video(VideoFormat::read(media)?),
        "l16" => audio(16)?,
        "l24" => audio(24)?,
        "smpte291" => Essence::Ancillary,
        "" => return Err("it has no rtpmap line".into()),
        _ => {
            return Err(format!(
                "its encoding is {}, and not {KLV_ENCODING}, MP2T, raw, L16, L24 or smpte291",
                name.escape_debug()
            ));
        }
    };
    match clock_rate.filter(|rate| CLOCK_RATES.contains(rate)) {
        Some(rate) => Ok((essence, rate)),
        None => Err("its clock rate is not between 8 and 192 kHz".into()),
    }
}

/// The encoding, rate and channels. Static payload types need no such line (RFC 3551, section 6).
fn rtpmap(media: &Media) -> &str {
    let mut lines = attribute_words(&media.attributes, "rtpmap");
    if let Some(stated) = lines.find_map(|words| words.get(1).copied()) {
        return stated;
    }
    match media.fmt.trim() {
        "10" => "L16/44100/2",
        "11" => "L16/44100/1",
        "33" => "MP2T/90000",
        _ => "",
    }
}

impl Flow {
    fn is_video(&self) -> bool {
        matches!(self.essence, Essence::Video(_))
    }
}

impl fmt::Display for Flow {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self.essence {
            Essence::Video(_) => "the video",
            Essence::Audio { .. } => "the audio",
            Essence::Ancillary => "the ancillary data",
        })?;
        match self.legs.first() {
            Some(leg) => write!(f, " on {}", leg.address),
            None => Ok(()),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const HEAD: &str = "v=0\no=- 7 7 IN IP4 192.0.2.1\ns=A\nc=IN IP4 233.252.0.1/32\nt=0 0\n";
    const VIDEO: &str = "m=video 5000 RTP/AVP 96\na=rtpmap:96 raw/90000\n\
        a=fmtp:96 sampling=YCbCr-4:2:2; width=1920; height=1080; depth=10; ";

    fn parse(rest: &str) -> Result<Offer, BadDescription> {
        Offer::parse(format!("{HEAD}{rest}\n").as_bytes())
    }

    fn flows(rest: &str) -> Vec<Flow> {
        match parse(rest).unwrap() {
            Offer::St2110(flows) => flows,
            other => panic!("{other:?}"),
        }
    }

    #[test]
    fn duplicates_become_legs_and_pictures_come_first() {
        let flows = flows(&format!(
            "a=group:DUP red blue\nm=audio 6000 RTP/AVP 97\na=rtpmap:97 L24/48000/8\n\
             a=mediaclk:direct=77\n{VIDEO}interlace; segmented\na=mid:red\n\
             m=video 7000 RTP/AVP 100\na=rtpmap:100 smpte291/90000\n\
             {VIDEO}interlace; segmented\nc=IN IP4 233.252.0.2/32\na=mid:blue\n\
             a=source-filter: incl IN IP4 233.252.0.2 192.0.2.2"
        ));
        let names = [
            "the video on 233.252.0.1:5000",
            "the audio on 233.252.0.1:6000",
            "the ancillary data on 233.252.0.1:7000",
        ];
        assert_eq!(Vec::from_iter(flows.iter().map(Flow::to_string)), names);
        assert_eq!(flows[0].legs[1].address.to_string(), "233.252.0.2:5000");
        assert_eq!(flows[0].legs[1].source, "192.0.2.2".parse().ok());
        assert_eq!((flows[1].clock_rate, flows[1].clock_offset), (48_000, 77));
    }

    #[test]
    fn a_rate_is_exact_or_rounded_to_the_standard_one() {
        for (text, rate) in [
            (
                "exactframerate=30000/1001\na=framerate:30",
                Some((30_000, 1001)),
            ),
            ("exactframerate=25", Some((25_000, 1000))),
            ("\na=framerate:23.98", Some((24_000, 1001))),
            ("", None),
        ] {
            assert_eq!(flows(&format!("{VIDEO}{text}"))[0].frame_rate, rate);
        }
    }

    #[test]
    fn klv_and_mpeg_ts_are_streams_of_bytes() {
        for stream in [
            "m=application 9 RTP/AVP 98\na=rtpmap:98 smpte336m/90000",
            "m=video 9 RTP/AVP 33",
            "m=video 9 RTP/AVP 98\na=rtpmap:98 mp2t/90000",
        ] {
            let Ok(Offer::Bytes(found)) = parse(&format!("{VIDEO}\n{stream}")) else {
                panic!("{stream}");
            };
            assert_eq!(
                (found.legs[0].address.port(), found.clock_rate),
                (9, 90_000)
            );
        }
    }

    #[test]
    fn what_cannot_be_taken_is_named() {
        for (text, cause) in [
            (
                VIDEO.replace("YCbCr-4:2:2", "RGB"),
                "5000: RGB at 10 bits is not",
            ),
            (VIDEO.replace("=10;", "=12;"), "4:2:2 at 12 bits is not"),
            (VIDEO.replace("raw", "jxsv"), "its encoding is jxsv"),
            (VIDEO.replace("1920", "99999"), "its width is not"),
            (VIDEO.replace("90000", "0"), "its clock rate"),
            (
                VIDEO.replace("raw/90000", "L24/48000/0"),
                "1 to 64 channels",
            ),
            (
                format!("{VIDEO}exactframerate=25/0"),
                "`25/0` is not a frame rate",
            ),
            (format!("{VIDEO}\n{VIDEO}"), "one flow of pictures"),
        ] {
            let error = parse(&text).unwrap_err().to_string();
            assert!(error.contains(cause), "{error}");
        }
    }
}
