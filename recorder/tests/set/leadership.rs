//! Who starts and ends takes when there is no primary, two of them, or one that comes and goes.

use mxf_recorder::Rules;

use crate::fixtures::{merging, rolling_secondary, run};
use crate::simulation::{Cue, Device, shoot};

#[test]
fn without_a_primary_each_follows_its_own_flag() {
    let devices = [(10, 20), (30, 40)].map(|take| Device {
        primary: None,
        ..Device::camera(50, &[take])
    });
    let shot = run(Rules::default(), &devices);
    assert_eq!([shot.spans(0), shot.spans(1)], [[(10, 20)], [(30, 40)]]);
}

#[test]
fn of_two_primaries_the_first_leads_and_each_keeps_its_own_takes() {
    let devices = [
        Device::camera(50, &[(10, 20)]),
        Device::camera(50, &[(30, 40)]),
        Device::secondary(50),
    ];
    let shot = run(merging(), &devices);
    assert_eq!(
        [0, 1, 2, 3].map(|member| shot.spans(member)),
        [[(10, 20)], [(30, 40)], [(10, 20)], [(10, 20)]]
    );
    assert_eq!(
        shot.warnings,
        ["input in1 is flagged primary, and so is in0, which leads the group"]
    );
}

#[test]
fn when_the_primary_vanishes_in_a_take_the_others_go_on_in_the_same_file() {
    let second = Device {
        primary: Some(false),
        ..Device::camera(1000, &[(0, 900)])
    };
    let shot = run(
        Rules::default(),
        &[
            Device::camera(100, &[(50, 100)]),
            second,
            Device::secondary(1000),
        ],
    );
    assert_eq!([shot.spans(1), shot.spans(2)], [[(50, 900)], [(50, 1000)]]);
    assert_eq!(
        shot.warnings[0],
        "input in1 goes on recording, since in0 has vanished in the middle of the take"
    );
}

#[test]
fn a_primary_whose_units_wait_for_a_header_has_not_vanished() {
    let shot = run(
        merging(),
        &[
            Device {
                held: 100..1500,
                ..Device::camera(2000, &[(50, 1800)])
            },
            Device::secondary(2000),
        ],
    );
    assert_eq!(
        [0, 1, 2].map(|member| shot.spans(member)),
        [[(50, 1800)]; 3]
    );
    assert_eq!(shot.warnings, [""; 0]);
    assert_eq!(shot.files[2][0].frames_of(1).len(), 1750);
}

#[test]
fn a_primary_that_is_plugged_in_later_ends_no_take_and_leads_the_next() {
    let primary = Device {
        sent: std::iter::once(125..600).collect(),
        ..Device::camera(0, &[(400, 450)])
    };
    let shot = run(
        merging(),
        &[primary, rolling_secondary(600, &[(0, 300), (500, 550)])],
    );
    assert_eq!(shot.spans(1), [(0, 300), (400, 450)]);
    // These streams have no picture, and only a camera keeps the merged stream to the end of its
    // take.
    assert_eq!(shot.spans(2), [(0, 125), (400, 450)]);
    assert!(
        shot.warnings
            .iter()
            .any(|warning| warning.starts_with("input in1 is in a take of its own"))
    );
}

#[test]
fn a_secondary_s_rec_counts_while_the_primary_has_its_battery_changed() {
    for back_at in [200, 500] {
        let primary = Device {
            sent: vec![0..50, back_at..700],
            ..Device::camera(0, &[])
        };
        let always_flagged = rolling_secondary(700, &[(0, 700)]);
        let shot = run(
            Rules::default(),
            &[
                primary,
                rolling_secondary(700, &[(100, 600)]),
                always_flagged,
            ],
        );
        assert_eq!(
            [shot.spans(1), shot.spans(2)],
            [vec![(100, 600)], vec![]],
            "back at {back_at}"
        );
    }
}

#[test]
fn a_take_that_has_lost_its_primary_ends_when_that_is_back_idle_or_the_operator_stops_it() {
    let primary = Device {
        sent: vec![0..100, 500..700],
        ..Device::camera(0, &[(50, 300)])
    };
    let devices = [primary, Device::secondary(700)];
    assert_eq!(run(Rules::default(), &devices).spans(1), [(50, 500)]);
    assert_eq!(
        shoot(
            Rules::default(),
            &devices,
            &[],
            vec![(17_990, Cue::Switch(false))]
        )
        .spans(1),
        [(50, 450)]
    );
}

#[test]
fn a_secondary_that_cannot_be_held_while_the_primary_is_silent_loses_nothing() {
    // Some three seconds of these small units.
    let rules = Rules {
        buffer_bytes: 2000,
        ..Rules::default()
    };
    let devices = [
        Device::camera(125, &[(0, 125)]),
        Device {
            gop: 10,
            ..Device::secondary(750)
        },
    ];
    assert_eq!(shoot(rules, &devices, &[], Vec::new()).spans(1), [(0, 750)]);
}
