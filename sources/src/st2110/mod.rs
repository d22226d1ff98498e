pub struct St2110Demuxer;

pub fn fuzz(bytes: &[u8]) {}
