//! Takes each flow's payloads to its assembler, and their packets to the timeline.

use std::collections::VecDeque;
use std::time::{Duration, SystemTime};

use smpte2110_rtp::{Essence, Flow};

use super::audio::SampleGatherer;
use super::clock::{FlowClock, Stamp};
use super::outbox::Outbox;
use super::program::program;
use super::video::FrameAssembler;
use crate::packet::{Item, Program};

/// After this much silence, the sound that has been gathered is given out.
const PAUSE: Duration = Duration::from_millis(100);
/// After this much, the rest of a frame is not waited for.
const OUTAGE: Duration = Duration::from_secs(1);

/// Makes [`Item`]s of the flows of one session. Each flow is the track at the same place, and its
/// payloads must come in the order in which they were sent.
pub struct St2110Demuxer {
    program: Program,
    /// It is stated again after a pause or a restart, either of which may have ended the stream.
    is_program_due: bool,
    tracks: Vec<Track>,
    items: VecDeque<Item>,
}

struct Track {
    clock_rate: u32,
    clock_offset: u32,
    assembler: Assembler,
    /// `None` until the first payload of a run.
    clock: Option<FlowClock>,
    last_heard: SystemTime,
    outbox: Outbox,
}

enum Assembler {
    Video(Box<FrameAssembler>),
    Audio(SampleGatherer),
    /// Each payload is a packet.
    Ancillary,
}

impl St2110Demuxer {
    /// For the flows of an [`Offer`](smpte2110_rtp::Offer).
    pub fn new(flows: &[Flow]) -> St2110Demuxer {
        let track = |(index, flow)| Track::new(index, flow);
        St2110Demuxer {
            program: program(flows),
            is_program_due: true,
            tracks: flows.iter().enumerate().map(track).collect(),
            items: VecDeque::new(),
        }
    }

    /// Takes the next RTP payload of a flow.
    pub fn push(&mut self, flow: usize, payload: &[u8], timestamp: u32, arrival: SystemTime) {
        let track = &mut self.tracks[flow];
        let Some(stamp) = track.stamp(timestamp, arrival) else {
            let predicate = "has a jump in its timestamps, and is lined up anew";
            track.outbox.warn("timestamps", predicate.into());
            self.restart(flow);
            return self.push(flow, payload, timestamp, arrival);
        };
        track.push(payload, stamp);
        if !track.outbox.is_empty() {
            self.release_if_settled(flow, arrival);
        }
    }

    /// Notes that packets of a flow are lost.
    pub fn gap(&mut self, flow: usize) {
        let track = &mut self.tracks[flow];
        match &mut track.assembler {
            Assembler::Video(frames) => frames.gap(),
            Assembler::Audio(samples) => samples.gap(&mut track.outbox),
            Assembler::Ancillary => track.outbox.loss(),
        }
    }

    /// Gives out what is held of a flow, whose next payload is from another sender.
    pub fn restart(&mut self, flow: usize) {
        let track = &mut self.tracks[flow];
        match &mut track.assembler {
            Assembler::Video(frames) => frames.restart(&mut track.outbox),
            Assembler::Audio(samples) => samples.flush(&mut track.outbox),
            Assembler::Ancillary => {}
        }
        self.release(flow);
        self.tracks[flow].clock = None;
        self.is_program_due = true;
    }

    /// Lets time pass. Call it at least ten times a second.
    pub fn poll(&mut self, now: SystemTime) {
        let mut is_paused = true;
        for flow in 0..self.tracks.len() {
            let track = &mut self.tracks[flow];
            let silence = now.duration_since(track.last_heard).unwrap_or_default();
            is_paused &= silence >= PAUSE;
            track.note_silence(silence);
            self.release_if_settled(flow, now);
        }
        self.is_program_due |= is_paused;
    }

    /// Gives out all that is held, since no more will come.
    pub fn finish(&mut self) {
        for flow in 0..self.tracks.len() {
            self.tracks[flow].note_silence(OUTAGE);
            self.release(flow);
        }
    }

    /// What has been found, in order.
    pub fn next_item(&mut self) -> Option<Item> {
        self.items.pop_front()
    }

    fn release_if_settled(&mut self, flow: usize, now: SystemTime) {
        let track = &self.tracks[flow];
        let is_settled = |clock: &FlowClock| clock.placement.is_some() || clock.has_settled(now);
        if track.clock.as_ref().is_some_and(is_settled) || track.outbox.is_full() {
            self.release(flow);
        }
    }

    /// Moves a flow's items to the timeline, on which it is placed now if it has not been.
    fn release(&mut self, flow: usize) {
        let Some(clock) = &self.tracks[flow].clock else {
            self.tracks[flow].outbox.drain().for_each(drop);
            return;
        };
        let clocks = self.tracks.iter().filter_map(|track| track.clock.as_ref());
        let placement = clock
            .placement
            .unwrap_or_else(|| clock.find_placement(clocks));
        let Track {
            clock: Some(clock),
            outbox,
            ..
        } = &mut self.tracks[flow]
        else {
            return;
        };
        let were_held = clock.placement.replace(placement).is_none();
        for mut item in outbox.drain() {
            if let Item::Packet(packet) = &mut item
                && let Some(time) = &mut packet.time
            {
                if were_held {
                    packet.arrival = clock.earliest_arrival(*time);
                }
                *time += placement.offset;
                packet.arrival = placement.instant(*time, packet.arrival);
            }
            if std::mem::take(&mut self.is_program_due) {
                self.items.push_back(Item::Program(self.program.clone()));
            }
            self.items.push_back(item);
        }
    }
}

impl Track {
    fn new(index: usize, flow: &Flow) -> Track {
        let assembler = match flow.essence {
            Essence::Video(ref format) => Assembler::Video(Box::new(FrameAssembler::new(format))),
            Essence::Audio { channels, bits } => {
                Assembler::Audio(SampleGatherer::new(flow.clock_rate, channels, bits))
            }
            Essence::Ancillary => Assembler::Ancillary,
        };
        Track {
            clock_rate: flow.clock_rate,
            clock_offset: flow.clock_offset,
            assembler,
            clock: None,
            last_heard: SystemTime::UNIX_EPOCH,
            outbox: Outbox::new(index, flow),
        }
    }

    /// `None` if the timestamps have jumped, which the first of a run never has.
    fn stamp(&mut self, timestamp: u32, arrival: SystemTime) -> Option<Stamp> {
        let timestamp = timestamp.wrapping_sub(self.clock_offset);
        let new_clock = || FlowClock::new(self.clock_rate, timestamp, arrival);
        self.clock
            .get_or_insert_with(new_clock)
            .stamp(timestamp, arrival)
    }

    fn push(&mut self, payload: &[u8], stamp: Stamp) {
        self.last_heard = stamp.arrival;
        match &mut self.assembler {
            Assembler::Video(frames) => frames.push(payload, stamp, &mut self.outbox),
            Assembler::Audio(samples) => samples.push(payload, stamp, &mut self.outbox),
            Assembler::Ancillary => self.outbox.packet(stamp, payload.to_vec(), false),
        }
    }

    fn note_silence(&mut self, silence: Duration) {
        match &mut self.assembler {
            Assembler::Video(frames) if silence >= OUTAGE => frames.give_up(&mut self.outbox),
            Assembler::Audio(samples) if silence >= PAUSE => samples.flush(&mut self.outbox),
            _ => {}
        }
    }
}
