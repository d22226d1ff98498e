//! One input's recent segments, in memory, shared by all viewers.

use std::collections::VecDeque;
use std::time::{Duration, SystemTime};

use bytes::Bytes;
use mxf_transcoder::{Presentation, Segment};
use parking_lot::RwLock;

/// Whatever the window, a channel keeps no more than this.
const STORED_BYTES: usize = 1 << 30;
const DASH_TYPE: &str = "application/dash+xml";
const HLS_TYPE: &str = "application/vnd.apple.mpegurl";

struct Store {
    presentation: Presentation,
    /// Each with its path and its header's.
    segments: VecDeque<(Segment, String, String)>,
    bytes: usize,
}

pub(crate) struct Channel(RwLock<Store>);

pub(super) struct Resource {
    pub body: Bytes,
    pub media_type: &'static str,
    /// Whether its path will always have these bytes.
    pub is_fixed: bool,
}

impl Channel {
    pub(super) fn new(window: Duration) -> Channel {
        Channel(RwLock::new(Store {
            presentation: Presentation::new(Some(window)),
            segments: VecDeque::new(),
            bytes: 0,
        }))
    }

    pub(crate) fn add(&self, segment: &Segment) {
        let store = &mut *self.0.write();
        store.presentation.add(segment);
        store.segments.push_back((segment.clone(), segment.path(), segment.track.header_path()));
        store.bytes += segment.data.len();
        // A segment outlives its listing by a playlist's length (RFC 8216, 6.2.2).
        let kept = 2 * store.presentation.window().unwrap_or_default() + segment.period.segment_duration;
        while let Some((old, ..)) =
            store.segments.pop_front_if(|(old, ..)| store.bytes > STORED_BYTES || old.start() + kept < segment.start())
        {
            store.bytes -= old.data.len();
        }
    }

    pub(crate) fn end(&self) {
        self.0.write().presentation.end();
    }

    pub(super) fn is_playable(&self) -> bool {
        self.0.read().presentation.master_playlist().is_some()
    }

    /// What is at `path` under `/live/NAME/`.
    pub(super) fn get(&self, path: &str, time_url: Option<&str>) -> Option<Resource> {
        let Store { presentation, segments, .. } = &*self.0.read();
        let manifest = |text: String, media_type| Resource { body: text.into(), media_type, is_fixed: false };
        match path.strip_suffix(".m3u8") {
            _ if path == "manifest.mpd" => Some(manifest(presentation.mpd(SystemTime::now(), time_url)?, DASH_TYPE)),
            Some("master") => Some(manifest(presentation.master_playlist()?, HLS_TYPE)),
            Some(track) => Some(manifest(presentation.media_playlist(track)?, HLS_TYPE)),
            None => segments.iter().rev().find_map(|(segment, own, header)| {
                let body = [(own, &segment.data), (header, &segment.track.header)]
                    .into_iter()
                    .find(|(name, _)| *name == path)?
                    .1;
                Some(Resource { body: body.clone(), media_type: segment.track.media_type(), is_fixed: true })
            }),
        }
    }
}
