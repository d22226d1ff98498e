//! Keeps blocks in the order of the stream while external decoders work on some of them.

use std::collections::VecDeque;

use bytes::Bytes;

use super::block::{Pcm, SoundBlock};
use super::external::{DecoderOutput, DecoderProcess};
use super::frame::Fault;
use crate::packet::Time;

/// Over a minute of AAC. Beyond it, new sound is dropped.
const MAX_ENTRIES: usize = 4096;
/// Each change of format starts one, while the last may still be working.
const MAX_PROCESSES: usize = 4;
/// A kind of fault is reported again only after so many blocks without it.
const QUIET_BLOCKS: u64 = 500;

struct Entry {
    time: Time,
    follows_loss: bool,
    /// `None` while a process has the frame.
    pcm: Option<Pcm>,
}

struct Process {
    decoder: Box<dyn DecoderProcess>,
    frames_owed: usize,
    is_closed: bool,
}

#[derive(Default)]
pub(super) struct BlockQueue {
    entries: VecDeque<Entry>,
    /// The oldest answers for the first entries that lack their sound.
    processes: VecDeque<Process>,
    /// Whether sound was lost after the last entry in, and after the last block out.
    has_loss_at_back: bool,
    has_loss_at_front: bool,
    blocks_given: u64,
    /// Each kind of fault, with `blocks_given` when it last came.
    recent_faults: Vec<(&'static str, u64)>,
    reports: VecDeque<String>,
}

impl BlockQueue {
    pub(super) fn note_loss(&mut self) {
        self.has_loss_at_back = true;
    }

    pub(super) fn report(&mut self, fault: Fault) {
        let now = self.blocks_given;
        self.recent_faults
            .retain(|(_, seen)| now - seen < QUIET_BLOCKS);
        let mut recent = self.recent_faults.iter_mut();
        if let Some((_, seen)) = recent.find(|(kind, _)| *kind == fault.kind) {
            *seen = now;
            return;
        }
        self.recent_faults.push((fault.kind, now));
        self.reports.push_back(fault.text);
    }

    /// Reports a fault that cost some sound.
    pub(super) fn fail(&mut self, fault: Fault) {
        self.note_loss();
        self.report(fault);
    }

    pub(super) fn push_pcm(&mut self, time: Time, pcm: Pcm) {
        if !pcm.samples.is_empty() {
            self.add_entry(time, Some(pcm));
        }
    }

    /// Gives `frame` to the newest process.
    pub(super) fn push_frame(&mut self, time: Time, frame: Bytes) {
        if self.add_entry(time, None)
            && let Some(process) = self.processes.back_mut()
        {
            process.frames_owed += 1;
            process.decoder.push(frame);
        }
    }

    fn add_entry(&mut self, time: Time, pcm: Option<Pcm>) -> bool {
        if self.entries.len() == MAX_ENTRIES {
            self.fail(Fault::fixed("the sound decoder is too far behind"));
            return false;
        }
        self.entries.push_back(Entry {
            time,
            follows_loss: std::mem::take(&mut self.has_loss_at_back),
            pcm,
        });
        true
    }

    pub(super) fn has_room_for_process(&self) -> bool {
        self.processes.len() < MAX_PROCESSES
    }

    pub(super) fn add_process(&mut self, decoder: Box<dyn DecoderProcess>) {
        self.processes.push_back(Process {
            decoder,
            frames_owed: 0,
            is_closed: false,
        });
    }

    /// The newest process gets no more frames. It is dropped once it owes none.
    pub(super) fn close_process(&mut self) {
        if let Some(process) = self.processes.back_mut() {
            process.decoder.close();
            process.is_closed = true;
        }
        self.drop_spent_processes();
    }

    fn drop_spent_processes(&mut self) {
        self.processes
            .retain(|process| !process.is_closed || process.frames_owed > 0);
    }

    /// Waits, for a limited time, for the frames up to the last that starts before `time`.
    pub(super) fn catch_up(&mut self, time: Time) {
        if self.processes.is_empty() {
            return;
        }
        let Some(last) = self.entries.iter().rposition(|entry| entry.time < time) else {
            return;
        };
        let wanted = self.entries.range(..=last);
        let mut frames = wanted.filter(|entry| entry.pcm.is_none()).count();
        for process in &mut self.processes {
            let share = frames.min(process.frames_owed);
            if share > 0 {
                process.decoder.wait(share);
            }
            frames -= share;
        }
    }

    pub(super) fn pop(&mut self) -> Option<Result<SoundBlock, String>> {
        loop {
            if let Some(report) = self.reports.pop_front() {
                return Some(Err(report));
            }
            if self.entries.front()?.pcm.is_none() {
                self.take_answer()?;
                continue;
            }
            let entry = self.entries.pop_front()?;
            let pcm = entry.pcm?;
            self.blocks_given += 1;
            return Some(Ok(SoundBlock {
                time: entry.time,
                sample_rate: pcm.sample_rate,
                channels: pcm.channels,
                samples: pcm.samples,
                follows_loss: std::mem::take(&mut self.has_loss_at_front) || entry.follows_loss,
            }));
        }
    }

    /// Asks the oldest process about the first entry. `None` if it has nothing yet.
    fn take_answer(&mut self) -> Option<()> {
        let process = self.processes.front_mut()?;
        match process.decoder.pop()? {
            DecoderOutput::Sound {
                sample_rate,
                channels,
                samples,
            } => {
                process.frames_owed -= 1;
                self.entries.front_mut()?.pcm = Some(Pcm {
                    sample_rate,
                    channels,
                    samples,
                });
            }
            DecoderOutput::Lost => {
                process.frames_owed -= 1;
                self.entries.pop_front();
                self.has_loss_at_front = true;
                self.report(Fault::fixed("a frame of sound could not be decoded"));
            }
            DecoderOutput::Failure(text) => self.report(Fault {
                kind: "process",
                text,
            }),
        }
        self.drop_spent_processes();
        Some(())
    }
}
