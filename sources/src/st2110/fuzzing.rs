//! The fuzz target of this module.

use std::time::{Duration, SystemTime};

use smpte2110_rtp::Offer;

use super::demuxer::St2110Demuxer;

pub(super) const SESSION: &str = "v=0\no=- 1 1 IN IP4 192.0.2.1\ns=-\nc=IN IP4 192.0.2.1\nt=0 0\n\
    m=video 2 RTP/AVP 96\na=rtpmap:96 raw/90000\n\
    a=fmtp:96 sampling=YCbCr-4:2:2; width=8; height=5; depth=10; exactframerate=25; interlace\n\
    m=audio 4 RTP/AVP 97\na=rtpmap:97 L24/48000/2\n\
    m=video 6 RTP/AVP 98\na=rtpmap:98 smpte291/90000\n";

/// Reads `bytes` as SDP, and as payloads, each after a control byte, a timestamp and its length.
pub fn fuzz(bytes: &[u8]) {
    let _ = Offer::parse(bytes);
    let session = match bytes.len() % 2 {
        0 => SESSION.to_owned(),
        _ => SESSION.replace("10; exactframerate=25; interlace", "8"),
    };
    let Ok(Offer::St2110(flows)) = Offer::parse(session.as_bytes()) else {
        unreachable!("the session is fixed");
    };
    let mut demuxer = St2110Demuxer::new(&flows);
    let mut now = SystemTime::UNIX_EPOCH + Duration::from_secs(1_800_000_000);
    let mut rest = bytes;
    while let Some(&[control, a, b, c, d, length]) = rest.split_off(..6)
        && let Some(payload) = rest.split_off(..usize::from(length))
    {
        let flow = usize::from(control & 3) % flows.len();
        now += Duration::from_millis(u64::from(control >> 4).pow(3));
        match control >> 2 & 3 {
            1 => demuxer.gap(flow),
            2 => demuxer.restart(flow),
            3 => demuxer.poll(now),
            _ => {}
        }
        demuxer.push(flow, payload, u32::from_be_bytes([a, b, c, d]), now);
        while demuxer.next_item().is_some() {}
    }
    demuxer.finish();
}
