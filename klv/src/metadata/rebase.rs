//! Where a header puts its essence in time, and moving that to another first unit and length.

use super::graph::{MetadataGraph, SetId};
use super::identity::{Identity, UidRole};

use super::model::{Class, class, property};
use crate::index::IndexTable;
use crate::label;
use crate::time::{Rate, Timecode};

const UNKNOWN_DURATION: i64 = -1;

/// The units that a header is to describe.
#[derive(Clone, Copy)]
pub(crate) struct UnitSpan {
    /// The timecode of the first unit stored.
    pub first: Timecode,
    /// Units stored ahead of the first one shown.
    pub precharge: i64,
    /// Units stored after the last one shown.
    pub rollout: i64,
    /// Units stored, once that is known.
    pub length: Option<i64>,
}

/// The start timecode of each top-level package, as its timecode component states it.
#[derive(Clone, Copy, Debug)]
pub(super) struct StatedStarts {
    material: Option<i64>,
    file: Option<i64>,
}

/// A component, with the timeline track that it is on and that track's edit rate.
#[derive(Clone, Copy)]
pub(super) struct TrackComponent {
    track: SetId,
    component: SetId,
    rate: Rate,
}

impl MetadataGraph {
    fn timeline_tracks(&self, package: SetId) -> Vec<(SetId, Rate)> {
        let tracks = self
            .child_ids(&self.sets[package], property::TRACKS)
            .into_iter();
        let timeline = tracks.filter(|&id| self.sets[id].is(class::TIMELINE_TRACK));
        timeline
            .filter_map(|id| Some((id, self.sets[id].rate(property::EDIT_RATE)?)))
            .collect()
    }

    /// The first component of `class` on any of a package's timeline tracks.
    fn first_component(&self, package: SetId, class: Class) -> Option<TrackComponent> {
        for (track, rate) in self.timeline_tracks(package) {
            let components = self.component_ids(&self.sets[track]);
            if let Some(component) = components.into_iter().find(|&id| self.sets[id].is(class)) {
                return Some(TrackComponent {
                    track,
                    component,
                    rate,
                });
            }
        }
        None
    }

    pub(super) fn timecode_track(&self) -> Option<TrackComponent> {
        self.first_component(self.material, class::TIMECODE)
    }

    pub(super) fn stated_starts(&self) -> StatedStarts {
        let start_of = |package| {
            let timecode = self.first_component(package, class::TIMECODE)?;
            self.sets[timecode.component].position(property::START_TIMECODE)
        };
        StatedStarts {
            material: start_of(self.material),
            file: start_of(self.file),
        }
    }

    /// MXF Live 5.1.1 has "the" timecode track advance. If only one package's has since `before`,
    /// the other gets its value.
    pub(super) fn keep_timecodes_in_step(&mut self, before: StatedStarts) {
        let Some(material) = self.timecode_track() else {
            return;
        };
        let Some(file) = self.first_component(self.file, class::TIMECODE) else {
            return;
        };
        let now = self.stated_starts();
        let material_moved = now.material != before.material;
        let file_moved = now.file != before.file;
        if material_moved
            && !file_moved
            && before.material.is_some()
            && let Some(start) = now.material
        {
            self.copy_start_timecode(start, material, file);
        } else if file_moved
            && !material_moved
            && before.file.is_some()
            && let Some(start) = now.file
        {
            self.copy_start_timecode(start, file, material);
        }
    }

    /// Gives `to` the start timecode that means the same as `start` does in `from`.
    fn copy_start_timecode(&mut self, start: i64, from: TrackComponent, to: TrackComponent) {
        let origin = |track: SetId| self.sets[track].position(property::ORIGIN).unwrap_or(0);
        let at_zero_point = start.saturating_add(origin(from.track));
        let rescaled = from.rate.rescale(at_zero_point, to.rate);
        let start = rescaled.saturating_sub(origin(to.track));
        self.put(to.component, property::START_TIMECODE, &start.to_be_bytes());
    }

    /// Units stored ahead of the file package's zero point.
    pub(super) fn origin(&self, rate: Rate) -> i64 {
        let origins = self.essence_track_ids().into_iter().filter_map(|id| {
            let track = &self.sets[id];
            let track_rate = track.rate(property::EDIT_RATE)?;
            let origin = track.position(property::ORIGIN)?;
            Some(track_rate.rescale(origin, rate))
        });
        origins.max().unwrap_or(0)
    }

    /// The timecode of the first unit stored, counted at the essence's `rate`; midnight if there is
    /// no timecode track.
    pub(super) fn first_timecode(&self, rate: Rate) -> Timecode {
        let essence_base = rate.rounded() as u16;
        let in_file_package = || self.first_component(self.file, class::TIMECODE);
        let Some(timecode) = self.timecode_track().or_else(in_file_package) else {
            return Timecode::new(0, essence_base, false);
        };
        let component = &self.sets[timecode.component];
        let start = component.position(property::START_TIMECODE).unwrap_or(0);
        let origin = self.sets[timecode.track]
            .position(property::ORIGIN)
            .unwrap_or(0);
        let stated_base = component
            .number(property::TIMECODE_BASE)
            .and_then(|base| u16::try_from(base).ok());
        let base = match stated_base {
            Some(base) if base > 0 && timecode.rate == rate => base,
            _ => essence_base,
        };
        let drop_frame = component
            .number(property::DROP_FRAME)
            .is_some_and(|flag| flag != 0);
        let clip = self.first_component(self.material, class::SOURCE_CLIP);
        let skipped = clip.and_then(|clip| {
            let position = self.sets[clip.component].position(property::START_POSITION)?;
            Some(clip.rate.rescale(position, rate))
        });
        let first_shown = timecode.rate.rescale(start + origin, rate);
        Timecode::new(first_shown, base, drop_frame)
            .plus(self.origin(rate).saturating_neg())
            .plus(skipped.unwrap_or(0).saturating_neg())
    }

    pub(super) fn add_timecode_track(&mut self, identity: &Identity, rate: Rate, start: Timecode) {
        let uids = [0, 1, 2].map(|part| identity.uid(UidRole::TimecodeTrack, part));
        let added = self.add_track(
            self.material,
            class::TIMELINE_TRACK,
            class::TIMECODE,
            label::TIMECODE_DEFINITION,
            uids,
        );
        self.put_timecode(added.track, added.component, rate, start);
    }

    /// Makes both packages count as `start` does, from there.
    pub(super) fn restart_timecode(&mut self, rate: Rate, start: Timecode) {
        let span = UnitSpan {
            first: start,
            precharge: 0,
            rollout: 0,
            length: None,
        };
        self.retime(rate, 0, span);
        if let Some(file) = self.first_component(self.file, class::TIMECODE) {
            self.put_timecode(file.track, file.component, rate, start);
        }
    }

    fn put_timecode(&mut self, track: SetId, component: SetId, rate: Rate, start: Timecode) {
        self.put(track, property::EDIT_RATE, &rate.to_bytes());
        self.put(track, property::ORIGIN, &[0; 8]);
        self.put(
            component,
            property::START_TIMECODE,
            &start.frames().to_be_bytes(),
        );
        self.put(
            component,
            property::TIMECODE_BASE,
            &start.base().to_be_bytes(),
        );
        self.put(
            component,
            property::DROP_FRAME,
            &[start.is_drop_frame().into()],
        );
    }

    /// Names the streams that hold the essence and its index. MRX writes no such set.
    pub(super) fn link_essence(&mut self, identity: &Identity, table: &IndexTable) {
        let existing = self.ids(class::CONTAINER_DATA).next();
        let data = existing.unwrap_or_else(|| {
            let uid = identity.uid(UidRole::ContainerData, 0);
            if let Some(storage) = self.child_id(self.preface(), property::CONTENT_STORAGE) {
                self.append(storage, property::CONTAINER_DATA, uid);
            }
            self.add(
                class::CONTAINER_DATA.key(),
                uid,
                &[(property::LINKED_PACKAGE, &identity.umid(1))],
            )
        });
        self.put(data, property::INDEX_SID, &table.index_sid.to_be_bytes());
        self.put(data, property::BODY_SID, &table.body_sid.to_be_bytes());
    }

    /// Describes `span`, whose first unit is `shift` units after the one described now.
    pub(super) fn retime(&mut self, rate: Rate, shift: i64, span: UnitSpan) {
        let zero_point_shift = (shift + span.precharge).saturating_sub(self.origin(rate));
        let length_in = |units: Option<i64>, track_rate| {
            units.map_or(UNKNOWN_DURATION, |units| rate.rescale(units, track_rate))
        };

        if let Some(timecode) = self.timecode_track() {
            let first_shown = span.first.plus(span.precharge);
            self.put_timecode(timecode.track, timecode.component, rate, first_shown);
        }
        let leading_timecode = self.timecode_track().map(|timecode| timecode.track);
        for (track, track_rate) in self.timeline_tracks(self.material) {
            let shown = span
                .length
                .map(|length| (length - span.precharge - span.rollout).max(0));
            let Some(component) = self.set_length(track, length_in(shown, track_rate)) else {
                continue;
            };
            if self.sets[component].is(class::SOURCE_CLIP) {
                self.put(component, property::START_POSITION, &[0; 8]);
            } else if Some(track) != leading_timecode {
                self.advance(component, rate.rescale(zero_point_shift, track_rate));
            }
        }
        for (track, track_rate) in self.timeline_tracks(self.file) {
            let old_origin = self.sets[track].position(property::ORIGIN).unwrap_or(0);
            let origin = rate.rescale(span.precharge, track_rate);
            self.put(track, property::ORIGIN, &origin.to_be_bytes());
            if let Some(component) = self.set_length(track, length_in(span.length, track_rate)) {
                let shift = rate.rescale(zero_point_shift, track_rate);
                self.advance(component, shift.saturating_add(old_origin - origin));
            }
        }
        let top_descriptor = self.child_id(&self.sets[self.file], property::DESCRIPTOR);
        for id in self.descriptor_ids().into_iter().chain(top_descriptor) {
            if self.sets[id].get(property::CONTAINER_DURATION).is_some() {
                let track_rate = self.sets[id].rate(property::SAMPLE_RATE).unwrap_or(rate);
                self.put(
                    id,
                    property::CONTAINER_DURATION,
                    &length_in(span.length, track_rate).to_be_bytes(),
                );
            }
        }
    }

    /// Sets the length of a track that has one component, and returns that component.
    fn set_length(&mut self, track: SetId, length: i64) -> Option<SetId> {
        let [component] = self.component_ids(&self.sets[track])[..] else {
            return None;
        };
        let sequence = self.child_id(&self.sets[track], property::SEQUENCE);
        for id in sequence.into_iter().chain([component]) {
            self.put(id, property::DURATION, &length.to_be_bytes());
        }
        Some(component)
    }

    /// Starts a timecode, or a clip of an earlier source such as a tape, `count` units later.
    fn advance(&mut self, id: SetId, count: i64) {
        let component = &self.sets[id];
        if let Some(start) = component.position(property::START_TIMECODE) {
            let base = component.number(property::TIMECODE_BASE).unwrap_or(1) as u16;
            let drop_frame = component
                .number(property::DROP_FRAME)
                .is_some_and(|flag| flag != 0);
            let moved = Timecode::new(start, base, drop_frame).plus(count);
            self.put(id, property::START_TIMECODE, &moved.frames().to_be_bytes());
        } else if component
            .get(property::SOURCE_PACKAGE_ID)
            .is_some_and(|umid| umid.iter().any(|&byte| byte != 0))
        {
            let start = component
                .position(property::START_POSITION)
                .unwrap_or(0)
                .saturating_add(count);
            self.put(id, property::START_POSITION, &start.max(0).to_be_bytes());
        }
    }
}
