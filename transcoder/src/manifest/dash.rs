//! The MPD (ISO/IEC 23009-1), with a segment timeline so that gaps and uneven GOPs are described truly.

use std::io;
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use quick_xml::Writer;

use super::{Entry, Presentation, date_time};
use crate::track::{Period, Shape, Track};

type Xml = Writer<Vec<u8>>;
type Attributes = Vec<(&'static str, String)>;

const PROFILES: &str = "urn:mpeg:dash:profile:isoff-live:2011";
const LOW_LATENCY: &str = "http://www.dashif.org/guidelines/low-latency-live-v5";
const CHANNEL_SCHEME: &str = "urn:mpeg:dash:23003:3:audio_channel_configuration:2011";
/// Media time trails the clock by up to a segment, a segment is whole only at its end, and a player needs two.
const DELAY_SEGMENTS: u32 = 4;

fn seconds(duration: Duration) -> String {
    format!("PT{}S", duration.as_micros() as f64 / 1e6)
}

fn element(
    xml: &mut Xml,
    name: &str,
    attributes: &Attributes,
    children: impl FnOnce(&mut Xml) -> io::Result<()>,
) -> io::Result<()> {
    let attributes = attributes.iter().map(|(name, value)| (*name, value.as_str()));
    xml.create_element(name).with_attributes(attributes).write_inner_content(children).map(drop)
}

fn leaf(xml: &mut Xml, name: &str, attributes: &Attributes) -> io::Result<()> {
    let attributes = attributes.iter().map(|(name, value)| (*name, value.as_str()));
    xml.create_element(name).with_attributes(attributes).write_empty().map(drop)
}

/// Three chunks, and time for the sound encoder and the network.
fn latency_for(chunk: Duration) -> Duration {
    3 * chunk + Duration::from_millis(400)
}

/// The target counts from media time: with a segment timeline, dash.js 5 passes over the reference time.
fn write_service(xml: &mut Xml, latency: Duration) -> io::Result<()> {
    element(xml, "ServiceDescription", &vec![("id", "0".into())], |xml| {
        leaf(xml, "Latency", &vec![("target", latency.as_millis().to_string())])?;
        leaf(xml, "PlaybackRate", &vec![("min", "0.9".into()), ("max", "1.2".into())])
    })
}

/// It tells how far media time trails the picture's arrival.
fn write_reference_time(xml: &mut Xml, period: &Period, track: &Track) -> io::Result<()> {
    let attributes = vec![
        ("id", "0".into()),
        ("type", "encoder".into()),
        ("inband", "true".into()),
        ("wallClockTime", date_time(period.rate.duration_of(period.first_frame) + period.trail)),
        ("presentationTime", period.rate.rescale(period.first_frame, track.timescale).to_string()),
    ];
    leaf(xml, "ProducerReferenceTime", &attributes)
}

impl Presentation {
    /// How long its chunks are, while viewers get them one by one.
    fn chunk_of(&self, period: &Period) -> Option<Duration> {
        period.chunk_duration().filter(|_| self.window.is_some() && !self.ended)
    }

    /// `manifest.mpd`, once there is something to play. Players set their clocks by `time_url`, or else by `now`.
    pub fn mpd(&self, now: SystemTime, time_url: Option<&str>) -> Option<String> {
        let periods = self.periods();
        let (first, last) = (*periods.first()?, *periods.last()?);
        let zero = if self.ended { self.entries(first, &first.tracks[0]).next()?.start() } else { Duration::ZERO };
        let now = date_time(now.duration_since(SystemTime::UNIX_EPOCH).unwrap_or_default());
        let latency = self.chunk_of(last).map(latency_for);
        let mut attributes = vec![
            ("xmlns", "urn:mpeg:dash:schema:mpd:2011".into()),
            ("profiles", latency.map_or(PROFILES.into(), |_| format!("{PROFILES},{LOW_LATENCY}"))),
            ("type", if self.ended { "static" } else { "dynamic" }.into()),
            ("minBufferTime", seconds(latency.unwrap_or(last.segment_duration))),
        ];
        if self.ended {
            let end = self.entries(last, &last.tracks[0]).last()?.end();
            attributes.push(("mediaPresentationDuration", seconds(end.saturating_sub(zero))));
        } else {
            attributes.extend([
                ("availabilityStartTime", "1970-01-01T00:00:00Z".into()),
                ("publishTime", now.clone()),
                ("minimumUpdatePeriod", seconds(last.segment_duration / 2)),
            ]);
            let delay = latency.is_none().then(|| seconds(last.segment_duration * DELAY_SEGMENTS));
            attributes.extend(delay.map(|delay| ("suggestedPresentationDelay", delay)));
            attributes.extend(self.window().map(|window| ("timeShiftBufferDepth", seconds(window))));
        }
        let (scheme, value) = time_url.map_or(("direct", now), |url| ("http-iso", url.to_owned()));
        let clock = vec![("schemeIdUri", format!("urn:mpeg:dash:utc:{scheme}:2014")), ("value", value)];

        let mut xml = Writer::new_with_indent(Vec::new(), b' ', 2);
        let written = element(&mut xml, "MPD", &attributes, |xml| {
            latency.into_iter().try_for_each(|latency| write_service(xml, latency + last.trail))?;
            periods.iter().try_for_each(|period| self.write_period(xml, period, zero))?;
            if self.ended { Ok(()) } else { leaf(xml, "UTCTiming", &clock) }
        });
        let text = written.ok().and_then(|()| String::from_utf8(xml.into_inner()).ok())?;
        Some(format!("<?xml version=\"1.0\" encoding=\"UTF-8\"?>\n{text}\n"))
    }

    /// `zero` is the media time at which the presentation starts.
    fn write_period(&self, xml: &mut Xml, period: &Arc<Period>, zero: Duration) -> io::Result<()> {
        // Starting at the epoch, the first period is the same one after a restart of the gateway.
        let is_opening = self.opening.as_ref().is_some_and(|opening| Arc::ptr_eq(opening, period));
        let first_frame = if is_opening { 0 } else { period.first_frame };
        let start = period.rate.duration_of(first_frame).max(zero);
        element(xml, "Period", &vec![("id", first_frame.to_string()), ("start", seconds(start - zero))], |xml| {
            let tracks: Vec<_> =
                period.tracks.iter().filter(|track| self.entries(period, track).next().is_some()).collect();
            tracks.chunk_by(|a, b| a.is_video() == b.is_video()).enumerate().try_for_each(|(id, alike)| {
                let set = vec![
                    ("id", id.to_string()),
                    ("contentType", if alike[0].is_video() { "video" } else { "audio" }.into()),
                    ("mimeType", alike[0].media_type().into()),
                    ("segmentAlignment", "true".into()),
                    ("startWithSAP", "2".into()),
                ];
                element(xml, "AdaptationSet", &set, |xml| {
                    if alike[0].is_video() && self.chunk_of(period).is_some() {
                        write_reference_time(xml, period, alike[0])?;
                    }
                    alike.iter().try_for_each(|track| self.write_track(xml, period, track, start))
                })
            })
        })
    }

    fn write_track(&self, xml: &mut Xml, period: &Arc<Period>, track: &Track, start: Duration) -> io::Result<()> {
        let mut representation = vec![
            ("id", track.name().into()),
            ("codecs", track.codec.clone()),
            ("bandwidth", track.bandwidth.to_string()),
        ];
        match track.shape {
            Shape::Video { width, height, rate, .. } => {
                representation.extend([
                    ("width", width.to_string()),
                    ("height", height.to_string()),
                    ("frameRate", rate.to_string()),
                ]);
            }
            Shape::Audio { .. } => representation.push(("audioSamplingRate", track.timescale.to_string())),
        }
        let mut template = vec![
            ("timescale", track.timescale.to_string()),
            ("presentationTimeOffset", track.timescale.count_in(start).to_string()),
            ("initialization", track.header_path()),
            ("media", track.segment_path("$Time$")),
        ];
        if let Some(chunk) = self.chunk_of(period) {
            let early = period.segment_duration.saturating_sub(chunk).as_secs_f64();
            template.extend([
                ("availabilityTimeOffset", format!("{early:.3}")),
                ("availabilityTimeComplete", "false".into()),
            ]);
        }
        element(xml, "Representation", &representation, |xml| {
            if let Shape::Audio { channels } = track.shape {
                let layout = vec![("schemeIdUri", CHANNEL_SCHEME.into()), ("value", channels.to_string())];
                leaf(xml, "AudioChannelConfiguration", &layout)?;
            }
            element(xml, "SegmentTemplate", &template, |xml| {
                element(xml, "SegmentTimeline", &Vec::new(), |xml| self.write_timeline(xml, period, track))
            })
        })
    }

    fn write_timeline(&self, xml: &mut Xml, period: &Arc<Period>, track: &Track) -> io::Result<()> {
        let spans: Vec<_> = self.entries(period, track).flat_map(Entry::spans).collect();
        let mut end = None;
        for alike in spans.chunk_by(|&(time, duration), &next| next == (time + duration, duration)) {
            let ((time, duration), count) = (alike[0], alike.len() as i64);
            let mut attributes = Attributes::new();
            attributes.extend((end.replace(time + count * duration) != Some(time)).then(|| ("t", time.to_string())));
            attributes.push(("d", duration.to_string()));
            attributes.extend((count > 1).then(|| ("r", (count - 1).to_string())));
            leaf(xml, "S", &attributes)?;
        }
        Ok(())
    }
}
