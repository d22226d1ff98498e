//! Follows a transport stream's first program.

use std::collections::VecDeque;
use std::time::SystemTime;

use super::packet::{PACKET_BYTES, PacketFramer, TsPacket};
use super::pes::{PesKind, PesOutput, PesStream, PtsClock};
use super::tables::{ProgramEntry, SectionReader, StreamContent, StreamEntry, read_pat, read_pmt};
use crate::packet::{Coding, Item, Program};

const PAT_PID: u16 = 0;
const MAX_TRACKS: usize = 32;
/// The usual datagram. A sender makes a shorter one only where it has no more to send.
const FULL_DATAGRAM_BYTES: usize = 7 * PACKET_BYTES;
const LARGEST_DATAGRAM: usize = 9000;

#[derive(Default)]
pub(crate) struct TsDemuxer {
    framer: PacketFramer,
    program: ProgramReader,
    last_datagram: Vec<u8>,
    last_push_bytes: usize,
    last_arrival: Option<SystemTime>,
}

impl TsDemuxer {
    pub(crate) fn push(&mut self, bytes: &[u8], now: SystemTime) {
        // A network may deliver a datagram twice, and its packets' counts would show only a loss.
        if bytes.len() >= PACKET_BYTES && bytes == self.last_datagram {
            return;
        }
        self.last_datagram.clear();
        if bytes.len() <= LARGEST_DATAGRAM {
            self.last_datagram.extend_from_slice(bytes);
        }
        self.last_push_bytes = bytes.len();
        self.framer
            .push(bytes, |packet| self.program.push(&packet, now));
        if self.last_arrival.replace(now) != Some(now) {
            self.program
                .for_each_stream(|stream, out| stream.release(Some(now), out));
        }
    }

    /// Whether a program table with the right checksum has come, so that this is surely a TS.
    pub(crate) fn has_tables(&self) -> bool {
        self.program.chosen.is_some()
    }

    /// The transport knows that bytes are missing here.
    pub(crate) fn gap(&mut self) {
        self.cut();
        self.program.for_each_stream(|stream, _| stream.note_gap());
    }

    /// The sender has paused.
    pub(crate) fn rest(&mut self) {
        self.program
            .for_each_stream(|stream, out| stream.release(None, out));
    }

    /// Gives all that is held. A file that ends with a whole packet is taken to end with a whole
    /// picture.
    pub(crate) fn finish(&mut self, is_file: bool) {
        let is_inside_packet = self.cut();
        let may_be_cut = is_inside_packet || (!is_file && self.ends_with_full_datagram());
        self.program
            .for_each_stream(|stream, out| stream.finish(may_be_cut, out));
    }

    pub(crate) fn pop(&mut self) -> Option<Item> {
        self.program.items.pop_front()
    }

    fn ends_with_full_datagram(&self) -> bool {
        self.last_push_bytes.is_multiple_of(FULL_DATAGRAM_BYTES)
    }

    fn cut(&mut self) -> bool {
        let now = self.last_arrival.unwrap_or(SystemTime::UNIX_EPOCH);
        self.framer.cut(|packet| self.program.push(&packet, now))
    }
}

#[derive(Default)]
struct ProgramReader {
    pat: SectionReader,
    pmt: SectionReader,
    program_count: usize,
    chosen: Option<ProgramEntry>,
    entries: Option<Vec<StreamEntry>>,
    streams: Vec<PesStream>,
    clock: PtsClock,
    has_reported_scrambling: bool,
    items: VecDeque<Item>,
}

impl ProgramReader {
    fn push(&mut self, packet: &TsPacket<'_>, now: SystemTime) {
        let mut streams = self.streams.iter_mut();
        if let Some(stream) = streams.find(|stream| stream.pid == packet.pid) {
            if packet.is_scrambled {
                self.report_scrambling(packet.pid);
                return;
            }
            let mut out = PesOutput {
                clock: &mut self.clock,
                items: &mut self.items,
            };
            stream.push(packet, now, &mut out);
        }
        // A restarted sender may put a table where a stream was.
        if packet.pid == PAT_PID {
            for section in self.pat.push(packet) {
                self.take_pat(&section);
            }
        } else if let Some(chosen) = self.chosen
            && packet.pid == chosen.pmt_pid
        {
            for section in self.pmt.push(packet) {
                self.take_pmt(&section, chosen.number);
            }
        }
    }

    fn for_each_stream(&mut self, mut act: impl FnMut(&mut PesStream, &mut PesOutput<'_>)) {
        let mut out = PesOutput {
            clock: &mut self.clock,
            items: &mut self.items,
        };
        for stream in &mut self.streams {
            act(stream, &mut out);
        }
    }

    fn warn(&mut self, kind: &'static str, text: String) {
        self.items.push_back(Item::Warning { kind, text });
    }

    fn report_scrambling(&mut self, pid: u16) {
        if !self.has_reported_scrambling {
            self.has_reported_scrambling = true;
            let text = format!("PID {pid} is scrambled; turn off the encoder's BISS or encryption");
            self.warn("scrambled", text);
        }
    }

    fn take_pat(&mut self, section: &[u8]) {
        let Some(programs) = read_pat(section) else {
            return;
        };
        let kept = self.chosen.filter(|chosen| programs.contains(chosen));
        let Some(chosen) = kept.or(programs.first().copied()) else {
            return;
        };
        let count = programs.len();
        if count > 1 && (count != self.program_count || kept.is_none()) {
            let text = format!(
                "the transport stream has {count} programs, and only program {} is taken; \
                 send each to an input of its own",
                chosen.number
            );
            self.warn("programs", text);
        }
        self.program_count = count;
        self.chosen = Some(chosen);
    }

    /// A table counts as new by what it says, since a restarted sender keeps the version number.
    fn take_pmt(&mut self, section: &[u8], number: u16) {
        let Some(entries) = read_pmt(section, number) else {
            return;
        };
        if self.entries.as_ref() == Some(&entries) {
            return;
        }
        let chosen = self.choose_streams(&entries);
        let former_entries = self.entries.replace(entries).unwrap_or_default();
        let mut former = std::mem::take(&mut self.streams);
        let mut program = Program::default();
        for (track, (entry, coding)) in chosen.into_iter().enumerate() {
            let is_same = |old: &PesStream| old.pid == entry.pid && old.track == track;
            let stream = match former.iter().position(is_same) {
                Some(index) if former_entries.contains(&entry) => former.remove(index),
                _ => PesStream::new(entry.pid, track, kind_of(&entry.content)),
            };
            self.streams.push(stream);
            program.tracks.push(coding);
        }
        let mut out = PesOutput {
            clock: &mut self.clock,
            items: &mut self.items,
        };
        for mut stream in former {
            stream.finish(true, &mut out);
        }
        self.has_reported_scrambling = false;
        self.items.push_back(Item::Program(program));
    }

    /// The streams to take, with the picture first. It warns of the others.
    fn choose_streams(&mut self, entries: &[StreamEntry]) -> Vec<(StreamEntry, Coding)> {
        let is_picture = |entry: &StreamEntry| kind_of(&entry.content) == PesKind::Picture;
        let picture = entries.iter().position(is_picture);
        let mut chosen = Vec::new();
        let mut left_out = Vec::new();
        for (index, entry) in entries.iter().enumerate() {
            let pid = entry.pid;
            match &entry.content {
                // Sound alone would pass for a take that has been recorded.
                StreamContent::OtherPicture(codec) if picture.is_none() => {
                    let text = format!(
                        "the picture on PID {pid} is {codec}; set the encoder to H.264, HEVC or \
                         MPEG-2"
                    );
                    self.warn("codec", text);
                    return Vec::new();
                }
                StreamContent::Taken(coding) if Some(index) == picture => {
                    chosen.insert(0, (entry.clone(), coding.clone()));
                }
                StreamContent::Taken(Coding::Picture(_)) | StreamContent::OtherPicture(_) => {
                    left_out.push(format!("PID {pid} is a second picture"));
                }
                StreamContent::Ignored => {}
                _ if chosen.len() >= MAX_TRACKS => {
                    left_out.push(format!("PID {pid} is one track too many"));
                }
                StreamContent::Taken(coding) => chosen.push((entry.clone(), coding.clone())),
                StreamContent::KlvCells => chosen.push((entry.clone(), Coding::Klv)),
                StreamContent::Other(what) => left_out.push(format!("PID {pid} is {what}")),
            }
        }
        if !left_out.is_empty() {
            left_out.truncate(4);
            let text = format!(
                "not recorded, as we do not take it: {}",
                left_out.join("; ")
            );
            self.warn("codec", text);
        }
        chosen
    }
}

fn kind_of(content: &StreamContent) -> PesKind {
    match content {
        StreamContent::Taken(Coding::Picture(_)) => PesKind::Picture,
        StreamContent::KlvCells => PesKind::Cells,
        _ => PesKind::Measured,
    }
}
