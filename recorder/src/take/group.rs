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

/// Cuts a set's streams into takes. It has no clock: time is the arrivals that it is shown, and [`Group::tick`].
pub struct Group {
    pub(super) context: GroupContext,
    /// The inputs, and then the merged stream if there is to be one.
    pub(super) streams: Vec<MemberStream>,
    pub(super) inputs: usize,
    pub(super) election: Election,
    pub(super) merger: Option<Merger>,
    /// Whether no input is a file.
    pub(super) is_live: bool,
    /// The timecode of the first unit that came.
    pub(super) first_timecode: Option<Timecode>,
    /// When a reader last held a unit back, and when anything last happened.
    pub(super) last_held: SystemTime,
    pub(super) last_active: SystemTime,
    /// Ticks since every timeout has passed.
    pub(super) idle_ticks: u32,
    pub(super) out: Vec<Output>,
}

impl Group {
    pub(super) fn view(&self) -> GroupView<'_> {
        GroupView { streams: &self.streams[..self.inputs], context: &self.context, election: &self.election }
    }

    pub(super) fn kind(&self, member: usize) -> StreamKind {
        match &self.merger {
            Some(merger) if member == self.inputs => StreamKind::Merged(merger.leader),
            _ if self.streams[member].sampler.is_some() => StreamKind::Tracker(member),
            _ => StreamKind::Input(member),
        }
    }

    pub(super) fn samplers(&mut self) -> impl Iterator<Item = &mut Sampler> {
        self.streams.iter_mut().filter_map(|stream| stream.sampler.as_mut())
    }

    pub(super) fn add_unit(&mut self, member: usize, unit: &Arc<Unit>) {
        let file_zero = *self.first_timecode.get_or_insert(unit.timecode);
        self.streams[member].add_unit(unit, file_zero, &self.context);
    }

    pub(super) fn warn_once(&mut self, member: usize, kind: &'static str, what: String) {
        let stream = &mut self.streams[member];
        if stream.first_warning(kind) {
            self.out.push(Output::Warning(format!("input {} {what}", stream.name)));
        }
    }
}
