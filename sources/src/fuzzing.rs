//! Entry points for the fuzz targets.

pub use crate::anc::fuzz as anc;
pub use crate::flv::fuzz as flv;
pub use crate::mp4::fuzz as mp4;
pub use crate::picture::fuzz as picture;
pub use crate::sound::fuzz as sound;
pub use crate::st2110::fuzz as st2110;
