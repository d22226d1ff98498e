//! Constants and helpers that the readers and writers of boxes share.

use crate::error::CmafError;

pub(super) const TRACK_ID: u32 = 1;
pub(super) const BOX_HEADER: usize = 8;
/// Depends on no other sample.
pub(super) const SYNC_SAMPLE: u32 = 0x0200_0000;
pub(super) const NOT_SYNC: u32 = 0x0001_0000;
/// Depends on others.
pub(super) const DEPENDENT_SAMPLE: u32 = 0x0100_0000 | NOT_SYNC;
/// The schemes of `kind` boxes (DASH-IF ingest, 6.3 and 6.4).
pub(crate) const ROLE_SCHEME: &str = "urn:mpeg:dash:role:2011";
pub(super) const SWITCHING_SCHEME: &str = "urn:dashif:ingest:switchingset_id";

/// For boxes that the library lacks.
pub(super) fn plain_box(kind: &[u8; 4], body: &[u8]) -> Vec<u8> {
    [
        &((BOX_HEADER + body.len()) as u32).to_be_bytes()[..],
        kind,
        body,
    ]
    .concat()
}

impl From<mp4_atom::Error> for CmafError {
    fn from(error: mp4_atom::Error) -> CmafError {
        CmafError::Malformed(error.to_string())
    }
}
