//! Collects the timecodes that a source states, and counts them at its edit rate.

use std::collections::VecDeque;

use mxf_klv::{AncPacket, Media, Rate, Timecode, TimecodeSource, Unit};

use crate::anc;
use crate::convert::StatedTimecode;
use crate::sound::LtcReader;

/// ST 12-1 counts no faster than this. Above it, a label stands for two frames or more.
const FASTEST_COUNT: u16 = 30;
/// A frame of LTC is known once the next has been heard.
const LTC_DELAY: usize = 3;
/// After this long without the best source, a lesser one takes over.
const ABSENT_SECONDS: u32 = 1;
/// Sound is more often late than early, so LTC that starts this far into a frame is still its own.
const LATEST_LTC: f64 = 0.7;

/// A timecode that the source states for one frame.
#[derive(Clone, Copy)]
pub(super) struct Reading {
    /// As stated. It is the same in two readings if the timecode stands.
    pub label: Timecode,
    /// Of this frame.
    pub timecode: Timecode,
    pub source: TimecodeSource,
}

impl Reading {
    /// By how many frames it may be wrong, since it is not made with the picture.
    pub(super) fn tolerance(&self) -> i64 {
        match self.source {
            TimecodeSource::Ltc => frames_to_a_label(self.timecode.base()).into(),
            TimecodeSource::Container => 2,
            _ => 0,
        }
    }
}

fn frames_to_a_label(base: u16) -> u16 {
    base.div_ceil(FASTEST_COUNT)
}

/// A camera's own timecode goes before what its encoder may have made up.
fn rank(source: TimecodeSource) -> u8 {
    match source {
        TimecodeSource::Ltc => 5,
        TimecodeSource::Rp188 => 4,
        TimecodeSource::Sei => 3,
        TimecodeSource::Container => 2,
        TimecodeSource::GopHeader => 1,
        _ => 0,
    }
}

#[derive(Clone, Copy)]
struct FrameStatement {
    stated: StatedTimecode,
    /// How many frames just before had the same label; `None` for the very first.
    repeats: Option<u16>,
}

struct LtcChannel {
    /// Counted from 0, across the sound tracks.
    channel: usize,
    reader: Option<(u32, LtcReader)>,
    samples: i64,
}

/// Holds a place for each frame that has been pushed and not yet passed.
pub(super) struct Readings {
    rate: Rate,
    frames: VecDeque<Option<FrameStatement>>,
    last: Option<FrameStatement>,
    has_frames: bool,
    /// The best source so far. Lesser ones are ignored while it lasts.
    best: Option<TimecodeSource>,
    frames_without_best: u32,
    sei_counts_pairs: bool,
    ltc: Option<LtcChannel>,
}

impl Readings {
    /// With `ltc_channel`, which counts from 1, only that is listened to.
    pub(super) fn new(rate: Rate, ltc_channel: Option<usize>) -> Readings {
        Readings {
            rate,
            frames: VecDeque::new(),
            last: None,
            has_frames: false,
            best: None,
            frames_without_best: 0,
            sei_counts_pairs: false,
            ltc: ltc_channel.map(|channel| LtcChannel {
                channel: channel.saturating_sub(1),
                reader: None,
                samples: 0,
            }),
        }
    }

    pub(super) fn source(&self) -> Option<TimecodeSource> {
        self.best
    }

    pub(super) fn frames_to_a_label(&self) -> usize {
        frames_to_a_label(self.base()).into()
    }

    /// How many of the frames held will get no further reading.
    pub(super) fn settled(&self) -> usize {
        let delay = usize::from(self.ltc.is_some()) * LTC_DELAY * self.frames_to_a_label();
        self.frames.len().saturating_sub(delay)
    }

    pub(super) fn push(&mut self, unit: &Unit, packets: &[AncPacket], own: Option<StatedTimecode>) {
        if self.ltc.is_some() {
            self.frames.push_back(None);
            self.listen_to(unit);
            return;
        }
        let from_anc = anc::timecode(packets).map(|label| StatedTimecode {
            source: TimecodeSource::Rp188,
            label,
            frames_before: 0,
        });
        let stated = from_anc.or(own);
        let statement = stated.map(|stated| self.follow_on(stated));
        self.last = statement;
        self.has_frames = true;
        self.frames_without_best = self.frames_without_best.saturating_add(1);
        self.frames.push_back(statement);
    }

    fn follow_on(&mut self, stated: StatedTimecode) -> FrameStatement {
        // A container may state its timecode only once.
        let is_best_gone = self.best != Some(TimecodeSource::Container)
            && self.frames_without_best > ABSENT_SECONDS * u32::from(self.base());
        if is_best_gone || Some(rank(stated.source)) >= self.best.map(rank) {
            self.best = Some(stated.source);
            self.frames_without_best = 0;
        }
        let Some(last) = self.last else {
            return FrameStatement {
                stated,
                repeats: self.has_frames.then_some(0),
            };
        };
        let is_repeat = last.stated.label == stated.label;
        let factor = frames_to_a_label(self.base());
        if stated.source == TimecodeSource::Sei && !is_repeat {
            let is_high = stated.label.fields[3] >= self.base() / factor;
            match last.repeats {
                _ if is_high => self.sei_counts_pairs = false,
                Some(0) => self.sei_counts_pairs = false,
                Some(repeats) if repeats + 1 == factor => self.sei_counts_pairs = true,
                _ => {}
            }
        }
        let repeats = if is_repeat {
            last.repeats.unwrap_or(0).saturating_add(1).min(1000)
        } else {
            0
        };
        FrameStatement {
            stated,
            repeats: Some(repeats),
        }
    }

    fn listen_to(&mut self, unit: &Unit) {
        let Some(ltc) = &mut self.ltc else { return };
        let tracks = unit.header.format().tracks.iter();
        let mut channels =
            tracks.flat_map(|track| (0..track.pcm_channels()).map(move |index| (track, index)));
        let Some((track, index)) = channels.nth(ltc.channel) else {
            return;
        };
        let Media::Sound { sample_rate, .. } = track.media else {
            return;
        };
        if ltc.reader.as_ref().map(|(rate, _)| *rate) != Some(sample_rate) {
            ltc.reader = Some((sample_rate, LtcReader::new(sample_rate)));
            ltc.samples = 0;
        }
        let Some((_, reader)) = &mut ltc.reader else {
            return;
        };
        let samples = unit.samples(track, index);
        reader.push(&samples);
        ltc.samples += samples.len() as i64;
        let samples_a_frame = f64::from(sample_rate) * self.rate.duration_of(1).as_secs_f64();
        while let Some(heard) = reader.pop() {
            let frames_ago = (ltc.samples - heard.first_sample) as f64 / samples_a_frame;
            let place = (self.frames.len() as f64 - frames_ago + 1.0 - LATEST_LTC).floor();
            if place >= 0.0
                && let Some(frame) = self.frames.get_mut(place as usize)
            {
                self.best = Some(TimecodeSource::Ltc);
                let stated = StatedTimecode {
                    source: TimecodeSource::Ltc,
                    label: heard.label,
                    frames_before: 0,
                };
                *frame = Some(FrameStatement {
                    stated,
                    repeats: Some(0),
                });
            }
        }
    }

    /// The reading of the frame so many `ahead` of the first held. Where a label stands for several
    /// frames, only the first of them has one, unless it stands for longer.
    pub(super) fn get(&self, ahead: usize) -> Option<Reading> {
        let FrameStatement { stated, repeats } = (*self.frames.get(ahead)?)?;
        if Some(stated.source) != self.best {
            return None;
        }
        let counts_pairs = match stated.source {
            TimecodeSource::Ltc | TimecodeSource::Rp188 => true,
            TimecodeSource::Sei => self.sei_counts_pairs,
            _ => false,
        };
        let factor = if counts_pairs {
            frames_to_a_label(self.base())
        } else {
            1
        };
        if factor > 1 && repeats.is_none_or(|repeats| (1..factor).contains(&repeats)) {
            return None;
        }
        let label = stated.label.at_base(self.base(), factor);
        Some(Reading {
            label,
            timecode: label.plus(stated.frames_before.into()),
            source: stated.source,
        })
    }

    /// Passes the first frame held.
    pub(super) fn pop(&mut self) {
        self.frames.pop_front();
    }

    fn base(&self) -> u16 {
        self.rate.rounded() as u16
    }
}
