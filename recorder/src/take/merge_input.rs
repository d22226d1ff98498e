//! A stream that is merged with the leader's.

use std::ops::Range;
use std::sync::Arc;

use mxf_klv::{Decodability, Picture, Unit};

use super::history::Serial;
use super::picture_order::{known_picture, may_be_long_gop};
use super::timeline::LeaderTimeline;

pub(super) struct MergeInput {
    pub member: usize,
    /// Its latest unit, which stand-ins are modelled on.
    pub model: Arc<Unit>,
    /// Its unit in the last frame merged, if it had one. Counting on from there holds through a
    /// jam.
    pub last: Option<Serial>,
    /// This starts anew after each missing unit.
    pub decodability: Decodability,
}

impl MergeInput {
    /// `None` if `member` cannot be merged from the leader's unit `lead` on.
    pub(super) fn starting_at(
        timeline: LeaderTimeline<'_>,
        member: usize,
        lead: Serial,
    ) -> Option<MergeInput> {
        let stream = &timeline.streams[member];
        if !timeline.fits(stream, lead) {
            return None;
        }
        let model = match timeline.unit_for(stream, None, lead) {
            Some(serial) => stream.history.unit(serial),
            // A stream with nothing for this frame is taken along if it is about to have something,
            // or has only just stopped.
            None if timeline.is_present(stream, lead) => stream.history.newest()?,
            None => return None,
        };
        Some(MergeInput {
            member,
            model: model.clone(),
            last: None,
            decodability: Decodability::default(),
        })
    }

    pub(super) fn has_same_tracks(&self, other: &MergeInput) -> bool {
        self.member == other.member && self.model.header.same_format(&other.model.header)
    }

    /// Moves on to the unit that goes with `lead`, which becomes the model. Says whether there is
    /// one.
    pub(super) fn advance(&mut self, timeline: LeaderTimeline<'_>, lead: Serial) -> bool {
        let stream = &timeline.streams[self.member];
        if let Some(serial) = timeline.unit_for(stream, self.last, lead)
            && stream
                .history
                .unit(serial)
                .header
                .same_format(&self.model.header)
        {
            self.last = Some(serial);
            self.model = stream.history.unit(serial).clone();
            return true;
        }
        self.last = None;
        self.decodability = Decodability::default();
        false
    }

    /// Its picture for each of the leader's units `frames`, where that is known.
    pub(super) fn pictures(
        &self,
        timeline: LeaderTimeline<'_>,
        frames: Range<Serial>,
    ) -> Vec<Option<Picture>> {
        let stream = &timeline.streams[self.member];
        let assumed = if may_be_long_gop(&self.model) {
            None
        } else {
            Some(Picture::default())
        };
        let mut pictures = Vec::with_capacity(frames.clone().count());
        let mut last = self.last;
        for lead in frames {
            last = timeline.unit_for(stream, last, lead);
            let picture = last.and_then(|serial| known_picture(stream.history.unit(serial)));
            pictures.push(picture.or(assumed));
        }
        pictures
    }
}
