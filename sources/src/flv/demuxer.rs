//! Turns one published stream's FLV tags into items.

use std::collections::VecDeque;
use std::time::SystemTime;

use bytes::{Buf, Bytes};

use super::chunks::Message;
use super::script::{self, Script};
use super::start_codes::StartCodeConverter;
use super::tags::{self, Tag};
use crate::label::Label;
use crate::packet::{Coding, Item, Packet, Program, SoundCoding, Time};

const AUDIO: u8 = 8;
const VIDEO: u8 = 9;
const AMF3_DATA: u8 = 15;
const DATA: u8 = 18;
const AGGREGATE: u8 = 22;

const MILLISECOND: Time = 1_000_000;
const DAY_MS: i64 = 86_400_000;
/// A wall clock that stays this close to the stream's time is only jittering.
const WALL_CLOCK_SLACK_MS: i64 = 1000;
/// Far more than an AudioSpecificConfig needs.
const MAX_AAC_CONFIG_BYTES: usize = 1024;

#[derive(Default)]
pub(super) struct FlvDemuxer {
    /// At most one picture track and one sound track, in the order in which they became known.
    program: Program,
    /// A change waits for the next packet, so that all headers at the start make one program.
    is_program_new: bool,
    converter: Option<StartCodeConverter>,
    /// The unwrapped timestamp of the last packet, in milliseconds.
    last_timestamp: Option<i64>,
    /// Frames a second, as the metadata has it.
    base: Option<u16>,
    has_timecode: bool,
    /// How far the encoder's time of day was ahead of the timestamps, when last passed on.
    wall_clock_lead: Option<i64>,
    /// The kinds of warning that have been given. Each is given once.
    warned: Vec<&'static str>,
}

impl FlvDemuxer {
    pub(super) fn push(&mut self, message: Message, items: &mut VecDeque<Item>) {
        if message.kind != AGGREGATE {
            self.take_tag(&message, items);
        } else if self.take_aggregate(&message, items).is_none() {
            self.warn_of_short_tag(&message, items);
        }
    }

    /// It holds whole tags, as a file does. Their times count from the first's (RTMP 1.0, 7.1.6).
    fn take_aggregate(&mut self, message: &Message, items: &mut VecDeque<Item>) -> Option<()> {
        let mut rest = &message.body[..];
        let mut first = None;
        while !rest.is_empty() {
            let kind = rest.try_get_u8().ok()?;
            let length = rest.try_get_uint(3).ok()? as usize;
            // The highest byte comes last.
            let stated = rest.try_get_u32().ok()?.rotate_right(8);
            let _stream = rest.split_off(..3)?;
            let step = stated.wrapping_sub(*first.get_or_insert(stated));
            let tag = Message {
                kind,
                timestamp: message.timestamp.wrapping_add(step),
                body: message.body.slice_ref(rest.split_off(..length)?),
                arrival: message.arrival,
            };
            self.take_tag(&tag, items);
            let _back_pointer = rest.split_off(..4)?;
        }
        Some(())
    }

    fn take_tag(&mut self, message: &Message, items: &mut VecDeque<Item>) {
        let body = &message.body[..];
        if body.is_empty() {
            return;
        }
        let tag = match message.kind {
            VIDEO => tags::read_video(body),
            AUDIO => tags::read_audio(body),
            DATA => return self.take_script(body, message.timestamp, items),
            AMF3_DATA => return self.take_script(&body[1..], message.timestamp, items),
            _ => return,
        };
        match tag {
            Some(tag) => self.take_media(tag, message, items),
            None => self.warn_of_short_tag(message, items),
        }
    }

    fn take_media(&mut self, tag: Tag<'_>, message: &Message, items: &mut VecDeque<Item>) {
        match tag {
            Tag::PictureConfig(coding, record) => {
                match StartCodeConverter::from_record(coding, record) {
                    Some(converter) => self.converter = Some(converter),
                    None => self.warn_of_short_tag(message, items),
                }
                self.set_track(Coding::Picture(coding.picture_coding()));
            }
            Tag::Picture {
                coding,
                offset,
                is_key,
                data,
            } => {
                self.converter.take_if(|known| known.coding() != coding);
                let converter = self
                    .converter
                    .get_or_insert_with(|| StartCodeConverter::new(coding));
                let (data, is_damaged) = converter.convert(data, is_key);
                let track = self.set_track(Coding::Picture(coding.picture_coding()));
                let time = self.advance_to(message.timestamp) + offset;
                let packet = Packet {
                    is_damaged,
                    ..packet_at(track, time, data, message.arrival)
                };
                self.give(Item::Packet(packet), items);
            }
            Tag::AacConfig(config) => {
                let config = &config[..config.len().min(MAX_AAC_CONFIG_BYTES)];
                let coding = SoundCoding::Aac(Bytes::copy_from_slice(config));
                self.set_track(Coding::Sound(coding));
            }
            Tag::Aac(data) => match self.sound_coding() {
                Some(coding @ SoundCoding::Aac(_)) => {
                    self.give_sound(coding.clone(), message.body.slice_ref(data), message, items);
                }
                _ => {
                    let text = "AAC sound came before its sequence header, and is left out";
                    self.warn("aac_header", text.into(), items);
                }
            },
            Tag::Sound(coding, data) => {
                self.give_sound(coding, message.body.slice_ref(data), message, items);
            }
            Tag::NarrowSound(coding, data) => {
                let wide = data.iter().flat_map(|sample| [0, sample ^ 0x80]).collect();
                self.give_sound(coding, wide, message, items);
            }
            Tag::UnknownPicture(name) => {
                let text = format!("the picture is {name}; set the encoder to H.264 or HEVC");
                self.warn("picture_codec", text, items);
            }
            Tag::UnknownSound(name) => {
                let text = format!("the sound is {name}, and is left out; set the encoder to AAC");
                self.warn("sound_codec", text, items);
            }
            Tag::Multitrack => {
                let text = "the encoder sends multitrack RTMP; only its plain tracks are taken";
                self.warn("multitrack", text.into(), items);
            }
            Tag::Other => {}
        }
    }

    fn take_script(&mut self, body: &[u8], timestamp: u32, items: &mut VecDeque<Item>) {
        match script::read(body) {
            Script::Metadata {
                picture,
                sound,
                base,
            } => {
                self.base = base.or(self.base);
                let picture = picture.map(|coding| Coding::Picture(coding.picture_coding()));
                // The tags themselves are believed over it.
                for coding in [picture, sound.map(Coding::Sound)].into_iter().flatten() {
                    if self.place_of(&coding).is_none() {
                        self.set_track(coding);
                    }
                }
            }
            Script::Timecode(label) => {
                self.has_timecode = true;
                self.give_timecode(timestamp, label, items);
            }
            Script::WallClock(fields) if !self.has_timecode => {
                self.take_wall_clock(fields, timestamp, items);
            }
            Script::UnreadableTime => {
                let text = format!("the onFI message at {timestamp} ms holds no time of day");
                self.warn("onfi", text, items);
            }
            Script::WallClock(_) | Script::Other => {}
        }
    }

    /// A wall clock is not locked to the frames, so it is passed on only when it has been set.
    fn take_wall_clock(&mut self, fields: [u16; 4], timestamp: u32, items: &mut VecDeque<Item>) {
        let Some(base) = self.base else { return };
        let [hours, minutes, seconds, milliseconds] = fields.map(i64::from);
        let of_day = ((hours * 60 + minutes) * 60 + seconds) * 1000 + milliseconds;
        let lead = of_day - self.unwrapped(timestamp);
        if let Some(known) = self.wall_clock_lead {
            let change = (lead - known + DAY_MS / 2).rem_euclid(DAY_MS) - DAY_MS / 2;
            if change.abs() < WALL_CLOCK_SLACK_MS {
                return;
            }
        }
        let frames = (milliseconds * i64::from(base) / 1000) as u16;
        if let Some(label) = Label::new([fields[0], fields[1], fields[2], frames], false) {
            self.wall_clock_lead = Some(lead);
            self.give_timecode(timestamp, label, items);
        }
    }

    fn give_timecode(&mut self, timestamp: u32, label: Label, items: &mut VecDeque<Item>) {
        let time = self.unwrapped(timestamp).saturating_mul(MILLISECOND);
        self.give(Item::Timecode(time, label), items);
    }

    /// Senders wrap at 32 bits, at 31 as FFmpeg does, or at 24 if they lack extended timestamps.
    /// The shortest step that fits the low 24 bits is right for all three.
    fn unwrapped(&self, timestamp: u32) -> i64 {
        let Some(last) = self.last_timestamp else {
            return timestamp.into();
        };
        let step = timestamp.wrapping_sub(last as u32).cast_signed() << 8 >> 8;
        last + i64::from(step)
    }

    /// Only packets move the clock, since headers in mid-stream may be stamped 0.
    fn advance_to(&mut self, timestamp: u32) -> i64 {
        let unwrapped = self.unwrapped(timestamp);
        self.last_timestamp = Some(unwrapped);
        unwrapped
    }

    fn sound_coding(&self) -> Option<&SoundCoding> {
        self.program.tracks.iter().find_map(|track| match track {
            Coding::Sound(coding) => Some(coding),
            _ => None,
        })
    }

    /// The place of the track that is of the same kind: picture, or sound.
    fn place_of(&self, coding: &Coding) -> Option<usize> {
        let kind = std::mem::discriminant(coding);
        let mut tracks = self.program.tracks.iter();
        tracks.position(|track| std::mem::discriminant(track) == kind)
    }

    /// Returns the track's place.
    fn set_track(&mut self, coding: Coding) -> usize {
        let Some(place) = self.place_of(&coding) else {
            self.program.tracks.push(coding);
            self.is_program_new = true;
            return self.program.tracks.len() - 1;
        };
        self.is_program_new |= self.program.tracks[place] != coding;
        self.program.tracks[place] = coding;
        place
    }

    fn give_sound(
        &mut self,
        coding: SoundCoding,
        data: Bytes,
        message: &Message,
        items: &mut VecDeque<Item>,
    ) {
        if data.is_empty() {
            return;
        }
        let track = self.set_track(Coding::Sound(coding));
        let time = self.advance_to(message.timestamp);
        let packet = packet_at(track, time, data, message.arrival);
        self.give(Item::Packet(packet), items);
    }

    fn give(&mut self, item: Item, items: &mut VecDeque<Item>) {
        if std::mem::take(&mut self.is_program_new) {
            items.push_back(Item::Program(self.program.clone()));
        }
        items.push_back(item);
    }

    fn warn_of_short_tag(&mut self, message: &Message, items: &mut VecDeque<Item>) {
        let Message {
            kind, timestamp, ..
        } = message;
        let text = format!("the FLV tag of type {kind} at {timestamp} ms is cut short");
        self.warn("flv_tag", text, items);
    }

    fn warn(&mut self, kind: &'static str, text: String, items: &mut VecDeque<Item>) {
        if !self.warned.contains(&kind) {
            self.warned.push(kind);
            items.push_back(Item::Warning { kind, text });
        }
    }
}

fn packet_at(track: usize, milliseconds: i64, data: Bytes, arrival: SystemTime) -> Packet {
    let time = milliseconds.saturating_mul(MILLISECOND);
    Packet::new(track, time, data, arrival)
}
