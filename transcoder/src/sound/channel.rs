//! One channel on its way to the encoder, kept in step with the picture.

use std::collections::VecDeque;
use std::path::Path;
use std::time::Duration;

use bytes::Bytes;
use mxf_klv::{Rate, Unit};

use super::converter::Converter;
use super::source::Source;

/// Sound that is not locked to the picture is padded or cut once it is a 500th of a second out.
const SLIP_DIVISOR: u32 = 500;
/// A converter that is further behind the picture is waited for.
const MOST_LAG: Duration = Duration::from_millis(500);
/// After this long without input, a converter is asked for all that it holds.
const IDLE: Duration = Duration::from_millis(250);
/// GStreamer stores AC-3 ever further ahead of its picture. Beyond this it is dropped.
const MOST_LEAD: Duration = Duration::from_secs(120);

/// Its times count samples at the encoder's rate, from the encoder's first.
pub(super) struct Channel {
    source: Source,
    sample_rate: Rate,
    converter: Option<Converter>,
    /// The samples that have not been taken, and the time of the first.
    ready: VecDeque<i32>,
    ready_from: i64,
    /// The time at which the last unit ends.
    due: i64,
    /// The same, of the last that had input for the converter.
    fed_to: i64,
    /// How far uncompressed sound has been read, at its own rate.
    read_to: i64,
}

impl Channel {
    /// It starts with `silence` samples of that.
    pub(super) fn new(ffmpeg: &Path, source: Source, sample_rate: Rate, silence: i64) -> Channel {
        let mut channel = Channel {
            converter: Converter::new(ffmpeg, &source, sample_rate),
            source,
            sample_rate,
            ready: VecDeque::new(),
            ready_from: 0,
            due: silence,
            fed_to: 0,
            read_to: 0,
        };
        channel.settle();
        channel
    }

    /// Takes the sound of a unit that ends at `end`, or as much silence.
    pub(super) fn push(&mut self, unit: Option<&Unit>, end: i64) {
        let is_compressed = self.source.demuxer().is_some();
        // Compressed sound is placed by counting what it decodes to, so a loss has to start the count anew.
        let Some(unit) = unit.filter(|unit| !(is_compressed && unit.is_damaged)) else {
            self.settle();
            self.due = end;
            return self.settle();
        };
        self.due = end;
        if is_compressed {
            return self.convert(self.source.coded(unit));
        }
        let samples = self.read(unit);
        if self.converter.is_some() {
            self.convert(vec![
                samples.into_iter().flat_map(i32::to_le_bytes).collect(),
            ]);
        } else {
            self.ready.extend(samples);
        }
    }

    /// Brings the sound to exactly the end of the last unit.
    pub(super) fn settle(&mut self) {
        if let Some(converter) = &mut self.converter {
            converter.drain(&mut self.ready);
        }
        self.ready.resize(self.owed(), 0);
        let end = self.ready_from + self.ready.len() as i64;
        self.read_to = self.sample_rate.rescale(end, self.source.sample_rate);
    }

    /// How many samples can be taken. What a decoder gives beyond the last unit may yet have to be cut.
    pub(super) fn available(&self) -> usize {
        if self.converter.is_some() {
            self.ready.len().min(self.owed())
        } else {
            self.ready.len()
        }
    }

    /// `count` is at most what is available.
    pub(super) fn take(&mut self, count: usize) -> impl Iterator<Item = i32> {
        self.ready_from += count as i64;
        self.ready.drain(..count)
    }

    pub(super) fn take_failures(&mut self) -> Vec<String> {
        self.converter
            .as_mut()
            .map(|converter| std::mem::take(&mut converter.failures))
            .unwrap_or_default()
    }

    /// The samples from the first that has not been taken to the end of the last unit.
    fn owed(&self) -> usize {
        (self.due - self.ready_from).max(0) as usize
    }

    fn read(&mut self, unit: &Unit) -> Vec<i32> {
        let own_rate = self.source.sample_rate;
        let wanted = (self.sample_rate.rescale(self.due, own_rate) - self.read_to).max(0) as usize;
        let mut samples = self.source.samples(unit);
        if samples.len().abs_diff(wanted) > (own_rate.numerator() / SLIP_DIVISOR) as usize {
            samples.resize(wanted, 0);
        }
        self.read_to += samples.len() as i64;
        samples
    }

    fn convert(&mut self, input: Vec<Bytes>) {
        let owed = self.owed();
        let samples_in = |span| self.sample_rate.count_in(span);
        let Some(converter) = &mut self.converter else {
            return;
        };
        for part in input {
            converter.feed(part);
            self.fed_to = self.due;
        }
        if self.due - self.fed_to > samples_in(IDLE) {
            converter.drain(&mut self.ready);
        }
        converter.collect(
            &mut self.ready,
            owed.saturating_sub(samples_in(MOST_LAG) as usize),
        );
        let has_run_dry = !converter.is_running() && self.ready.len() < owed;
        if has_run_dry || self.ready.len() > owed + samples_in(MOST_LEAD) as usize {
            self.settle();
        }
    }
}
