//! Keeps a picture transcoder running. Every unit comes out as a frame, with or without pictures,
//! so that the sound runs on.

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::{Duration, Instant};

use bytes::Bytes;
use mxf_klv::{Access, Codec, Picture, Unit};

use super::command::TranscodeCommand;
use super::nut;
use crate::coding::ParameterSets;
use crate::ffmpeg::Supervisor;
use crate::frame::{Frame, picture};
use crate::output::Output;

/// Decoders and filters hold back up to this many pictures in normal running.
const LOOKAHEAD: usize = 24;
/// With this much more in the child, a file waits and a live input sheds pictures.
const MAX_BACKLOG: Duration = Duration::from_secs(1);
const MAX_BACKLOG_BYTES: usize = 512 << 20;
/// A child is restarted if it is this far behind, or owes pictures and gives none for this long.
const TIMEOUT: Duration = Duration::from_secs(8);
const WARNING_INTERVAL: Duration = Duration::from_secs(10);
const SHEDDING_WARNING: &str =
    "the transcoder is not keeping up, so live pictures are left out; recording is not affected";

/// A picture that the child has been given and has not returned.
struct PictureInFlight {
    display_position: i64,
    size: usize,
}

/// What has gone into the current child and come out of it. The child fills in for pictures that
/// it does not get, so its nth frame is that of its nth unit.
#[derive(Default)]
struct ChildProgress {
    /// This includes the units whose pictures were shed.
    units_taken: i64,
    frames_returned: i64,
    in_flight: Vec<PictureInFlight>,
    /// Each rendition's packets, which wait until all renditions have the same frame.
    packets: Vec<VecDeque<nut::NutPacket>>,
    is_shedding: bool,
}

pub(crate) struct Transcoder {
    pub command: TranscodeCommand,
    supervisor: Supervisor<nut::NutPacket>,
    /// It is empty while there is no child.
    progress: ChildProgress,
    /// The media time of the next unit, in frames.
    next_frame: i64,
    /// Units that wait for their pictures.
    pending: VecDeque<Unit>,
    real_time: bool,
    next_warning: Instant,
    pub frames: Vec<Frame>,
    pub reports: Vec<Output>,
}

impl Transcoder {
    pub(crate) fn new(command: TranscodeCommand, first_frame: i64, real_time: bool) -> Transcoder {
        Transcoder {
            reports: vec![Output::Note(command.to_string())],
            command,
            supervisor: Supervisor::new("transcoder", TIMEOUT, "hung"),
            progress: ChildProgress::default(),
            next_frame: first_frame,
            pending: VecDeque::new(),
            real_time,
            next_warning: Instant::now(),
            frames: Vec::new(),
        }
    }

    pub(crate) fn poll(&mut self) {
        while self.collect(!self.real_time && self.is_full()) {}
    }

    /// `stream_sets` are the stream's parameter sets, if it has any.
    pub(crate) fn push(&mut self, unit: &Unit, stream_sets: Option<&ParameterSets>) {
        self.poll();
        let max_pending = self.command.rate.count_in(TIMEOUT) + LOOKAHEAD as i64;
        if self.pending.len() as i64 > max_pending {
            self.fail_child("cannot keep up");
        }
        if unit.picture.is_key() && self.supervisor.is_start_due() {
            self.start(unit);
        }
        self.feed(unit, stream_sets);
        self.next_frame += 1;
        self.pending.push_back(without_picture(unit));
        if !self.supervisor.is_running() {
            self.give_up_pending();
        }
    }

    /// Waits for all that the child holds.
    pub(crate) fn finish(&mut self) {
        self.supervisor.close_input();
        while let Some(packet) = self.supervisor.receive_remaining() {
            self.accept(packet);
        }
        if self.supervisor.is_running() && self.progress.frames_returned == 0 {
            self.fail_child("gave no picture");
        }
        self.supervisor.stop();
        self.progress = ChildProgress::default();
        self.give_up_pending();
    }

    fn is_full(&self) -> bool {
        let max_pictures = LOOKAHEAD + self.command.rate.count_in(MAX_BACKLOG) as usize;
        let in_flight = &self.progress.in_flight;
        let bytes: usize = in_flight.iter().map(|picture| picture.size).sum();
        in_flight.len() > max_pictures || (in_flight.len() > 4 && bytes > MAX_BACKLOG_BYTES)
    }

    fn start(&mut self, first: &Unit) {
        let spawn = || self.command.spawn(first.timecode, self.next_frame);
        match self.supervisor.start(spawn) {
            Ok(()) => {
                let renditions = self.command.settings.ladder.len();
                self.progress.packets.resize_with(renditions, VecDeque::new);
            }
            Err(failure) => self.handle_failure(failure),
        }
    }

    fn feed(&mut self, unit: &Unit, stream_sets: Option<&ParameterSets>) {
        if !self.supervisor.is_running() {
            return;
        }
        let is_full = self.is_full();
        let is_key = unit.picture.is_key();
        let progress = &mut self.progress;
        if progress.in_flight.len() <= LOOKAHEAD && !is_full {
            self.supervisor.reset_timeout();
        }
        let display_position = progress.units_taken + i64::from(unit.picture.display_offset);
        progress.units_taken += 1;
        progress.is_shedding = is_full || (progress.is_shedding && !is_key);
        if is_full && Instant::now() >= self.next_warning {
            self.next_warning = Instant::now() + WARNING_INTERVAL;
            self.reports.push(Output::Warning(SHEDDING_WARNING.into()));
        }
        let Some(picture) = picture(unit) else { return };
        if progress.is_shedding || picture.is_empty() {
            return;
        }

        let is_first = progress.units_taken == 1;
        let parts = self.command.for_decoder(picture, stream_sets, is_first);
        let size = parts.iter().map(|part| part.len()).sum();
        let header = nut::frame_header(display_position.max(0) as u64, is_key, size);
        self.supervisor.feed(header);
        for part in parts {
            self.supervisor.feed(part);
        }
        progress.in_flight.push(PictureInFlight {
            display_position,
            size: picture.len(),
        });
    }

    /// Takes one packet from the child, and says whether there was one.
    fn collect(&mut self, must_wait: bool) -> bool {
        let owes_frames = self.is_full() || self.progress.in_flight.len() > LOOKAHEAD + 1;
        match self.supervisor.receive(must_wait, owes_frames) {
            Ok(Some(packet)) => {
                self.accept(packet);
                true
            }
            Ok(None) => false,
            Err(failure) => {
                self.handle_failure(failure);
                false
            }
        }
    }

    /// Queues `packet`, and emits a frame if every rendition now has one.
    fn accept(&mut self, packet: nut::NutPacket) {
        let progress = &mut self.progress;
        if let Some(queue) = progress.packets.get_mut(packet.stream) {
            queue.push_back(packet);
        }
        if progress.packets.iter().any(VecDeque::is_empty) {
            return;
        }
        let packets: Vec<_> = progress
            .packets
            .iter_mut()
            .filter_map(VecDeque::pop_front)
            .collect();
        progress.frames_returned += 1;
        progress
            .in_flight
            .retain(|picture| picture.display_position >= progress.frames_returned);
        // A child that always dies on its first pictures must not be restarted at full speed.
        if progress.frames_returned > self.command.gop {
            self.supervisor.reset_backoff();
        }
        let is_key = packets.iter().all(|packet| packet.is_key);
        let pictures = packets.into_iter().map(|packet| packet.data).collect();
        self.emit(pictures, is_key);
    }

    /// Makes a frame of the oldest pending unit and `pictures`.
    fn emit(&mut self, pictures: Vec<Bytes>, is_key: bool) {
        let position = Some(self.next_frame - self.pending.len() as i64);
        let Some(mut unit) = self.pending.pop_front() else {
            return;
        };
        unit.picture = Picture::default();
        unit.picture.access = if is_key { Access::Closed } else { Access::None };
        let parameter_sets = if is_key {
            pictures
                .iter()
                .map(|picture| ParameterSets::read(Codec::H264, picture))
                .collect()
        } else {
            None
        };
        self.frames.push(Frame {
            unit: Arc::new(unit),
            pictures,
            parameter_sets,
            position,
        });
    }

    fn give_up_pending(&mut self) {
        while !self.pending.is_empty() {
            self.emit(Vec::new(), false);
        }
    }

    fn fail_child(&mut self, symptom: &str) {
        let failure = self.supervisor.fail(symptom);
        self.handle_failure(failure);
    }

    fn handle_failure(&mut self, failure: String) {
        self.progress = ChildProgress::default();
        self.reports.push(Output::EncoderFailed(failure));
        self.give_up_pending();
    }
}

/// A copy of `unit` without its picture. A DV picture is kept, because it may hold the sound.
fn without_picture(unit: &Unit) -> Unit {
    let mut rest = unit.clone();
    if let Some(track) = unit.header.format().picture()
        && track.codec != Codec::Dv
        && let Some(picture) = unit.element(track)
    {
        rest.elements.retain(|element| element.key != picture.key);
    }
    rest
}
