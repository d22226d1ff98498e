//! The MPD (ISO/IEC 23009-1), with a segment timeline so that gaps and uneven GOPs are described
//! truly.

use std::io;
use std::time::{Duration, SystemTime};

use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use mxf_klv::Rate;
use quick_xml::Writer;

use super::date::date_time;
use super::naming::Scheme;
use super::presentation::{ClockReference, Presentation};
use super::rendition::SegmentEntry;
use super::xml::{Attribute, Xml, descriptor, element, leaf, text_element};
use crate::appearance::{BT_2020, VideoSignal};
use crate::boxes::ROLE_SCHEME;
use crate::segment::Period;
use crate::timed::{SCHEMES, Splice};
use crate::track::{Kind, Track};

const PROFILES: &str = "urn:mpeg:dash:profile:isoff-live:2011";
const LOW_LATENCY: &str = "http://www.dashif.org/guidelines/low-latency-live-v5";
const CHANNEL_SCHEME: &str = "urn:mpeg:dash:23003:3:audio_channel_configuration:2011";
const COLOUR_SCHEME: &str = "urn:mpeg:mpegB:cicp";
const SPLICE_XML_SCHEME: &str = "urn:scte:scte35:2014:xml+bin";
const SPLICE_NAMESPACE: &str = "http://www.scte.org/schemas/35/2016";
/// Media time trails the clock by up to a segment, a segment is whole only at its end, and a player
/// needs two.
const DELAY_SEGMENTS: u32 = 4;

fn seconds(duration: Duration) -> String {
    format!("PT{}S", duration.as_micros() as f64 / 1e6)
}

/// Three chunks, and time for the sound encoder and the network.
fn latency_for(chunk: Duration) -> Duration {
    3 * chunk + Duration::from_millis(400)
}

/// The target counts from media time: with a segment timeline, dash.js 5 ignores the reference
/// time.
fn write_service(xml: &mut Xml, latency: Duration) -> io::Result<()> {
    let target = [("target", latency.as_millis().to_string())];
    let playback_rate = [("min", "0.9".into()), ("max", "1.2".into())];
    element(xml, "ServiceDescription", &[("id", "0".into())], |xml| {
        leaf(xml, "Latency", &target)?;
        leaf(xml, "PlaybackRate", &playback_rate)
    })
}

/// Declares HDR and wide gamuts. As essential properties, these would make dash.js refuse the
/// picture.
fn write_colour(xml: &mut Xml, signal: VideoSignal) -> io::Result<()> {
    if !signal.is_hdr() && signal.colour.primaries < Some(BT_2020) {
        return Ok(());
    }
    let names = [
        "ColourPrimaries",
        "TransferCharacteristics",
        "MatrixCoefficients",
    ];
    for (name, code) in names.iter().zip(signal.codes()) {
        let scheme = format!("{COLOUR_SCHEME}:{name}");
        descriptor(xml, "SupplementalProperty", &scheme, code)?;
    }
    Ok(())
}

impl Presentation {
    pub(super) fn mpd(&self, now: SystemTime, time_url: Option<&str>) -> Option<String> {
        // An MPD for Interface-1 has one period, and goes before any segment.
        let periods = match self.naming.scheme {
            Scheme::Templates => vec![self.periods.len().checked_sub(1)?],
            _ => self.playable(),
        };
        let first = *periods.first()?;
        let last = *periods.last()?;
        let lead_entries = |period_index: usize| {
            self.timeline_entries(period_index, &self.periods[period_index].tracks[0])
        };
        let now = date_time(
            now.duration_since(SystemTime::UNIX_EPOCH)
                .unwrap_or_default(),
            0,
        );
        let segment = self.periods[last].timing.segment;
        let latency = self.part().map(latency_for);
        let profiles = match latency {
            Some(_) => format!("{PROFILES},{LOW_LATENCY}"),
            None => PROFILES.into(),
        };
        let mut attributes = vec![
            ("xmlns", "urn:mpeg:dash:schema:mpd:2011".into()),
            ("profiles", profiles),
            ("type", if self.ended { "static" } else { "dynamic" }.into()),
            ("minBufferTime", seconds(latency.unwrap_or(segment))),
        ];
        let mut zero = Duration::ZERO;
        if self.ended {
            zero = lead_entries(first).first()?.span().start;
            let end = lead_entries(last).last()?.span().end;
            let duration = end.saturating_sub(zero);
            attributes.push(("mediaPresentationDuration", seconds(duration)));
        } else {
            attributes.extend(self.live_attributes(&now, segment));
        }

        let mut xml = Writer::new_with_indent(Vec::new(), b' ', 2);
        let written = element(&mut xml, "MPD", &attributes, |xml| {
            if !self.naming.base.is_empty() {
                text_element(xml, "BaseURL", &self.naming.base)?;
            }
            if let Some(latency) = latency {
                write_service(xml, latency + self.trail())?;
            }
            for &period_index in &periods {
                self.write_period(xml, period_index, zero)?;
            }
            if !self.ended {
                write_utc_timing(xml, &now, time_url)?;
            }
            Ok(())
        });
        written.ok()?;
        let text = String::from_utf8(xml.into_inner()).ok()?;
        Some(format!(
            "<?xml version=\"1.0\" encoding=\"UTF-8\"?>\n{text}\n"
        ))
    }

    /// The attributes that only a dynamic MPD has.
    fn live_attributes(&self, now: &str, segment: Duration) -> Vec<Attribute> {
        let availability_start =
            date_time(Duration::ZERO, 1000 * self.skew_seconds).replace(".000", "");
        let mut attributes = vec![
            ("availabilityStartTime", availability_start),
            ("publishTime", now.into()),
            ("minimumUpdatePeriod", seconds(segment / 2)),
        ];
        if self.part().is_none() {
            let delay = segment * DELAY_SEGMENTS;
            attributes.push(("suggestedPresentationDelay", seconds(delay)));
        }
        if let Some(window) = self.window() {
            attributes.push(("timeShiftBufferDepth", seconds(window)));
        }
        attributes
    }

    /// How far media time is behind the clock, beyond what the availability start makes up for.
    fn trail(&self) -> Duration {
        let Some(reference) = self.reference else {
            return Duration::ZERO;
        };
        let millis = reference.trail - 1000 * self.skew_seconds;
        Duration::from_millis(millis.max(0) as u64)
    }

    /// Where names hold numbers, a timeline can have only the segments since the last that is
    /// missing.
    fn timeline_entries<'a>(
        &'a self,
        period_index: usize,
        track: &'a Track,
    ) -> Vec<&'a SegmentEntry> {
        let mut entries: Vec<_> = self.entries(period_index, track).collect();
        if self.naming.scheme == Scheme::Akamai {
            let is_gap =
                |pair: &[&SegmentEntry]| pair[0].outline.number + 1 != pair[1].outline.number;
            if let Some(before_gap) = entries.windows(2).rposition(is_gap) {
                entries.drain(..=before_gap);
            }
        }
        entries
    }

    /// `zero` is the media time at which the presentation starts.
    fn write_period(&self, xml: &mut Xml, period_index: usize, zero: Duration) -> io::Result<()> {
        let period = &self.periods[period_index];
        let is_only = self.naming.scheme == Scheme::Templates;
        // Starting at the epoch, the first period is the same one after a restart of the gateway.
        let nominal_start = if is_only || period.timing.start == self.first_start {
            Duration::ZERO
        } else {
            period.timing.start
        };
        let start = nominal_start.max(zero);
        let attributes = [
            ("id", nominal_start.as_millis().to_string()),
            ("start", seconds(start - zero)),
        ];
        let is_listed =
            |track: &&Track| is_only || self.entries(period_index, track).next().is_some();
        let sets = period
            .tracks
            .chunk_by(|a, b| a.switching_set == b.switching_set);
        element(xml, "Period", &attributes, |xml| {
            self.write_splices(xml, period_index, start)?;
            for (id, set) in sets.enumerate() {
                let tracks: Vec<_> = set.iter().map(|track| &**track).filter(is_listed).collect();
                if !tracks.is_empty() {
                    self.write_adaptation_set(xml, id, period_index, &tracks, start)?;
                }
            }
            Ok(())
        })
    }

    /// SCTE 214-1.
    fn write_splices(&self, xml: &mut Xml, period_index: usize, start: Duration) -> io::Result<()> {
        let end = self
            .periods
            .get(period_index + 1)
            .map_or(Duration::MAX, |next| next.timing.start);
        let splices: Vec<_> = self
            .splices
            .iter()
            .filter(|splice| (start..end).contains(&splice.start))
            .collect();
        if splices.is_empty() {
            return Ok(());
        }
        let timescale = self.periods[period_index].tracks[0].timescale;
        let offset = timescale.count_in(start);
        let attributes = [
            ("schemeIdUri", SPLICE_XML_SCHEME.into()),
            ("timescale", timescale.to_string()),
            ("presentationTimeOffset", offset.to_string()),
        ];
        element(xml, "EventStream", &attributes, |xml| {
            for splice in splices {
                write_splice(xml, splice, timescale)?;
            }
            Ok(())
        })
    }

    fn write_adaptation_set(
        &self,
        xml: &mut Xml,
        id: usize,
        period_index: usize,
        tracks: &[&Track],
        start: Duration,
    ) -> io::Result<()> {
        let first = tracks[0];
        let content = match first.kind {
            Kind::Video => "video",
            Kind::Audio => "audio",
            Kind::Text => "text",
            // DASH-IF ingest, 6.6, asks for what the MPD's schema does not have.
            Kind::Metadata if self.naming.scheme == Scheme::Templates => "meta",
            Kind::Metadata => "application",
        };
        let mut set = vec![
            ("id", id.to_string()),
            ("contentType", content.into()),
            ("mimeType", first.media_type().into()),
        ];
        if let Some(language) = &first.language {
            set.push(("lang", language.clone()));
        }
        set.extend([
            ("segmentAlignment", "true".into()),
            ("startWithSAP", "2".into()),
        ]);
        // Tracks that another encoder has put in one set may differ.
        let is_one_colour = tracks
            .iter()
            .all(|track| track.appearance.signal == first.appearance.signal);
        element(xml, "AdaptationSet", &set, |xml| {
            if is_one_colour {
                write_colour(xml, first.appearance.signal)?;
            }
            if first.kind == Kind::Video {
                self.write_inband_signalling(xml, period_index, first.timescale)?;
            }
            if let Some(role) = &first.role {
                descriptor(xml, "Role", ROLE_SCHEME, role)?;
            }
            for track in tracks {
                self.write_representation(xml, period_index, track, start, !is_one_colour)?;
            }
            Ok(())
        })
    }

    /// Declares the `emsg` and `prft` boxes in the video.
    fn write_inband_signalling(
        &self,
        xml: &mut Xml,
        period_index: usize,
        timescale: Rate,
    ) -> io::Result<()> {
        if self.periods[period_index].timing.has_messages {
            for scheme in SCHEMES {
                leaf(xml, "InbandEventStream", &[("schemeIdUri", scheme.into())])?;
            }
        }
        // It tells how far media time trails the picture's arrival.
        if self.part().is_some()
            && let Some(ClockReference { time, trail }) = self.reference
        {
            let attributes = [
                ("id", "0".into()),
                ("type", "encoder".into()),
                ("inband", "true".into()),
                ("wallClockTime", date_time(time, trail)),
                ("presentationTime", timescale.count_in(time).to_string()),
            ];
            leaf(xml, "ProducerReferenceTime", &attributes)?;
        }
        Ok(())
    }

    fn write_representation(
        &self,
        xml: &mut Xml,
        period_index: usize,
        track: &Track,
        start: Duration,
        has_own_colour: bool,
    ) -> io::Result<()> {
        let entries = self.timeline_entries(period_index, track);
        let representation = self.representation_attributes(track);
        let template =
            self.template_attributes(&self.periods[period_index], track, &entries, start);
        element(xml, "Representation", &representation, |xml| {
            if track.kind == Kind::Audio {
                descriptor(
                    xml,
                    "AudioChannelConfiguration",
                    CHANNEL_SCHEME,
                    track.channels,
                )?;
            }
            if has_own_colour {
                write_colour(xml, track.appearance.signal)?;
            }
            element(xml, "SegmentTemplate", &template, |xml| {
                element(xml, "SegmentTimeline", &[], |xml| {
                    write_timeline(xml, &entries)
                })
            })
        })
    }

    fn representation_attributes(&self, track: &Track) -> Vec<Attribute> {
        let mut attributes = vec![
            ("id", track.name.clone()),
            ("codecs", track.codec.clone()),
            ("bandwidth", self.bandwidth(track).to_string()),
        ];
        match track.kind {
            Kind::Video => {
                attributes.push(("width", track.width.to_string()));
                attributes.push(("height", track.height.to_string()));
            }
            Kind::Audio => attributes.push(("audioSamplingRate", track.sample_rate.to_string())),
            _ => {}
        }
        if let Some(aspect) = track.appearance.pixel_aspect {
            let ratio = format!("{}:{}", aspect.numerator(), aspect.denominator());
            attributes.push(("sar", ratio));
        }
        if let Some(rate) = track.frame_rate() {
            attributes.push(("frameRate", rate.to_string()));
        }
        attributes
    }

    fn template_attributes(
        &self,
        period: &Period,
        track: &Track,
        entries: &[&SegmentEntry],
        start: Duration,
    ) -> Vec<Attribute> {
        let [initialization, media] = self.naming.scheme.templates(period, track);
        let offset = track.timescale.count_in(start);
        let mut attributes = vec![
            ("timescale", track.timescale.to_string()),
            ("presentationTimeOffset", offset.to_string()),
            ("initialization", initialization),
            ("media", media),
        ];
        if self.naming.scheme == Scheme::Akamai
            && let Some(first) = entries.first()
        {
            attributes.push(("startNumber", first.outline.number.to_string()));
        }
        if track.is_media()
            && let Some(part) = self.part()
        {
            let early = period.timing.segment.saturating_sub(part).as_secs_f64();
            attributes.push(("availabilityTimeOffset", format!("{early:.3}")));
            attributes.push(("availabilityTimeComplete", "false".into()));
        }
        attributes
    }
}

fn write_utc_timing(xml: &mut Xml, now: &str, time_url: Option<&str>) -> io::Result<()> {
    match time_url {
        Some(url) => descriptor(xml, "UTCTiming", "urn:mpeg:dash:utc:http-iso:2014", url),
        None => descriptor(xml, "UTCTiming", "urn:mpeg:dash:utc:direct:2014", now),
    }
}

fn write_splice(xml: &mut Xml, splice: &Splice, timescale: Rate) -> io::Result<()> {
    let ticks = |time| timescale.count_in(time).to_string();
    let mut attributes = vec![
        ("id", splice.id.to_string()),
        ("presentationTime", ticks(splice.start)),
    ];
    if !splice.duration.is_zero() {
        attributes.push(("duration", ticks(splice.duration)));
    }
    let namespace = [("xmlns", SPLICE_NAMESPACE.into())];
    element(xml, "Event", &attributes, |xml| {
        element(xml, "Signal", &namespace, |xml| {
            text_element(xml, "Binary", &STANDARD.encode(&splice.section))
        })
    })
}

fn write_timeline(xml: &mut Xml, entries: &[&SegmentEntry]) -> io::Result<()> {
    let spans: Vec<_> = entries.iter().flat_map(|entry| entry.planned()).collect();
    let mut end = None;
    for alike in spans.chunk_by(|&(time, duration), &next| next == (time + duration, duration)) {
        let (time, duration) = alike[0];
        let count = alike.len() as i64;
        let mut attributes = Vec::new();
        if end != Some(time) {
            attributes.push(("t", time.to_string()));
        }
        attributes.push(("d", duration.to_string()));
        if count > 1 {
            attributes.push(("r", (count - 1).to_string()));
        }
        end = Some(time + count * duration);
        leaf(xml, "S", &attributes)?;
    }
    Ok(())
}
