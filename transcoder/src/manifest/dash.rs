//! The MPD (ISO/IEC 23009-1), with a segment timeline so that gaps and uneven GOPs are described truly.

use std::io;
use std::time::{Duration, SystemTime};

use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use quick_xml::Writer;
use quick_xml::events::BytesText;

use super::date::date_time;
use super::naming::Scheme;
use super::presentation::Presentation;
use super::rendition::Entry;
use crate::boxes::ROLE_SCHEME;
use crate::look::{BT_2020, Signal};
use crate::timed::{SCHEMES, Splice};
use crate::track::{Kind, Track};

type Xml = Writer<Vec<u8>>;
type Attributes = Vec<(&'static str, String)>;

const PROFILES: &str = "urn:mpeg:dash:profile:isoff-live:2011";
const LOW_LATENCY: &str = "http://www.dashif.org/guidelines/low-latency-live-v5";
const CHANNEL_SCHEME: &str = "urn:mpeg:dash:23003:3:audio_channel_configuration:2011";
const COLOUR_SCHEME: &str = "urn:mpeg:mpegB:cicp";
const SPLICE_XML_SCHEME: &str = "urn:scte:scte35:2014:xml+bin";
const SPLICE_NAMESPACE: &str = "http://www.scte.org/schemas/35/2016";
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
    let attributes = attributes
        .iter()
        .map(|(name, value)| (*name, value.as_str()));
    xml.create_element(name)
        .with_attributes(attributes)
        .write_inner_content(children)
        .map(drop)
}

fn leaf(xml: &mut Xml, name: &str, attributes: &Attributes) -> io::Result<()> {
    let attributes = attributes
        .iter()
        .map(|(name, value)| (*name, value.as_str()));
    xml.create_element(name)
        .with_attributes(attributes)
        .write_empty()
        .map(drop)
}

/// Three chunks, and time for the sound encoder and the network.
fn latency_for(chunk: Duration) -> Duration {
    3 * chunk + Duration::from_millis(400)
}

/// The target counts from media time: with a segment timeline, dash.js 5 passes over the reference time.
fn write_service(xml: &mut Xml, latency: Duration) -> io::Result<()> {
    element(
        xml,
        "ServiceDescription",
        &vec![("id", "0".into())],
        |xml| {
            leaf(
                xml,
                "Latency",
                &vec![("target", latency.as_millis().to_string())],
            )?;
            leaf(
                xml,
                "PlaybackRate",
                &vec![("min", "0.9".into()), ("max", "1.2".into())],
            )
        },
    )
}

fn descriptor(xml: &mut Xml, name: &str, scheme: &str, value: impl ToString) -> io::Result<()> {
    leaf(
        xml,
        name,
        &vec![("schemeIdUri", scheme.into()), ("value", value.to_string())],
    )
}

/// Declares HDR and wide gamuts. As essential properties, these would make dash.js refuse the picture.
fn write_colour(xml: &mut Xml, signal: Signal) -> io::Result<()> {
    if !signal.is_hdr() && signal.colour.primaries < Some(BT_2020) {
        return Ok(());
    }
    for (name, code) in [
        "ColourPrimaries",
        "TransferCharacteristics",
        "MatrixCoefficients",
    ]
    .iter()
    .zip(signal.codes())
    {
        descriptor(
            xml,
            "SupplementalProperty",
            &format!("{COLOUR_SCHEME}:{name}"),
            code,
        )?;
    }
    Ok(())
}

impl Presentation {
    pub(super) fn mpd(&self, now: SystemTime, time_url: Option<&str>) -> Option<String> {
        // Interface-1's has one period, and goes before any segment.
        let periods = match self.naming.scheme {
            Scheme::Templates => vec![self.periods.len().checked_sub(1)?],
            _ => self.playable(),
        };
        let lead = |at: usize| self.listed(at, &self.periods[at].tracks[0]);
        let (first, last) = (*periods.first()?, *periods.last()?);
        let zero = if self.ended {
            lead(first).first()?.span().start
        } else {
            Duration::ZERO
        };
        let now = date_time(
            now.duration_since(SystemTime::UNIX_EPOCH)
                .unwrap_or_default(),
            0,
        );
        let (latency, segment) = (
            self.part().map(latency_for),
            self.periods[last].timing.segment,
        );
        let mut attributes = vec![
            ("xmlns", "urn:mpeg:dash:schema:mpd:2011".into()),
            (
                "profiles",
                latency.map_or(PROFILES.into(), |_| format!("{PROFILES},{LOW_LATENCY}")),
            ),
            ("type", if self.ended { "static" } else { "dynamic" }.into()),
            ("minBufferTime", seconds(latency.unwrap_or(segment))),
        ];
        if self.ended {
            attributes.push((
                "mediaPresentationDuration",
                seconds(lead(last).last()?.span().end.saturating_sub(zero)),
            ));
        } else {
            attributes.extend([
                (
                    "availabilityStartTime",
                    date_time(Duration::ZERO, 1000 * self.skew).replace(".000", ""),
                ),
                ("publishTime", now.clone()),
                ("minimumUpdatePeriod", seconds(segment / 2)),
            ]);
            attributes.extend(latency.is_none().then(|| {
                (
                    "suggestedPresentationDelay",
                    seconds(segment * DELAY_SEGMENTS),
                )
            }));
            attributes.extend(
                self.window()
                    .map(|window| ("timeShiftBufferDepth", seconds(window))),
            );
        }
        let (scheme, clock) = time_url.map_or(("direct", now), |url| ("http-iso", url.to_owned()));
        let trail = self
            .reference
            .map_or(0, |(_, trail)| trail - 1000 * self.skew)
            .max(0);

        let mut xml = Writer::new_with_indent(Vec::new(), b' ', 2);
        let written = element(&mut xml, "MPD", &attributes, |xml| {
            if !self.naming.base.is_empty() {
                xml.create_element("BaseURL")
                    .write_text_content(BytesText::new(&self.naming.base))?;
            }
            latency.into_iter().try_for_each(|own| {
                write_service(xml, own + Duration::from_millis(trail as u64))
            })?;
            periods
                .iter()
                .try_for_each(|&at| self.write_period(xml, at, zero))?;
            if self.ended {
                Ok(())
            } else {
                descriptor(
                    xml,
                    "UTCTiming",
                    &format!("urn:mpeg:dash:utc:{scheme}:2014"),
                    clock,
                )
            }
        });
        let text = written
            .ok()
            .and_then(|()| String::from_utf8(xml.into_inner()).ok())?;
        Some(format!(
            "<?xml version=\"1.0\" encoding=\"UTF-8\"?>\n{text}\n"
        ))
    }

    /// Where names hold numbers, a timeline can have only the segments since the last that is missing.
    fn listed<'a>(&'a self, at: usize, track: &'a Track) -> Vec<&'a Entry> {
        let mut entries: Vec<_> = self.entries(at, track).collect();
        let skip = entries
            .windows(2)
            .rposition(|pair| pair[0].outline.number + 1 != pair[1].outline.number);
        entries.drain(
            ..skip
                .filter(|_| self.naming.scheme == Scheme::Akamai)
                .map_or(0, |before| before + 1),
        );
        entries
    }

    /// `zero` is the media time at which the presentation starts.
    fn write_period(&self, xml: &mut Xml, at: usize, zero: Duration) -> io::Result<()> {
        // Starting at the epoch, the first period is the same one after a restart of the gateway.
        let (period, is_only) = (&self.periods[at], self.naming.scheme == Scheme::Templates);
        let own_start = if is_only || period.timing.start == self.opening {
            Duration::ZERO
        } else {
            period.timing.start
        };
        let start = own_start.max(zero);
        element(
            xml,
            "Period",
            &vec![
                ("id", own_start.as_millis().to_string()),
                ("start", seconds(start - zero)),
            ],
            |xml| {
                self.write_splices(xml, at, start)?;
                let sets = period
                    .tracks
                    .chunk_by(|a, b| a.switching_set == b.switching_set)
                    .enumerate();
                for (id, set) in sets {
                    let is_listed =
                        |track: &&Track| is_only || self.entries(at, track).next().is_some();
                    let tracks: Vec<_> =
                        set.iter().map(|track| &**track).filter(is_listed).collect();
                    if !tracks.is_empty() {
                        self.write_set(xml, id, at, &tracks, start)?;
                    }
                }
                Ok(())
            },
        )
    }

    /// SCTE 214-1.
    fn write_splices(&self, xml: &mut Xml, at: usize, start: Duration) -> io::Result<()> {
        let end = self
            .periods
            .get(at + 1)
            .map_or(Duration::MAX, |next| next.timing.start);
        let own: Vec<_> = self
            .splices
            .iter()
            .filter(|splice| (start..end).contains(&splice.start))
            .collect();
        let timescale = self.periods[at].tracks[0].timescale;
        let ticks = |time| timescale.count_in(time).to_string();
        let stream = vec![
            ("schemeIdUri", SPLICE_XML_SCHEME.into()),
            ("timescale", timescale.to_string()),
            ("presentationTimeOffset", ticks(start)),
        ];
        let write = |xml: &mut Xml, splice: &Splice| {
            let mut event = vec![
                ("id", splice.id.to_string()),
                ("presentationTime", ticks(splice.start)),
            ];
            event
                .extend((!splice.duration.is_zero()).then(|| ("duration", ticks(splice.duration))));
            element(xml, "Event", &event, |xml| {
                element(
                    xml,
                    "Signal",
                    &vec![("xmlns", SPLICE_NAMESPACE.into())],
                    |xml| {
                        xml.create_element("Binary")
                            .write_text_content(BytesText::new(&STANDARD.encode(&splice.section)))
                            .map(drop)
                    },
                )
            })
        };
        if own.is_empty() {
            Ok(())
        } else {
            element(xml, "EventStream", &stream, |xml| {
                own.iter().try_for_each(|own| write(xml, own))
            })
        }
    }

    fn write_set(
        &self,
        xml: &mut Xml,
        id: usize,
        at: usize,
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
        set.extend(first.language.clone().map(|language| ("lang", language)));
        set.extend([
            ("segmentAlignment", "true".into()),
            ("startWithSAP", "2".into()),
        ]);
        // Tracks that another encoder has put in one set may differ.
        let is_one_colour = tracks
            .iter()
            .all(|track| track.look.signal == first.look.signal);
        element(xml, "AdaptationSet", &set, |xml| {
            if is_one_colour {
                write_colour(xml, first.look.signal)?;
            }
            for scheme in SCHEMES
                .iter()
                .filter(|_| first.kind == Kind::Video && self.periods[at].timing.has_messages)
            {
                leaf(
                    xml,
                    "InbandEventStream",
                    &vec![("schemeIdUri", scheme.to_string())],
                )?;
            }
            // It tells how far media time trails the picture's arrival.
            if let Some((time, trail)) = self
                .reference
                .filter(|_| first.kind == Kind::Video && self.part().is_some())
            {
                let reference = vec![
                    ("id", "0".into()),
                    ("type", "encoder".into()),
                    ("inband", "true".into()),
                    ("wallClockTime", date_time(time, trail)),
                    (
                        "presentationTime",
                        first.timescale.count_in(time).to_string(),
                    ),
                ];
                leaf(xml, "ProducerReferenceTime", &reference)?;
            }
            first
                .role
                .iter()
                .try_for_each(|role| descriptor(xml, "Role", ROLE_SCHEME, role))?;
            tracks
                .iter()
                .try_for_each(|track| self.write_track(xml, at, track, start, !is_one_colour))
        })
    }

    fn write_track(
        &self,
        xml: &mut Xml,
        at: usize,
        track: &Track,
        start: Duration,
        has_own_colour: bool,
    ) -> io::Result<()> {
        let period = &self.periods[at];
        let entries = self.listed(at, track);
        let mut representation = vec![
            ("id", track.name.clone()),
            ("codecs", track.codec.clone()),
            ("bandwidth", self.bandwidth(track).to_string()),
        ];
        match track.kind {
            Kind::Video => representation.extend([
                ("width", track.width.to_string()),
                ("height", track.height.to_string()),
            ]),
            Kind::Audio => {
                representation.push(("audioSamplingRate", track.sample_rate.to_string()))
            }
            _ => {}
        }
        if let Some(aspect) = track.look.pixel_aspect {
            representation.push((
                "sar",
                format!("{}:{}", aspect.numerator(), aspect.denominator()),
            ));
        }
        representation.extend(
            track
                .frame_rate()
                .map(|rate| ("frameRate", rate.to_string())),
        );
        let [initialization, media] = self.naming.scheme.templates(period, track);
        let mut template = vec![
            ("timescale", track.timescale.to_string()),
            (
                "presentationTimeOffset",
                track.timescale.count_in(start).to_string(),
            ),
            ("initialization", initialization),
            ("media", media),
        ];
        let first = entries
            .first()
            .filter(|_| self.naming.scheme == Scheme::Akamai);
        template.extend(first.map(|first| ("startNumber", first.outline.number.to_string())));
        if let Some(part) = self.part().filter(|_| track.is_media()) {
            let early = period.timing.segment.saturating_sub(part).as_secs_f64();
            template.extend([
                ("availabilityTimeOffset", format!("{early:.3}")),
                ("availabilityTimeComplete", "false".into()),
            ]);
        }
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
                write_colour(xml, track.look.signal)?;
            }
            element(xml, "SegmentTemplate", &template, |xml| {
                element(xml, "SegmentTimeline", &Vec::new(), |xml| {
                    write_timeline(xml, &entries)
                })
            })
        })
    }
}

fn write_timeline(xml: &mut Xml, entries: &[&Entry]) -> io::Result<()> {
    let spans: Vec<_> = entries.iter().flat_map(|entry| entry.planned()).collect();
    let mut end = None;
    for alike in spans.chunk_by(|&(time, duration), &next| next == (time + duration, duration)) {
        let ((time, duration), count) = (alike[0], alike.len() as i64);
        let mut attributes = Attributes::new();
        attributes.extend(
            (end.replace(time + count * duration) != Some(time)).then(|| ("t", time.to_string())),
        );
        attributes.push(("d", duration.to_string()));
        attributes.extend((count > 1).then(|| ("r", (count - 1).to_string())));
        leaf(xml, "S", &attributes)?;
    }
    Ok(())
}
