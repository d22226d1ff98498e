//! Timecode that is wrong or jumps.

use mxf_klv::Timecode;
use mxf_recorder::Rules;

use crate::fixtures::{merging, run};
use crate::simulation::{Device, Jump};

#[test]
fn a_wrong_timecode_is_named_and_cut_by_arrival() {
    let unjammed = Device {
        zero: Timecode::new(0, 25, false),
        ..Device::secondary(200)
    };
    let shot = run(merging(), &[Device::camera(200, &[(50, 100)]), unjammed]);
    assert_eq!(
        shot.warnings,
        [
            "input in1 is at timecode 00:00:00:00 while in0 is at 10:00:00:00: it is cut by \
             arrival time, and not merged"
        ]
    );
    assert_eq!(shot.spans(1), [(50, 100)]);
    assert_eq!(shot.files[2][0].units[0].elements.len(), 1);
}

#[test]
fn a_jump_that_all_streams_make_doubles_and_loses_nothing() {
    for (by, late_ms) in [-150, -100, -100_000, 100_000]
        .into_iter()
        .flat_map(|by| [(by, 1500), (by, -1500)])
    {
        let jump = Jump { frame: 150, by };
        let shot = run(
            merging(),
            &[
                Device {
                    jump,
                    ..Device::camera(300, &[(0, 300)])
                },
                Device {
                    jump,
                    late_ms,
                    ..Device::secondary(300)
                },
            ],
        );
        assert_eq!(
            [0, 1, 2].map(|member| shot.spans(member)),
            [[(0, 150), (150, 300)]; 3].map(Vec::from),
            "{by}, {late_ms}"
        );
        assert_eq!(
            shot.files[2]
                .iter()
                .flat_map(|file| file.frames_of(1))
                .collect::<Vec<_>>(),
            (0..300).collect::<Vec<_>>()
        );
        assert_eq!(shot.warnings, [""; 0]);
    }
}

#[test]
fn a_jump_that_only_the_primary_makes_is_named_and_loses_nothing() {
    let shot = run(
        Rules::default(),
        &[
            Device {
                jump: Jump {
                    frame: 150,
                    by: -100_000,
                },
                ..Device::camera(600, &[(100, 200)])
            },
            Device::secondary(600),
        ],
    );
    assert_eq!(shot.spans(1), [(100, 200)]);
    assert!(shot.warnings[0].ends_with("it is cut by arrival time, and not merged"));
}
