//! The part of a report that says what was filled, dropped or stretched.

use std::time::Duration;

use mxf_klv::Conversion;
use serde::{Deserialize, Serialize};

/// Sound is stretched a little at a time, so units this close together are listed as one run.
const STRETCH_SPACING: u64 = 250;

/// What was done to a source's units, by their positions in the file.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
#[non_exhaustive]
pub struct Adjustments {
    /// Frames for which the source had no picture. They are listed as damaged too.
    pub pictures_filled: Vec<Adjustment>,
    /// Silence where the source had no sound.
    pub sound_filled: Vec<Adjustment>,
    /// Sound that had no picture to go with.
    pub sound_dropped: Vec<Adjustment>,
    /// Sound that was lengthened or shortened.
    pub sound_stretched: Vec<Adjustment>,
}

/// A run of units that were adjusted in one way.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Adjustment {
    /// The position of the first in the file.
    pub first: u64,
    /// How many.
    pub count: u64,
    /// For sound, by how much in all.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub microseconds: Option<u64>,
}

impl Adjustments {
    /// Takes the unit at `position`, which is the next.
    pub(super) fn add(&mut self, position: u64, conversion: &Conversion) {
        if conversion.is_picture_filled {
            run_for(&mut self.pictures_filled, position, 0);
        }
        let sound = [
            (&mut self.sound_filled, conversion.sound_filled, 0),
            (&mut self.sound_dropped, conversion.sound_dropped, 0),
            (
                &mut self.sound_stretched,
                conversion.sound_stretched,
                STRETCH_SPACING,
            ),
        ];
        for (runs, amount, spacing) in sound {
            if amount > Duration::ZERO
                && let Some(run) = run_for(runs, position, spacing)
            {
                *run.microseconds.get_or_insert(0) += amount.as_micros() as u64;
            }
        }
    }
}

/// Extends the last run to `position` if no more than `spacing` units lie between, or else starts
/// another.
fn run_for(runs: &mut Vec<Adjustment>, position: u64, spacing: u64) -> Option<&mut Adjustment> {
    match runs.last_mut() {
        Some(run) if position <= run.first + run.count + spacing => {
            run.count = position + 1 - run.first;
        }
        _ => runs.push(Adjustment {
            first: position,
            count: 1,
            microseconds: None,
        }),
    }
    runs.last_mut()
}
