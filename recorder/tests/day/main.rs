//! Whole shooting days in simulated time. Two to five devices join, leave, stall, restart, are
//! jammed, lose packets, change role and press REC in any order. Their bytes go through the reader
//! and the take logic, and an oracle judges the files.
//!
//! `SEEDS=100000` runs more days than the default, and `FIRST_SEED=N SEEDS=1` runs one again.

mod camera;
mod gateway;
mod oracle;
mod script;

use oracle::Oracle;
use script::Script;

fn setting(name: &str, default: u64) -> u64 {
    std::env::var(name).map_or(default, |value| value.parse().expect("a number"))
}

/// The error says what is wrong, and then what the day was.
fn shoot(seed: u64) -> Result<(), String> {
    let script = Script::new(seed);
    let transmissions: Vec<_> = (0..script.devices.len())
        .map(|place| camera::transmit(&script, place))
        .collect();
    let files = gateway::record(&script, &transmissions);
    let oracle = Oracle {
        script: &script,
        transmissions: &transmissions,
    };
    oracle
        .judge(&files)
        .map_err(|fault| format!("seed {seed}: {fault}\n{}", oracle.describe(&files)))
}

/// Each of these days once failed: jams beside losses, changes of segment and changes of role.
#[test]
fn the_days_that_found_faults_come_out_right() {
    let seeds = [
        7136, 8358, 8588, 10796, 13119, 14630, 51596, 51610, 51864, 51876, 52326, 52585, 52637,
        52846, 53829, 54050, 54276, 56966, 57998, 60900, 61969, 65146, 65167, 66203,
    ];
    for seed in seeds {
        if let Err(failure) = shoot(seed) {
            panic!("{failure}");
        }
    }
}

#[test]
fn every_whole_frame_of_interest_is_in_one_file_under_its_own_timecode() {
    let first = setting("FIRST_SEED", 0);
    let seeds = first..first + setting("SEEDS", 400);
    let shoot_or_panic = |seed| {
        std::panic::catch_unwind(|| shoot(seed))
            .unwrap_or_else(|_| Err(format!("seed {seed}: a panic")))
    };
    let failures: Vec<String> = seeds
        .clone()
        .filter_map(|seed| shoot_or_panic(seed).err())
        .collect();
    let headlines: Vec<_> = failures
        .iter()
        .filter_map(|failure| failure.lines().next())
        .take(50)
        .collect();
    assert!(
        failures.is_empty(),
        "{} of the days {seeds:?} failed:\n{}\n\n{}",
        failures.len(),
        headlines.join("\n"),
        failures[0]
    );
}
