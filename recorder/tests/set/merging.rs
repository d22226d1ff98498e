//! The merged file, with streams that stall, come late, run slower or are stopped.

use mxf_klv::{Rate, Timecode};

use crate::fixtures::{merging, run};
use crate::simulation::Device;

#[test]
fn a_secondary_that_stalls_or_never_comes_does_not_hold_up_the_take() {
    let stalling = Device {
        sent: vec![0..60, 70..80],
        ..Device::secondary(0)
    };
    let shot = run(
        merging(),
        &[
            Device::camera(1000, &[(50, 100)]),
            stalling,
            Device {
                sent: Vec::new(),
                ..Device::secondary(0)
            },
        ],
    );
    assert_eq!(shot.spans(0), [(50, 100)]);
    assert_eq!(shot.files[0][0].closed, Some(4000));
    assert_eq!(shot.spans(1), [(50, 60), (70, 80)]);
    let merged = &shot.files[3][0];
    assert_eq!(shot.spans(3), [(50, 100)]);
    assert_eq!(merged.frames_of(1), Vec::from_iter((50..60).chain(70..80)));
    assert_eq!(
        merged.units.iter().filter(|unit| unit.is_damaged).count(),
        30
    );
    assert!(merged.closed < Some(15_000));
}

#[test]
fn a_slower_feed_is_named_and_its_packets_repeat() {
    let slow = Device {
        rate: Rate::new(5, 1).unwrap(),
        zero: Timecode::new(180_000, 5, false),
        ..Device::secondary(40)
    };
    let shot = run(merging(), &[Device::camera(200, &[(53, 66)]), slow]);
    assert_eq!(
        shot.warnings,
        ["input in1 runs at 5 fps, but in0 at 25 fps"]
    );
    assert_eq!(shot.spans(1), [(10, 14)]);
    assert_eq!(
        shot.files[2][0].frames_of(1),
        [10, 10, 11, 11, 11, 11, 11, 12, 12, 12, 12, 12, 13]
    );
}

#[test]
fn a_latecomer_gets_its_own_file_and_joins_the_next_merged_one() {
    let late = Device {
        sent: std::iter::once(400..600).collect(),
        ..Device::secondary(0)
    };
    let shot = run(
        merging(),
        &[Device::camera(600, &[(300, 450), (500, 550)]), late],
    );
    assert_eq!(
        [shot.spans(1), shot.spans(2)],
        [[(400, 450), (500, 550)], [(300, 450), (500, 550)]]
    );
    assert_eq!(
        [0, 1].map(|take| shot.files[2][take].units[0].elements.len()),
        [1, 2]
    );
    assert_eq!(
        shot.warnings,
        ["input in1 came after the take began, so it is in its own file but not in the merged one"]
    );
}

#[test]
fn a_stop_ends_the_merged_file_with_the_last_frame_that_all_have_brought() {
    let behind = Device {
        late_ms: 360,
        ..Device::secondary(91)
    };
    let shot = run(merging(), &[Device::camera(100, &[(50, 200)]), behind]);
    assert_eq!(
        [0, 1, 2].map(|member| shot.spans(member)),
        [[(50, 100)], [(50, 91)], [(50, 91)]]
    );
    assert!(shot.files[2][0].units.iter().all(|unit| !unit.is_damaged));
}
