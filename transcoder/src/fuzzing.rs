//! Entry points for the fuzz targets. They are not part of the stable API.

use crate::video::NutReader;

/// Reads `data` as the output of the video encoder.
pub fn nut(mut data: &[u8]) {
    let mut reader = NutReader::default();
    while reader.packet(&mut data).is_some() {}
}
