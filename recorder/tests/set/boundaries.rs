//! Where a take starts and ends: footers, pre-roll, roll-over and lost headers.

use std::time::Duration;

use mxf_recorder::{Rules, When};

use crate::fixtures::{merging, run, when};
use crate::simulation::Device;

#[test]
fn footers_split_takes_unless_they_are_ignored() {
    let camera = [Device {
        is_segmented: true,
        ..Device::camera(100, &[(25, 50)])
    }];
    let spans_under = |rules| run(rules, &camera).spans(0);
    let ignoring = Rules {
        ignore_segments: true,
        ..when(When::Always)
    };
    assert_eq!(
        spans_under(when(When::Always)),
        [(0, 25), (25, 50), (50, 100)]
    );
    assert_eq!(spans_under(ignoring), [(0, 100)]);
    assert_eq!(spans_under(when(When::Never)), []);
}

#[test]
fn pre_roll_reaches_back_to_a_key_frame_in_every_stream() {
    let devices = [
        Device {
            gop: 12,
            ..Device::camera(400, &[(120, 144), (168, 240)])
        },
        Device {
            late_ms: 1500,
            ..Device::secondary(400)
        },
    ];
    let shot = run(
        Rules {
            preroll: Duration::from_secs(2),
            ..merging()
        },
        &devices,
    );
    assert_eq!(
        [0, 1, 2].map(|member| shot.spans(member)),
        [[(60, 144), (108, 240)]; 3].map(Vec::from)
    );
}

#[test]
fn a_roll_over_keeps_the_take_s_number_and_doubles_nothing() {
    let devices = [
        Device {
            gop: 10,
            ..Device::camera(200, &[(10, 140)])
        },
        Device {
            gop: 25,
            ..Device::secondary(200)
        },
    ];
    let shot = run(
        Rules {
            max_duration: Duration::from_secs(2),
            ..Rules::default()
        },
        &devices,
    );
    assert_eq!(
        [shot.spans(0), shot.spans(1)],
        [
            [(10, 60), (60, 110), (110, 140)],
            [(0, 75), (75, 125), (125, 140)]
        ]
    );
    assert_eq!(
        shot.files[1]
            .iter()
            .map(|file| (file.take.number, file.take.part))
            .collect::<Vec<_>>(),
        [(1, 1), (1, 2), (1, 3)]
    );
}

#[test]
fn a_take_reaches_back_to_a_header_that_was_lost() {
    let devices = [
        Device {
            stale: 50..75,
            ..Device::camera(200, &[(75, 100)])
        },
        Device::secondary(200),
    ];
    let shot = run(merging(), &devices);
    assert_eq!([0, 1, 2].map(|member| shot.spans(member)), [[(50, 100)]; 3]);
}

#[test]
fn a_long_stretch_whose_header_was_lost_is_recorded_in_case() {
    for (takes, end) in [(&[(1550, 1600)][..], 1600), (&[], 1550)] {
        let shot = run(
            Rules::default(),
            &[
                Device {
                    stale: 50..1550,
                    ..Device::camera(2000, takes)
                },
                Device::secondary(2000),
            ],
        );
        assert_eq!([shot.spans(0), shot.spans(1)], [[(50, end)]; 2]);
    }
}
