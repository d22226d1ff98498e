//! The tracks that a session's flows become.

use mxf_klv::{Colour, Rate};
use smpte2110_rtp::{Essence, Flow, VideoFormat};

use crate::packet::{AncCoding, Coding, PictureCoding, Program, RawFormat, SoundCoding};

pub(super) fn program(flows: &[Flow]) -> Program {
    let rate = flows.iter().find_map(|flow| flow.frame_rate);
    Program {
        tracks: flows.iter().map(coding).collect(),
        rate: rate.and_then(|(numerator, denominator)| Rate::new(numerator, denominator)),
    }
}

fn coding(flow: &Flow) -> Coding {
    match flow.essence {
        Essence::Video(ref format) => Coding::Picture(PictureCoding::Raw(RawFormat {
            width: format.width,
            height: format.height,
            is_ten_bit: format.depth == 10,
            is_interlaced: format.has_fields && !format.is_segmented,
            colour: colour(format),
            is_full_range: format.is_full_range,
        })),
        Essence::Audio { channels, bits } => Coding::Sound(SoundCoding::Pcm {
            sample_rate: flow.clock_rate,
            channels,
            bits,
            is_big_endian: true,
        }),
        Essence::Ancillary => Coding::Anc(AncCoding::Rfc8331),
    }
}

/// The code points of ITU-T H.273.
fn colour(format: &VideoFormat) -> Colour {
    // RFC 4175 adds an edition, as in BT709-2.
    let (primaries, matrix, standard_transfer) = match format.colorimetry.split('-').next() {
        Some("BT601") if format.height == 576 => (Some(5), Some(6), Some(1)),
        Some("BT601") => (Some(6), Some(6), Some(1)),
        Some("BT709") => (Some(1), Some(1), Some(1)),
        Some("BT2020" | "BT2100") => (Some(9), Some(9), Some(14)),
        _ => (None, None, None),
    };
    let transfer = match format.transfer.as_str() {
        "" | "SDR" => standard_transfer,
        "LINEAR" => Some(8),
        "PQ" => Some(16),
        "HLG" => Some(18),
        _ => None,
    };
    Colour {
        primaries,
        transfer,
        matrix,
    }
}
