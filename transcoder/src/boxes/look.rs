//! What a visual sample entry says of the picture's look, which manifests repeat.

use mp4_atom::{Colr, Pasp};
use mxf_klv::Rate;

use super::tree::Node;
use crate::look::{Signal, UNSPECIFIED};

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Look {
    pub signal: Signal,
    /// A pixel's width over its height, unless it is square.
    pub pixel_aspect: Option<Rate>,
}

impl Look {
    /// `entry` holds the boxes after the entry's fields. Players need neither of the two, so a bad one is passed over.
    pub(super) fn read(entry: Node<'_>) -> Look {
        let signal = entry
            .all::<Colr>()
            .unwrap_or_default()
            .into_iter()
            .find_map(|colr| match colr {
                Colr::Nclx {
                    colour_primaries,
                    transfer_characteristics,
                    matrix_coefficients,
                    full_range_flag,
                } => {
                    let codes = [
                        colour_primaries,
                        transfer_characteristics,
                        matrix_coefficients,
                    ];
                    Some(Signal::from_codes(
                        codes.map(|code| code.try_into().unwrap_or(UNSPECIFIED)),
                        full_range_flag,
                    ))
                }
                _ => None,
            });
        let pasp = entry
            .one::<Pasp>()
            .ok()
            .filter(|pasp| pasp.h_spacing != pasp.v_spacing);
        let pixel_aspect = pasp.and_then(|pasp| Rate::new(pasp.h_spacing, pasp.v_spacing));
        Look {
            signal: signal.unwrap_or_default(),
            pixel_aspect,
        }
    }
}
