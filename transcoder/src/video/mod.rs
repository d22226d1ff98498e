//! Keeps a picture transcoder running. Every unit comes out as a frame, with or without pictures, so the sound runs on.

mod filters;
mod intra;
mod nut;
mod recipe;
mod source;
mod tone_map;

use std::collections::VecDeque;
use std::sync::Arc;
use std::sync::mpsc::RecvTimeoutError;
use std::time::{Duration, Instant};

use mxf_klv::{Access, Codec, Picture, Unit};

use crate::child::{Backoff, Child};
use crate::coding::Parameters;
use crate::frame::{Frame, picture};
use crate::packager::Output;
pub(crate) use intra::usual_intra_parameters;
pub(crate) use nut::Reader as NutReader;
pub(crate) use recipe::Recipe;

/// Decoders and filters hold back up to this many pictures in normal running.
const LOOKAHEAD: usize = 24;
/// With this much more in the child, a file waits and a live input sheds pictures.
const BACKLOG: Duration = Duration::from_secs(1);
const BACKLOG_BYTES: usize = 512 << 20;
/// A child that is this far behind in spite of that, or owes pictures and gives none for so long, is restarted.
const PATIENCE: Duration = Duration::from_secs(8);
const WARN_EVERY: Duration = Duration::from_secs(10);

/// The child fills in for pictures that it does not get, so its nth frame is that of its nth unit.
struct Working {
    child: Child<nut::Packet>,
    /// Units given to it or shed, and frames that have come back.
    taken: i64,
    returned: i64,
    /// The display position and the size of each picture that it still has.
    fed: Vec<(i64, usize)>,
    /// By rendition, until all have the same frame.
    arrived: Vec<VecDeque<nut::Packet>>,
    last_progress: Instant,
    is_shedding: bool,
}

pub(crate) struct Transcode {
    pub recipe: Recipe,
    working: Option<Working>,
    /// The media time of the next unit, in frames.
    next_frame: i64,
    /// Units that wait for their pictures.
    pending: VecDeque<Unit>,
    real_time: bool,
    backoff: Backoff,
    next_warning: Instant,
    pub frames: Vec<Frame>,
    pub reports: Vec<Output>,
}

impl Transcode {
    pub(crate) fn new(recipe: Recipe, first_frame: i64, real_time: bool) -> Transcode {
        Transcode {
            reports: vec![Output::Note(recipe.to_string())],
            recipe,
            working: None,
            next_frame: first_frame,
            pending: VecDeque::new(),
            real_time,
            backoff: Backoff::default(),
            next_warning: Instant::now(),
            frames: Vec::new(),
        }
    }

    pub(crate) fn poll(&mut self) {
        while self.collect(!self.real_time && self.is_full()) {}
    }

    /// `known` are the stream's parameter sets, if it has such.
    pub(crate) fn push(&mut self, unit: &Unit, known: Option<&Parameters>) {
        self.poll();
        if self.pending.len() as i64 > self.recipe.rate.count_in(PATIENCE) + LOOKAHEAD as i64 {
            self.fail_child("cannot keep up");
        }
        if self.working.is_none() && unit.picture.is_key() && self.backoff.is_due() {
            self.start(unit);
        }
        self.feed(unit, known);
        self.next_frame += 1;
        let mut rest = unit.clone();
        // The picture is not needed again, unless it is DV, which may hold the sound.
        let spent = unit
            .header
            .format()
            .picture()
            .filter(|track| track.codec != Codec::Dv);
        let key = spent
            .and_then(|track| unit.element(track))
            .map(|element| element.key);
        rest.elements.retain(|element| Some(element.key) != key);
        self.pending.push_back(rest);
        if self.working.is_none() {
            self.give_up_pending();
        }
    }

    /// Waits for all that the child holds.
    pub(crate) fn finish(&mut self) {
        self.working
            .iter_mut()
            .for_each(|working| working.child.close_input());
        while let Some(Ok(packet)) = self
            .working
            .as_ref()
            .map(|working| working.child.frame(PATIENCE))
        {
            self.take(packet);
        }
        if self
            .working
            .as_ref()
            .is_some_and(|working| working.returned == 0)
        {
            self.fail_child("gave no picture");
        }
        self.working = None;
        self.give_up_pending();
    }

    fn is_full(&self) -> bool {
        let most = LOOKAHEAD + self.recipe.rate.count_in(BACKLOG) as usize;
        self.working.as_ref().is_some_and(|Working { fed, .. }| {
            fed.len() > most
                || (fed.len() > 4
                    && fed.iter().map(|(_, size)| size).sum::<usize>() > BACKLOG_BYTES)
        })
    }

    fn start(&mut self, first: &Unit) {
        match self.recipe.spawn(first.timecode, self.next_frame) {
            Ok(child) => {
                self.working = Some(Working {
                    child,
                    taken: 0,
                    returned: 0,
                    fed: Vec::new(),
                    arrived: self
                        .recipe
                        .settings
                        .ladder
                        .iter()
                        .map(|_| VecDeque::new())
                        .collect(),
                    last_progress: Instant::now(),
                    is_shedding: false,
                })
            }
            Err(cause) => self.fail(cause),
        }
    }

    fn feed(&mut self, unit: &Unit, known: Option<&Parameters>) {
        let is_full = self.is_full();
        let Some(working) = &mut self.working else {
            return;
        };
        if working.fed.len() <= LOOKAHEAD && !is_full {
            working.last_progress = Instant::now();
        }
        let shown = working.taken + i64::from(unit.picture.display_offset);
        working.taken += 1;
        working.is_shedding = is_full || (working.is_shedding && !unit.picture.is_key());
        if is_full && Instant::now() >= self.next_warning {
            self.next_warning = Instant::now() + WARN_EVERY;
            let advice = "the transcoder is not keeping up, so live pictures are left out; recording is not affected";
            self.reports.push(Output::Warning(advice.into()));
        }
        if let Some(picture) =
            picture(unit).filter(|picture| !working.is_shedding && !picture.is_empty())
        {
            let parts = self.recipe.for_decoder(picture, known, working.taken == 1);
            let size = parts.iter().map(|part| part.len()).sum();
            working.child.feed(nut::frame_header(
                shown.max(0) as u64,
                unit.picture.is_key(),
                size,
            ));
            parts.into_iter().for_each(|part| working.child.feed(part));
            working.fed.push((shown, picture.len()));
        }
    }

    /// Takes one picture from the child, and says whether there was one.
    fn collect(&mut self, wait: bool) -> bool {
        let owes = self.is_full()
            || self
                .working
                .as_ref()
                .is_some_and(|working| working.fed.len() > LOOKAHEAD + 1);
        let Some(working) = &self.working else {
            return false;
        };
        let patience = PATIENCE.saturating_sub(working.last_progress.elapsed());
        match working
            .child
            .frame(if wait { patience } else { Duration::ZERO })
        {
            Ok(packet) => {
                self.take(packet);
                return true;
            }
            Err(RecvTimeoutError::Timeout) if wait || (owes && patience.is_zero()) => {
                self.fail_child("hung")
            }
            Err(RecvTimeoutError::Timeout) => {}
            Err(RecvTimeoutError::Disconnected) => self.fail_child("ended"),
        }
        false
    }

    fn take(&mut self, packet: nut::Packet) {
        let Some(working) = &mut self.working else {
            return;
        };
        working.last_progress = Instant::now();
        if let Some(queue) = working.arrived.get_mut(packet.stream) {
            queue.push_back(packet);
        }
        if working.arrived.iter().any(VecDeque::is_empty) {
            return;
        }
        let packets: Vec<_> = working
            .arrived
            .iter_mut()
            .filter_map(VecDeque::pop_front)
            .collect();
        working.returned += 1;
        working.fed.retain(|&(shown, _)| shown >= working.returned);
        // One that dies on its first pictures every time must not be restarted at full speed.
        if working.returned > self.recipe.gop {
            self.backoff.reset();
        }
        let is_key = packets.iter().all(|packet| packet.is_key);
        self.give_out(
            packets.into_iter().map(|packet| packet.data).collect(),
            is_key,
        );
    }

    fn give_out(&mut self, pictures: Vec<bytes::Bytes>, is_key: bool) {
        let place = Some(self.next_frame - self.pending.len() as i64);
        let Some(mut unit) = self.pending.pop_front() else {
            return;
        };
        unit.picture = Picture::default();
        unit.picture.access = if is_key { Access::Closed } else { Access::None };
        let parameters = is_key
            .then(|| {
                pictures
                    .iter()
                    .map(|own| Parameters::read(Codec::H264, own))
                    .collect()
            })
            .flatten();
        self.frames.push(Frame {
            unit: Arc::new(unit),
            pictures,
            parameters,
            place,
        });
    }

    fn give_up_pending(&mut self) {
        while !self.pending.is_empty() {
            self.give_out(Vec::new(), false);
        }
    }

    fn fail_child(&mut self, trouble: &str) {
        let epitaph = self
            .working
            .take()
            .map(|working| working.child.epitaph())
            .unwrap_or_default();
        self.fail(format!("the transcoder {trouble} ({epitaph})"));
    }

    fn fail(&mut self, trouble: String) {
        self.reports.push(Output::EncoderFailed(trouble));
        self.backoff.fail();
        self.give_up_pending();
    }
}
