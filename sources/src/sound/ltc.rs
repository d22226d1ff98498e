//! Reads linear timecode (SMPTE ST 12-1): samples to edges, edges to bits, and bits to labels.

use std::collections::VecDeque;

use crate::label::Label;

const WORD_BITS: usize = 80;
/// Bits 64 to 79, the first lowest.
const SYNC_WORD: u128 = 0xbffc;
/// A bit lasts from 417 µs at 30 frames a second to 521 µs at 23.976. A one has an edge in its
/// middle. These are the least and the most seconds between edges.
const MIN_INTERVAL: f64 = 100e-6;
const MAX_INTERVAL: f64 = 680e-6;
/// The seconds that tell half a bit from a whole: at first, and the bounds of following the rate.
const HALF_BIT_LIMIT: f64 = 340e-6;
const MIN_HALF_BIT_LIMIT: f64 = 310e-6;
const MAX_HALF_BIT_LIMIT: f64 = 380e-6;
/// How far a bit may start from where the word's first and last bits put it, in bits.
const MAX_JITTER: f64 = 0.35;
/// Noise is averaged over most of half a bit.
const SMOOTHING_SECONDS: f64 = 150e-6;
/// How fast the offset and the level are followed.
const TRACKING_SECONDS: f32 = 4e-3;
/// How far past its centre the signal must go to make an edge, as a part of its mean level.
const HYSTERESIS: f32 = 0.15;
/// The same at the least, which is -70 dBFS.
const MIN_THRESHOLD: f32 = 680_000.0;
/// Beyond this, the oldest are dropped.
const MAX_FRAMES: usize = 4096;

#[derive(Clone, Copy, Debug)]
pub(crate) struct LtcFrame {
    /// Where the frame that it labels starts, counted from the first sample pushed.
    pub first_sample: i64,
    pub label: Label,
}

/// Reads linear timecode from one channel.
pub(crate) struct LtcReader {
    sample_rate: f64,
    edges: EdgeFinder,
    last_edge: f64,
    half_bit_limit: f64,
    /// Whether the last edge was in the middle of a one.
    is_within_bit: bool,
    /// The latest bits, with the newest in place 79.
    bits: u128,
    /// Where each of them started, back to the last fault.
    bit_starts: VecDeque<f64>,
    last_word: Option<Word>,
    frames: VecDeque<LtcFrame>,
}

struct Word {
    frame: LtcFrame,
    /// In samples.
    length: f64,
    /// 24, 25 or 30, going by its length.
    base: u16,
    is_given: bool,
}

impl LtcReader {
    pub(crate) fn new(sample_rate: u32) -> LtcReader {
        let sample_rate = f64::from(sample_rate.max(1));
        LtcReader {
            sample_rate,
            edges: EdgeFinder::new(sample_rate),
            last_edge: f64::NEG_INFINITY,
            half_bit_limit: HALF_BIT_LIMIT,
            is_within_bit: false,
            bits: 0,
            bit_starts: VecDeque::with_capacity(WORD_BITS),
            last_word: None,
            frames: VecDeque::new(),
        }
    }

    pub(crate) fn push(&mut self, samples: &[i32]) {
        for &sample in samples {
            if let Some(edge) = self.edges.push(sample) {
                self.take_edge(edge);
            }
        }
    }

    /// A frame is given once the one before or the one after it bears it out, by having the
    /// neighbouring label or the same.
    pub(crate) fn pop(&mut self) -> Option<LtcFrame> {
        self.frames.pop_front()
    }

    fn take_edge(&mut self, edge: f64) {
        let start = std::mem::replace(&mut self.last_edge, edge);
        let seconds = (edge - start) / self.sample_rate;
        let was_within_bit = std::mem::take(&mut self.is_within_bit);
        if seconds > MAX_INTERVAL {
            // An edge out of silence has only half as far to go, so it is found early.
            self.last_edge += self.sample_rate * SMOOTHING_SECONDS / 2.0;
            self.bit_starts.clear();
        } else if seconds < MIN_INTERVAL {
            self.bit_starts.clear();
        } else if seconds > self.half_bit_limit {
            // The halves before a zero were paired wrongly, or one was missed.
            if was_within_bit {
                self.bit_starts.clear();
            }
            self.take_bit(false, start);
        } else if !was_within_bit {
            // A one counts from its middle, so that a word needs no edge after its end.
            self.is_within_bit = true;
            self.take_bit(true, start);
        }
    }

    fn take_bit(&mut self, bit: bool, start: f64) {
        self.bits = self.bits >> 1 | u128::from(bit) << (WORD_BITS - 1);
        if self.bit_starts.len() == WORD_BITS {
            self.bit_starts.pop_front();
        }
        self.bit_starts.push_back(start);
        if self.bits >> 64 == SYNC_WORD
            && let Some(word) = self.read_word()
        {
            self.take_word(word);
        }
    }

    fn read_word(&self) -> Option<Word> {
        let last_start = *self.bit_starts.get(WORD_BITS - 1)?;
        let first_start = self.bit_starts[0];
        let bit_length = (last_start - first_start) / (WORD_BITS - 1) as f64;
        for (index, start) in self.bit_starts.iter().enumerate() {
            let expected = first_start + index as f64 * bit_length;
            if (start - expected).abs() > MAX_JITTER * bit_length {
                return None;
            }
        }
        let length = WORD_BITS as f64 * bit_length;
        let base = match self.sample_rate / length {
            ..24.5 => 24,
            24.5..27.5 => 25,
            _ => 30,
        };
        // Nibbles of time alternate with nibbles of user bits.
        let nibbles = (self.bits as u64).to_le_bytes().map(|byte| byte & 15);
        let label = Label::from_nibbles(nibbles)?;
        let frame = LtcFrame {
            first_sample: first_start.round().max(0.0) as i64,
            label,
        };
        (label.fields[3] < base).then_some(Word {
            frame,
            length,
            base,
            is_given: false,
        })
    }

    fn take_word(&mut self, mut word: Word) {
        let bit_seconds = word.length / WORD_BITS as f64 / self.sample_rate;
        self.half_bit_limit = (0.75 * bit_seconds).clamp(MIN_HALF_BIT_LIMIT, MAX_HALF_BIT_LIMIT);
        if let Some(last) = self.last_word.take()
            && last.leads_to(&word)
        {
            if !last.is_given {
                self.frames.push_back(last.frame);
            }
            self.frames.push_back(word.frame);
            word.is_given = true;
            let excess = self.frames.len().saturating_sub(MAX_FRAMES);
            self.frames.drain(..excess);
        }
        self.last_word = Some(word);
    }
}

impl Word {
    fn leads_to(&self, next: &Word) -> bool {
        let distance = (next.frame.first_sample - self.frame.first_sample) as f64;
        let is_adjacent = distance < 1.5 * self.length;
        let label = self.frame.label;
        is_adjacent && [label, successor(label, self.base)].contains(&next.frame.label)
    }
}

fn successor(mut label: Label, base: u16) -> Label {
    for (field, limit) in label.fields.iter_mut().zip([24, 60, 60, base]).rev() {
        *field = (*field + 1) % limit;
        if *field != 0 {
            break;
        }
    }
    if let [_, minutes, 0, frames @ 0] = &mut label.fields
        && label.is_drop_frame
        && *minutes % 10 != 0
    {
        *frames = 2;
    }
    label
}

/// Finds where a signal of unknown level and offset changes sides.
struct EdgeFinder {
    /// The latest samples, as a ring, and their sum.
    window: Vec<i32>,
    oldest: usize,
    sum: i64,
    samples_seen: u64,
    /// The part of the way to each new value that `centre` and `level` move.
    tracking: f32,
    centre: f32,
    level: f32,
    previous: f32,
    /// 1 or -1, or 0 before the first edge.
    side: f32,
}

impl EdgeFinder {
    fn new(sample_rate: f64) -> EdgeFinder {
        let width = (SMOOTHING_SECONDS * sample_rate).clamp(1.0, 64.0);
        EdgeFinder {
            window: vec![0; width as usize],
            oldest: 0,
            sum: 0,
            samples_seen: 0,
            tracking: (TRACKING_SECONDS * sample_rate as f32).recip().min(1.0),
            centre: 0.0,
            level: 0.0,
            previous: 0.0,
            side: 0.0,
        }
    }

    /// Returns the position of an edge, in samples, if this one completes it.
    fn push(&mut self, sample: i32) -> Option<f64> {
        let width = self.window.len();
        let leaving = std::mem::replace(&mut self.window[self.oldest], sample);
        self.oldest += 1;
        if self.oldest == width {
            self.oldest = 0;
        }
        self.sum += i64::from(sample) - i64::from(leaving);
        self.samples_seen += 1;

        let value = self.sum as f32 / width as f32 - self.centre;
        let previous = std::mem::replace(&mut self.previous, value);
        // The added one keeps both from decaying into subnormal numbers, which are slow.
        self.centre += self.tracking * (value + 1.0);
        self.level += self.tracking * (value.abs() + 1.0 - self.level);
        let threshold = (HYSTERESIS * self.level).max(MIN_THRESHOLD);
        if value.abs() < threshold || value.signum() == self.side {
            return None;
        }
        self.side = value.signum();
        let overshoot = (value - self.side * threshold) / (value - previous);
        let overshoot = if overshoot < 1.0 {
            overshoot.max(0.0)
        } else {
            1.0
        };
        Some(self.samples_seen as f64 - f64::from(overshoot) - width as f64 / 2.0)
    }
}
