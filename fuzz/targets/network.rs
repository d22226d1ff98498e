//! RTP, FEC, SDP, RTSP, SRT, OSC, FreeD and OpenTrackIO. The input is datagrams, each after its length
//! in two bytes.
#![no_main]

use std::time::{Duration, Instant, SystemTime};

use mxf_tracking::Decoder;
use smpte2110_rtp::{Description, FecDecoder, Output, Protection, Receiver};

libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    if let Ok(description) = Description::parse(input) {
        description.to_string();
    }
    mxf_tracking::fuzzing::sample(input);
    mxfgw::fuzzing::osc(input);
    mxfgw::fuzzing::rtsp(input);
    mxfgw::fuzzing::srt(input);

    let mut receiver = Receiver::new(Protection {
        has_two_legs: input.len() % 2 == 1,
        has_parity: true,
    });
    let mut fec = FecDecoder::default();
    let mut trackers = [Decoder::freed(), Decoder::opentrackio()];
    let mut now = Instant::now();
    let mut rest = input;
    let sink = &mut |_: Output<'_>| {};
    while let [control, length, tail @ ..] = rest {
        let length = usize::from(control & 1) << 8 | usize::from(*length);
        let (datagram, after) = tail.split_at(length.min(tail.len()));
        rest = after;
        now += Duration::from_millis(u64::from(control >> 2) * 8);
        let is_parity = control & 2 != 0;
        let repaired = if is_parity {
            fec.push_parity(datagram, now).unwrap_or_default()
        } else if receiver.push(datagram, now, sink).is_ok() {
            fec.push_media(datagram, now)
        } else {
            Vec::new()
        };
        for packet in repaired {
            let _ = receiver.push(&packet, now, sink);
        }
        receiver.poll(now, sink);
        for decoder in &mut trackers {
            let outcomes = decoder.push(datagram, SystemTime::UNIX_EPOCH);
            for sample in outcomes.iter().flatten() {
                mxf_tracking::values(sample);
            }
        }
    }
    receiver.flush(sink);
});
