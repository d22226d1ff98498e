//! Rules, devices and shorthands that the scenarios share.

use mxf_klv::TrackerSample;
use mxf_recorder::{Rules, When};

use crate::simulation::{Device, File, Shoot, shoot};

pub(crate) fn merging() -> Rules {
    Rules {
        merge: true,
        ..Rules::default()
    }
}

pub(crate) fn when(when: When) -> Rules {
    Rules {
        when,
        ..Rules::default()
    }
}

pub(crate) fn run(rules: Rules, devices: &[Device]) -> Shoot {
    shoot(rules, devices, &[], Vec::new())
}

pub(crate) fn signing_off(frames: i64) -> Device {
    Device {
        is_segmented: true,
        ..Device::camera(frames, &[])
    }
}

pub(crate) fn rolling_secondary(frames: i64, takes: &[(i64, i64)]) -> Device {
    Device {
        primary: Some(false),
        ..Device::camera(frames, takes)
    }
}

/// The byte of each sample, unit by unit.
pub(crate) fn samples(file: &File) -> Vec<Vec<u8>> {
    file.units
        .iter()
        .map(|unit| {
            TrackerSample::all_in(unit)
                .iter()
                .map(|(_, sample)| sample.bytes[0])
                .collect()
        })
        .collect()
}
