//! Makes a whole unit of whatever came of one.

use std::sync::Arc;
use std::time::SystemTime;

use bytes::Bytes;

use super::package::ContentPackage;
use crate::label::Ul;
use crate::metadata::{Codec, Header};
use crate::picture::{Picture, PictureKind};
use crate::system_item::StampConvention;
use crate::time::Timecode;
use crate::triplet::Klv;
use crate::unit::Unit;

/// An access unit delimiter and nothing else. Repeating a coded picture would disturb the decoder's references,
/// and spoil whole pictures that do not depend on the lost one.
const EMPTY_H264: &[u8] = &[0, 0, 0, 1, 0x09, 0xf0];
const EMPTY_HEVC: &[u8] = &[0, 0, 0, 1, 0x46, 0x01, 0x50];

/// Where a unit's picture came from.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum PictureOrigin {
    /// The sender's, or one that has the same place in its GOP.
    Own,
    /// An earlier key frame, whose order count says nothing of this place.
    OldKey,
    /// Something that only keeps the place.
    Filler,
}

impl PictureOrigin {
    /// Stuffing, which H.262 and Annex B allow before a start code. It tells recovery that the picture is a copy.
    fn zeros(self) -> usize {
        if self == PictureOrigin::OldKey {
            23
        } else {
            19
        }
    }

    pub(super) fn marked_in(picture: &[u8]) -> Option<PictureOrigin> {
        let zeros = picture
            .iter()
            .take(32)
            .position(|&byte| byte != 0)
            .filter(|&at| picture[at] == 1)?;
        [PictureOrigin::OldKey, PictureOrigin::Filler]
            .into_iter()
            .find(|origin| origin.zeros() == zeros)
    }

    fn mark(self, picture: &[u8]) -> (Bytes, PictureOrigin) {
        let start = picture.iter().position(|&byte| byte != 0).unwrap_or(0);
        (
            [&vec![0; self.zeros()], &picture[start..]].concat().into(),
            self,
        )
    }
}

#[derive(Default)]
pub(super) struct Concealer {
    /// The last unit, whole or patched.
    model: Option<Unit>,
    /// Until there is one, the best seen of each element.
    spares: Vec<Klv>,
    key: Option<(Timecode, Bytes, Picture)>,
    /// The distance between the last two key frames.
    gop: i64,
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
    pub(super) fn unit(
        &mut self,
        header: &Arc<Header>,
        timecode: Timecode,
        mut packages: Vec<ContentPackage>,
        pattern: &[Ul],
    ) -> Option<(Unit, PictureOrigin)> {
        if let [package] = &mut packages[..]
            && package.is_complete()
        {
            let unit = Unit::new(
                header.clone(),
                timecode,
                std::mem::take(&mut package.elements),
                package.received.arrival,
            );
            let lead = package.stamp.map_or(0, |stamp| stamp.since(timecode));
            let stamp_convention = StampConvention {
                lead,
                dialect: package.dialect,
            };
            return Some((
                Unit {
                    is_damaged: package.is_doubtful,
                    stamp_convention,
                    ..unit
                },
                PictureOrigin::Own,
            ));
        }
        let arrival = packages.first().map(|package| package.received.arrival);
        let mut came: Vec<Klv> = packages
            .into_iter()
            .flat_map(|package| package.elements)
            .collect();
        came.iter()
            .for_each(|element| self.keep_spare(element.clone()));
        let first_model = || {
            let elements = pattern
                .iter()
                .map(|key| self.spares.iter().find(|spare| spare.key == *key).cloned())
                .collect::<Option<Vec<_>>>()?;
            let is_usable = super::package::covers_tracks(pattern, header.format());
            is_usable.then(|| {
                Unit::new(
                    header.clone(),
                    timecode,
                    elements,
                    arrival.unwrap_or(SystemTime::UNIX_EPOCH),
                )
            })
        };
        let model = self.model.clone().or_else(first_model)?;
        let mut unit = Unit {
            header: header.clone(),
            ..model.stand_in(timecode)
        };
        unit.arrival = arrival.unwrap_or(model.arrival + header.format().rate.duration_of(1));

        let (track, mut origin) = (header.format().picture(), PictureOrigin::Own);
        for element in &mut unit.elements {
            match came.iter().position(|own| own.key == element.key) {
                Some(at) => *element = came.remove(at),
                None if self.model.is_some()
                    && track.is_some_and(|track| track.holds(&element.key)) =>
                {
                    let picture = track.and_then(|track| {
                        self.picture_for(track.codec, timecode, timecode == header.start())
                    });
                    (element.value, origin) =
                        picture.unwrap_or((element.value.clone(), PictureOrigin::Own));
                }
                None => {}
            }
        }
        Some((unit, origin))
    }

    /// A stand-in for the unit `step` after the last one. Without a `picture`, it gets one that only keeps the place.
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
        if let Some(element) = unit
            .header
            .format()
            .picture()
            .and_then(|track| unit.element(track))
        {
            self.has_dependent_pictures |= !picture.is_key();
            if picture.is_key() {
                self.gop = self
                    .key
                    .as_ref()
                    .map_or(0, |(last, ..)| unit.timecode.since(*last));
                let kept = self
                    .key
                    .take()
                    .filter(|_| origin != PictureOrigin::Own)
                    .map_or(picture, |(.., picture)| picture);
                self.key = Some((unit.timecode, element.value.clone(), kept));
            } else if picture.kind == PictureKind::B && origin == PictureOrigin::Own {
                self.last_b_picture = Some(element.value.clone());
            }
        }
        (self.model, self.spares) = (Some(unit.clone()), Vec::new());
    }

    /// `None` to repeat the last picture. A partition starts with a key frame (MXF Live 5.1.1).
    fn picture_for(
        &self,
        codec: Codec,
        timecode: Timecode,
        starts_partition: bool,
    ) -> Option<(Bytes, PictureOrigin)> {
        let (last_key, key, picture) = self.key.as_ref()?;
        if starts_partition
            || (timecode.since(*last_key) == self.gop && self.has_dependent_pictures)
        {
            let is_closed = picture.is_idr
                || (codec == Codec::Mpeg2 && picture.access == crate::Access::Closed);
            let has_order = matches!(codec, Codec::H264 | Codec::Hevc | Codec::Mpeg2);
            return Some(if is_closed || !has_order {
                (key.clone(), PictureOrigin::Own)
            } else {
                PictureOrigin::OldKey.mark(key)
            });
        }
        let is_long_gop = self.has_dependent_pictures || self.gop != 1;
        self.filler(codec)
            .filter(|_| is_long_gop)
            .map(|filler| (filler, PictureOrigin::Filler))
    }

    fn filler(&self, codec: Codec) -> Option<Bytes> {
        match codec {
            Codec::H264 => Some(Bytes::from_static(EMPTY_H264)),
            Codec::Hevc => Some(Bytes::from_static(EMPTY_HEVC)),
            Codec::Mpeg2 => {
                let key = self.key.as_ref().map(|(_, key, _)| key);
                Some(
                    PictureOrigin::Filler
                        .mark(self.last_b_picture.as_ref().or(key)?)
                        .0,
                )
            }
            _ => None,
        }
    }
}
