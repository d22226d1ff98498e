//! An input of ST 2110 flows: their ordered payloads go through the demuxer.

use std::time::SystemTime;

use anyhow::Result;
use mxf_sources::St2110Demuxer;
use smpte2110_rtp::{Flow, Output};

use super::datagram::{self, Depayloader};
use super::transport::{StreamSink, Transport};
use crate::config::St2110Session;

/// The pictures, if there are any. The other flows may come and go within a recording.
const LEADING_FLOW: usize = 0;

struct St2110Depayloader {
    flows: Vec<Flow>,
    demuxer: St2110Demuxer,
}

pub(super) fn open(session: &St2110Session) -> Result<Box<dyn Transport>> {
    let depayloader = St2110Depayloader {
        flows: session.flows.clone(),
        demuxer: St2110Demuxer::new(&session.flows),
    };
    datagram::open_flows(&session.addresses, &session.flows, Box::new(depayloader))
}

impl St2110Depayloader {
    fn hand_over(&mut self, sink: &mut StreamSink) {
        while let Some(item) = self.demuxer.next_item() {
            sink.push_item(item);
        }
    }

    fn restart(&mut self, flow: usize, ssrc: u32, sink: &mut StreamSink) {
        sink.info(format!(
            "the sender of {} has changed or restarted; its SSRC is {ssrc:08x}",
            self.flows[flow]
        ));
        self.demuxer.restart(flow);
        if flow == LEADING_FLOW {
            self.hand_over(sink);
            sink.reader.finish();
        }
    }
}

impl Depayloader for St2110Depayloader {
    fn push(
        &mut self,
        flow: usize,
        output: Output<'_>,
        arrival: SystemTime,
        sink: &mut StreamSink,
    ) {
        match output {
            Output::Payload(payload, timestamp) => {
                self.demuxer.push(flow, payload, timestamp, arrival);
            }
            Output::NewSender { ssrc } => self.restart(flow, ssrc, sink),
            _ => self.demuxer.gap(flow),
        }
        self.hand_over(sink);
    }

    fn poll(&mut self, sink: &mut StreamSink, is_last: bool) {
        if is_last {
            self.demuxer.finish();
        } else {
            self.demuxer.poll(SystemTime::now());
        }
        self.hand_over(sink);
    }
}
