//! Makes a rewrapped stream say what its descriptor says. Players go by the parameter sets, so
//! those are rewritten.

use std::borrow::Cow;

use bytes::Bytes;
use mxf_klv::{Extent, Rate, Track, nal_units};

use super::nal::{NalKind, with_start_codes};
use super::parameter_sets::ParameterSets;
use super::sps::{CodecFamily, SpsOverrides};
use super::{avc, hevc};
use crate::appearance::{VideoSignal, croppable_lengths, display_aspect};

/// Aspect ratios this close are one ratio, rounded in two ways, as 854 by 480 is 16:9.
const SAME_ASPECT: f64 = 0.005;

/// A stream's parameter sets, as coded and as described.
pub(crate) struct DescribedSets {
    pub coded: ParameterSets,
    /// The sets rewritten to agree with the descriptor.
    pub parameter_sets: ParameterSets,
    /// Whether the picture is to lose some of its left side. FFmpeg's decoder, which browsers use,
    /// rounds that down.
    pub is_cropped_left: bool,
}

impl DescribedSets {
    pub(crate) fn new(coded: ParameterSets, track: &Track) -> DescribedSets {
        let [left, right] = margins(track.geometry.across, coded.sps.width.into());
        let [top, bottom] = margins(track.geometry.down, coded.sps.height.into());
        let width = u32::from(coded.sps.width) - left - right;
        let height = u32::from(coded.sps.height) - top - bottom;
        let wanted = SpsOverrides {
            signal: coded.sps.signal.as_described(track),
            pixel_aspect: other_pixel_aspect(track, width, height, coded.sps.pixel_aspect)
                .or(coded.sps.pixel_aspect),
            margins: [left, right, top, bottom],
        };
        let stated = SpsOverrides {
            signal: coded.sps.signal,
            pixel_aspect: coded.sps.pixel_aspect,
            margins: [0; 4],
        };
        let rewritten = if wanted == stated {
            None
        } else {
            rewrite_sps(&coded, &wanted)
        };
        // Where the sets cannot be rewritten, the header's own boxes still say it.
        let parameter_sets = rewritten.unwrap_or_else(|| {
            let mut relabelled = coded.clone();
            relabelled.sps.signal = wanted.signal;
            relabelled.sps.pixel_aspect = wanted.pixel_aspect;
            relabelled
        });
        DescribedSets {
            coded,
            parameter_sets,
            is_cropped_left: left > 0,
        }
    }

    /// `picture` with the described sets in the place of the coded ones.
    pub(crate) fn apply(&self, picture: &Bytes) -> Bytes {
        let coded = &self.coded.sequence_sets;
        let described = &self.parameter_sets.sequence_sets;
        let index_of = |nal: &[u8]| coded.iter().position(|set| set == nal);
        if coded == described || !nal_units(picture).any(|nal| index_of(nal).is_some()) {
            return picture.clone();
        }
        with_start_codes(
            nal_units(picture).map(|nal| index_of(nal).map_or(nal, |index| &described[index])),
        )
    }
}

/// `units` in annex B, with every sequence parameter set saying `signal`. `coded` are the stream's
/// own.
pub(crate) fn with_signal(units: &[u8], coded: &ParameterSets, signal: VideoSignal) -> Bytes {
    let wanted = SpsOverrides {
        signal,
        pixel_aspect: coded.sps.pixel_aspect,
        margins: [0; 4],
    };
    let units: Vec<_> = nal_units(units)
        .map(|nal| rewrite_unit(coded, nal, &wanted))
        .collect();
    with_start_codes(units.iter().map(|unit| &unit[..]))
}

/// What lies before and after the display rectangle in a picture that decodes to `length`.
fn margins(extent: Extent, length: u32) -> [u32; 2] {
    match croppable_lengths(extent) {
        Some(lengths) if lengths.contains(&length) => [extent.offset, length - lengths.start()],
        _ => [0, 0],
    }
}

/// The shape of a pixel by the descriptor, if that is not the `coded` one.
fn other_pixel_aspect(
    track: &Track,
    width: u32,
    height: u32,
    coded: Option<(u16, u16)>,
) -> Option<(u16, u16)> {
    let (across, down) = display_aspect(track)?;
    let described = Rate::new(across.checked_mul(height)?, down.checked_mul(width)?)?;
    let ratio = f64::from(described.numerator()) / f64::from(described.denominator());
    let coded_ratio = coded.map_or(1.0, |(across, down)| f64::from(across) / f64::from(down));
    if (ratio / coded_ratio - 1.0).abs() < SAME_ASPECT {
        return None;
    }
    match (
        described.numerator().try_into(),
        described.denominator().try_into(),
    ) {
        (Ok(across), Ok(down)) => Some((across, down)),
        _ => Some((((1000.0 * ratio).round() as u16).max(1), 1000)),
    }
}

fn rewrite_sps(coded: &ParameterSets, wanted: &SpsOverrides) -> Option<ParameterSets> {
    let sets = coded
        .sequence_sets
        .iter()
        .map(|set| rewrite_unit(coded, set, wanted).into_owned());
    let rewritten =
        ParameterSets::from_sets(coded.is_hevc(), sets.collect(), coded.picture_sets.clone())?;
    if rewritten.sps.signal != wanted.signal {
        return None;
    }
    Some(rewritten)
}

/// Any other kind of NAL unit stays as it is.
fn rewrite_unit<'a>(coded: &ParameterSets, nal: &'a [u8], wanted: &SpsOverrides) -> Cow<'a, [u8]> {
    let rewritten = match coded.sps.family {
        CodecFamily::Avc if NalKind::of(false, nal) == NalKind::SequenceSet => {
            avc::rewrite_sps(nal, wanted)
        }
        CodecFamily::Avc => None,
        CodecFamily::Hevc(_) => hevc::rewrite_sps(nal, wanted),
    };
    rewritten.map_or(Cow::Borrowed(nal), Cow::Owned)
}

#[cfg(test)]
mod tests {
    use super::*;
    use xxhash_rust::xxh3::xxh3_128;

    /// Random bits make sets of shapes that no encoder at hand writes.
    #[test]
    fn any_set_that_can_be_restated_says_what_was_wanted() {
        let signal = VideoSignal::from_codes([9, 16, 9], true);
        let wanted = SpsOverrides {
            signal,
            pixel_aspect: Some((4, 3)),
            margins: [0; 4],
        };
        let mut counts = [0, 0];
        for seed in 0..20_000u32 {
            let noise =
                (0..4).flat_map(|part| xxh3_128(&(4 * seed + part).to_be_bytes()).to_be_bytes());
            // Most of a set's numbers are small, and small numbers have many ones.
            let noise: Vec<u8> = noise.map(|byte| byte | 0x11).collect();
            let hevc_set = hevc::rewrite_sps(&[&[0x42, 1, 1], &noise[..]].concat(), &wanted);
            let avc_set = avc::rewrite_sps(
                &[&[0x67, 77, 0, 40], &noise[..6], &[0x80]].concat(),
                &wanted,
            );
            let read = [
                hevc_set.and_then(|set| hevc::read(&set)),
                avc_set.and_then(|set| avc::read(&set)),
            ];
            for (count, parameter_sets) in counts.iter_mut().zip(read) {
                let Some(parameter_sets) = parameter_sets else {
                    continue;
                };
                assert_eq!(
                    (parameter_sets.signal, parameter_sets.pixel_aspect),
                    (signal, wanted.pixel_aspect),
                    "{seed}"
                );
                *count += 1;
            }
        }
        assert!(counts.iter().all(|&count| count > 0), "{counts:?}");
    }
}
