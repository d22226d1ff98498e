//! Loss concealment: makes a whole unit, with stand-ins for the elements that did not arrive.

use std::sync::Arc;
use std::time::SystemTime;

use bytes::Bytes;

use super::package::{ContentPackage, covers_tracks};
use crate::label::Ul;
use crate::metadata::{Codec, Header};
use crate::picture::{Access, EMPTY_H264, EMPTY_HEVC, Picture, PictureKind, PictureOrigin};
use crate::system_item::StampConvention;
use crate::time::Timecode;
use crate::triplet::Klv;
use crate::unit::Unit;

/// The last key frame, kept to stand in for a lost one.
struct SavedKeyFrame {
    timecode: Timecode,
    bytes: Bytes,
    picture: Picture,
}

#[derive(Default)]
pub(super) struct Concealer {
    /// The last unit, whole or with stand-ins.
    model: Option<Unit>,
    /// Until there is one, the best seen of each element.
    spares: Vec<Klv>,
    key_frame: Option<SavedKeyFrame>,
    /// The distance between the last two key frames.
    gop_length: i64,
    last_timecode: Option<Timecode>,
    has_dependent_pictures: bool,
    last_b_picture: Option<Bytes>,
}

impl Concealer {
    pub(super) fn wants_spares(&self) -> bool {
        self.model.is_none()
    }

    pub(super) fn keep_spare(&mut self, element: Klv) {
        if self.wants_spares() && self.spares.iter().all(|spare| spare.key != element.key) {
            self.spares.push(element);
        }
    }

    /// The unit at `timecode`; `None` while there is nothing to model its missing parts on.
    pub(super) fn make_unit(
        &mut self,
        header: &Arc<Header>,
        timecode: Timecode,
        mut packages: Vec<ContentPackage>,
        pattern: &[Ul],
    ) -> Option<(Unit, PictureOrigin)> {
        if let [package] = &mut packages[..]
            && package.is_complete()
        {
            return Some((whole_unit(header, timecode, package), PictureOrigin::Own));
        }
        let arrival = packages.first().map(|package| package.received.arrival);
        let arrived: Vec<Klv> = packages
            .into_iter()
            .flat_map(|package| package.elements)
            .collect();
        for element in &arrived {
            self.keep_spare(element.clone());
        }
        let model = match &self.model {
            Some(model) => model.clone(),
            None => {
                let elements = self.spare_elements(header, pattern)?;
                let arrival = arrival.unwrap_or(SystemTime::UNIX_EPOCH);
                Unit::new(header.clone(), timecode, elements, arrival)
            }
        };
        let mut unit = model.stand_in(timecode);
        unit.header = header.clone();
        unit.arrival = arrival.unwrap_or(model.arrival + header.format().rate.duration_of(1));
        let origin = self.fill_in(&mut unit, arrived);
        Some((unit, origin))
    }

    /// A spare for each key of `pattern`, if there are enough for a whole unit.
    fn spare_elements(&self, header: &Header, pattern: &[Ul]) -> Option<Vec<Klv>> {
        if !covers_tracks(pattern, header.format()) {
            return None;
        }
        let spare_for = |key: &Ul| self.spares.iter().find(|spare| spare.key == *key).cloned();
        pattern.iter().map(spare_for).collect()
    }

    /// Puts the elements that `arrived` into a stand-in. If its picture is not among them, chooses
    /// another.
    fn fill_in(&self, unit: &mut Unit, mut arrived: Vec<Klv>) -> PictureOrigin {
        let starts_partition = unit.timecode == unit.header.start();
        let picture_track = unit.header.format().picture();
        let mut origin = PictureOrigin::Own;
        for element in &mut unit.elements {
            if let Some(index) = arrived.iter().position(|other| other.key == element.key) {
                *element = arrived.remove(index);
            } else if self.model.is_some()
                && let Some(track) = picture_track
                && track.holds(&element.key)
                && let Some((picture, picture_origin)) =
                    self.picture_for(track.codec, unit.timecode, starts_partition)
            {
                element.value = picture;
                origin = picture_origin;
            }
        }
        origin
    }

    /// A stand-in for the unit `step` after the last one. Without a `picture`, it gets one that
    /// only keeps the place.
    pub(super) fn after_last(&self, step: i64, picture: Option<Vec<u8>>) -> Option<Unit> {
        let model = self.model.as_ref()?;
        let track = model.header.format().picture()?;
        let mut unit = model.stand_in(model.timecode.plus(step));
        let element = unit
            .elements
            .iter_mut()
            .find(|element| track.holds(&element.key))?;
        element.value = picture
            .map(Bytes::from)
            .or_else(|| self.filler(track.codec))?;
        Some(unit)
    }

    /// Notes a unit whose picture has been read.
    pub(super) fn note(&mut self, unit: &Unit, picture: Picture, origin: PictureOrigin) {
        // A jam changes the timecode, but not the place in the GOP.
        if let Some(last) = self.last_timecode.replace(unit.timecode)
            && let Some(key_frame) = &mut self.key_frame
            && unit.follows_jam
        {
            let units_since_key = last.since(key_frame.timecode) + 1;
            key_frame.timecode = unit.timecode.plus(-units_since_key);
        }
        let picture_track = unit.header.format().picture();
        if let Some(element) = picture_track.and_then(|track| unit.element(track)) {
            self.has_dependent_pictures |= !picture.is_key();
            if picture.is_key() {
                let previous = self.key_frame.take();
                self.gop_length = previous
                    .as_ref()
                    .map_or(0, |previous| unit.timecode.since(previous.timecode));
                // A copy of an old key frame keeps that frame's properties.
                let picture = match previous {
                    Some(previous) if origin != PictureOrigin::Own => previous.picture,
                    _ => picture,
                };
                self.key_frame = Some(SavedKeyFrame {
                    timecode: unit.timecode,
                    bytes: element.value.clone(),
                    picture,
                });
            } else if picture.kind == PictureKind::B && origin == PictureOrigin::Own {
                self.last_b_picture = Some(element.value.clone());
            }
        }
        self.model = Some(unit.clone());
        self.spares = Vec::new();
    }

    /// `None` to repeat the last picture. A partition starts with a key frame (MXF Live 5.1.1).
    fn picture_for(
        &self,
        codec: Codec,
        timecode: Timecode,
        starts_partition: bool,
    ) -> Option<(Bytes, PictureOrigin)> {
        let key_frame = self.key_frame.as_ref()?;
        let starts_gop =
            timecode.since(key_frame.timecode) == self.gop_length && self.has_dependent_pictures;
        if starts_partition || starts_gop {
            let is_closed = key_frame.picture.is_idr
                || (codec == Codec::Mpeg2 && key_frame.picture.access == Access::Closed);
            let has_order = matches!(codec, Codec::H264 | Codec::Hevc | Codec::Mpeg2);
            if is_closed || !has_order {
                return Some((key_frame.bytes.clone(), PictureOrigin::Own));
            }
            let marked = PictureOrigin::OldKey.mark(&key_frame.bytes);
            return Some((marked, PictureOrigin::OldKey));
        }
        let is_long_gop = self.has_dependent_pictures || self.gop_length != 1;
        if !is_long_gop {
            return None;
        }
        Some((self.filler(codec)?, PictureOrigin::Filler))
    }

    fn filler(&self, codec: Codec) -> Option<Bytes> {
        match codec {
            Codec::H264 => Some(Bytes::from_static(EMPTY_H264)),
            Codec::Hevc => Some(Bytes::from_static(EMPTY_HEVC)),
            Codec::Mpeg2 => {
                let key_frame = self.key_frame.as_ref().map(|key_frame| &key_frame.bytes);
                let picture = self.last_b_picture.as_ref().or(key_frame)?;
                Some(PictureOrigin::Filler.mark(picture))
            }
            _ => None,
        }
    }
}

/// Moves the elements of a complete package into a unit.
fn whole_unit(header: &Arc<Header>, timecode: Timecode, package: &mut ContentPackage) -> Unit {
    let elements = std::mem::take(&mut package.elements);
    let mut unit = Unit::new(header.clone(), timecode, elements, package.received.arrival);
    unit.is_damaged = package.is_doubtful;
    unit.stamp_convention = StampConvention {
        lead: package.stamp.map_or(0, |stamp| stamp.since(timecode)),
        dialect: package.dialect,
    };
    unit
}
