//! Faults in plain words, each with what to do about it.

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use serde::Serialize;
use utoipa::ToSchema;

/// How long a fault that does not last is shown.
pub(crate) const A_WHILE: Option<Duration> = Some(Duration::from_secs(30));

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize, ToSchema)]
#[serde(rename_all = "lowercase")]
pub(crate) enum Level {
    /// Frames are being lost.
    Critical,
    Warning,
    Notice,
}

#[derive(Clone, Serialize, ToSchema)]
pub(crate) struct Alarm {
    pub level: Level,
    /// What is wrong.
    pub text: String,
    /// What to do.
    pub advice: &'static str,
}

/// Those that a thread raises. The rest follow from the state of things, and are made when they are asked for.
#[derive(Default)]
pub(crate) struct Alarms(Mutex<BTreeMap<String, (Alarm, Option<Instant>)>>);

impl Alarms {
    /// It takes the place of any with the same `key`, and stands for `lasts` or until it is cleared.
    pub(crate) fn raise(
        &self,
        key: &str,
        level: Level,
        text: &str,
        advice: &'static str,
        lasts: Option<Duration>,
    ) {
        let alarm = Alarm {
            level,
            text: text.into(),
            advice,
        };
        self.0.lock().insert(
            key.into(),
            (alarm, lasts.map(|lasts| Instant::now() + lasts)),
        );
    }

    pub(crate) fn clear(&self, key: &str) {
        self.0.lock().remove(key);
    }

    pub(super) fn standing(&self) -> Vec<Alarm> {
        let mut all = self.0.lock();
        all.retain(|_, (_, until)| until.is_none_or(|until| Instant::now() < until));
        all.values().map(|(alarm, _)| alarm.clone()).collect()
    }
}
