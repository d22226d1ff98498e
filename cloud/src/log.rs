//! Keeps log lines safe to print, and repeated faults from flooding the log.

use std::collections::HashMap;
use std::fmt::Display;
use std::time::{Duration, Instant};

use tracing::warn;

const SHORTEST_PAUSE: Duration = Duration::from_secs(1);
const LONGEST_PAUSE: Duration = Duration::from_secs(60);

/// Replaces control characters, so that untrusted text cannot start a line or steer a terminal.
pub fn printable(text: &str) -> String {
    text.chars()
        .map(|c| if c.is_control() { ' ' } else { c })
        .collect()
}

/// Warns of each kind of fault at most once a second, and less often the longer it goes on.
/// The faults in between are counted.
pub struct Throttle {
    subject: String,
    kinds: HashMap<&'static str, LastWarning>,
}

struct LastWarning {
    logged_at: Instant,
    pause: Duration,
    /// How many faults of its kind have come since.
    unlogged: u64,
}

impl Throttle {
    /// Each line will start with `subject`.
    pub fn new(subject: String) -> Throttle {
        Throttle {
            subject,
            kinds: HashMap::new(),
        }
    }

    /// Logs `fault`, or only counts it if another of its `kind` was logged recently.
    pub fn warn(&mut self, kind: &'static str, fault: impl Display) {
        let mut pause = SHORTEST_PAUSE;
        let mut unlogged = 0;
        if let Some(last) = self.kinds.get_mut(kind) {
            let elapsed = last.logged_at.elapsed();
            if elapsed < last.pause {
                last.unlogged += 1;
                return;
            }
            unlogged = last.unlogged;
            if unlogged > 0 && elapsed < 2 * last.pause {
                pause = LONGEST_PAUSE.min(2 * last.pause);
            }
        }
        let warning = LastWarning {
            logged_at: Instant::now(),
            pause,
            unlogged: 0,
        };
        self.kinds.insert(kind, warning);
        let subject = &self.subject;
        if unlogged > 0 {
            warn!("{subject}: {fault} ({unlogged} more like it went unlogged)");
        } else {
            warn!("{subject}: {fault}");
        }
    }
}

impl Drop for Throttle {
    fn drop(&mut self) {
        let subject = &self.subject;
        for (kind, LastWarning { unlogged, .. }) in &self.kinds {
            if *unlogged > 0 {
                warn!("{subject}: {unlogged} more faults of kind `{kind}` went unlogged");
            }
        }
    }
}
