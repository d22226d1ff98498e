//! Logging, and the few lines that go to standard output.

use std::collections::HashMap;
use std::fmt::Display;
use std::io::{self, Write};
use std::time::{Duration, Instant};

use anyhow::Context;
use tracing::{Level, warn};
use tracing_subscriber::filter::Targets;
use tracing_subscriber::prelude::*;

const PAUSES: (Duration, Duration) = (Duration::from_secs(1), Duration::from_secs(60));

pub(crate) fn init(level: Level, is_json: bool) {
    let lines = tracing_subscriber::fmt::layer()
        .with_writer(io::stderr)
        .with_target(false)
        .log_internal_errors(false);
    let lines = if is_json {
        lines.json().flatten_event(true).boxed()
    } else {
        lines.boxed()
    };
    tracing_subscriber::registry()
        .with(lines)
        .with(Targets::new().with_target(env!("CARGO_CRATE_NAME"), level))
        .init();
}

/// One line, with every cause in the chain.
pub(crate) fn fatal(error: &anyhow::Error, is_json: bool) {
    if is_json {
        return tracing::error!("{error:#}");
    }
    // With standard error closed there is nowhere left to complain.
    let _ = writeln!(io::stderr(), "mxfgw: {}", printable(&format!("{error:#}")));
}

/// As `println!`, but a closed pipe is an error and not a panic.
pub(crate) fn print(text: &str) -> anyhow::Result<()> {
    writeln!(io::stdout(), "{text}").context("cannot write to standard output")
}

/// Text from a stream or a user, made unable to start a line or steer a terminal.
pub(crate) fn printable(text: &str) -> String {
    text.chars()
        .map(|c| if c.is_control() { ' ' } else { c })
        .collect()
}

/// Warns of each kind of fault at most once a second, and ever less often while it goes on, and counts the rest.
pub(crate) struct Throttle {
    subject: String,
    kinds: HashMap<&'static str, Repeats>,
}

struct Repeats {
    logged: Instant,
    pause: Duration,
    unsaid: u64,
}

impl Throttle {
    pub(crate) fn new(subject: String) -> Throttle {
        Throttle {
            subject,
            kinds: HashMap::new(),
        }
    }

    pub(crate) fn warn(&mut self, kind: &'static str, fault: impl Display) {
        if let Some(own) = self
            .kinds
            .get_mut(kind)
            .filter(|own| own.logged.elapsed() < own.pause)
        {
            own.unsaid += 1;
            return;
        }
        let went_on = self
            .kinds
            .get(kind)
            .filter(|own| own.unsaid > 0 && own.logged.elapsed() < 2 * own.pause);
        let pause = went_on.map_or(PAUSES.0, |own| PAUSES.1.min(2 * own.pause));
        match self.kinds.insert(
            kind,
            Repeats {
                logged: Instant::now(),
                pause,
                unsaid: 0,
            },
        ) {
            Some(Repeats {
                unsaid: unsaid @ 1..,
                ..
            }) => {
                warn!(
                    "{}: {fault} ({unsaid} more like it went unlogged)",
                    self.subject
                )
            }
            _ => warn!("{}: {fault}", self.subject),
        }
    }
}

impl Drop for Throttle {
    fn drop(&mut self) {
        for (kind, Repeats { unsaid, .. }) in self.kinds.iter().filter(|(_, own)| own.unsaid > 0) {
            warn!(
                "{}: {unsaid} more faults of kind `{kind}` went unlogged",
                self.subject
            );
        }
    }
}
