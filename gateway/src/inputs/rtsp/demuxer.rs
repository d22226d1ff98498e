//! Turns the RTP packets of a session's tracks into items. It has no socket and reads no clock.

use std::time::Instant;

use bytes::Bytes;
use mxf_sources::{Coding, Item, Packet, PictureCoding, Program, SoundCoding};

use super::aac::AacDepacketizer;
use super::format::{PayloadFormat, TrackFormat};
use super::nal::{Codec, Depacketized, NalDepacketizer};
use super::packet::RtpPacket;
use super::timeline::Timeline;

pub(super) enum Demuxed {
    Item(Item),
    /// Part of a transport stream.
    Bytes(Bytes),
    /// Part of a transport stream is missing.
    Gap,
}

enum Depacketizer {
    Nal(NalDepacketizer),
    Aac(AacDepacketizer),
    Samples,
    TransportStream,
}

pub(super) struct RtpDemuxer {
    tracks: Vec<Depacketizer>,
    timeline: Timeline,
    output: Vec<Demuxed>,
}

impl RtpDemuxer {
    /// The picture comes first in `formats`, and a transport stream is alone. `has_rtp_info` says
    /// that tick 0 is the same moment on all tracks.
    pub(super) fn new(formats: &[TrackFormat], has_rtp_info: bool) -> RtpDemuxer {
        let mut tracks = Vec::new();
        let mut program = Program::default();
        for format in formats {
            match &format.payload {
                PayloadFormat::Picture(codec, sets) => {
                    tracks.push(Depacketizer::Nal(NalDepacketizer::new(*codec, sets)));
                    program.tracks.push(Coding::Picture(match codec {
                        Codec::H264 => PictureCoding::H264,
                        Codec::Hevc => PictureCoding::Hevc,
                    }));
                }
                PayloadFormat::Aac(framing, config) => {
                    tracks.push(Depacketizer::Aac(AacDepacketizer::new(*framing)));
                    let coding = SoundCoding::Aac(config.clone());
                    program.tracks.push(Coding::Sound(coding));
                }
                PayloadFormat::Samples(coding) => {
                    tracks.push(Depacketizer::Samples);
                    program.tracks.push(Coding::Sound(coding.clone()));
                }
                PayloadFormat::TransportStream => tracks.push(Depacketizer::TransportStream),
            }
        }
        let mut output = Vec::new();
        if !program.tracks.is_empty() {
            output.push(Demuxed::Item(Item::Program(program)));
        }
        let rates = formats.iter().map(|format| format.clock_rate);
        RtpDemuxer {
            tracks,
            timeline: Timeline::new(rates, has_rtp_info),
            output,
        }
    }

    pub(super) fn push(&mut self, track: usize, packet: RtpPacket, now: Instant) {
        self.timeline.note_packet(track, packet.ticks, now);
        match &mut self.tracks[track] {
            Depacketizer::Nal(depacketizer) => {
                let mut found = Vec::new();
                depacketizer.push(&packet, &mut found);
                self.give_pictures(track, found);
            }
            Depacketizer::Aac(depacketizer) => {
                let frames = depacketizer.push(&packet);
                self.give_sound(track, &packet, frames);
            }
            Depacketizer::Samples => {
                self.give_sound(track, &packet, Ok(vec![packet.payload.clone()]));
            }
            Depacketizer::TransportStream => {
                if packet.lost > 0 {
                    self.output.push(Demuxed::Gap);
                }
                self.output.push(Demuxed::Bytes(packet.payload));
            }
        }
    }

    /// Takes a sender report: the track's clock read `ticks` at the NTP time `wall`.
    pub(super) fn note_report(&mut self, track: usize, ticks: i64, wall: u64) {
        self.timeline.note_report(track, ticks, wall);
    }

    /// No more will come.
    pub(super) fn finish(&mut self) {
        if let Some(Depacketizer::Nal(depacketizer)) = self.tracks.first_mut() {
            let mut found = Vec::new();
            depacketizer.finish(&mut found);
            self.give_pictures(0, found);
        }
    }

    pub(super) fn drain(&mut self) -> impl Iterator<Item = Demuxed> {
        self.output.drain(..)
    }

    fn give_pictures(&mut self, track: usize, found: Vec<Depacketized>) {
        for depacketized in found {
            let item = match depacketized {
                Depacketized::Picture(unit) => {
                    let time = self.timeline.time(track, unit.ticks);
                    let mut packet = Packet::new(track, time, unit.data.into(), unit.arrival);
                    packet.is_damaged = unit.is_damaged;
                    Item::Packet(packet)
                }
                Depacketized::Loss => Item::Loss(track),
                Depacketized::Fault(cause) => bad_payload(track, cause),
            };
            self.output.push(Demuxed::Item(item));
        }
    }

    fn give_sound(&mut self, track: usize, source: &RtpPacket, frames: Result<Vec<Bytes>, &str>) {
        if source.lost > 0 || frames.is_err() {
            self.output.push(Demuxed::Item(Item::Loss(track)));
        }
        let frames = match frames {
            Ok(frames) => frames,
            // The loss is the cause, and has its own line.
            Err(_) if source.lost > 0 => return,
            Err(cause) => return self.output.push(Demuxed::Item(bad_payload(track, cause))),
        };
        let time = self.timeline.time(track, source.ticks);
        let frames = frames.into_iter().filter(|frame| !frame.is_empty());
        for (index, frame) in frames.enumerate() {
            let mut packet = Packet::new(track, time, frame, source.arrival);
            if index > 0 {
                packet.time = None;
            }
            self.output.push(Demuxed::Item(Item::Packet(packet)));
        }
    }
}

fn bad_payload(track: usize, cause: &str) -> Item {
    Item::Warning {
        kind: "payload",
        text: format!("RTSP track {}: {cause}", track + 1),
    }
}
