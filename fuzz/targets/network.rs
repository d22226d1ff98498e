//! RTP, FEC, SDP, FreeD and OpenTrackIO. The input is datagrams, each after its length in two bytes.
#![no_main]

use std::time::{Duration, Instant, SystemTime};

use mxf_klv::{TrackerProtocol, TrackerSample};
use smpte2110_rtp::{Description, FecDecoder, Output, Protection, Receiver};

#[allow(
    dead_code,
    unused_imports,
    reason = "the program's module, of which only the readers are wanted"
)]
#[path = "../../gateway/src/tracker/mod.rs"]
mod tracker;

libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    if let Ok(description) = Description::parse(input) {
        description.to_string();
    }
    // Past the checksums, which chance would not get right.
    for protocol in [
        TrackerProtocol::FreeD,
        TrackerProtocol::OpenTrackJson,
        TrackerProtocol::OpenTrackCbor,
    ] {
        let values = tracker::values(&TrackerSample {
            protocol,
            arrival: SystemTime::UNIX_EPOCH,
            bytes: input.to_vec().into(),
        });
        tracker::to_opentrackio(
            |name| {
                values
                    .iter()
                    .find(|(own, _)| *own == name)
                    .map(|(_, value)| value)
            },
            true,
        );
    }

    let mut receiver = Receiver::new(Protection {
        has_two_legs: input.len() % 2 == 1,
        has_parity: true,
    });
    let (mut fec, mut now, mut rest) = (FecDecoder::default(), Instant::now(), input);
    let mut trackers = [
        tracker::Decoder::FreeD,
        tracker::Decoder::OpenTrackIo(Default::default()),
    ];
    let sink = &mut |_: Output<'_>| {};
    while let [control, length, tail @ ..] = rest {
        let datagram;
        (datagram, rest) = tail.split_at(
            tail.len()
                .min(usize::from(control & 1) << 8 | usize::from(*length)),
        );
        now += Duration::from_millis(u64::from(control >> 2) * 8);
        let repaired = match control & 2 {
            0 => receiver
                .push(datagram, now, sink)
                .map(|()| fec.push_media(datagram, now))
                .ok(),
            _ => fec.push_parity(datagram, now),
        };
        repaired
            .iter()
            .flatten()
            .for_each(|packet| drop(receiver.push(packet, now, sink)));
        receiver.poll(now, sink);
        for decoder in &mut trackers {
            decoder
                .push(datagram, SystemTime::UNIX_EPOCH)
                .iter()
                .flatten()
                .for_each(|sample| drop(tracker::values(sample)));
        }
    }
    receiver.flush(sink);
});
