//! One input's reader, whatever it is sent.

use std::collections::VecDeque;
use std::time::{Duration, SystemTime};

use mxf_klv::{Ending, Event, Fault, Reader};

use crate::convert::{Converted, Converter};
use crate::event::SourceEvent;
use crate::labelling::{Labeller, MxfLabeller};
use crate::options::SourceOptions;
use crate::packet::Item;
use crate::ts::{SYNC_BYTE, TsDemuxer};

/// How a partition pack begins, and so how a sender of MXF does.
const PARTITION_PREFIX: [u8; 13] = [6, 0x0e, 0x2b, 0x34, 2, 5, 1, 1, 0x0d, 1, 2, 1, 1];
/// A sender of TS that takes over from one of MXF has shown its tables within this much.
const PROBE_BYTES: usize = 64 << 10;

/// What the bytes have proved to be.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Container {
    /// Both readers get the bytes, until one finds its header or its tables.
    Unknown,
    Mxf,
    Ts,
}

/// Reads MXF or MPEG-TS from any byte on, or takes another demuxer's [`Item`]s, and yields an MXF
/// Live stream. It is driven as an [`mxf_klv::Reader`] is. No input makes it panic or stop.
pub struct SourceReader {
    options: SourceOptions,
    container: Container,
    mxf: Reader,
    mxf_labeller: MxfLabeller,
    ts: TsDemuxer,
    converter: Converter,
    labeller: Option<Labeller>,
    /// Whether the sender has paused since the last bytes, so that another may have taken over.
    has_rested: bool,
    /// How many more bytes of what seemed MXF are to be tried as TS.
    probe_bytes: usize,
    bytes: u64,
    last_arrival: SystemTime,
    has_program: bool,
    has_converted: bool,
    out: VecDeque<SourceEvent>,
}

impl SourceReader {
    /// A reader that has seen nothing.
    pub fn new(options: SourceOptions) -> SourceReader {
        SourceReader {
            container: Container::Unknown,
            mxf: Reader::new(options.reader),
            mxf_labeller: MxfLabeller::new(&options),
            ts: TsDemuxer::default(),
            converter: Converter::new(options.clone()),
            labeller: None,
            options,
            has_rested: false,
            probe_bytes: 0,
            bytes: 0,
            last_arrival: SystemTime::UNIX_EPOCH,
            has_program: false,
            has_converted: false,
            out: VecDeque::new(),
        }
    }

    /// Takes the next bytes of the stream, which came at time `now`.
    pub fn push(&mut self, bytes: &[u8], now: SystemTime) {
        if std::mem::take(&mut self.has_rested) {
            self.look_for_new_sender(bytes);
        }
        self.bytes += bytes.len() as u64;
        self.last_arrival = now;
        if self.container != Container::Ts {
            let headers_before = self.mxf.headers_read();
            self.mxf.push(bytes, now);
            if self.mxf.headers_read() > headers_before {
                self.container = Container::Mxf;
            }
        }
        if self.container == Container::Mxf {
            if self.probe_bytes == 0 {
                return;
            }
            self.probe_bytes = self.probe_bytes.saturating_sub(bytes.len());
        }
        self.ts.push(bytes, now);
        if self.container != Container::Ts && self.ts.has_tables() {
            self.container = Container::Ts;
            self.mxf.finish();
            self.take_mxf_events();
        }
        self.take_ts_items();
    }

    fn look_for_new_sender(&mut self, bytes: &[u8]) {
        match self.container {
            Container::Ts if bytes.starts_with(&PARTITION_PREFIX) => self.finish(),
            Container::Mxf if bytes.first() == Some(&SYNC_BYTE) => {
                self.ts = TsDemuxer::default();
                self.probe_bytes = PROBE_BYTES;
            }
            _ => {}
        }
    }

    /// Takes what a demuxer has found, in place of bytes.
    pub fn push_item(&mut self, item: Item) {
        match &item {
            Item::Packet(packet) => {
                self.has_rested = false;
                self.bytes += packet.data.len() as u64;
                self.last_arrival = packet.arrival;
            }
            Item::Program(_) => self.has_program = true,
            _ => {}
        }
        self.converter.push(item);
        self.take_converted();
    }

    /// See [`Reader::set_media_time`].
    pub fn set_media_time(&mut self, time: Duration) {
        self.mxf.set_media_time(time);
    }

    /// No more bytes are at hand. See [`Reader::foresee`].
    pub fn foresee(&mut self) {
        self.mxf.foresee();
    }

    /// The sender has paused. Call it now and then while that lasts.
    pub fn rest(&mut self) {
        self.mxf.rest();
        self.ts.rest();
        self.take_ts_items();
        self.converter.poll();
        self.take_converted();
        let holds_frames = self.converter.holds_frames()
            || self.labeller.as_ref().is_some_and(Labeller::holds_frames);
        if holds_frames && !self.has_rested {
            self.give(Event::Held(self.last_arrival));
        }
        self.has_rested = true;
    }

    /// The transport knows that bytes are missing here.
    pub fn gap(&mut self) {
        if self.container == Container::Ts {
            self.ts.gap();
            self.take_ts_items();
        } else {
            self.mxf.gap();
        }
    }

    /// The sender has been silent so long that its segment is over.
    pub fn lapse(&mut self) {
        self.mxf.lapse();
        self.flush_converted();
        self.has_rested = true;
    }

    /// The stream has ended. What is pushed later is a new stream.
    pub fn finish(&mut self) {
        self.mxf.finish();
        self.take_mxf_events();
        self.flush_converted();
        self.container = Container::Unknown;
        self.probe_bytes = 0;
        self.ts = TsDemuxer::default();
        self.converter = Converter::new(self.options.clone());
    }

    /// The next event. Take them all after every call that feeds the reader, or they pile up.
    pub fn next_event(&mut self) -> Option<SourceEvent> {
        if self.out.is_empty() {
            self.take_mxf_events();
        }
        self.out.pop_front()
    }

    /// Whether there has been a header, of the sender's or of ours.
    pub fn has_header(&self) -> bool {
        self.has_converted || self.mxf.headers_read() > 0
    }

    /// Whether a container other than MXF has said what it holds.
    pub fn has_program(&self) -> bool {
        self.has_program
    }

    fn flush_converted(&mut self) {
        self.ts.finish(!self.options.is_real_time);
        self.take_ts_items();
        self.converter.flush();
        self.take_converted();
    }

    fn take_mxf_events(&mut self) {
        while let Some(event) = self.mxf.next_event() {
            self.mxf_labeller.push(event, &mut self.out);
        }
    }

    fn take_ts_items(&mut self) {
        while let Some(item) = self.ts.pop() {
            self.has_program |= matches!(item, Item::Program(_));
            self.converter.push(item);
            self.take_converted();
        }
    }

    fn take_converted(&mut self) {
        while let Some(converted) = self.converter.pop() {
            match converted {
                Converted::Frame(frame) => {
                    self.has_converted = true;
                    let labeller = self
                        .labeller
                        .get_or_insert_with(|| Labeller::new(&frame.unit, &self.options));
                    labeller.push(frame.unit, frame.timecode, &mut self.out);
                }
                Converted::End => self.end_segment(),
                Converted::Loss => self.give(Event::Fault(Fault::loss(self.bytes))),
                Converted::Warning { kind, text } => {
                    self.out.push_back(SourceEvent::Warning { kind, text });
                }
            }
        }
    }

    /// No container but MXF says whether its sender meant to stop, so only a file's end counts so.
    fn end_segment(&mut self) {
        if let Some(mut labeller) = self.labeller.take() {
            labeller.finish(&mut self.out);
        }
        self.give(Event::End(if self.options.is_real_time {
            Ending::BrokenOff
        } else {
            Ending::Footer(None)
        }));
    }

    fn give(&mut self, event: Event) {
        self.out.push_back(SourceEvent::Stream(event));
    }
}
