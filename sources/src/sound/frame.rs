//! A frame of compressed sound, and what its header says about decoding it.

use bytes::Bytes;

use super::external::ExternalCodec;

/// A codec that this process can decode.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum BuiltinCodec {
    AacLc,
    Mp1,
    Mp2,
    Mp3,
}

/// Frames of equal format can pass through one decoder.
#[derive(Clone, Debug, PartialEq)]
pub(super) struct Format {
    /// What messages call it.
    pub name: &'static str,
    /// For HE-AAC this and `frame_samples` are the core's, which is half of what is heard.
    pub sample_rate: u32,
    pub frame_samples: u32,
    /// The codec's own code for its channels. For a built-in codec, that is their count.
    pub layout: u8,
    /// With both, `builtin` is the stand-in for an external decoder that cannot be had.
    pub external: Option<ExternalCodec>,
    pub builtin: Option<BuiltinCodec>,
}

pub(super) struct CodedFrame {
    pub format: Format,
    pub data: Bytes,
    /// How much of `data` a built-in decoder must not be given.
    pub header_bytes: usize,
}

/// Why some sound was not decoded. A fault is not reported again while its `kind` keeps coming.
pub(super) struct Fault {
    pub kind: &'static str,
    pub text: String,
}

impl Fault {
    /// For a fault whose wording never varies.
    pub(super) fn fixed(text: &'static str) -> Fault {
        Fault {
            kind: text,
            text: text.to_owned(),
        }
    }
}
