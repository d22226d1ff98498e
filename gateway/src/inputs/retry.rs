//! When to try a sender again, and which of its failures are worth a line in the log.

use std::time::{Duration, Instant};

const FIRST_PAUSE: Duration = Duration::from_millis(250);
/// A sender that has worked for this long has recovered, and its next failure is a new one.
const STEADY: Duration = Duration::from_secs(10);
/// A sender whose failures all differ gets no more lines than this until it recovers.
const MOST_LINES: usize = 16;

#[derive(Default)]
pub(super) struct Retry {
    /// `None` before the first failure.
    next_try: Option<Instant>,
    pause: Duration,
    working_since: Option<Instant>,
    /// Without their digits, since counts, times and addresses differ from try to try.
    logged: Vec<String>,
}

impl Retry {
    /// How long it is until the next try.
    pub(super) fn wait(&self, now: Instant) -> Duration {
        self.next_try
            .map_or(Duration::ZERO, |next| next.saturating_duration_since(now))
    }

    /// Notes that the sender has given something. The answer is true once, when it has recovered.
    pub(super) fn note_working(&mut self, now: Instant) -> bool {
        let since = *self.working_since.get_or_insert(now);
        if self.pause.is_zero() || now.duration_since(since) < STEADY {
            return false;
        }
        self.pause = Duration::ZERO;
        self.logged.clear();
        true
    }

    /// Each failure doubles the pause, up to `longest`.
    pub(super) fn note_failure(&mut self, now: Instant, longest: Duration) {
        self.working_since = None;
        self.pause = (2 * self.pause).clamp(FIRST_PAUSE, longest);
        self.next_try = Some(now + self.pause);
    }

    /// Whether `line` has yet to be logged since the sender last recovered.
    pub(super) fn is_new(&mut self, line: &str) -> bool {
        let words = line.replace(|c: char| c.is_ascii_digit(), "");
        if self.logged.len() >= MOST_LINES || self.logged.contains(&words) {
            return false;
        }
        self.logged.push(words);
        true
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const LONGEST: Duration = Duration::from_secs(2);

    #[test]
    fn a_sender_that_keeps_failing_is_tried_less_often_and_logged_once() {
        let mut now = Instant::now();
        let mut retry = Retry::default();
        assert_eq!(retry.wait(now), Duration::ZERO);
        for (index, pause) in [250, 500, 1000, 2000, 2000].into_iter().enumerate() {
            assert!(!retry.note_working(now));
            retry.note_failure(now, LONGEST);
            assert_eq!(retry.is_new(&format!("lost at byte {pause}")), index == 0);
            assert_eq!(retry.wait(now).as_millis(), pause);
            now += STEADY;
        }
        assert!(retry.is_new("refused"));
    }

    #[test]
    fn a_failure_after_a_recovery_is_new() {
        let now = Instant::now();
        let mut retry = Retry::default();
        retry.note_failure(now, LONGEST);
        retry.note_failure(now, LONGEST);
        assert!(retry.is_new("refused"));
        assert!(!retry.note_working(now));
        assert!(retry.note_working(now + STEADY));
        assert!(!retry.note_working(now + STEADY));
        retry.note_failure(now + STEADY, LONGEST);
        assert!(retry.is_new("refused"));
        assert_eq!(retry.wait(now + STEADY), FIRST_PAUSE);
    }
}
