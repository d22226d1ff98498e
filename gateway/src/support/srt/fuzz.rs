//! The fuzzer's way in.

use std::time::{Duration, Instant};

use super::keys::Keys;
use super::packet::{self, Handshake, Packet, rejection};
use super::receiver::Receiver;
use super::stream_id;

/// Reads `bytes` as one datagram, and then as a connection's.
pub(crate) fn fuzz(bytes: &[u8]) {
    match packet::parse(bytes) {
        Some((_, Packet::Handshake(handshake))) => {
            let id = handshake.stream_id();
            stream_id::fit("#!::r=a", &id);
            stream_id::mode(&id);
            handshake.key_bytes();
            handshake.key_material();
            handshake.receiving_latency();
            handshake.to_induction();
            handshake.to_invitation(1, Some(32));
            handshake.with_cookie(1);
            rejection::describe(handshake.step());
        }
        Some((_, Packet::Nak(list))) => {
            for (first, last) in packet::losses(list) {
                packet::distance(first, last);
            }
        }
        _ => {}
    }
    receive(bytes);
}

/// Each datagram follows two bytes: the pause before it, and its length. The first is the
/// conclusion, and an odd pause before that one means that there is a passphrase.
fn receive(mut bytes: &[u8]) -> Option<()> {
    let mut next = || {
        let (&[pause, length], rest) = bytes.split_first_chunk()?;
        let datagram;
        (datagram, bytes) = rest.split_at_checked(length.into())?;
        Some((u64::from(pause), datagram))
    };
    let (pause, first) = next()?;
    let conclusion = Handshake::parse(first)?;
    let keys = (pause % 2 == 1).then(|| Keys::new("0123456789"));
    let latency = Duration::from_millis(10 * pause);
    let mut now = Instant::now();
    let mut receiver = Receiver::new(conclusion, Some(first.into()), keys, latency, now);
    while let Some((pause, datagram)) = next() {
        now += Duration::from_millis(pause * pause);
        if let Some((_, packet)) = packet::parse(datagram) {
            receiver.take(&packet, now);
        }
        receiver.replies(now);
        receiver.deliver(now);
    }
    receiver.deliver_all();
    Some(())
}
