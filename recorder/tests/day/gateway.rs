//! A gateway in simulated time: a reader for each device and one group, with files kept as a
//! recorder would write them.

use std::sync::Arc;
use std::time::{Duration, SystemTime};

use mxf_klv::{Options, Reader, Unit};
use mxf_recorder::{Command, Group, Member, Output, Rules, Take};

use crate::camera::Transmission;
use crate::script::{PATIENCE_SECONDS, Script};

const TICK_MS: usize = 100;

pub(crate) struct File {
    pub take: Arc<Take>,
    pub units: Vec<Arc<Unit>>,
    pub is_listed: Vec<bool>,
    is_closed: bool,
}

impl File {
    pub(crate) fn precharge(&self) -> usize {
        self.units[0].picture.precharge() as usize
    }
}

/// Each device's files, and then the merged ones.
pub(crate) fn record(script: &Script, transmissions: &[Transmission]) -> Vec<Vec<File>> {
    let at = |milliseconds: i64| {
        SystemTime::UNIX_EPOCH + Duration::from_millis(1_800_000_000_000 + milliseconds as u64)
    };
    let patience = Duration::from_secs(PATIENCE_SECONDS as u64);
    let max_duration = Duration::from_secs(script.max_duration_seconds);
    let rules = Rules {
        merge: script.merges,
        max_gap: patience,
        max_skew: patience,
        max_duration,
        ..Rules::default()
    };
    let count = script.devices.len();
    let members = (0..count).map(|place| Member::stream(&place.to_string(), true));
    let mut group = Group::new("main", rules, members.collect(), 1);
    let options = |is_rtp: bool| Options {
        is_unnumbered: !is_rtp,
        max_gap: patience,
        ..Options::default()
    };
    let mut readers: Vec<_> = script
        .devices
        .iter()
        .map(|device| Reader::new(options(device.is_rtp)))
        .collect();
    let mut last_heard: Vec<Option<SystemTime>> = vec![None; count];

    let arrivals = transmissions
        .iter()
        .enumerate()
        .flat_map(|(place, transmission)| {
            transmission
                .datagrams
                .iter()
                .map(move |datagram| (datagram.milliseconds, Some((place, datagram))))
        });
    let end = script.milliseconds(script.frames) + 2000;
    let mut moments: Vec<_> = arrivals
        .chain((0..end).step_by(TICK_MS).map(|tick| (tick, None)))
        .collect();
    moments.sort_by_key(|&(milliseconds, _)| milliseconds);

    let mut files: Vec<Vec<File>> = (0..=count).map(|_| Vec::new()).collect();
    let drain = |group: &mut Group, place, reader: &mut Reader| {
        while let Some(event) = reader.next_event() {
            group.push(place, &event);
        }
    };
    for (milliseconds, arrival) in moments {
        let now = at(milliseconds);
        if let Some((place, datagram)) = arrival {
            if datagram.follows_loss && script.devices[place].is_rtp {
                readers[place].gap();
            }
            group.note_signal(place, now);
            readers[place].push(&datagram.bytes, now);
            last_heard[place] = Some(now);
            drain(&mut group, place, &mut readers[place]);
        } else {
            for (place, reader) in readers.iter_mut().enumerate() {
                let heard = last_heard[place];
                let is_silent_for = |duration| heard.is_some_and(|heard| heard + duration <= now);
                if is_silent_for(patience) {
                    last_heard[place] = None;
                    reader.lapse();
                } else if is_silent_for(Duration::from_millis(TICK_MS as u64)) {
                    reader.rest();
                }
                drain(&mut group, place, reader);
            }
            group.tick(now);
        }
        for output in group.take() {
            write(&mut files, output);
        }
    }
    for (place, reader) in readers.iter_mut().enumerate() {
        reader.finish();
        drain(&mut group, place, reader);
        group.finish(place);
    }
    for output in group.take() {
        write(&mut files, output);
    }
    assert!(
        files.iter().flatten().all(|file| file.is_closed),
        "a file was left open"
    );
    files
}

/// As a recorder would.
fn write(files: &mut [Vec<File>], output: Output) {
    let Output::Record(member, command) = output else {
        return;
    };
    let files = &mut files[member];
    match (command, files.last_mut().filter(|file| !file.is_closed)) {
        (Command::Doubt(first, count), _) => {
            for file in files.iter_mut().rev() {
                for (unit, is_listed) in file.units.iter().zip(&mut file.is_listed) {
                    *is_listed |= (0..count as i64).contains(&unit.timecode.since(first));
                }
                if first.since(file.units[0].timecode) >= file.precharge() as i64 {
                    break;
                }
            }
        }
        (Command::Close(..), open) => open.expect("no file to close").is_closed = true,
        (Command::Write(take, unit), Some(file)) => {
            assert!(
                file.take == take && unit.follows(&file.units[file.units.len() - 1]),
                "a file is not unbroken"
            );
            file.is_listed.push(unit.is_damaged);
            file.units.push(unit);
        }
        (Command::Write(take, unit), None) => {
            files.push(File {
                take,
                is_listed: vec![unit.is_damaged],
                units: vec![unit],
                is_closed: false,
            });
        }
    }
}
