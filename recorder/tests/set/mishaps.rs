//! The switch, `always`, file inputs and small buffers, while a camera is late, silent or gone.

use mxf_recorder::{Group, Member, Output, Rules, When};

use crate::simulation::{Cue, Device, at, shoot};

fn when(when: When) -> Rules {
    Rules { when, ..Rules::default() }
}

fn signing_off(frames: i64) -> Device {
    Device { is_segmented: true, ..Device::camera(frames, &[]) }
}

#[test]
fn the_switch_keeps_the_others_recording_after_the_primary_s_footer() {
    for (rules, stop_ms) in [(when(When::Manual), 27_990), (Rules::default(), 27_990), (when(When::Manual), 7_990)] {
        let cues = vec![(1990, Cue::Switch(true)), (stop_ms, Cue::Switch(false))];
        let shot = shoot(rules, &[signing_off(150), Device::secondary(750)], &[], cues);
        assert_eq!([shot.spans(0), shot.spans(1)], [[(50, 150)], [(50, (stop_ms + 10) / 40)]]);
        assert!(shot.files[0][0].closed < Some(6100), "the primary's own file closes at its footer");
    }
}

#[test]
fn the_switch_counts_as_it_stood_when_a_held_unit_arrived() {
    let camera = Device { held: 80..250, ..Device::camera(400, &[]) };
    for (on_ms, first) in [(10, 1), (3990, 100)] {
        let cues = vec![(on_ms, Cue::Switch(true)), (7990, Cue::Switch(false))];
        assert_eq!(shoot(when(When::Manual), std::slice::from_ref(&camera), &[], cues).spans(0), [(first, 200)]);
    }
}

#[test]
fn a_secondary_that_cannot_be_held_while_the_primary_is_silent_loses_nothing() {
    // Some three seconds of these small units.
    let rules = Rules { buffer_bytes: 2000, ..Rules::default() };
    let devices = [Device::camera(125, &[(0, 125)]), Device { gop: 10, ..Device::secondary(750) }];
    assert_eq!(shoot(rules, &devices, &[], Vec::new()).spans(1), [(0, 750)]);
}

#[test]
fn under_always_a_tracker_outlasts_its_camera() {
    let cues = (0..=255).map(|number| (5 + 100 * i64::from(number), Cue::Sample(1, number))).collect();
    let shot = shoot(when(When::Always), &[signing_off(150)], &[0], cues);
    let stored: Vec<u8> = shot.files[1].iter().flat_map(|file| crate::samples(file).concat()).collect();
    assert_eq!(stored, (0..=255).collect::<Vec<u8>>());
}

/// The units recorded of a live camera, beside a file input that brings `file` at once and then may end.
fn recorded_beside_a_file(camera: &Device, file: &Device, file_ends: bool) -> usize {
    let members = vec![Member::stream("file", false), Member::stream("camera", true)];
    let mut group = Group::new("main", Rules::default(), members, 1);
    file.events().iter().for_each(|(_, event)| group.push(0, event));
    if file_ends {
        group.finish(0);
    }
    for (time, event) in camera.events() {
        group.tick(at(time));
        group.push(1, &event);
    }
    let is_written = |output: &&Output| matches!(output, Output::Record(1, mxf_recorder::Command::Write(..)));
    group.take().iter().filter(is_written).count()
}

#[test]
fn a_file_that_is_silent_or_over_holds_up_no_live_camera() {
    let rolling = |first, end| Device { takes: std::iter::once(first..end).collect(), ..Device::secondary(750) };
    let silent = Device { sent: Vec::new(), ..Device::camera(0, &[]) };
    assert_eq!(recorded_beside_a_file(&rolling(0, 750), &silent, false), 750);
    assert_eq!(recorded_beside_a_file(&rolling(400, 500), &signing_off(100), true), 100);
}
