//! Takes a program's packets as they come, and divides them into segments of units.

use std::collections::VecDeque;
use std::time::{Duration, SystemTime};

use mxf_klv::Rate;

use super::assembler::Material;
use super::data::TimedQueue;
use super::frame::Converted;
use super::metronome::Metronome;
use super::rate::FALLBACK_RATE;
use super::schedule::{GapEvidence, Schedule};
use super::segment::{Pacing, Segment};
use super::time_base::{SECOND, TimeBase};
use super::tracks::{SOUND_MARGIN, SourceTrack, TrackContent};
use crate::anc::is_second_field;
use crate::label::Label;
use crate::options::SourceOptions;
use crate::packet::{Coding, Item, Packet, Program, Time};
use crate::picture::FramedPicture;

/// No encoder restarts in less time than this.
const SHORTEST_RESTART: Duration = Duration::from_millis(400);
const MAX_WAITING_TIMECODES: usize = 64;

pub(crate) struct Converter {
    options: SourceOptions,
    max_gap: Time,
    container_rate: Option<Rate>,
    tracks: Vec<SourceTrack>,
    picture_track: Option<usize>,
    time_base: TimeBase,
    /// The container's, until the pictures that they belong to have come.
    waiting_timecodes: Vec<(Time, Label)>,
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
            waiting_timecodes: Vec::new(),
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
                self.waiting_timecodes.truncate(MAX_WAITING_TIMECODES);
                self.waiting_timecodes.push((time, label));
                self.release_timecodes();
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
            self.time_base.leave_epoch();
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

    fn push_packet(&mut self, packet: Packet) {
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
                self.place_other(packet);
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

    /// Takes a packet of sound or data.
    fn place_other(&mut self, mut packet: Packet) {
        let place = packet.track;
        self.tracks[place].last_heard = self.time_base.now();
        if self.picture_track.is_some() {
            self.tracks[place].clock.push(packet);
            self.release_waiting(place);
            return;
        }
        let mapped = packet.time.map(|time| self.time_base.lead(time, false));
        let has_jumped = mapped.is_some_and(|mapped| mapped.has_jumped);
        if has_jumped {
            self.end_segment();
        }
        packet.time = mapped.map(|mapped| mapped.time);
        self.report_loss(place, has_jumped);
        self.push_other(packet);
    }

    /// Passes on those of a track's packets whose places among the pictures are known.
    fn release_waiting(&mut self, place: usize) {
        while let Some(placed) = self.tracks[place].clock.pop(&self.time_base) {
            if placed.is_shifted {
                let text = "a track's time stamps are far from the picture's, so it is placed by \
                            its arrival; check lip sync";
                self.warn("sync", text.into());
            }
            self.report_loss(place, placed.has_jumped);
            self.push_other(placed.packet);
        }
    }

    /// A restart breaks the continuity counts too, but loses nothing.
    fn report_loss(&mut self, place: usize, has_jumped: bool) {
        if std::mem::take(&mut self.tracks[place].has_loss) && !has_jumped {
            self.out.push_back(Converted::Loss);
        }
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
                Ok(picture) => self.take_picture(&picture),
                Err(text) => self.warn("picture", text),
            }
        }
    }

    fn take_picture(&mut self, picture: &FramedPicture) {
        let last_arrival = self.last_picture_arrival.replace(picture.arrival);
        let follows_pause =
            last_arrival.is_some_and(|last| picture.arrival > last + SHORTEST_RESTART);
        let may_be_restart = picture.follows_loss || follows_pause;
        let is_key = may_be_restart && self.schedule().is_some_and(|it| it.is_key(picture));
        let mapped = picture
            .time
            .map(|stated| self.time_base.lead(stated, is_key));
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
        for place in 0..self.tracks.len() {
            self.release_waiting(place);
        }
        self.release_timecodes();
    }

    fn release_timecodes(&mut self) {
        if self.time_base.now().is_none() {
            return;
        }
        for (stated, label) in self.waiting_timecodes.drain(..) {
            if let Some(mapped) = self.time_base.follow(stated, None) {
                self.timecodes.push(Some(mapped.time), 0, label);
            }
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
                    sound.decoder.catch_up(end + SOUND_MARGIN);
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
        // It goes by the count of frames, since the clock may have jumped among them.
        let waiting = segment.slots.len() as i64;
        let waited = segment.rate().map(|rate| rate.duration_of(waiting));
        let now = end + waited.unwrap_or_default().as_nanos() as Time;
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
