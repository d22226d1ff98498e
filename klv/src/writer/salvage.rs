//! Finishes a file that a [`FileWriter`] began, by laying its units out again without writing them.

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::SystemTime;

use super::file::{Closing, FileWriter};
use crate::fault::{Cause, Fault};
use crate::generic::GenericStreams;
use crate::metadata::{Header, Identity};

use crate::reader::{Event, Layout, LayoutItem, Reader};
use crate::triplet::{Klv, total_size};
use crate::unit::Unit;

const SECTOR: u64 = 512;
const ZEROS: [u8; 4096] = [0; 4096];

/// Why a file is best left as it is.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Unsalvageable {
    /// Something else wrote it.
    Foreign,
    /// It has no whole unit, or is broken before its first.
    Empty,
}

/// How to finish the file.
#[non_exhaustive]
pub struct Salvaged {
    /// Cut the file to this length; then write `closing`.
    pub length: u64,
    /// As from [`FileWriter::finish`].
    pub closing: Closing,
    /// The file's own.
    pub identity: Identity,
    /// The first unit.
    pub first: Arc<Unit>,
    /// The last unit that is kept.
    pub last: Arc<Unit>,
    /// How many are kept.
    pub units: u64,
    /// How many of those are stand-ins in `closing`, which complete the last run of B-pictures.
    pub stand_ins: u64,
    /// Whether the last unit before them ends in zeros that may not be its own.
    pub last_is_doubtful: bool,
    /// Whether whole units may lie beyond `length`, behind a break.
    pub leaves_units: bool,
}

struct EssencePartition {
    units_before: u64,
    offset: u64,
}

/// Takes a file's bytes from its start.
#[derive(Default)]
pub struct Salvage {
    reader: Reader,
    bytes: u64,
    header_bytes: Option<u64>,
    identity: Option<Identity>,
    is_foreign: bool,
    /// The essence partitions that the writer has not reached yet.
    partitions: VecDeque<EssencePartition>,
    writer: Option<FileWriter>,
    first: Option<Arc<Unit>>,
    /// Units whose display order is not complete yet.
    run: Vec<Arc<Unit>>,
    last: Option<Arc<Unit>>,
    units: u64,
    /// The stand-ins that complete the last run, as laid out.
    appended: Vec<Klv>,
    stand_ins: u64,
    is_broken: bool,
    is_jammed: bool,
    generic: GenericStreams,
}

impl Salvage {
    /// Takes the next bytes, and says whether there is any use in more.
    pub fn push(&mut self, bytes: &[u8]) -> bool {
        self.bytes += bytes.len() as u64;
        self.reader.push(bytes, SystemTime::UNIX_EPOCH);
        self.take_events();
        !self.is_foreign && !self.is_broken
    }

    /// The file ends with `zeros` zero bytes that were not pushed. A crash can leave those in place
    /// of data.
    pub fn finish(mut self, mut zeros: u64) -> Result<Salvaged, Unsalvageable> {
        let pushed_bytes = self.bytes;
        while !self.is_broken {
            let count = (self.reader.missing().min(ZEROS.len()) as u64).min(zeros);
            if count == 0 {
                break;
            }
            self.push(&ZEROS[..count as usize]);
            zeros -= count;
        }
        self.reader.finish();
        self.take_events();
        if self.is_foreign {
            return Err(Unsalvageable::Foreign);
        }
        let writer = self.writer.ok_or(Unsalvageable::Empty)?;
        let first = self.first.ok_or(Unsalvageable::Empty)?;
        let last = self.last.ok_or(Unsalvageable::Empty)?;
        let identity = self.identity.ok_or(Unsalvageable::Empty)?;
        let length = writer.multiplexer.offset() - total_size(&self.appended) as u64;
        let leaves_units = self.is_broken || !self.run.is_empty();
        let mut closing = writer.finish(None, &self.generic);
        closing.tail.splice(..0, self.appended);
        Ok(Salvaged {
            length,
            closing,
            identity,
            first,
            last,
            units: self.units,
            stand_ins: self.stand_ins,
            last_is_doubtful: length > pushed_bytes
                && (zeros > 0 || length - pushed_bytes >= SECTOR),
            leaves_units: leaves_units && pushed_bytes > length,
        })
    }

    fn take_events(&mut self) {
        while let Some(event) = self.reader.next_event() {
            match event {
                Event::Layout(Layout(LayoutItem::Partition {
                    pack,
                    offset,
                    units_before,
                })) => {
                    self.is_foreign |= self.header_bytes.is_none() && offset > 0;
                    self.header_bytes.get_or_insert(pack.header_bytes);
                    if pack.has_essence() {
                        self.partitions.push_back(EssencePartition {
                            units_before,
                            offset,
                        });
                    }
                }
                Event::Header(header) => self.take_header(&header),
                Event::Generic(piece) => {
                    self.generic.add(&piece);
                }
                Event::Unit(unit) => self.take_unit(unit),
                Event::Fault(Fault { cause, .. }) => {
                    self.is_broken |= !matches!(
                        cause,
                        Cause::Truncated
                            | Cause::BadPicture { .. }
                            | Cause::OrderIncomplete { .. }
                            | Cause::TimecodeJump { .. }
                    );
                }
                _ => {}
            }
        }
    }

    fn take_header(&mut self, header: &Header) {
        // A second header means a stream that we sent, and not a recording.
        let is_second = self.identity.is_some();
        self.identity = header.identity();
        self.is_foreign |= is_second || self.identity.is_none();
    }

    fn take_unit(&mut self, mut unit: Arc<Unit>) {
        let previous = self.run.last().or(self.last.as_ref());
        self.is_broken |= unit.is_damaged && !unit.picture.fills_last_run;
        self.is_broken |=
            previous.is_some_and(|previous| !unit.continues(previous) && !self.is_jammed);
        // Release 0.1 did not notice a jam above 30 frames a second, and went on counting.
        self.is_jammed |= unit.follows_jam;
        match previous {
            Some(previous) if self.is_jammed => {
                unit = Arc::new(unit.relabelled(previous.timecode.plus(1)))
            }
            Some(_) => {}
            None => Arc::make_mut(&mut unit).picture.lead_in = unit.header.precharge(),
        }
        if self.is_broken || self.is_foreign {
            return;
        }
        let completes_order = unit.picture.completes_order;
        self.run.push(unit);
        if completes_order {
            self.lay_out_run();
        }
    }

    fn lay_out_run(&mut self) {
        for unit in std::mem::take(&mut self.run) {
            if self.writer.is_none()
                && let Some(identity) = self.identity
                && let Some(header_bytes) = self.header_bytes
            {
                self.writer = FileWriter::resume(&unit, identity, header_bytes);
                self.first = Some(unit.clone());
            }
            let Some(FileWriter { multiplexer, .. }) = &mut self.writer else {
                self.is_foreign = true;
                return;
            };
            let reached = self
                .partitions
                .pop_front_if(|partition| partition.units_before <= self.units);
            if let Some(partition) = reached {
                multiplexer.write_index();
                self.is_foreign |= multiplexer.offset() != partition.offset;
            }
            multiplexer.write_unit(&unit);
            let triplets = multiplexer.take();
            if unit.picture.fills_last_run {
                self.appended.extend(triplets);
                self.stand_ins += 1;
            }
            self.units += 1;
            self.last = Some(unit);
        }
    }
}
