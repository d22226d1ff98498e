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

struct StoredSegment {
    /// While it grows, its first chunk.
    segment: Segment,
    is_whole: bool,
    path: String,
    header_path: String,
    /// Each with its own path.
    chunks: Vec<(String, Bytes)>,
}

struct StoreContents {
    presentation: Presentation,
    segments: VecDeque<StoredSegment>,
    bytes: usize,
}

pub(crate) struct SegmentStore {
    contents: RwLock<StoreContents>,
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
        let contents = StoreContents {
            presentation: Presentation::new(Some(window), Naming::default()),
            segments: VecDeque::new(),
            bytes: 0,
        };
        SegmentStore {
            contents: RwLock::new(contents),
            changed: Notify::new(),
        }
    }

    /// Takes a segment, or a chunk of one.
    pub(crate) fn add(&self, segment: &Segment) {
        self.contents.write().add(segment);
        self.changed.notify_waiters();
    }

    pub(crate) fn end(&self) {
        self.contents.write().presentation.end();
        self.changed.notify_waiters();
    }

    pub(crate) fn is_playable(&self) -> bool {
        self.with_presentation(Presentation::is_playable)
    }

    pub(crate) fn with_presentation<T>(&self, read: impl FnOnce(&Presentation) -> T) -> T {
        read(&self.contents.read().presentation)
    }

    /// Waits, for three segments' time at most, until `find` finds something.
    pub(crate) async fn wait<T>(&self, find: impl Fn(&Presentation) -> Option<T>) -> Option<T> {
        self.wait_in_store(|store| find(&store.presentation)).await
    }

    async fn wait_in_store<T>(&self, find: impl Fn(&StoreContents) -> Option<T>) -> Option<T> {
        let deadline = tokio::time::Instant::now() + self.with_presentation(Presentation::patience);
        loop {
            let changed = self.changed.notified();
            if let Some(found) = find(&self.contents.read()) {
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
        self.wait(|listed| match listed.reload(track, segment, part) {
            Reload::Wait => None,
            settled => Some(settled),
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
            let text = self.with_presentation(|presentation| {
                presentation.manifest(path, SystemTime::now(), time_url)
            })?;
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
        let settled = |store: &StoreContents| {
            let found = store.media(path);
            if found.is_none() && store.presentation.announces(path) {
                return None;
            }
            Some(found)
        };
        let (media_type, bytes) = self.wait_in_store(settled).await??;
        let content = match bytes {
            Some(bytes) => Content::Whole(bytes),
            None => self.clone().follow(path.into()),
        };
        Some(Resource {
            content,
            media_type,
            is_fixed: true,
        })
    }

    fn follow(self: Arc<Self>, path: Arc<str>) -> Content {
        let chunks = stream::try_unfold(0, move |sent| {
            let segments = self.clone();
            let path = path.clone();
            async move {
                let next = segments.wait_in_store(|store| {
                    let stored = store
                        .segments
                        .iter()
                        .rfind(|stored| *stored.path == *path)?;
                    match stored.chunks.get(sent) {
                        Some((_, bytes)) => Some(Some((bytes.clone(), sent + 1))),
                        None if stored.is_whole => Some(None),
                        // The next chunk has yet to come.
                        None => None,
                    }
                });
                next.await.ok_or(std::io::ErrorKind::TimedOut.into())
            }
        });
        Content::Growing(chunks.boxed())
    }
}

impl StoreContents {
    fn add(&mut self, segment: &Segment) {
        self.presentation.add(segment);
        let path = Scheme::Own.segment_path(&segment.track, &segment.outline);
        let index = self.index_for(segment, path);
        let stored = &mut self.segments[index];
        let chunks = segment
            .chunks()
            .map(|(time, bytes)| (Scheme::part_path(&segment.track, time), bytes));
        if segment.is_growing() {
            stored.chunks.extend(chunks);
            return;
        }
        stored.segment = segment.clone();
        stored.chunks = chunks.collect();
        stored.is_whole = true;
        self.bytes += stored.segment.data.len();
        self.evict_before(segment);
    }

    /// The place of the growing segment at `path`, which is added if there is none.
    fn index_for(&mut self, segment: &Segment, path: String) -> usize {
        let is_same = |stored: &StoredSegment| !stored.is_whole && stored.path == path;
        if let Some(index) = self.segments.iter().rposition(is_same) {
            return index;
        }
        self.segments.push_back(StoredSegment {
            segment: segment.clone(),
            is_whole: false,
            path,
            header_path: segment.track.header_path(),
            chunks: Vec::new(),
        });
        self.segments.len() - 1
    }

    fn evict_before(&mut self, newest: &Segment) {
        // A segment outlives its listing by a playlist's length (RFC 8216, 6.2.2).
        let kept =
            2 * self.presentation.window().unwrap_or_default() + newest.period.timing.segment;
        while let Some(old) = self.segments.pop_front_if(|old| {
            self.bytes > STORED_BYTES || old.segment.start() + kept < newest.start()
        }) {
            if old.is_whole {
                self.bytes -= old.segment.data.len();
            }
        }
    }

    /// The type of what is at `path`, and its bytes unless it still grows.
    fn media(&self, path: &str) -> Option<(&'static str, Option<Bytes>)> {
        self.segments
            .iter()
            .rev()
            .find_map(|stored| stored.media(path))
    }
}

impl StoredSegment {
    fn media(&self, path: &str) -> Option<(&'static str, Option<Bytes>)> {
        let bytes = if path == self.path {
            self.is_whole.then_some(&self.segment.data)
        } else if path == self.header_path {
            Some(&self.segment.track.header)
        } else {
            let (_, chunk) = self.chunks.iter().find(|(name, _)| name == path)?;
            Some(chunk)
        };
        Some((self.segment.track.media_type(), bytes.cloned()))
    }
}
