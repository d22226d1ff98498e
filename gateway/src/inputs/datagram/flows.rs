//! The RTP streams of one input, and the depayloader that they share.

use super::arrival::Arrival;
use super::depayloader::Depayloader;
use super::rtp::RtpStream;
use crate::inputs::transport::StreamSink;

pub(super) struct RtpFlows {
    pub streams: Vec<RtpStream>,
    pub depayloader: Box<dyn Depayloader>,
}

impl RtpFlows {
    pub(super) fn push(&mut self, mut arrival: Arrival<'_>, sink: &mut StreamSink) {
        for stream in &mut self.streams {
            if arrival.leg < stream.leg_count() {
                stream.push(arrival, self.depayloader.as_mut(), sink);
                return;
            }
            arrival.leg -= stream.leg_count();
        }
    }

    /// Gives up the packets that are overdue; with `is_last`, all that are missing.
    pub(super) fn poll(&mut self, sink: &mut StreamSink, is_last: bool) {
        for stream in &mut self.streams {
            stream.poll(self.depayloader.as_mut(), sink, is_last);
        }
        self.depayloader.poll(sink, is_last);
    }

    /// Reports what has been counted since the last call.
    pub(super) fn report(&mut self, sink: &mut StreamSink) {
        for stream in &mut self.streams {
            stream.report(sink);
        }
    }
}
