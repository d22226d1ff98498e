//! Puts notes and circles on a group's latest take. A disk can stall, so this runs apart from the
//! record switch.

use std::collections::VecDeque;
use std::path::Path;

use jiff::{SignedDuration, Timestamp};
use mxf_recorder::{Note, Report};
use serde::Deserialize;
use serde_json::Value;
use tokio::sync::broadcast::error::RecvError;
use tokio::sync::{broadcast, mpsc};
use tracing::info;

use super::super::api::{Outcome, StoredTake, TakeLibrary};
use crate::support::log::Throttle;

const MAX_REMEMBERED_CIRCLES: usize = 64;
/// Take numbers start again each day. An earlier run's files this close together are of one day.
const SAME_DAY: SignedDuration = SignedDuration::from_hours(6);

pub(super) enum Mark {
    /// It came between takes, and is for the latest.
    Note {
        note: Note,
        last_rolled: Option<u32>,
    },
    /// It has its take, or is to have none.
    PlacedNote(Note),
    Circle {
        group: String,
        last_rolled: Option<u32>,
        is_circled: bool,
    },
}

#[derive(Clone, PartialEq)]
struct Take {
    group: String,
    number: u32,
    /// Files that started before this are of another take with the same number.
    since: Timestamp,
}

impl Take {
    fn has(&self, report: &Report) -> bool {
        report.group == self.group && report.take == self.number && started(report) >= self.since
    }
}

fn started(report: &Report) -> Timestamp {
    report.started.parse().unwrap_or(Timestamp::UNIX_EPOCH)
}

pub(super) struct Marker {
    library: TakeLibrary,
    closed_files: broadcast::Receiver<Value>,
    run_started: Timestamp,
    /// Their files that are still open get the circle as they close.
    circled: VecDeque<Take>,
    faults: Throttle,
}

impl Marker {
    /// It must be made before the first take.
    pub(super) fn new(library: TakeLibrary) -> Marker {
        Marker {
            closed_files: library.events.subscribe(),
            library,
            // A report's time is rounded down to the millisecond.
            run_started: Timestamp::now() - SignedDuration::from_millis(1),
            circled: VecDeque::new(),
            faults: Throttle::new("OSC".into()),
        }
    }

    /// It ends when `marks` is closed, and all that came before is done.
    pub(super) async fn run(mut self, mut marks: mpsc::Receiver<Mark>) {
        loop {
            let outcome = tokio::select! {
                biased;
                event = self.closed_files.recv() => self.file_closed(event).await,
                mark = marks.recv() => match mark {
                    Some(mark) => self.keep(mark).await,
                    None => return,
                },
            };
            if let Err(problem) = outcome {
                self.faults
                    .warn("disk", format!("a note or a circle is lost: {problem}"));
            }
        }
    }

    async fn keep(&mut self, mark: Mark) -> Outcome<()> {
        match mark {
            Mark::PlacedNote(note) => self.library.keep_note(note).await,
            Mark::Note {
                mut note,
                last_rolled,
            } => {
                let stored = self.library.all().await?;
                let take = self.latest_take(&note.group, last_rolled, &stored);
                note.take = take.map(|take| take.number);
                self.library.keep_note(note).await
            }
            Mark::Circle {
                group,
                last_rolled,
                is_circled,
            } => self.circle(&group, last_rolled, is_circled).await,
        }
    }

    async fn circle(
        &mut self,
        group: &str,
        last_rolled: Option<u32>,
        is_circled: bool,
    ) -> Outcome<()> {
        let stored = self.library.all().await?;
        let Some(take) = self.latest_take(group, last_rolled, &stored) else {
            self.faults
                .warn("no take", format!("group {group} has no take to circle"));
            return Ok(());
        };
        self.circled.retain(|other| *other != take);
        if is_circled {
            self.circled.push_front(take.clone());
            self.circled.truncate(MAX_REMEMBERED_CIRCLES);
        }
        let files = stored.into_iter().filter(|file| take.has(&file.report));
        let names = files.map(|file| file.name).collect();
        self.library.circle(names, is_circled).await?;
        let verb = if is_circled { "circles" } else { "uncircles" };
        info!("group {group}: the operator {verb} take {}", take.number);
        Ok(())
    }

    /// A take that has rolled may have no report yet, so it goes before those that have.
    fn latest_take(
        &self,
        group: &str,
        last_rolled: Option<u32>,
        stored: &[StoredTake],
    ) -> Option<Take> {
        let (number, since) = match last_rolled {
            Some(number) => (number, self.run_started),
            None => {
                let reports = stored.iter().map(|file| &file.report);
                let own = reports.filter(|report| report.group == group);
                let newest = own.max_by_key(|report| started(report))?;
                let since = if started(newest) >= self.run_started {
                    self.run_started
                } else {
                    started(newest).checked_sub(SAME_DAY).ok()?
                };
                (newest.take, since)
            }
        };
        Some(Take {
            group: group.into(),
            number,
            since,
        })
    }

    async fn file_closed(&self, event: Result<Value, RecvError>) -> Outcome<()> {
        if self.circled.is_empty() {
            return Ok(());
        }
        let is_circled = |report: &Report| self.circled.iter().any(|take| take.has(report));
        let mut names = Vec::new();
        match event {
            Ok(event)
                if Report::deserialize(&event["report"]).is_ok_and(|own| is_circled(&own)) =>
            {
                let path = Path::new(event["path"].as_str().unwrap_or_default());
                names.extend(self.library.name_of(path));
            }
            Ok(_) => {}
            // Some events were missed.
            Err(_) => {
                let stored = self.library.all().await?.into_iter();
                let files = stored.filter(|file| is_circled(&file.report));
                names.extend(files.map(|file| file.name));
            }
        }
        self.library.circle(names, true).await
    }
}
