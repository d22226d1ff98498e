//! What takes RTP payloads once they are in order.

use std::time::SystemTime;

use smpte2110_rtp::{MediaClock, Output};

use crate::inputs::transport::StreamSink;

pub(in crate::inputs) trait Depayloader: Send {
    /// Takes what comes next in the flow at this place.
    fn push(&mut self, flow: usize, output: Output<'_>, arrival: SystemTime, sink: &mut StreamSink);

    /// Lets time pass. With `is_last`, it hands over all that it holds.
    fn poll(&mut self, _sink: &mut StreamSink, _is_last: bool) {}
}

/// Payloads that make up one stream of MXF or MPEG-TS.
pub(super) struct ByteStream {
    clock: MediaClock,
}

impl ByteStream {
    pub(super) fn new(clock_rate: u32) -> ByteStream {
        ByteStream {
            clock: MediaClock::new(clock_rate),
        }
    }
}

impl Depayloader for ByteStream {
    fn push(&mut self, _: usize, output: Output<'_>, arrival: SystemTime, sink: &mut StreamSink) {
        match output {
            Output::Payload(bytes, timestamp) => {
                sink.reader.set_media_time(self.clock.time(timestamp));
                sink.push(bytes, arrival);
            }
            Output::NewSender { ssrc } => {
                sink.info(format!(
                    "the sender has changed or restarted; its SSRC is {ssrc:08x}"
                ));
                sink.reader.finish();
            }
            _ => sink.reader.gap(),
        }
    }
}
