//! Makes a CMAF header for each track of a `moov`.

use bytes::Bytes;
use mp4_atom::{Encode, Stco, Stsc, Stsz, Stts, Trex};

use super::table::{self, track_id};
use crate::boxes::common::plain_box;
use crate::boxes::read::{first_entry, is_known_entry, moov};
use crate::boxes::tree::{BoxRef, boxes, malformed};
use crate::error::CmafError;

const MAX_HEADER_BYTES: usize = 256 << 10;
const MAX_TRACKS: usize = 64;
/// Where a `hdlr` has its type.
const HANDLER: std::ops::Range<usize> = 8..12;

pub(super) struct SplitHeader {
    /// The id and the header of each track that is kept.
    pub tracks: Vec<(u32, Bytes)>,
    pub defaults: Vec<Trex>,
    pub left_out: Vec<String>,
}

pub(super) fn split(header: &Bytes) -> Result<SplitHeader, CmafError> {
    if header.len() > MAX_HEADER_BYTES {
        return Err(malformed("a header is over 256 KiB"));
    }
    let moov = moov(header)?;
    let Some(&mvex) = moov.children(b"mvex")?.first() else {
        return Err(CmafError::Unsupported(
            "the MP4 is not fragmented: its header has no mvex".into(),
        ));
    };
    let traks = moov.children(b"trak")?;
    let defaults: Vec<Trex> = mvex.all()?;
    if traks.len().max(defaults.len()) > MAX_TRACKS {
        return Err(malformed(format!("a header has over {MAX_TRACKS} tracks")));
    }
    let mut parts = SplitHeader {
        tracks: Vec::new(),
        defaults,
        left_out: Vec::new(),
    };
    for &trak in &traks {
        let id = track_id(trak)?;
        let entry = first_entry(trak)?;
        if traks.len() == 1 && table::sample_count(trak)? == 0 {
            parts.tracks.push((id, header.clone()));
        } else if is_known_entry(entry) || is_picture_or_sound(trak)? {
            // Picture or sound that we cannot serve is kept, so that it is refused and not silently
            // lost.
            let defaults = parts.defaults.iter().find(|trex| trex.track_id == id);
            let defaults = defaults.ok_or_else(|| malformed(format!("track {id} has no trex")))?;
            let track_header = header_of(header, trak, defaults)?;
            parts.tracks.push((id, track_header.into()));
        } else {
            parts.left_out.push(entry.kind.escape_ascii().to_string());
        }
    }
    if parts.tracks.is_empty() {
        return Err(CmafError::Unsupported(
            "the header has no track of a kind that we know".into(),
        ));
    }
    Ok(parts)
}

fn is_picture_or_sound(trak: BoxRef<'_>) -> Result<bool, CmafError> {
    let handler = trak.child(b"mdia")?.child(b"hdlr")?.body.get(HANDLER);
    Ok(matches!(handler, Some(b"vide" | b"soun")))
}

fn header_of(header: &[u8], trak: BoxRef<'_>, defaults: &Trex) -> Result<Vec<u8>, CmafError> {
    let mut trex = Vec::new();
    defaults.encode(&mut trex)?;
    let mvhd = moov(header)?.child(b"mvhd")?;
    let trak = without_samples(trak, 0)?;
    let mvex = plain_box(b"mvex", &trex);
    let moov = plain_box(b"moov", &[mvhd.whole, &trak, &mvex].concat());
    let ftyp = boxes(header)?
        .into_iter()
        .find(|node| &node.kind == b"ftyp");
    let ftyp = ftyp.map_or(&[][..], |ftyp| ftyp.whole);
    Ok([ftyp, &moov].concat())
}

/// A `trak`, or the box at `depth` on the way to its sample table, without samples or references to
/// other tracks.
fn without_samples(parent: BoxRef<'_>, depth: usize) -> Result<Vec<u8>, CmafError> {
    const PATH_TO_STBL: [&[u8; 4]; 3] = [b"mdia", b"minf", b"stbl"];
    let mut body = Vec::new();
    let Some(&next) = PATH_TO_STBL.get(depth) else {
        body.extend_from_slice(parent.child(b"stsd")?.whole);
        Stts::default().encode(&mut body)?;
        Stsc::default().encode(&mut body)?;
        Stsz::default().encode(&mut body)?;
        Stco::default().encode(&mut body)?;
        return Ok(plain_box(&parent.kind, &body));
    };
    for child in parent.inside()? {
        if &child.kind == next {
            body.extend(without_samples(child, depth + 1)?);
        } else if &child.kind != b"tref" {
            body.extend_from_slice(child.whole);
        }
    }
    Ok(plain_box(&parent.kind, &body))
}
