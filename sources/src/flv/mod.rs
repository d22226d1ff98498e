pub struct FlvDemuxer;

pub fn fuzz(bytes: &[u8]) {}
