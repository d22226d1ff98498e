//! Faults in plain words, each with what to do about it.

use std::collections::{BTreeMap, HashMap};
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use serde::Serialize;
use utoipa::ToSchema;

/// How long a fault that does not last is shown.
const PASSING_FAULT_TIME: Duration = Duration::from_secs(30);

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

struct Raised {
    alarm: Alarm,
    expires: Option<Instant>,
}

/// The alarms that threads raise. The others follow from the status, and are made with it.
#[derive(Default)]
pub(crate) struct Alarms {
    raised: Mutex<BTreeMap<String, Raised>>,
    /// The inputs' labels, by name. A label can change while its input runs.
    labels: Mutex<HashMap<String, String>>,
}

impl Alarms {
    /// It replaces any alarm with the same `key`, and stands until it is cleared.
    pub(crate) fn raise(&self, key: &str, alarm: Alarm) {
        self.raised.lock().insert(
            key.into(),
            Raised {
                alarm,
                expires: None,
            },
        );
    }

    /// The same for a fault that passes, whose alarm clears itself.
    pub(crate) fn raise_briefly(&self, key: &str, alarm: Alarm) {
        let expires = Some(Instant::now() + PASSING_FAULT_TIME);
        self.raised
            .lock()
            .insert(key.into(), Raised { alarm, expires });
    }

    pub(crate) fn clear(&self, key: &str) {
        self.raised.lock().remove(key);
    }

    pub(crate) fn standing(&self) -> Vec<Alarm> {
        let now = Instant::now();
        let mut all = self.raised.lock();
        all.retain(|_, raised| raised.expires.is_none_or(|expires| now < expires));
        all.values().map(|raised| raised.alarm.clone()).collect()
    }

    pub(crate) fn set_labels(&self, labels: HashMap<String, String>) {
        *self.labels.lock() = labels;
    }

    /// How an alarm names `input`. The name stays in it, since files and logs go by that.
    pub(crate) fn title_of(&self, input: &str) -> String {
        match self.labels.lock().get(input) {
            Some(label) => format!("{label} ({input})"),
            None => input.into(),
        }
    }
}
