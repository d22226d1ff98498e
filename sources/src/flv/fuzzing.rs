//! The fuzzer's way in.

use std::time::SystemTime;

use super::session::{RtmpEvent, RtmpSession};

/// Reads `bytes` as what a publisher sends after the handshake.
pub fn fuzz(bytes: &[u8]) {
    let mut session = RtmpSession::default();
    session.push(&[3; 1 + 2 * 1536], SystemTime::UNIX_EPOCH);
    session.accept();
    for piece in bytes.chunks(997) {
        session.push(piece, SystemTime::UNIX_EPOCH);
        loop {
            match session.pop() {
                Ok(Some(RtmpEvent::Publish { .. })) => session.accept(),
                Ok(Some(_)) => {}
                Ok(None) => break,
                Err(_) => return,
            }
        }
        session.output().clear();
    }
}
