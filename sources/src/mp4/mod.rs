pub struct Mp4Demuxer;

pub fn fuzz(bytes: &[u8]) {}
