//! The state of a group, which the steps in `api`, `settle`, `merged` and `output` work on.

use std::sync::Arc;
use std::time::SystemTime;

use mxf_klv::{Timecode, Unit};

use super::context::GroupContext;
use super::election::Election;
use super::follower::StreamKind;
use super::leadership::GroupView;
use super::merger::Merger;
use super::rules::Output;
use super::sampler::Sampler;
use super::stream::MemberStream;
use super::warning::InputWarning;

/// Cuts a set's streams into takes. It has no clock: time is the arrivals that it is shown, and
/// [`Group::tick`].
pub struct Group {
    pub(super) context: GroupContext,
    /// The inputs, and then the merged stream if there is to be one.
    pub(super) streams: Vec<MemberStream>,
    /// This is also the place of the merged stream.
    pub(super) input_count: usize,
    pub(super) election: Election,
    pub(super) merger: Option<Merger>,
    /// Whether no input is a file.
    pub(super) is_live: bool,
    /// The timecode of the first unit that came.
    pub(super) first_timecode: Option<Timecode>,
    /// When a reader last held a unit back.
    pub(super) last_held: SystemTime,
    /// When an event or a sample last came.
    pub(super) last_active: SystemTime,
    /// Ticks since every timeout has passed.
    pub(super) idle_ticks: u32,
    pub(super) outputs: Vec<Output>,
}

impl Group {
    pub(super) fn view(&self) -> GroupView<'_> {
        GroupView {
            streams: &self.streams[..self.input_count],
            context: &self.context,
            election: &self.election,
        }
    }

    pub(super) fn kind(&self, member: usize) -> StreamKind {
        match &self.merger {
            Some(merger) if member == self.input_count => StreamKind::Merged(merger.leader),
            _ if self.streams[member].is_tracker() => StreamKind::Tracker(member),
            _ => StreamKind::Input(member),
        }
    }

    pub(super) fn samplers(&mut self) -> impl Iterator<Item = &mut Sampler> {
        self.streams
            .iter_mut()
            .filter_map(|stream| stream.sampler.as_mut())
    }

    pub(super) fn add_unit(&mut self, member: usize, unit: &Arc<Unit>) {
        let file_origin = *self.first_timecode.get_or_insert(unit.timecode);
        self.streams[member].add_unit(unit, file_origin, &self.context);
    }

    pub(super) fn warn_once(&mut self, member: usize, warning: InputWarning) {
        let stream = &mut self.streams[member];
        if stream.has_warning(warning.kind) {
            return;
        }
        stream.warned.push(warning.kind);
        let text = format!("input {} {}", stream.name, warning.text);
        self.outputs.push(Output::Warning(text));
    }
}
