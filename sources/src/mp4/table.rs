//! Walks the sample tables of a `moov` where they lie, so that they take no further memory.

use std::io;

use bytes::{Buf, Bytes};

use super::boxes::{Mp4Box, malformed};

/// Times are in the track's timescale, before its edit list.
#[derive(Clone, Copy)]
pub(super) struct Sample {
    pub offset: u64,
    pub size: u32,
    pub decode_time: i64,
    pub duration: u32,
    pub composition_offset: i32,
    /// Which sample entry describes it, from 1.
    pub description: u32,
}

impl Sample {
    pub(super) fn end(&self) -> u64 {
        self.offset.saturating_add(self.size.into())
    }

    pub(super) fn composition_time(&self) -> i64 {
        let offset = self.composition_offset.into();
        self.decode_time.saturating_add(offset)
    }
}

/// The rows of a table whose count is the last field before them.
fn rows(table: &Mp4Box, start: usize, row_bytes: u64) -> io::Result<Bytes> {
    let length = table.number(start - 4, 4)? * row_bytes;
    if length > (table.body.len() - start) as u64 {
        return Err(table.unreadable());
    }
    Ok(table.body.slice(start..start + length as usize))
}

/// The values of an `stts` or a `ctts`, whose rows are a count and a value.
#[derive(Clone, Default)]
struct RunLengths {
    rows: Bytes,
    left: u32,
    value: u32,
}

impl RunLengths {
    fn new(table: &Mp4Box) -> io::Result<RunLengths> {
        Ok(RunLengths {
            rows: rows(table, 8, 8)?,
            ..RunLengths::default()
        })
    }

    fn next(&mut self) -> Option<u32> {
        while self.left == 0 {
            self.left = self.rows.try_get_u32().ok()?;
            self.value = self.rows.try_get_u32().ok()?;
        }
        self.left -= 1;
        Some(self.value)
    }
}

#[derive(Clone)]
pub(super) struct TableCursor {
    samples_left: u32,
    /// 0 if `sizes` has one for each sample.
    common_size: u32,
    sizes: Bytes,
    durations: RunLengths,
    composition_offsets: RunLengths,
    chunk_offsets: Bytes,
    offset_bytes: usize,
    /// The rows of the `stsc` that have not yet come into force.
    chunk_layouts: Bytes,
    chunk_number: u32,
    samples_per_chunk: u32,
    left_in_chunk: u32,
    description: u32,
    offset: u64,
    pub decode_time: i64,
}

impl TableCursor {
    pub(super) fn new(stbl: &Mp4Box) -> io::Result<TableCursor> {
        let stsz = stbl.require(b"stsz")?;
        let common_size = stsz.number(4, 4)? as u32;
        let (chunks, offset_bytes) = match stbl.child(b"co64") {
            Some(wide) => (wide, 8),
            None => (stbl.require(b"stco")?, 4),
        };
        let composition_offsets = match stbl.child(b"ctts") {
            Some(table) => RunLengths::new(&table)?,
            None => RunLengths::default(),
        };
        Ok(TableCursor {
            samples_left: stsz.number(8, 4)? as u32,
            common_size,
            sizes: rows(&stsz, 12, if common_size == 0 { 4 } else { 0 })?,
            durations: RunLengths::new(&stbl.require(b"stts")?)?,
            composition_offsets,
            chunk_offsets: rows(&chunks, 8, offset_bytes as u64)?,
            offset_bytes,
            chunk_layouts: rows(&stbl.require(b"stsc")?, 8, 12)?,
            chunk_number: 0,
            samples_per_chunk: 0,
            left_in_chunk: 0,
            description: 1,
            offset: 0,
            decode_time: 0,
        })
    }

    /// QuickTime gives the size of uncompressed sound's samples as 1, whatever it is.
    pub(super) fn correct_size(&mut self, frame_bytes: u32) {
        if self.common_size != 0 {
            self.common_size = self.common_size.max(frame_bytes);
        }
    }

    pub(super) fn next(&mut self) -> io::Result<Option<Sample>> {
        if self.samples_left == 0 {
            return Ok(None);
        }
        self.samples_left -= 1;
        match self.read_sample() {
            Some(sample) => Ok(Some(sample)),
            None => Err(malformed("its tables list fewer samples than they count")),
        }
    }

    fn read_sample(&mut self) -> Option<Sample> {
        while self.left_in_chunk == 0 {
            self.enter_next_chunk()?;
        }
        self.left_in_chunk -= 1;
        let size = match self.common_size {
            0 => self.sizes.try_get_u32().ok()?,
            size => size,
        };
        // Writers put negative offsets into either version of the table.
        let composition_offset = self.composition_offsets.next().unwrap_or(0).cast_signed();
        let sample = Sample {
            offset: self.offset,
            size,
            decode_time: self.decode_time,
            duration: self.durations.next()?,
            composition_offset,
            description: self.description,
        };
        self.offset = sample.end();
        self.decode_time = self.decode_time.saturating_add(sample.duration.into());
        Some(sample)
    }

    fn enter_next_chunk(&mut self) -> Option<()> {
        self.offset = self.chunk_offsets.try_get_uint(self.offset_bytes).ok()?;
        self.chunk_number += 1;
        while let Some(first_chunk) = self.chunk_layouts.first_chunk()
            && u32::from_be_bytes(*first_chunk) <= self.chunk_number
        {
            self.chunk_layouts.advance(4);
            self.samples_per_chunk = self.chunk_layouts.try_get_u32().ok()?;
            self.description = self.chunk_layouts.try_get_u32().ok()?;
        }
        self.left_in_chunk = self.samples_per_chunk;
        Some(())
    }
}
