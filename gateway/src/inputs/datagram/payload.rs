//! What a port's datagrams hold, and how each kind gets to the reader.

use mxf_tracking::Decoder;

use super::arrival::Arrival;
use super::flows::RtpFlows;
use crate::inputs::source::Received;
use crate::inputs::transport::StreamSink;

pub(super) enum Payload {
    Plain(RtpDetector),
    Rtp(RtpFlows),
    Tracker(Decoder),
}

/// Notices RTP that is sent to a port for plain MXF.
#[derive(Default)]
pub(super) struct RtpDetector {
    /// The sequence number and the SSRC that the next datagram would have.
    expected: Option<(u16, [u8; 4])>,
}

impl RtpDetector {
    /// Whether `datagram` is the RTP packet that the one before led us to expect.
    fn continues(&mut self, datagram: &[u8]) -> bool {
        let [0x80..=0xbf, _, high, low, _, _, _, _, a, b, c, d, ..] = *datagram else {
            self.expected = None;
            return false;
        };
        let sequence = u16::from_be_bytes([high, low]);
        let ssrc = [a, b, c, d];
        let was_expected = self.expected == Some((sequence, ssrc));
        self.expected = Some((sequence.wrapping_add(1), ssrc));
        was_expected
    }
}

impl Payload {
    pub(super) fn is_tracker(&self) -> bool {
        matches!(self, Payload::Tracker(_))
    }

    pub(super) fn push(&mut self, arrival: Arrival<'_>, sink: &mut StreamSink) {
        let Arrival {
            bytes,
            sender,
            wall_time,
            ..
        } = arrival;
        match self {
            Payload::Plain(detector) => {
                if detector.continues(bytes) {
                    sink.warn("RTP", format!("{sender} seems to send RTP; use rtp://"));
                }
                sink.push(bytes, wall_time);
            }
            Payload::Rtp(rtp) => rtp.push(arrival, sink),
            Payload::Tracker(decoder) => {
                sink.bytes += bytes.len() as u64;
                for outcome in decoder.push(bytes, wall_time) {
                    match outcome {
                        Ok(sample) => sink.pending.push_back(Received::Sample(sample)),
                        Err(rejection) => sink.refuse(
                            rejection.kind,
                            format!("from {sender}, {}", rejection.cause),
                        ),
                    }
                }
            }
        }
    }
}
