//! Runs the receiver's parsers on arbitrary bytes, without touching the disk.

use std::sync::Arc;
use std::time::{Duration, SystemTime};

use bytes::Bytes;
use mxf_transcoder::{Demuxer, Presentation, Scheme, Track};

use super::index::SegmentIndex;
use super::object_path::ObjectPath;
use super::splitter::{BoxSplitter, Piece};
use super::templates::SegmentTemplates;

const LARGEST_PIECE: u64 = 1 << 20;
const WINDOW: Duration = Duration::from_secs(3600);

/// Reads `data` as a path, as an MPD and as a CMAF stream, and makes manifests from the stream.
pub fn fuzz(data: &[u8]) {
    read_path(data);
    read_mpd(data);
    read_stream(data);
}

fn read_path(data: &[u8]) {
    if let Some(object) = ObjectPath::parse(str::from_utf8(data).unwrap_or("live/a.mpd")) {
        object.track_name_as_segment();
        object.track_name_as_header();
        object.kind();
    }
}

fn read_mpd(data: &[u8]) {
    if let Some(object) = ObjectPath::parse("a/b.mpd")
        && let Ok((templates, _)) = SegmentTemplates::read(data, &object)
    {
        templates.header_of(&object);
    }
}

fn read_stream(data: &[u8]) {
    let mut splitter = BoxSplitter::default();
    let mut index = SegmentIndex::default();
    let mut demuxer = None;
    let mut presentation = Presentation::new(Some(WINDOW), Scheme::Received.into());
    splitter.extend(data);
    while let Ok(Some(piece)) = splitter.next_piece(LARGEST_PIECE) {
        match (piece, &mut demuxer) {
            (Piece::Header(header), _) => demuxer = Demuxer::new(header).ok(),
            (Piece::Chunk { bytes, .. }, Some(demuxer)) => {
                add_chunk(&bytes, demuxer, &mut index, &mut presentation);
            }
            _ => presentation.end(),
        }
    }
    presentation.manifests(SystemTime::UNIX_EPOCH);
}

fn add_chunk(
    chunk: &Bytes,
    demuxer: &mut Demuxer,
    index: &mut SegmentIndex,
    presentation: &mut Presentation,
) {
    for (track_index, chunk) in demuxer.split(chunk).unwrap_or_default() {
        let header = demuxer.headers().swap_remove(track_index);
        let Ok(track) = Track::parse(&track_index.to_string(), header).map(Arc::new) else {
            continue;
        };
        index.set_header(track.clone());
        if let Ok(outline) = track.outline(&chunk)
            && index.wants(&track, &outline)
        {
            let segment = index.add(&track, outline, String::new());
            presentation.add(&segment);
        }
    }
}
