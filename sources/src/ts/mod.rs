//! MPEG-2 transport streams (ITU-T H.222.0).

mod demuxer;
mod packet;
mod pes;
mod tables;

pub(crate) use demuxer::TsDemuxer;
pub(crate) use packet::SYNC_BYTE;
