//! The operator's switch.

use mxf_recorder::{Rules, When};

use crate::fixtures::{signing_off, when};
use crate::simulation::{Cue, Device, shoot};

#[test]
fn the_operator_s_switch_cuts_all_streams_at_the_primary_s_frame() {
    let devices = [
        Device {
            gop: 10,
            ..Device::camera(200, &[(150, 170)])
        },
        Device {
            late_ms: -900,
            ..Device::secondary(200)
        },
    ];
    let cues = || vec![(1010, Cue::Switch(true)), (2010, Cue::Switch(false))];
    let manual = shoot(
        Rules {
            when: When::Manual,
            ..Rules::default()
        },
        &devices,
        &[],
        cues(),
    );
    assert_eq!([manual.spans(0), manual.spans(1)], [[(20, 51)], [(20, 51)]]);
    assert_eq!(
        shoot(Rules::default(), &devices, &[], cues()).spans(1),
        [(20, 51), (150, 170)]
    );
}

#[test]
fn the_switch_records_the_others_while_the_primary_is_off() {
    let cues = vec![(20_010, Cue::Switch(true)), (22_010, Cue::Switch(false))];
    let shot = shoot(
        Rules::default(),
        &[Device::camera(50, &[]), Device::secondary(1000)],
        &[],
        cues,
    );
    assert!(
        matches!(shot.spans(1)[..], [(..=501, 551)]),
        "{:?}",
        shot.spans(1)
    );
}

#[test]
fn the_switch_keeps_the_others_recording_after_the_primary_s_footer() {
    for (rules, stop_ms) in [
        (when(When::Manual), 27_990),
        (Rules::default(), 27_990),
        (when(When::Manual), 7_990),
    ] {
        let cues = vec![(1990, Cue::Switch(true)), (stop_ms, Cue::Switch(false))];
        let shot = shoot(
            rules,
            &[signing_off(150), Device::secondary(750)],
            &[],
            cues,
        );
        assert_eq!(
            [shot.spans(0), shot.spans(1)],
            [[(50, 150)], [(50, (stop_ms + 10) / 40)]]
        );
        assert!(
            shot.files[0][0].closed < Some(6100),
            "the primary's own file closes at its footer"
        );
    }
}

#[test]
fn the_switch_counts_as_it_stood_when_a_held_unit_arrived() {
    let camera = Device {
        held: 80..250,
        ..Device::camera(400, &[])
    };
    for (on_ms, first) in [(10, 1), (3990, 100)] {
        let cues = vec![(on_ms, Cue::Switch(true)), (7990, Cue::Switch(false))];
        assert_eq!(
            shoot(when(When::Manual), std::slice::from_ref(&camera), &[], cues).spans(0),
            [(first, 200)]
        );
    }
}
