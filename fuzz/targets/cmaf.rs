//! What is sent to the receiving entity: paths, MPDs, headers and segments, and the manifests made from them.
//! Also what the video encoder gives back.
#![no_main]
#![allow(
    dead_code,
    reason = "the program's modules, of which only the parsers are wanted"
)]

#[path = "../../gateway/src/ingest/index.rs"]
mod index;
#[path = "../../gateway/src/ingest/names.rs"]
mod names;
#[path = "../../transcoder/src/video/nut.rs"]
mod nut;
#[path = "../../gateway/src/ingest/splitter.rs"]
mod splitter;
#[path = "../../gateway/src/ingest/templates.rs"]
mod templates;

use std::sync::Arc;
use std::time::{Duration, SystemTime};

use mxf_transcoder::{Demuxer, Presentation, Scheme, Track};
use splitter::Piece;

libfuzzer_sys::fuzz_target!(|data: &[u8]| {
    let (mut reader, mut rest) = (nut::Reader::default(), data);
    while reader.packet(&mut rest).is_some() {}
    if let Some(place) = names::Place::parse(str::from_utf8(data).unwrap_or("live/a.mpd")) {
        let _ = (place.track(true), place.track(false), place.kind());
    }
    if let Some(place) = names::Place::parse("a/b.mpd") {
        let _ = templates::Templates::read(data, &place)
            .map(|(templates, _)| templates.header_of(&place).is_some());
    }
    let mut splitter = splitter::Splitter::default();
    let mut index = index::Index::default();
    let mut demuxer = None;
    let mut presentation =
        Presentation::new(Some(Duration::from_secs(3600)), Scheme::Received.into());
    splitter.extend(data);
    while let Ok(Some(Ok(piece))) = splitter.next(1 << 20) {
        match (piece, &mut demuxer) {
            (Piece::Header(header), _) => demuxer = Demuxer::new(header).ok(),
            (Piece::Chunk(chunk, _), Some(demuxer)) => {
                for (at, chunk) in demuxer.split(&chunk).unwrap_or_default() {
                    let header = demuxer.headers().swap_remove(at);
                    let Ok(track) = Track::parse(&at.to_string(), header).map(Arc::new) else {
                        continue;
                    };
                    index.shelve(track.clone());
                    if let Some(outline) = track
                        .outline(&chunk)
                        .ok()
                        .filter(|outline| index.wants(&track, outline))
                    {
                        presentation.add(&index.add(&track, outline, String::new()));
                    }
                }
            }
            _ => presentation.end(),
        }
    }
    presentation.manifests(SystemTime::UNIX_EPOCH);
});
