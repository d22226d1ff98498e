//! Takes a program's packets as they come, and divides them into segments of units.

use std::collections::VecDeque;
use std::time::{Duration, SystemTime};

use mxf_klv::Rate;

use super::assembler::{Assembler, Material};
use super::data::TimedQueue;
use super::frame::Converted;
use super::metronome::Metronome;
use super::rate::FALLBACK_RATE;
use super::schedule::{GapEvidence, Schedule, Slot};
use super::time_base::{MappedTime, SECOND, TimeBase};
use super::tracks::{SourceTrack, TrackContent, WAIT_FOR_SLOW};
use crate::anc::is_second_field;
use crate::label::Label;
use crate::options::SourceOptions;
use crate::packet::{Coding, Item, Packet, Program, Time};
use crate::picture::FramedPicture;

/// No encoder restarts in less time than this.
const SHORTEST_RESTART: Duration = Duration::from_millis(400);
/// Sound that is far from the pictures' time for this long has a clock of its own.
const ASTRAY_FOR: Time = 3 * SECOND;
/// Frames stop waiting for other tracks when there are more than this many.
const MAX_WAITING_SLOTS: usize = 1200;
const MAX_WAITING_BYTES: usize = 512 << 20;

/// What makes a segment's slots.
enum Pacing {
    Pictures(Box<Schedule>),
    NoPictures(Metronome),
}

struct Segment {
    pacing: Pacing,
    slots: VecDeque<Slot>,
    assembler: Assembler,
}

pub(crate) struct Converter {
    options: SourceOptions,
    max_gap: Time,
    container_rate: Option<Rate>,
    tracks: Vec<SourceTrack>,
    picture_track: Option<usize>,
    time_base: TimeBase,
    timecodes: TimedQueue<Label>,
    segment: Option<Segment>,
    /// Whether the sender has started anew since the last unit.
    is_restarted: bool,
    last_picture_arrival: Option<SystemTime>,
    out: VecDeque<Converted>,
}

impl Converter {
    pub(crate) fn new(options: SourceOptions) -> Converter {
        let max_gap = options.reader.max_gap;
        let max_gap = max_gap.clamp(Duration::from_secs(1), Duration::from_secs(600));
        let max_gap = max_gap.as_nanos() as Time;
        Converter {
            options,
            max_gap,
            container_rate: None,
            tracks: Vec::new(),
            picture_track: None,
            time_base: TimeBase::new(max_gap),
            timecodes: TimedQueue::default(),
            segment: None,
            is_restarted: true,
            last_picture_arrival: None,
            out: VecDeque::new(),
        }
    }

    pub(crate) fn push(&mut self, item: Item) {
        match item {
            Item::Program(program) => self.change_program(program),
            Item::Packet(packet) => self.push_packet(packet),
            Item::Loss(track) => self.note_loss(track),
            Item::Timecode(time, label) => {
                let time = self.time_base.map_ahead(time);
                self.timecodes.push(Some(time), 0, label);
            }
            Item::Warning { kind, text } => self.warn(kind, text),
        }
    }

    /// Makes the units whose sound has come from another process meanwhile.
    pub(crate) fn poll(&mut self) {
        self.advance(false);
    }

    /// Gives all that is held. What comes later is a new segment.
    pub(crate) fn flush(&mut self) {
        self.finish_tracks(0);
        self.end_segment();
        let codings: Vec<_> = self.tracks.drain(..).map(|track| track.coding).collect();
        self.add_tracks(codings);
    }

    /// Whether frames have come that are not units yet.
    pub(crate) fn holds_frames(&self) -> bool {
        let segment = self.segment.as_ref();
        segment.is_some_and(|segment| !segment.slots.is_empty())
    }

    pub(crate) fn pop(&mut self) -> Option<Converted> {
        self.out.pop_front()
    }

    fn warn(&mut self, kind: &'static str, text: String) {
        self.out.push_back(Converted::Warning { kind, text });
    }

    fn change_program(&mut self, program: Program) {
        let pairs = self.tracks.iter().zip(&program.tracks);
        let kept = pairs.take_while(|(old, new)| old.coding == **new).count();
        let is_picture = |coding: &Coding| matches!(coding, Coding::Picture(_));
        let picture_track = program.tracks.iter().position(is_picture);
        let keeps_pictures =
            picture_track == self.picture_track && picture_track.is_some_and(|place| place < kept);
        if kept < self.tracks.len() {
            // The tracks that go have their sound put into the frames that have come.
            self.finish_tracks(kept);
            self.make_units(true);
        }
        let loses_pacing = kept < self.tracks.len() || picture_track != self.picture_track;
        if !keeps_pictures && loses_pacing {
            self.end_segment();
            self.is_restarted = true;
        }
        self.tracks.truncate(kept);
        self.picture_track = picture_track;
        self.container_rate = program.rate;
        self.add_tracks(program.tracks.into_iter().skip(kept));
    }

    fn add_tracks(&mut self, codings: impl IntoIterator<Item = Coding>) {
        for coding in codings {
            let mut track = SourceTrack::new(coding, self.options.decoders.clone());
            let is_picture = matches!(track.coding, Coding::Picture(_));
            if is_picture && self.picture_track != Some(self.tracks.len()) {
                track.content = TrackContent::Unused;
            }
            self.tracks.push(track);
        }
    }

    /// Has the tracks from `first` on give what they hold.
    fn finish_tracks(&mut self, first: usize) {
        for place in first..self.tracks.len() {
            match &mut self.tracks[place].content {
                TrackContent::Picture(framer) => framer.finish(),
                TrackContent::Sound(sound) => sound.decoder.finish(),
                _ => {}
            }
        }
        self.take_pictures();
        self.collect_sound();
    }

    fn note_loss(&mut self, place: usize) {
        let Some(track) = self.tracks.get_mut(place) else {
            return;
        };
        track.has_loss = true;
        match &mut track.content {
            TrackContent::Picture(framer) => framer.note_loss(),
            TrackContent::Sound(sound) => sound.decoder.note_loss(),
            _ => {}
        }
        self.take_pictures();
    }

    /// How far the program has got, by the sender's clock.
    fn now(&self) -> Option<Time> {
        match (self.picture_track, &self.segment) {
            (Some(place), _) => self.tracks[place].time.last(),
            (None, Some(segment)) => match &segment.pacing {
                Pacing::NoPictures(metronome) => Some(metronome.latest()),
                Pacing::Pictures(_) => None,
            },
            (None, None) => None,
        }
    }

    fn push_packet(&mut self, mut packet: Packet) {
        let Some(track) = self.tracks.get_mut(packet.track) else {
            return;
        };
        match &mut track.content {
            TrackContent::Picture(framer) => {
                framer.push(packet);
                self.take_pictures();
            }
            TrackContent::Unused => {}
            _ => {
                self.end_if_pictures_have_stopped(packet.arrival);
                packet.time = self.time_of_other(&packet);
                self.push_other(packet);
            }
        }
        self.advance(false);
    }

    /// An encoder whose input is unplugged may go on with its sound alone.
    fn end_if_pictures_have_stopped(&mut self, now: SystemTime) {
        let max_gap = Duration::from_nanos(self.max_gap as u64);
        if self.options.is_real_time
            && self.picture_track.is_some()
            && let Some(last) = self.last_picture_arrival
            && now > last + max_gap
        {
            self.end_segment();
        }
    }

    /// The place of a packet of sound or data on the time line.
    fn time_of_other(&mut self, packet: &Packet) -> Option<Time> {
        let now = self.now();
        let track = &mut self.tracks[packet.track];
        track.last_heard = now;
        let stated = packet.time?;
        let has_pictures = self.picture_track.is_some();
        let mapped = if track.sound().is_some() || !has_pictures {
            self.time_base.map(&mut track.time, stated, true)
        } else {
            let ahead = now.is_none().then(|| self.time_base.map_ahead(stated));
            MappedTime {
                time: ahead.or(self.time_base.near_latest(stated))?,
                has_jumped: false,
            }
        };
        // A restart breaks the continuity counts too, but loses nothing.
        if std::mem::take(&mut track.has_loss) && !mapped.has_jumped {
            self.out.push_back(Converted::Loss);
        }
        match now {
            Some(now) if has_pictures => Some(self.keep_near(packet.track, mapped.time, now)),
            _ => Some(mapped.time),
        }
    }

    /// Sound that stays far from the pictures is moved to where it arrives among them.
    fn keep_near(&mut self, place: usize, time: Time, now: Time) -> Time {
        let track = &mut self.tracks[place];
        let Some(sound) = track.sound() else {
            return time;
        };
        if (time - now).abs() < WAIT_FOR_SLOW {
            sound.astray_since = None;
            return time;
        }
        let since = *sound.astray_since.get_or_insert(now);
        if !(ASTRAY_FOR..self.max_gap + ASTRAY_FOR).contains(&(now - since)) {
            // The pictures may only just have jumped too.
            if now - since > ASTRAY_FOR {
                sound.astray_since = Some(now);
            }
            return time;
        }
        sound.astray_since = None;
        sound.lock = Default::default();
        track.time.shift(now - time);
        let text = "the sound's time stamps are far from the picture's, so it is placed by its \
                    arrival; check lip sync";
        self.warn("sync", text.into());
        now
    }

    fn push_other(&mut self, packet: Packet) {
        let Packet { time, arrival, .. } = packet;
        let track = &mut self.tracks[packet.track];
        let starts_frame = matches!(track.coding, Coding::Anc(coding)
            if !is_second_field(coding, &packet.data));
        match &mut track.content {
            TrackContent::Sound(sound) => sound.decoder.push(packet),
            TrackContent::Anc(_, queue) | TrackContent::Klv(queue) => {
                queue.push(time, packet.data.len(), packet.data);
            }
            _ => {}
        }
        if let (None, Some(time)) = (self.picture_track, time) {
            self.keep_time_by(time, arrival, starts_frame);
        }
    }

    /// In a program without pictures, every packet moves time on.
    fn keep_time_by(&mut self, time: Time, arrival: SystemTime, starts_frame: bool) {
        if self.now().is_some_and(|now| time - now > self.max_gap) {
            self.end_segment();
        }
        let is_anc = |track: &SourceTrack| matches!(track.coding, Coding::Anc(_));
        let mut rate = self.options.rate.or(self.container_rate);
        if !self.tracks.iter().any(is_anc) {
            rate = rate.or(Rate::new(FALLBACK_RATE, 1));
        }
        let segment = self.segment.get_or_insert_with(|| {
            Segment::new(Pacing::NoPictures(Metronome::new(rate, time, arrival)))
        });
        if let Pacing::NoPictures(metronome) = &mut segment.pacing {
            metronome.note(time, arrival, starts_frame);
        }
    }

    fn take_pictures(&mut self) {
        let Some(place) = self.picture_track else {
            return;
        };
        while let TrackContent::Picture(framer) = &mut self.tracks[place].content
            && let Some(framed) = framer.pop()
        {
            match framed {
                Ok(picture) => self.take_picture(place, &picture),
                Err(text) => self.warn("picture", text),
            }
        }
    }

    fn take_picture(&mut self, place: usize, picture: &FramedPicture) {
        let last_arrival = self.last_picture_arrival.replace(picture.arrival);
        let follows_pause =
            last_arrival.is_some_and(|last| picture.arrival > last + SHORTEST_RESTART);
        let may_be_restart = picture.follows_loss || follows_pause;
        let is_key = may_be_restart && self.schedule().is_some_and(|it| it.is_key(picture));
        let track = &mut self.tracks[place];
        let mapped = picture
            .time
            .map(|stated| self.time_base.map(&mut track.time, stated, is_key));
        // If the pictures go straight on, only the encoder's clock has been set.
        let has_restarted = may_be_restart && mapped.is_some_and(|mapped| mapped.has_jumped);
        if has_restarted {
            self.end_segment();
            self.is_restarted = true;
        } else if picture.follows_loss || picture.is_damaged {
            self.out.push_back(Converted::Loss);
        }
        if self.schedule().is_some_and(|it| is_outdated(it, picture)) {
            self.end_segment();
        }
        if self.segment.is_none() {
            let schedule = Schedule::new(picture, self.container_rate, self.options.rate);
            self.segment = schedule.map(|it| Segment::new(Pacing::Pictures(Box::new(it))));
        }
        if let Some(segment) = &mut self.segment
            && let Pacing::Pictures(schedule) = &mut segment.pacing
        {
            schedule.push(picture, mapped.map(|mapped| mapped.time));
        }
    }

    fn schedule(&self) -> Option<&Schedule> {
        match &self.segment.as_ref()?.pacing {
            Pacing::Pictures(schedule) => Some(schedule),
            Pacing::NoPictures(_) => None,
        }
    }

    fn collect_sound(&mut self) {
        for sound in self.tracks.iter_mut().filter_map(SourceTrack::sound) {
            while let Some(decoded) = sound.decoder.pop() {
                match decoded {
                    Ok(block) => sound.lock.push(block),
                    Err(text) => self.out.push_back(Converted::Warning {
                        kind: "sound",
                        text,
                    }),
                }
            }
        }
    }

    fn end_segment(&mut self) {
        self.advance(true);
        let segment = self.segment.take();
        if segment.is_some_and(|segment| segment.assembler.frames > 0) {
            self.out.push_back(Converted::End);
        }
    }

    fn advance(&mut self, is_final: bool) {
        self.collect_sound();
        let Some(segment) = &mut self.segment else {
            return;
        };
        match &mut segment.pacing {
            Pacing::Pictures(schedule) => {
                let has_sound_at = |time| self.tracks.iter().any(|track| track.has_sound_at(time));
                let evidence = GapEvidence {
                    max_gap: self.max_gap,
                    is_real_time: self.options.is_real_time,
                    has_sound_at: &has_sound_at,
                };
                schedule.advance(evidence, is_final, &mut segment.slots);
            }
            Pacing::NoPictures(metronome) => {
                let latest = metronome.latest();
                let sounds = self.tracks.iter_mut().filter_map(SourceTrack::sound);
                let ends = sounds.filter_map(|sound| sound.lock.end());
                let end = ends.filter(|&end| end < latest + SECOND).max();
                let end = is_final.then_some(end.unwrap_or(latest));
                metronome.advance(end, &mut segment.slots);
            }
        }
        self.make_units(is_final);
    }

    /// Makes the units of each run that has all that it waits for; with `is_final`, of all runs.
    fn make_units(&mut self, is_final: bool) {
        while let Some((length, end)) = self.segment.as_ref().and_then(Segment::first_run) {
            if !self.tracks.iter().all(|track| track.has_reached(end)) {
                if !is_final && self.should_wait_for(end) {
                    return;
                }
                for sound in self.tracks.iter_mut().filter_map(SourceTrack::sound) {
                    sound.decoder.catch_up(end);
                }
                self.collect_sound();
            }
            self.assemble(length);
        }
    }

    fn should_wait_for(&self, end: Time) -> bool {
        let Some(segment) = &self.segment else {
            return false;
        };
        let last_slot = segment.slots.back().map(|slot| slot.start);
        let now = last_slot.unwrap_or(end);
        !segment.is_overfull() && self.tracks.iter().any(|track| track.is_awaited(end, now))
    }

    fn assemble(&mut self, length: usize) {
        let Some(segment) = &mut self.segment else {
            return;
        };
        let run = segment.slots.drain(..length).collect();
        let Some(rate) = segment.rate() else { return };
        let mut material = Material {
            rate,
            picture: match &segment.pacing {
                Pacing::Pictures(schedule) => Some(schedule.format()),
                Pacing::NoPictures(_) => None,
            },
            tracks: &mut self.tracks,
            timecodes: &mut self.timecodes,
        };
        let made_before = self.out.len();
        segment
            .assembler
            .assemble(run, &mut material, &mut self.out);
        for made in self.out.range_mut(made_before..) {
            if let Converted::Frame(frame) = made {
                frame.unit.opens_segment = std::mem::take(&mut self.is_restarted);
            }
        }
    }
}

/// Whether `picture` needs another descriptor or another rate.
fn is_outdated(schedule: &Schedule, picture: &FramedPicture) -> bool {
    let format = picture.format.as_ref();
    let has_new_rate = picture.rate != schedule.bitstream_rate || schedule.is_outrun();
    format.is_some_and(|format| format != schedule.format())
        || (has_new_rate && schedule.is_key(picture))
}

impl Segment {
    fn new(pacing: Pacing) -> Segment {
        Segment {
            pacing,
            slots: VecDeque::new(),
            assembler: Assembler::default(),
        }
    }

    fn rate(&self) -> Option<Rate> {
        match &self.pacing {
            Pacing::Pictures(schedule) => schedule.rate,
            Pacing::NoPictures(metronome) => metronome.rate,
        }
    }

    /// How many slots the first run has, and when it ends.
    fn first_run(&self) -> Option<(usize, Time)> {
        let ends_run = |slot: &Slot| {
            let picture = slot.picture.as_ref();
            picture.is_none_or(|picture| picture.properties.completes_order)
        };
        let last = self.slots.iter().position(ends_run)?;
        let period = self.rate()?.duration_of(1).as_nanos() as Time;
        Some((last + 1, self.slots[last].start + period))
    }

    fn is_overfull(&self) -> bool {
        let pictures = self.slots.iter().filter_map(|slot| slot.picture.as_ref());
        let bytes: usize = pictures.map(|picture| picture.data.len()).sum();
        self.slots.len() > MAX_WAITING_SLOTS || bytes > MAX_WAITING_BYTES
    }
}
