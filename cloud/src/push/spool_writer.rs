//! The task that writes an uplink's segments to the spool, and removes those that are delivered.

use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::{fs, mem};

use anyhow::Result;
use tokio::task::spawn_blocking;
use tokio::time::timeout;

use super::queue::SegmentStart;
use super::spool;
use super::state::UplinkState;
use super::uplink::{LONGEST_PAUSE, Uplink};
use crate::log::Throttle;

/// Runs until the uplink has finished and nothing is left to write or to remove.
pub(super) async fn run(uplink: Arc<Uplink>, folder: PathBuf) {
    let mut faults = Throttle::new(uplink.subject());
    while wait_for_work(&uplink).await {
        let batch = spawn_blocking({
            let uplink = uplink.clone();
            let folder = folder.clone();
            move || update_spool(&uplink, &folder)
        });
        let Ok(Err(cause)) = batch.await else {
            continue;
        };
        faults.warn(
            "spool",
            format_args!("{cause:#}; the backlog is held in memory, as far as that goes"),
        );
        let finished = uplink.wait_until(UplinkState::is_finished);
        let has_finished = timeout(LONGEST_PAUSE, finished).await.is_ok();
        if has_finished && uplink.state.lock().backlog.obsolete_files.is_empty() {
            return;
        }
    }
}

/// Returns `false` if there will be no more work.
async fn wait_for_work(uplink: &Uplink) -> bool {
    let check = |state: &mut UplinkState| {
        if !state.backlog.unspooled.is_empty() || !state.backlog.obsolete_files.is_empty() {
            Some(true)
        } else if state.is_finished() {
            Some(false)
        } else {
            None
        }
    };
    uplink.wait_for(check).await
}

fn update_spool(uplink: &Uplink, folder: &Path) -> Result<()> {
    let mut unspooled = Vec::new();
    let mut obsolete_files = Vec::new();
    uplink.update(|state| {
        unspooled = mem::take(&mut state.backlog.unspooled);
        obsolete_files = mem::take(&mut state.backlog.obsolete_files);
    });
    for file in &obsolete_files {
        let _ = fs::remove_file(file);
    }
    for (index, (track, start)) in unspooled.iter().enumerate() {
        if let Err(cause) = spool_segment(uplink, folder, track, *start) {
            // These are older than any that have come since, so they go back in front.
            let unwritten = unspooled[index..].iter().cloned();
            uplink.state.lock().backlog.unspooled.splice(..0, unwritten);
            return Err(cause);
        }
    }
    Ok(())
}

/// Does nothing if the segment has left the backlog already.
fn spool_segment(uplink: &Uplink, folder: &Path, track: &str, start: SegmentStart) -> Result<()> {
    let mut state = uplink.state.lock();
    let is_failing = state.is_failing();
    let entries = &state.backlog.track(track).queue.entries;
    let Some(entry) = entries.get(&start) else {
        return Ok(());
    };
    let segment = entry.item.segment.clone();
    let made = entry.made;
    let is_behind = is_failing || entries.len() > 1;
    drop(state);

    let file = spool::write(folder, &segment, made, is_behind)?;
    uplink.update(|state| state.backlog.note_spooled(track, start, file, is_behind));
    Ok(())
}
