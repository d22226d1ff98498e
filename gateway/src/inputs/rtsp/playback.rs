//! A session that is playing: hands its packets to the demuxer, and notices when they stop.

use std::time::{Duration, Instant, SystemTime};

use retina::client::PacketItem;
use retina::rtcp::ReceivedCompoundPacket;
use retina::rtp::ReceivedPacket;

use super::demuxer::{Demuxed, RtpDemuxer};
use super::failure::Failure;
use super::handshake::Tracks;
use super::packet::RtpPacket;
use crate::inputs::transport::StreamSink;

const LONGEST_SILENCE: Duration = Duration::from_secs(5);
/// While sound comes. A server may hold the picture back until its next key frame.
const LONGEST_WITHOUT_PICTURE: Duration = Duration::from_secs(15);
/// RFC 3550 6.6.
const RTCP_BYE: u8 = 203;

pub(super) struct Playback {
    /// The place of each track in the SDP.
    streams: Vec<usize>,
    /// Whether each track has said goodbye.
    has_ended: Vec<bool>,
    demuxer: RtpDemuxer,
    last_packet: Instant,
    last_picture: Instant,
}

impl Playback {
    pub(super) fn new(tracks: Tracks, has_rtp_info: bool, now: Instant) -> Playback {
        Playback {
            has_ended: vec![false; tracks.streams.len()],
            streams: tracks.streams,
            demuxer: RtpDemuxer::new(&tracks.formats, has_rtp_info),
            last_packet: now,
            last_picture: now,
        }
    }

    /// Says whether the packet was picture or sound.
    pub(super) fn take(&mut self, item: PacketItem, sink: &mut StreamSink, now: Instant) -> bool {
        match item {
            PacketItem::Rtp(packet) => {
                self.take_media(packet, sink, now);
                true
            }
            PacketItem::Rtcp(packet) => {
                self.take_control(&packet);
                false
            }
            _ => false,
        }
    }

    /// Why the session is over, if it is.
    pub(super) fn failure(&self, now: Instant) -> Option<Failure> {
        if !self.has_ended.contains(&false) {
            Some(Failure::Ended)
        } else if now - self.last_packet >= LONGEST_SILENCE {
            Some(Failure::Silent(LONGEST_SILENCE))
        } else if now - self.last_picture >= LONGEST_WITHOUT_PICTURE {
            Some(Failure::NoPicture(LONGEST_WITHOUT_PICTURE))
        } else {
            None
        }
    }

    pub(super) fn finish(mut self, sink: &mut StreamSink) {
        self.demuxer.finish();
        self.hand_over(sink, SystemTime::now());
        sink.reader.finish();
    }

    fn track_of(&self, stream: usize) -> Option<usize> {
        self.streams.iter().position(|&own| own == stream)
    }

    fn take_media(&mut self, received: ReceivedPacket, sink: &mut StreamSink, now: Instant) {
        let Some(track) = self.track_of(received.stream_id()) else {
            return;
        };
        self.last_packet = now;
        if track == 0 {
            self.last_picture = now;
        }
        let arrival = received.ctx().received_wall().into();
        let lost = received.loss();
        if lost > 0 {
            sink.count_irregular("lost", lost.into());
            let text = format!(
                "RTSP track {}: the server has left out {lost} packets before number {}; \
                 is the network too slow for it?",
                track + 1,
                received.sequence_number()
            );
            sink.warn("lost", text);
        }
        let packet = RtpPacket {
            ticks: received.timestamp().elapsed(),
            has_marker: received.mark(),
            lost,
            payload: received.into_payload_bytes(),
            arrival,
        };
        self.demuxer.push(track, packet, now);
        self.hand_over(sink, arrival);
    }

    fn take_control(&mut self, compound: &ReceivedCompoundPacket) {
        let Some(track) = self.track_of(compound.stream_id()) else {
            return;
        };
        // The timestamp is that of the first packet, if it is a sender report.
        if let Some(timestamp) = compound.rtp_timestamp()
            && let Some(first) = compound.pkts().next()
            && let Ok(Some(report)) = first.as_sender_report()
        {
            let wall = report.ntp_timestamp().0;
            self.demuxer.note_report(track, timestamp.elapsed(), wall);
        }
        self.has_ended[track] |= compound.pkts().any(|own| own.payload_type() == RTCP_BYE);
    }

    fn hand_over(&mut self, sink: &mut StreamSink, arrival: SystemTime) {
        for demuxed in self.demuxer.drain() {
            match demuxed {
                Demuxed::Item(item) => sink.push_item(item),
                Demuxed::Bytes(bytes) => sink.push(&bytes, arrival),
                Demuxed::Gap => sink.reader.gap(),
            }
        }
    }
}
