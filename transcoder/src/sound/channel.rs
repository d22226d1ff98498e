//! One channel on its way to the encoder, kept in step with the picture.

use std::collections::VecDeque;
use std::path::Path;
use std::time::Duration;

use bytes::Bytes;
use mxf_klv::{Rate, Unit};

use super::converter::SoundConverter;
use super::source::ChannelSource;

/// Sound that is not locked to the picture is padded or cut once it is a 500th of a second out.
const SLIP_DIVISOR: u32 = 500;
/// A converter that is further behind the picture is waited for.
const MAX_LAG: Duration = Duration::from_millis(500);
/// After this long without input, a converter is asked for all that it holds.
const IDLE_TIME: Duration = Duration::from_millis(250);
/// GStreamer stores AC-3 ever further ahead of its picture. Beyond this it is dropped.
const MAX_LEAD: Duration = Duration::from_secs(120);

/// Its times count samples at the encoder's rate, from the encoder's first.
pub(super) struct ChannelBuffer {
    source: ChannelSource,
    sample_rate: Rate,
    converter: Option<SoundConverter>,
    /// The samples that have not been taken, and the time of the first.
    ready: VecDeque<i32>,
    ready_from: i64,
    /// The time at which the last unit ends.
    unit_end: i64,
    /// The time at which the last unit ends that had input for the converter.
    fed_to: i64,
    /// How far uncompressed sound has been read, at its own rate.
    read_to: i64,
}

impl ChannelBuffer {
    /// It starts with `silence` silent samples.
    pub(super) fn new(
        ffmpeg: &Path,
        source: ChannelSource,
        sample_rate: Rate,
        silence: i64,
    ) -> ChannelBuffer {
        let mut channel = ChannelBuffer {
            converter: SoundConverter::new(ffmpeg, &source, sample_rate),
            source,
            sample_rate,
            ready: VecDeque::new(),
            ready_from: 0,
            unit_end: silence,
            fed_to: 0,
            read_to: 0,
        };
        channel.settle();
        channel
    }

    /// Takes the sound of a unit that ends at `end`, or as much silence.
    pub(super) fn push(&mut self, unit: Option<&Unit>, end: i64) {
        let is_compressed = self.source.demuxer().is_some();
        // Compressed sound is placed by counting what it decodes to, so a loss has to start the
        // count anew.
        let unit = match unit {
            Some(unit) if !(is_compressed && unit.is_damaged) => unit,
            _ => {
                self.settle();
                self.unit_end = end;
                self.settle();
                return;
            }
        };
        self.unit_end = end;
        if is_compressed {
            self.convert(self.source.coded(unit));
            return;
        }
        let samples = self.read(unit);
        if self.converter.is_some() {
            let pcm = samples.into_iter().flat_map(i32::to_le_bytes).collect();
            self.convert(vec![pcm]);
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

    /// How many samples can be taken. What a decoder gives beyond the last unit may yet have to be
    /// cut.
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
        match &mut self.converter {
            Some(converter) => std::mem::take(&mut converter.failures),
            None => Vec::new(),
        }
    }

    /// The samples from the first that has not been taken to the end of the last unit.
    fn owed(&self) -> usize {
        (self.unit_end - self.ready_from).max(0) as usize
    }

    fn read(&mut self, unit: &Unit) -> Vec<i32> {
        let source_rate = self.source.sample_rate;
        let end = self.sample_rate.rescale(self.unit_end, source_rate);
        let wanted = (end - self.read_to).max(0) as usize;
        let mut samples = self.source.samples(unit);
        let max_slip = (source_rate.numerator() / SLIP_DIVISOR) as usize;
        if samples.len().abs_diff(wanted) > max_slip {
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
            self.fed_to = self.unit_end;
        }
        if self.unit_end - self.fed_to > samples_in(IDLE_TIME) {
            converter.drain(&mut self.ready);
        }
        let needed = owed.saturating_sub(samples_in(MAX_LAG) as usize);
        converter.collect(&mut self.ready, needed);
        let has_run_dry = !converter.is_running() && self.ready.len() < owed;
        if has_run_dry || self.ready.len() > owed + samples_in(MAX_LEAD) as usize {
            self.settle();
        }
    }
}
