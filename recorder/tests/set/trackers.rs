//! Which frames and takes a tracker's samples go to.

use mxf_recorder::{Rules, When};

use crate::fixtures::{merging, samples, signing_off, when};
use crate::simulation::{Cue, Device, shoot};

fn every_10_ms(member: usize) -> Vec<(i64, Cue)> {
    (0..=255)
        .map(|number| (5 + 10 * i64::from(number), Cue::Sample(member, number)))
        .collect()
}

#[test]
fn a_fast_tracker_s_samples_go_to_the_frame_that_its_delay_names() {
    for (delay, first) in [(0, 100), (80, 92), (-40, 104)] {
        let shot = shoot(
            merging(),
            &[Device::camera(75, &[(25, 50)])],
            &[delay],
            every_10_ms(1),
        );
        let expected: Vec<Vec<u8>> = (first..first + 100)
            .collect::<Vec<_>>()
            .chunks(4)
            .map(<[u8]>::to_vec)
            .collect();
        assert_eq!(
            [samples(&shot.files[1][0]), samples(&shot.files[2][0])],
            [expected.clone(), expected]
        );
        assert_eq!(
            shot.files[1][0].units[0].timecode.to_string(),
            "10:00:01:00"
        );
    }
}

#[test]
fn a_stop_in_a_take_leaves_each_stream_one_file_whichever_ends_first() {
    for order in [
        [0, 1, 2],
        [0, 2, 1],
        [1, 0, 2],
        [1, 2, 0],
        [2, 0, 1],
        [2, 1, 0],
    ] {
        let mut cues = every_10_ms(2);
        cues.extend(order.map(|member| (2561, Cue::Finish(member))));
        let shot = shoot(
            merging(),
            &[Device::camera(65, &[(25, 99)]), Device::secondary(65)],
            &[0],
            cues,
        );
        for files in &shot.files {
            assert_eq!(
                files
                    .iter()
                    .map(|file| file.units.len())
                    .collect::<Vec<_>>(),
                [40],
                "{order:?}"
            );
        }
    }
}

#[test]
fn a_tracker_that_dies_in_a_take_has_its_file_closed_with_the_take() {
    let shot = shoot(
        Rules::default(),
        &[Device::camera(1000, &[(25, 500)])],
        &[0],
        every_10_ms(1),
    );
    assert_eq!(
        shot.files[1]
            .iter()
            .map(|file| file.closed)
            .collect::<Vec<_>>(),
        [Some(20_000)]
    );
}

#[test]
fn a_tracker_without_a_camera_keeps_every_sample() {
    let silent = Device {
        sent: Vec::new(),
        ..Device::camera(0, &[])
    };
    for devices in [vec![], vec![silent]] {
        let shot = shoot(Rules::default(), &devices, &[0], every_10_ms(devices.len()));
        let [file] = &shot.files[devices.len()][..] else {
            panic!("not one file")
        };
        assert_eq!(samples(file).concat(), Vec::from_iter(0..=255));
        assert_eq!(file.units.len(), 64);
    }
}

#[test]
fn a_tracker_keeps_every_sample_of_a_take_whose_primary_vanishes() {
    let cues = || {
        (0..=255)
            .map(|number| (5 + 100 * i64::from(number), Cue::Sample(2, number)))
            .collect()
    };
    for second in [
        Device::secondary(700),
        Device {
            sent: Vec::new(),
            ..Device::secondary(0)
        },
    ] {
        let shot = shoot(
            Rules::default(),
            &[Device::camera(100, &[(50, 100)]), second],
            &[0],
            cues(),
        );
        let stored: Vec<u8> = shot.files[2]
            .iter()
            .flat_map(|file| samples(file).concat())
            .collect();
        assert_eq!(stored, (20..=255).collect::<Vec<u8>>());
        assert!(shot.files[2].iter().all(|file| file.take.number == 1));
    }
}

#[test]
fn under_always_a_tracker_outlasts_its_camera() {
    let cues = (0..=255)
        .map(|number| (5 + 100 * i64::from(number), Cue::Sample(1, number)))
        .collect();
    let shot = shoot(when(When::Always), &[signing_off(150)], &[0], cues);
    let stored: Vec<u8> = shot.files[1]
        .iter()
        .flat_map(|file| samples(file).concat())
        .collect();
    assert_eq!(stored, (0..=255).collect::<Vec<u8>>());
}
