//! One input's recent segments, in memory, shared by all viewers.

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use bytes::Bytes;
use futures_util::stream::{self, BoxStream, StreamExt};
use mxf_transcoder::{Naming, Presentation, Reload, Scheme, Segment};
use parking_lot::RwLock;
use tokio::sync::Notify;

/// Whatever the window, a store keeps no more than this.
const STORED_BYTES: usize = 1 << 30;
const DASH_TYPE: &str = "application/dash+xml";
const HLS_TYPE: &str = "application/vnd.apple.mpegurl";

struct Stored {
    /// While it grows, its first chunk.
    segment: Segment,
    is_whole: bool,
    path: String,
    header_path: String,
    /// Each with its own path.
    chunks: Vec<(String, Bytes)>,
}

struct Contents {
    presentation: Presentation,
    segments: VecDeque<Stored>,
    bytes: usize,
}

pub(crate) struct SegmentStore {
    store: RwLock<Contents>,
    changed: Notify,
}

pub(crate) enum Content {
    Whole(Bytes),
    /// It ends in an error if the segment is never finished.
    Growing(BoxStream<'static, std::io::Result<Bytes>>),
}

pub(crate) struct Resource {
    pub content: Content,
    pub media_type: &'static str,
    /// Whether its path will always have these bytes.
    pub is_fixed: bool,
}

impl SegmentStore {
    pub(crate) fn new(window: Duration) -> SegmentStore {
        let store = Contents {
            presentation: Presentation::new(Some(window), Naming::default()),
            segments: VecDeque::new(),
            bytes: 0,
        };
        SegmentStore {
            store: RwLock::new(store),
            changed: Notify::new(),
        }
    }

    /// Takes a segment, or a chunk of one.
    pub(crate) fn add(&self, segment: &Segment) {
        self.store.write().add(segment);
        self.changed.notify_waiters();
    }

    pub(crate) fn end(&self) {
        self.store.write().presentation.end();
        self.changed.notify_waiters();
    }

    pub(crate) fn is_playable(&self) -> bool {
        self.look(Presentation::is_playable)
    }

    pub(crate) fn look<T>(&self, look: impl FnOnce(&Presentation) -> T) -> T {
        look(&self.store.read().presentation)
    }

    /// Waits, for three segments' time at most, until `look` finds something.
    pub(crate) async fn wait<T>(&self, look: impl Fn(&Presentation) -> Option<T>) -> Option<T> {
        self.wait_in_store(|store| look(&store.presentation)).await
    }

    async fn wait_in_store<T>(&self, look: impl Fn(&Contents) -> Option<T>) -> Option<T> {
        let deadline = tokio::time::Instant::now() + self.look(Presentation::patience);
        loop {
            let changed = self.changed.notified();
            if let Some(found) = look(&self.store.read()) {
                return Some(found);
            }
            tokio::time::timeout_at(deadline, changed).await.ok()?;
        }
    }

    /// A blocking playlist reload; `None` if it took too long.
    pub(crate) async fn reload(
        &self,
        track: &str,
        segment: u64,
        part: Option<u64>,
    ) -> Option<Reload> {
        self.wait(|listed| {
            Some(listed.reload(track, segment, part)).filter(|&state| state != Reload::Wait)
        })
        .await
    }

    /// What is at `path` under `/live/NAME/`. What a manifest has announced is waited for.
    pub(crate) async fn get(
        self: &Arc<Self>,
        path: &str,
        time_url: Option<&str>,
    ) -> Option<Resource> {
        if path.ends_with(".mpd") || path.ends_with(".m3u8") {
            let text =
                self.look(|presentation| presentation.manifest(path, SystemTime::now(), time_url))?;
            let media_type = if path.ends_with(".mpd") {
                DASH_TYPE
            } else {
                HLS_TYPE
            };
            return Some(Resource {
                content: Content::Whole(text.into()),
                media_type,
                is_fixed: false,
            });
        }
        let settled = |store: &Contents| {
            let found = store.media(path);
            (found.is_some() || !store.presentation.announces(path)).then_some(found)
        };
        let (media_type, bytes) = self.wait_in_store(settled).await??;
        let content = bytes.map_or_else(|| self.clone().follow(path.into()), Content::Whole);
        Some(Resource {
            content,
            media_type,
            is_fixed: true,
        })
    }

    fn follow(self: Arc<Self>, path: Arc<str>) -> Content {
        let chunks = stream::try_unfold(0, move |sent| {
            let (channel, path) = (self.clone(), path.clone());
            async move {
                let next = channel.wait_in_store(|store| {
                    let stored = store
                        .segments
                        .iter()
                        .rfind(|stored| *stored.path == *path)?;
                    let chunk = stored
                        .chunks
                        .get(sent)
                        .map(|(_, bytes)| (bytes.clone(), sent + 1));
                    (chunk.is_some() || stored.is_whole).then_some(chunk)
                });
                next.await.ok_or(std::io::ErrorKind::TimedOut.into())
            }
        });
        Content::Growing(chunks.boxed())
    }
}

impl Contents {
    fn add(&mut self, segment: &Segment) {
        self.presentation.add(segment);
        let path = Scheme::Own.segment_path(&segment.track, &segment.outline);
        let at = self
            .segments
            .iter()
            .rposition(|stored| !stored.is_whole && stored.path == path)
            .unwrap_or_else(|| {
                let (segment, header_path) = (segment.clone(), segment.track.header_path());
                self.segments.push_back(Stored {
                    segment,
                    is_whole: false,
                    path,
                    header_path,
                    chunks: Vec::new(),
                });
                self.segments.len() - 1
            });
        let stored = &mut self.segments[at];
        let chunks = segment
            .chunks()
            .map(|(time, bytes)| (Scheme::part_path(&segment.track, time), bytes));
        if segment.is_growing() {
            return stored.chunks.extend(chunks);
        }
        (stored.segment, stored.chunks) = (segment.clone(), chunks.collect());
        stored.is_whole = true;
        self.bytes += stored.segment.data.len();
        // A segment outlives its listing by a playlist's length (RFC 8216, 6.2.2).
        let kept =
            2 * self.presentation.window().unwrap_or_default() + segment.period.timing.segment;
        while let Some(old) = self.segments.pop_front_if(|old| {
            self.bytes > STORED_BYTES || old.segment.start() + kept < segment.start()
        }) {
            self.bytes -= if old.is_whole {
                old.segment.data.len()
            } else {
                0
            };
        }
    }

    /// Its type, and its bytes unless it still grows.
    fn media(&self, path: &str) -> Option<(&'static str, Option<Bytes>)> {
        self.segments.iter().rev().find_map(
            |Stored {
                 segment,
                 is_whole,
                 path: own,
                 header_path,
                 chunks,
             }| {
                let bytes = match path {
                    _ if path == own => is_whole.then_some(&segment.data),
                    _ if path == header_path => Some(&segment.track.header),
                    _ => Some(&chunks.iter().find(|(name, _)| name == path)?.1),
                };
                Some((segment.track.media_type(), bytes.cloned()))
            },
        )
    }
}
