//! Splits a stream's fragments among its tracks.

use bytes::Bytes;
use mp4_atom::{Mfhd, Prft, Tfhd, Trex};

use super::samples::MediaData;
use super::writer::TrackWriter;
use super::{header, runs, table};
use crate::boxes::outline::MAX_MOOF_BYTES;
use crate::boxes::tree::{BoxRef, boxes, malformed};
use crate::error::CmafError;

const MAX_PREAMBLE_BYTES: usize = 64 << 10;

/// Splits one fragmented MP4 stream into CMAF tracks.
pub struct Demuxer {
    /// The stream's header, as it was sent.
    header: Bytes,
    tracks: Vec<TrackWriter>,
    /// The defaults of every track, since the samples of one that is left out still take up room.
    defaults: Vec<Trex>,
    left_out: Vec<String>,
    /// How many bytes of the stream have gone by; `None` in a segment that came by itself.
    position: Option<u64>,
}

impl Demuxer {
    /// For the stream that starts with `header`.
    pub fn new(header: Bytes) -> Result<Demuxer, CmafError> {
        let header::SplitHeader {
            tracks,
            defaults,
            left_out,
        } = header::split(&header)?;
        let writer = |(id, header)| TrackWriter {
            id,
            header,
            next_time: 0,
            preamble: Vec::new(),
        };
        let tracks = tracks.into_iter().map(writer).collect();
        Ok(Demuxer {
            position: Some(header.len() as u64),
            header,
            tracks,
            defaults,
            left_out,
        })
    }

    /// For a segment that is sent apart from its `header`, and so has to state its own times.
    pub fn for_segment(header: Bytes) -> Result<Demuxer, CmafError> {
        Ok(Demuxer {
            position: None,
            ..Demuxer::new(header)?
        })
    }

    /// A CMAF header for each track that is kept. There is at least one.
    pub fn headers(&self) -> Vec<Bytes> {
        self.tracks
            .iter()
            .map(|track| track.header.clone())
            .collect()
    }

    /// The sample entries of the tracks that no player needs, such as `tmcd`.
    pub fn left_out(&self) -> &[String] {
        &self.left_out
    }

    /// Takes whole fragments, and gives CMAF chunks, each with the place of its track among the
    /// headers.
    pub fn split(&mut self, fragments: &Bytes) -> Result<Vec<(usize, Bytes)>, CmafError> {
        let outermost = boxes(fragments)?;
        let chunks = if self.is_cmaf(&outermost)? {
            vec![(0, fragments.clone())]
        } else {
            self.rewrite(&outermost)?
        };
        if let Some(position) = &mut self.position {
            *position += fragments.len() as u64;
        }
        Ok(chunks)
    }

    fn is_cmaf(&self, outermost: &[BoxRef<'_>]) -> Result<bool, CmafError> {
        if self.tracks[0].header != self.header {
            return Ok(false);
        }
        for moof in outermost.iter().filter(|node| &node.kind == b"moof") {
            let [traf] = moof.children(b"traf")?[..] else {
                return Ok(false);
            };
            if traf.one::<Tfhd>()?.base_data_offset.is_some() || traf.children(b"tfdt")?.is_empty()
            {
                return Ok(false);
            }
        }
        Ok(true)
    }

    fn rewrite(&mut self, outermost: &[BoxRef<'_>]) -> Result<Vec<(usize, Bytes)>, CmafError> {
        let mut chunks = Vec::new();
        let mut position = self.position.unwrap_or(0);
        let mut open_moof = None;
        for node in outermost {
            let end = position + node.whole.len() as u64;
            match &node.kind {
                b"styp" | b"emsg" | b"prft" => self.keep_for_next_fragment(*node)?,
                b"moof" if open_moof.is_some() => return Err(malformed("a moof has no mdat")),
                b"moof" if node.whole.len() > MAX_MOOF_BYTES => {
                    return Err(malformed("a moof is over 2 MiB"));
                }
                b"moof" => open_moof = Some((*node, position)),
                b"mdat" => {
                    let media = MediaData::new(node.body, end - node.body.len() as u64);
                    chunks.extend(self.chunks_of(open_moof.take(), media)?);
                }
                // An index would be wrong for the new bytes.
                _ => {}
            }
            position = end;
        }
        if open_moof.is_some() {
            return Err(malformed("a moof has no mdat"));
        }
        Ok(chunks)
    }

    /// A `styp` goes to every track, a `prft` to the one that it names, and an `emsg` to the first.
    fn keep_for_next_fragment(&mut self, node: BoxRef<'_>) -> Result<(), CmafError> {
        let only_track = match &node.kind {
            b"styp" => None,
            b"prft" => Some(node.decode::<Prft>()?.reference_track_id),
            _ => Some(self.tracks[0].id),
        };
        for track in &mut self.tracks {
            if only_track.is_some_and(|id| id != track.id) {
                continue;
            }
            if only_track.is_none() {
                track.preamble.clear();
            }
            if track.preamble.len() + node.whole.len() > MAX_PREAMBLE_BYTES {
                return Err(malformed("the boxes before a moof are over 64 KiB"));
            }
            track.preamble.extend_from_slice(node.whole);
        }
        Ok(())
    }

    /// `moof` comes with its place in the stream.
    fn chunks_of(
        &mut self,
        moof: Option<(BoxRef<'_>, u64)>,
        mut media: MediaData<'_>,
    ) -> Result<Vec<(usize, Bytes)>, CmafError> {
        let is_stream = self.position.is_some();
        let is_first = self.position == Some(self.header.len() as u64);
        let (sequence_number, runs) = match moof {
            Some((moof, start)) => {
                let runs = runs::read(moof, start, is_stream, &self.defaults, &mut media)?;
                (moof.one::<Mfhd>()?.sequence_number, runs)
            }
            None if is_first => (1, table::read(&self.header, &mut media)?),
            None => return Err(malformed("an mdat has no moof")),
        };
        let mut chunks = Vec::new();
        for run in runs {
            let Some(index) = self
                .tracks
                .iter()
                .position(|track| track.id == run.track_id)
            else {
                continue;
            };
            let track = &mut self.tracks[index];
            match run.time {
                Some(time) => track.next_time = time,
                None if is_stream || run.samples.is_empty() => {}
                None => return Err(malformed("a traf has no tfdt")),
            }
            // A sender that cuts by time or by size leaves key frames inside its fragments, where
            // no segment can start.
            let groups = run
                .samples
                .chunk_by(|before, next| before.is_sync() || !next.is_sync());
            for samples in groups {
                let chunk = track.chunk(samples, run.description, sequence_number, &mut media)?;
                chunks.push((index, chunk));
            }
        }
        Ok(chunks)
    }
}
