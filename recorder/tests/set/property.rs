//! Whatever the flags, skews, joins and rates, every frame of interest is stored exactly once.

use std::ops::Range;
use std::time::Duration;

use mxf_klv::{Rate, Timecode};
use mxf_recorder::Rules;
use proptest::prelude::*;
use proptest::test_runner::{RngSeed, TestCaseResult};

use crate::simulation::{Cue, Device, File, Shoot, shoot};

const FRAMES: i64 = 600;
/// Long after every stream has ended, since a stop in the middle of a take may end the merged file
/// early.
const STOP_MS: i64 = 40_000;

/// A rate, and a timecode for frame 0 that is near midnight or near a minute.
fn timeline() -> impl Strategy<Value = (Rate, Timecode)> {
    let rates = prop::sample::select(vec![
        (24000, 1001, false),
        (25, 1, false),
        (30000, 1001, true),
        (50, 1, false),
        (60000, 1001, true),
    ]);
    (rates, -FRAMES..4000).prop_map(|((numerator, denominator, drop_frame), start)| {
        let rate = Rate::new(numerator, denominator).expect("a rate");
        (
            rate,
            Timecode::new(start, rate.rounded() as u16, drop_frame),
        )
    })
}

/// Any of the three modes. Flags change, and the gateway joins, only at key frames.
fn primary() -> impl Strategy<Value = Device> {
    (
        1..30i64,
        prop::collection::btree_set(0..FRAMES, 0..12),
        0..3,
        0..200i64,
    )
        .prop_map(|(gop, edges, mode, join)| {
            let mut edges: Vec<_> = edges.into_iter().map(|edge| edge / gop * gop).collect();
            edges.dedup();
            let takes: Vec<_> = edges
                .chunks(2)
                .map(|pair| (pair[0], *pair.get(1).unwrap_or(&FRAMES)))
                .collect();
            let camera = Device::camera(FRAMES, &takes);
            let join = join / gop * gop;
            let mut sent = if mode == 2 {
                camera.takes.clone()
            } else {
                camera.sent.clone()
            };
            for stretch in &mut sent {
                stretch.start = stretch.start.max(join);
            }
            sent.retain(|stretch| !stretch.is_empty());
            Device {
                gop,
                is_segmented: mode > 0,
                sent,
                ..camera
            }
        })
}

/// Up to two seconds ahead or behind; it may join late, stall and vanish.
fn secondary() -> impl Strategy<Value = Device> {
    let gop = prop_oneof![Just(1), 2..30i64];
    (
        gop,
        -2000..2000i64,
        prop::collection::btree_set(-FRAMES..2 * FRAMES, 4),
    )
        .prop_map(|(gop, late_ms, edges)| {
            let edges: Vec<_> = edges
                .into_iter()
                .map(|edge| edge.clamp(0, FRAMES))
                .collect();
            let sent = [
                (edges[0] + gop - 1) / gop * gop..edges[1],
                (edges[2] + gop) / gop * gop..FRAMES,
            ];
            Device {
                gop,
                late_ms,
                sent: sent
                    .into_iter()
                    .filter(|stretch| !stretch.is_empty())
                    .collect(),
                ..Device::secondary(0)
            }
        })
}

fn stored(files: &[File], take: Option<u32>) -> Vec<i64> {
    files
        .iter()
        .filter(|file| take.is_none_or(|take| file.take.number == take))
        .flat_map(|file| file.frames_of(0))
        .collect()
}

fn check_primary(shot: &Shoot, devices: &[Device]) -> TestCaseResult {
    let primary = &devices[0];
    let wanted: Vec<_> = primary
        .frames()
        .filter(|&frame| primary.is_of_interest(frame))
        .collect();
    prop_assert_eq!(stored(&shot.files[0], None), wanted);
    prop_assert_eq!(shot.spans(devices.len()), shot.spans(0));
    let is_unexpected = |warning: &&String| {
        !warning.contains("no key frame") && !warning.contains("after the take began")
    };
    let unexpected: Vec<_> = shot.warnings.iter().filter(is_unexpected).collect();
    prop_assert!(unexpected.is_empty(), "{:?}", unexpected);
    Ok(())
}

fn check_secondary(device: &Device, files: &[File], primary_files: &[File]) -> TestCaseResult {
    let starts_at_key = |file: &File| file.frames_of(0)[0] % device.gop == 0;
    prop_assert!(
        files.iter().all(starts_at_key),
        "a file starts off a key frame"
    );
    for take in primary_files.iter().map(|file| file.take.number) {
        let in_take = stored(primary_files, Some(take));
        let due: Vec<_> = device
            .frames()
            .filter(|frame| in_take.contains(frame))
            .collect();
        // A long GOP adds the frames from the key frame before the cut, and no others.
        let lead_in = due
            .first()
            .map_or(0..0, |&first| first / device.gop * device.gop..first);
        let expected: Vec<_> = lead_in.chain(due).collect();
        prop_assert_eq!(stored(files, Some(take)), expected);
    }
    Ok(())
}

fn check_merged(file: &File, secondaries: &[Device], zero: Timecode) -> TestCaseResult {
    let frames = file.frames_of(0);
    for (unit, &frame) in file.units.iter().zip(&frames) {
        prop_assert_eq!(unit.timecode, zero.plus(frame));
    }
    let tracks = file.units[0].elements.len();
    for nth in 1..tracks {
        // One that has been silent for `max_skew` is not waited for, so its first frames back may
        // be missed.
        let is_that_of = |device: &Device| {
            let is_due = |frame: &i64| {
                device.sent.windows(2).all(|pair| {
                    let silence = pair[1].start - pair[0].end;
                    let first_frames_back = pair[1].start..pair[1].start + 125;
                    silence < 180 || !first_frames_back.contains(frame)
                })
            };
            let sent = device.frames().filter(|frame| frames.contains(frame));
            let merged = file.frames_of(nth).into_iter();
            sent.filter(is_due).eq(merged.filter(is_due))
        };
        prop_assert!(
            secondaries.iter().any(is_that_of),
            "merged track {} is no secondary's",
            nth
        );
    }
    // One that is behind can be waited for only if it was already sending.
    let was_sending =
        |sent: &Range<i64>| sent.start <= (frames[0] - 120).max(0) && sent.contains(&frames[0]);
    let present = secondaries
        .iter()
        .filter(|device| file.take.part == 1 && device.sent.iter().any(was_sending));
    prop_assert!(
        tracks > present.count(),
        "a secondary is missing from a merged file"
    );
    Ok(())
}

proptest! {
    #![proptest_config(ProptestConfig {
        cases: 1000,
        rng_seed: RngSeed::Fixed(513),
        failure_persistence: None,
        ..ProptestConfig::default()
    })]

    #[test]
    fn every_frame_of_interest_is_stored_exactly_once(
        (rate, zero) in timeline(),
        primary in primary(),
        secondaries in prop::collection::vec(secondary(), 1..4),
        longest in prop_oneof![Just(3600), 1..5u64],
    ) {
        let devices: Vec<_> = std::iter::once(primary)
            .chain(secondaries)
            .map(|device| Device { rate, zero, ..device })
            .collect();
        let max_duration = Duration::from_secs(longest);
        let rules = Rules { merge: true, max_duration, ..Rules::default() };
        let shot = shoot(rules, &devices, &[], vec![(STOP_MS, Cue::Tick)]);

        check_primary(&shot, &devices)?;
        for (device, files) in devices.iter().zip(&shot.files).skip(1) {
            check_secondary(device, files, &shot.files[0])?;
        }
        for file in &shot.files[devices.len()] {
            check_merged(file, &devices[1..], zero)?;
        }
    }
}
