//! Chooses the segments and the tracks that a destination gets.

use std::collections::VecDeque;
use std::sync::Arc;

use mxf_transcoder::{Period, Segment};

use crate::settings::PushSettings;

/// Other tracks' segments come at most this many segments after the video's.
const MOST_BEHIND: usize = 16;

pub(super) struct SegmentFilter {
    real_time: bool,
    last_period: Option<FilteredPeriod>,
    /// The numbers of the last segments of interest, newest first.
    numbers_of_interest: VecDeque<u64>,
}

struct FilteredPeriod {
    original: Arc<Period>,
    with_chosen_tracks: Arc<Period>,
}

impl SegmentFilter {
    pub(super) fn new(real_time: bool) -> SegmentFilter {
        SegmentFilter {
            real_time,
            last_period: None,
            numbers_of_interest: VecDeque::new(),
        }
    }

    /// Returns `segment` in a period that has only the chosen tracks, or `None` if it is not sent.
    pub(super) fn apply(&mut self, segment: &Segment, settings: &PushSettings) -> Option<Segment> {
        if segment.outline.is_of_interest {
            self.numbers_of_interest.truncate(MOST_BEHIND);
            self.numbers_of_interest.push_front(segment.outline.number);
        }
        let period = self.filter_period(&segment.period, settings);
        if !self.is_wanted(segment, settings) {
            return None;
        }
        Some(Segment::new(
            period,
            segment.track.clone(),
            segment.outline.clone(),
            segment.data.clone(),
        ))
    }

    fn is_wanted(&self, segment: &Segment, settings: &PushSettings) -> bool {
        if !is_chosen(&segment.track.name, settings) {
            return false;
        }
        if settings.interest_only && !self.numbers_of_interest.contains(&segment.outline.number) {
            return false;
        }
        let sends_chunks = settings.chunked && self.real_time && !settings.interest_only;
        if segment.is_growing() && !sends_chunks {
            return false;
        }
        // A last segment is short, and would replace the other gateway's whole one.
        !(settings.redundant && segment.outline.is_last && !settings.chunked)
    }

    fn filter_period(&mut self, period: &Arc<Period>, settings: &PushSettings) -> Arc<Period> {
        if let Some(last) = &self.last_period
            && Arc::ptr_eq(&last.original, period)
        {
            return last.with_chosen_tracks.clone();
        }
        let mut filtered = Period::clone(period);
        filtered
            .tracks
            .retain(|track| is_chosen(&track.name, settings));
        let filtered = Arc::new(filtered);
        self.last_period = Some(FilteredPeriod {
            original: period.clone(),
            with_chosen_tracks: filtered.clone(),
        });
        filtered
    }
}

fn is_chosen(track: &str, settings: &PushSettings) -> bool {
    settings.tracks.is_empty() || settings.tracks.iter().any(|chosen| chosen == track)
}
