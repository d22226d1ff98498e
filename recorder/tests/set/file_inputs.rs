//! A file input beside a live camera.

use mxf_recorder::{Command, Group, Member, Output, Rules};

use crate::fixtures::signing_off;
use crate::simulation::{Device, at};

/// The units recorded of a live camera, beside a file input that brings `file` at once and then may
/// end.
fn recorded_beside_a_file(camera: &Device, file: &Device, file_ends: bool) -> usize {
    let members = vec![
        Member::stream("file", false),
        Member::stream("camera", true),
    ];
    let mut group = Group::new("main", Rules::default(), members, 1);
    for (_, event) in file.events() {
        group.push(0, &event);
    }
    if file_ends {
        group.finish(0);
    }
    for (time, event) in camera.events() {
        group.tick(at(time));
        group.push(1, &event);
    }
    let is_written = |output: &&Output| matches!(output, Output::Record(1, Command::Write(..)));
    group.take().iter().filter(is_written).count()
}

#[test]
fn a_file_that_is_silent_or_over_holds_up_no_live_camera() {
    let rolling = |first, end| Device {
        takes: std::iter::once(first..end).collect(),
        ..Device::secondary(750)
    };
    let silent = Device {
        sent: Vec::new(),
        ..Device::camera(0, &[])
    };
    assert_eq!(
        recorded_beside_a_file(&rolling(0, 750), &silent, false),
        750
    );
    assert_eq!(
        recorded_beside_a_file(&rolling(400, 500), &signing_off(100), true),
        100
    );
}
