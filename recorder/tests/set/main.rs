//! The take logic, in named scenarios and under random ones.

mod mishaps;
mod property;
mod simulation;

use std::time::Duration;

use mxf_klv::TrackerSample;
use mxf_klv::{Rate, Timecode};
use mxf_recorder::{Rules, When};
use simulation::{Cue, Device, File, Shoot, shoot};

fn merging() -> Rules {
    Rules { merge: true, ..Rules::default() }
}

fn run(rules: Rules, devices: &[Device]) -> Shoot {
    shoot(rules, devices, &[], Vec::new())
}

#[test]
fn footers_split_takes_unless_they_are_ignored() {
    let camera = [Device { is_segmented: true, ..Device::camera(100, &[(25, 50)]) }];
    let always = Rules { when: When::Always, ..Rules::default() };
    assert_eq!(run(always.clone(), &camera).spans(0), [(0, 25), (25, 50), (50, 100)]);
    assert_eq!(run(Rules { ignore_segments: true, ..always }, &camera).spans(0), [(0, 100)]);
    assert_eq!(run(Rules { when: When::Never, ..Rules::default() }, &camera).spans(0), []);
}

#[test]
fn pre_roll_reaches_back_to_a_key_frame_in_every_stream() {
    let devices = [
        Device { gop: 12, ..Device::camera(400, &[(120, 144), (168, 240)]) },
        Device { late_ms: 1500, ..Device::secondary(400) },
    ];
    let shot = run(Rules { preroll: Duration::from_secs(2), ..merging() }, &devices);
    assert_eq!([0, 1, 2].map(|member| shot.spans(member)), [[(60, 144), (108, 240)]; 3].map(Vec::from));
}

#[test]
fn the_operator_s_switch_cuts_all_streams_at_the_primary_s_frame() {
    let devices =
        [Device { gop: 10, ..Device::camera(200, &[(150, 170)]) }, Device { late_ms: -900, ..Device::secondary(200) }];
    let cues = || vec![(1010, Cue::Switch(true)), (2010, Cue::Switch(false))];
    let manual = shoot(Rules { when: When::Manual, ..Rules::default() }, &devices, &[], cues());
    assert_eq!([manual.spans(0), manual.spans(1)], [[(20, 51)], [(20, 51)]]);
    assert_eq!(shoot(Rules::default(), &devices, &[], cues()).spans(1), [(20, 51), (150, 170)]);
}

#[test]
fn a_roll_over_keeps_the_take_s_number_and_doubles_nothing() {
    let devices =
        [Device { gop: 10, ..Device::camera(200, &[(10, 140)]) }, Device { gop: 25, ..Device::secondary(200) }];
    let shot = run(Rules { max_duration: Duration::from_secs(2), ..Rules::default() }, &devices);
    assert_eq!([shot.spans(0), shot.spans(1)], [[(10, 60), (60, 110), (110, 140)], [(0, 75), (75, 125), (125, 140)]]);
    assert_eq!(
        shot.files[1].iter().map(|file| (file.take.number, file.take.part)).collect::<Vec<_>>(),
        [(1, 1), (1, 2), (1, 3)]
    );
}

#[test]
fn a_secondary_that_stalls_or_never_comes_does_not_hold_up_the_take() {
    let stalling = Device { sent: vec![0..60, 70..80], ..Device::secondary(0) };
    let shot = run(
        merging(),
        &[Device::camera(1000, &[(50, 100)]), stalling, Device { sent: Vec::new(), ..Device::secondary(0) }],
    );
    assert_eq!((shot.spans(0), shot.files[0][0].closed), (vec![(50, 100)], Some(4000)));
    assert_eq!(shot.spans(1), [(50, 60), (70, 80)]);
    let merged = &shot.files[3][0];
    assert_eq!((shot.spans(3), merged.frames_of(1)), (vec![(50, 100)], (50..60).chain(70..80).collect()));
    assert_eq!(merged.units.iter().filter(|unit| unit.is_damaged).count(), 30);
    assert!(merged.closed < Some(15_000));
}

#[test]
fn without_a_primary_each_follows_its_own_flag() {
    let devices = [(10, 20), (30, 40)].map(|take| Device { primary: None, ..Device::camera(50, &[take]) });
    let shot = run(Rules::default(), &devices);
    assert_eq!([shot.spans(0), shot.spans(1)], [[(10, 20)], [(30, 40)]]);
}

#[test]
fn of_two_primaries_the_first_leads_and_each_keeps_its_own_takes() {
    let devices = [Device::camera(50, &[(10, 20)]), Device::camera(50, &[(30, 40)]), Device::secondary(50)];
    let shot = run(merging(), &devices);
    assert_eq!([0, 1, 2, 3].map(|member| shot.spans(member)), [[(10, 20)], [(30, 40)], [(10, 20)], [(10, 20)]]);
    assert_eq!(shot.warnings, ["input in1 is flagged primary, and so is in0, which leads the group"]);
}

#[test]
fn when_the_primary_vanishes_in_a_take_the_others_go_on_in_the_same_file() {
    let second = Device { primary: Some(false), ..Device::camera(1000, &[(0, 900)]) };
    let shot = run(Rules::default(), &[Device::camera(100, &[(50, 100)]), second, Device::secondary(1000)]);
    assert_eq!([shot.spans(1), shot.spans(2)], [[(50, 900)], [(50, 1000)]]);
    assert_eq!(shot.warnings[0], "input in1 goes on recording, since in0 has vanished in the middle of the take");
}

#[test]
fn a_wrong_timecode_is_named_and_cut_by_arrival() {
    let unjammed = Device { zero: Timecode::new(0, 25, false), ..Device::secondary(200) };
    let shot = run(merging(), &[Device::camera(200, &[(50, 100)]), unjammed]);
    assert_eq!(
        shot.warnings,
        ["input in1 is at timecode 00:00:00:00 while in0 is at 10:00:00:00: it is cut by arrival time, and not merged"]
    );
    assert_eq!((shot.spans(1), shot.files[2][0].units[0].elements.len()), (vec![(50, 100)], 1));
}

#[test]
fn a_slower_feed_is_named_and_its_packets_repeat() {
    let slow =
        Device { rate: Rate::new(5, 1).unwrap(), zero: Timecode::new(180_000, 5, false), ..Device::secondary(40) };
    let shot = run(merging(), &[Device::camera(200, &[(53, 66)]), slow]);
    assert_eq!(shot.warnings, ["input in1 runs at 5 fps, but in0 at 25 fps"]);
    assert_eq!(shot.spans(1), [(10, 14)]);
    assert_eq!(shot.files[2][0].frames_of(1), [10, 10, 11, 11, 11, 11, 11, 12, 12, 12, 12, 12, 13]);
}

/// The byte of each sample, unit by unit.
fn samples(file: &File) -> Vec<Vec<u8>> {
    file.units
        .iter()
        .map(|unit| TrackerSample::all_in(unit).iter().map(|(_, sample)| sample.bytes[0]).collect())
        .collect()
}

fn every_10_ms(member: usize) -> Vec<(i64, Cue)> {
    (0..=255).map(|number| (5 + 10 * i64::from(number), Cue::Sample(member, number))).collect()
}

#[test]
fn a_fast_tracker_s_samples_go_to_the_frame_that_its_delay_names() {
    for (delay, first) in [(0, 100), (80, 92), (-40, 104)] {
        let shot = shoot(merging(), &[Device::camera(75, &[(25, 50)])], &[delay], every_10_ms(1));
        let expected: Vec<Vec<u8>> = (first..first + 100).collect::<Vec<_>>().chunks(4).map(<[u8]>::to_vec).collect();
        assert_eq!([samples(&shot.files[1][0]), samples(&shot.files[2][0])], [expected.clone(), expected]);
        assert_eq!(shot.files[1][0].units[0].timecode.to_string(), "10:00:01:00");
    }
}

#[test]
fn a_stop_in_a_take_leaves_each_stream_one_file_whichever_ends_first() {
    for order in [[0, 1, 2], [0, 2, 1], [1, 0, 2], [1, 2, 0], [2, 0, 1], [2, 1, 0]] {
        let mut cues = every_10_ms(2);
        cues.extend(order.map(|member| (2561, Cue::Finish(member))));
        let shot = shoot(merging(), &[Device::camera(65, &[(25, 99)]), Device::secondary(65)], &[0], cues);
        for files in &shot.files {
            assert_eq!(files.iter().map(|file| file.units.len()).collect::<Vec<_>>(), [40], "{order:?}");
        }
    }
}

#[test]
fn a_tracker_that_dies_in_a_take_has_its_file_closed_with_the_take() {
    let shot = shoot(Rules::default(), &[Device::camera(1000, &[(25, 500)])], &[0], every_10_ms(1));
    assert_eq!(shot.files[1].iter().map(|file| file.closed).collect::<Vec<_>>(), [Some(20_000)]);
}

#[test]
fn a_tracker_without_a_camera_keeps_every_sample() {
    let silent = Device { sent: Vec::new(), ..Device::camera(0, &[]) };
    for devices in [vec![], vec![silent]] {
        let shot = shoot(Rules::default(), &devices, &[0], every_10_ms(devices.len()));
        let [file] = &shot.files[devices.len()][..] else { panic!("not one file") };
        assert_eq!((samples(file).concat(), file.units.len()), ((0..=255).collect(), 64));
    }
}

#[test]
fn a_latecomer_gets_its_own_file_and_joins_the_next_merged_one() {
    let late = Device { sent: std::iter::once(400..600).collect(), ..Device::secondary(0) };
    let shot = run(merging(), &[Device::camera(600, &[(300, 450), (500, 550)]), late]);
    assert_eq!([shot.spans(1), shot.spans(2)], [[(400, 450), (500, 550)], [(300, 450), (500, 550)]]);
    assert_eq!([0, 1].map(|take| shot.files[2][take].units[0].elements.len()), [1, 2]);
    assert_eq!(
        shot.warnings,
        ["input in1 came after the take began, so it is in its own file but not in the merged one"]
    );
}

#[test]
fn a_jump_that_all_streams_make_doubles_and_loses_nothing() {
    for (by, late_ms) in [-150, -100, -100_000, 100_000].into_iter().flat_map(|by| [(by, 1500), (by, -1500)]) {
        let jump = (150, by);
        let shot = run(
            merging(),
            &[Device { jump, ..Device::camera(300, &[(0, 300)]) }, Device { jump, late_ms, ..Device::secondary(300) }],
        );
        assert_eq!(
            [0, 1, 2].map(|member| shot.spans(member)),
            [[(0, 150), (150, 300)]; 3].map(Vec::from),
            "{by}, {late_ms}"
        );
        assert_eq!(
            shot.files[2].iter().flat_map(|file| file.frames_of(1)).collect::<Vec<_>>(),
            (0..300).collect::<Vec<_>>()
        );
        assert_eq!(shot.warnings, [""; 0]);
    }
}

#[test]
fn a_jump_that_only_the_primary_makes_is_named_and_loses_nothing() {
    let shot = run(
        Rules::default(),
        &[Device { jump: (150, -100_000), ..Device::camera(600, &[(100, 200)]) }, Device::secondary(600)],
    );
    assert_eq!(shot.spans(1), [(100, 200)]);
    assert!(shot.warnings[0].ends_with("it is cut by arrival time, and not merged"));
}

#[test]
fn a_take_reaches_back_to_a_header_that_was_lost() {
    let devices = [Device { stale: 50..75, ..Device::camera(200, &[(75, 100)]) }, Device::secondary(200)];
    let shot = run(merging(), &devices);
    assert_eq!([0, 1, 2].map(|member| shot.spans(member)), [[(50, 100)]; 3]);
}

#[test]
fn a_primary_whose_units_wait_for_a_header_has_not_vanished() {
    let shot =
        run(merging(), &[Device { held: 100..1500, ..Device::camera(2000, &[(50, 1800)]) }, Device::secondary(2000)]);
    assert_eq!(([0, 1, 2].map(|member| shot.spans(member)), shot.warnings), ([[(50, 1800)]; 3].map(Vec::from), vec![]));
    assert_eq!(shot.files[2][0].frames_of(1).len(), 1750);
}

#[test]
fn a_long_stretch_whose_header_was_lost_is_recorded_in_case() {
    for (takes, end) in [(&[(1550, 1600)][..], 1600), (&[], 1550)] {
        let shot = run(
            Rules::default(),
            &[Device { stale: 50..1550, ..Device::camera(2000, takes) }, Device::secondary(2000)],
        );
        assert_eq!([shot.spans(0), shot.spans(1)], [[(50, end)]; 2]);
    }
}

#[test]
fn the_switch_records_the_others_while_the_primary_is_off() {
    let cues = vec![(20_010, Cue::Switch(true)), (22_010, Cue::Switch(false))];
    let shot = shoot(Rules::default(), &[Device::camera(50, &[]), Device::secondary(1000)], &[], cues);
    assert!(matches!(shot.spans(1)[..], [(..=501, 551)]), "{:?}", shot.spans(1));
}

fn rolling_secondary(frames: i64, takes: &[(i64, i64)]) -> Device {
    Device { primary: Some(false), ..Device::camera(frames, takes) }
}

#[test]
fn a_primary_that_is_plugged_in_later_ends_no_take_and_leads_the_next() {
    let primary = Device { sent: std::iter::once(125..600).collect(), ..Device::camera(0, &[(400, 450)]) };
    let shot = run(merging(), &[primary, rolling_secondary(600, &[(0, 300), (500, 550)])]);
    assert_eq!(shot.spans(1), [(0, 300), (400, 450)]);
    // These streams have no picture, and only a camera keeps the merged stream to the end of its take.
    assert_eq!(shot.spans(2), [(0, 125), (400, 450)]);
    assert!(shot.warnings.iter().any(|warning| warning.starts_with("input in1 is in a take of its own")));
}

#[test]
fn a_secondary_s_rec_counts_while_the_primary_has_its_battery_changed() {
    for back_at in [200, 500] {
        let primary = Device { sent: vec![0..50, back_at..700], ..Device::camera(0, &[]) };
        let always_flagged = rolling_secondary(700, &[(0, 700)]);
        let shot = run(Rules::default(), &[primary, rolling_secondary(700, &[(100, 600)]), always_flagged]);
        assert_eq!([shot.spans(1), shot.spans(2)], [vec![(100, 600)], vec![]], "back at {back_at}");
    }
}

#[test]
fn a_take_that_has_lost_its_primary_ends_when_that_is_back_idle_or_the_operator_stops_it() {
    let primary = Device { sent: vec![0..100, 500..700], ..Device::camera(0, &[(50, 300)]) };
    let devices = [primary, Device::secondary(700)];
    assert_eq!(run(Rules::default(), &devices).spans(1), [(50, 500)]);
    assert_eq!(shoot(Rules::default(), &devices, &[], vec![(17_990, Cue::Switch(false))]).spans(1), [(50, 450)]);
}

#[test]
fn a_tracker_keeps_every_sample_of_a_take_whose_primary_vanishes() {
    let samples = || (0..=255).map(|number| (5 + 100 * i64::from(number), Cue::Sample(2, number))).collect();
    for second in [Device::secondary(700), Device { sent: Vec::new(), ..Device::secondary(0) }] {
        let shot = shoot(Rules::default(), &[Device::camera(100, &[(50, 100)]), second], &[0], samples());
        let stored: Vec<u8> = shot.files[2].iter().flat_map(|file| self::samples(file).concat()).collect();
        assert_eq!(stored, (20..=255).collect::<Vec<u8>>());
        assert!(shot.files[2].iter().all(|file| file.take.number == 1));
    }
}

#[test]
fn a_stop_ends_the_merged_file_with_the_last_frame_that_all_have_brought() {
    let behind = Device { late_ms: 360, ..Device::secondary(91) };
    let shot = run(merging(), &[Device::camera(100, &[(50, 200)]), behind]);
    assert_eq!([0, 1, 2].map(|member| shot.spans(member)), [[(50, 100)], [(50, 91)], [(50, 91)]]);
    assert!(shot.files[2][0].units.iter().all(|unit| !unit.is_damaged));
}
