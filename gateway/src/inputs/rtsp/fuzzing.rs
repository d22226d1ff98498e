//! The entry point for the fuzzer.

use std::time::{Instant, SystemTime};

use bytes::Bytes;

use super::demuxer::RtpDemuxer;
use super::format::{Media, format_parameters};
use super::packet::RtpPacket;

/// Reads `bytes` as an SDP, and as packets that each follow a byte of flags, a step of time and a
/// length.
pub(crate) fn fuzz(bytes: &[u8]) {
    let text = String::from_utf8_lossy(bytes);
    let own_parameters = format_parameters(&text, "video", 96);
    let usual = "sprop-parameter-sets=Z0I=;sizelength=13;indexlength=3;config=40002320";
    let parameters = own_parameters.first().unwrap_or(&usual);
    for encodings in [["h264", "mpeg4-generic"], ["h265", "mp4a-latm"]] {
        let media = encodings.map(|encoding| Media {
            encoding,
            clock_rate: 1,
            channels: 1,
            parameters,
        });
        if let [Ok(picture), Ok(sound)] = media.map(|media| media.format()) {
            feed(RtpDemuxer::new(&[picture, sound], true), bytes);
        }
    }
}

fn feed(mut demuxer: RtpDemuxer, mut bytes: &[u8]) {
    let now = Instant::now();
    let mut ticks = 0i64;
    while let Some((&[flags, step, length], rest)) = bytes.split_first_chunk() {
        let (payload, rest) = rest.split_at(rest.len().min(length.into()));
        bytes = rest;
        let track = usize::from(flags & 1);
        ticks = ticks.wrapping_add(i64::from(step as i8) << (4 * (flags >> 4)));
        if flags & 2 != 0 {
            demuxer.note_report(track, ticks, u64::from(step) << (length % 64));
        }
        let packet = RtpPacket {
            ticks,
            has_marker: flags & 4 != 0,
            lost: u16::from(flags & 8),
            payload: Bytes::copy_from_slice(payload),
            arrival: SystemTime::UNIX_EPOCH,
        };
        demuxer.push(track, packet, now);
        demuxer.drain().for_each(drop);
    }
    demuxer.finish();
}
