//! Gathers the short payloads of ST 2110-30 into packets.

use super::clock::Stamp;
use super::outbox::Outbox;

const PACKETS_A_SECOND: u32 = 50;
/// This many payloads in a row whose sizes belie their timestamps are no mere jitter.
const MISFITS_TO_WARN: u32 = 10;

pub(super) struct SampleGatherer {
    channels: u32,
    bits: u32,
    packet_bytes: usize,
    /// That of the first sample in `samples`.
    start: Option<Stamp>,
    samples: Vec<u8>,
    /// The ticks of the last payload and its count of samples, unless there has been a gap since.
    last: Option<(i64, i64)>,
    misfits: u32,
}

impl SampleGatherer {
    pub(super) fn new(sample_rate: u32, channels: u32, bits: u32) -> SampleGatherer {
        SampleGatherer {
            channels,
            bits,
            packet_bytes: (sample_rate / PACKETS_A_SECOND * channels * bits / 8) as usize,
            start: None,
            samples: Vec::new(),
            last: None,
            misfits: 0,
        }
    }

    pub(super) fn push(&mut self, payload: &[u8], stamp: Stamp, outbox: &mut Outbox) {
        let block_bytes = (self.channels * self.bits / 8) as usize;
        if !payload.len().is_multiple_of(block_bytes) {
            self.gap(outbox);
            self.warn(outbox);
            return;
        }
        let count = (payload.len() / block_bytes) as i64;
        if let Some((ticks, count)) = self.last.replace((stamp.ticks, count)) {
            self.check_step(stamp.ticks - ticks, count, outbox);
        }
        self.start.get_or_insert(stamp);
        self.samples.extend_from_slice(payload);
        if self.samples.len() >= self.packet_bytes {
            self.flush(outbox);
        }
    }

    /// The timestamps have gone on by `step` for `count` samples.
    fn check_step(&mut self, step: i64, count: i64, outbox: &mut Outbox) {
        if step != count {
            self.flush(outbox);
        }
        if (step - count).abs() <= count / 8 {
            self.misfits = 0;
            return;
        }
        self.misfits += 1;
        if self.misfits == MISFITS_TO_WARN {
            self.misfits = 0;
            self.warn(outbox);
        }
    }

    fn warn(&self, outbox: &mut Outbox) {
        let SampleGatherer { channels, bits, .. } = self;
        let predicate = format!("does not have the SDP file's {channels} channels of {bits} bits");
        outbox.warn("audio format", predicate);
    }

    pub(super) fn gap(&mut self, outbox: &mut Outbox) {
        self.flush(outbox);
        if self.last.take().is_some() {
            outbox.loss();
        }
    }

    pub(super) fn flush(&mut self, outbox: &mut Outbox) {
        if let Some(start) = self.start.take()
            && !self.samples.is_empty()
        {
            outbox.packet(start, self.samples.clone(), false);
            self.samples.clear();
        }
    }
}
