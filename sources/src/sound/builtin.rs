//! Decodes AAC-LC and MPEG audio in this process, with Symphonia.

use std::panic::{AssertUnwindSafe, catch_unwind};

use symphonia_bundle_mp3::MpaDecoder;
use symphonia_codec_aac::AacDecoder;
use symphonia_core::audio::{Audio, Channels, GenericAudioBufferRef};
use symphonia_core::codecs::audio::well_known::{
    CODEC_ID_AAC, CODEC_ID_MP1, CODEC_ID_MP2, CODEC_ID_MP3,
};
use symphonia_core::codecs::audio::{AudioCodecParameters, AudioDecoder, AudioDecoderOptions};
use symphonia_core::errors::{Result, decode_error};
use symphonia_core::packet::PacketRef;
use symphonia_core::units::{Duration, Timestamp};

use super::block::Pcm;
use super::frame::{BuiltinCodec, CodedFrame, Fault, Format};

const FULL_SCALE: f32 = 2_147_483_648.0;
/// The first byte of an AAC frame that ends before its first channel.
const AAC_END_ELEMENT: u8 = 0xe0;

#[derive(Default)]
pub(super) struct BuiltinDecoder {
    /// It is made anew after an error, which may have left it in any state.
    running: Option<(Format, Box<dyn AudioDecoder>)>,
}

impl BuiltinDecoder {
    /// Frames overlap, and the tail of one from before a loss does not belong in the next.
    pub(super) fn reset(&mut self) {
        if let Some((_, decoder)) = &mut self.running {
            decoder.reset();
        }
    }

    pub(super) fn decode(
        &mut self,
        codec: BuiltinCodec,
        frame: &CodedFrame,
    ) -> std::result::Result<Pcm, Fault> {
        let cause = match catch_unwind(AssertUnwindSafe(|| self.try_decode(codec, frame))) {
            Ok(Ok(pcm)) => return Ok(pcm),
            Ok(Err(error)) => error.to_string(),
            Err(_) => "the decoder panicked".to_owned(),
        };
        self.running = None;
        Err(Fault {
            kind: "frame",
            text: format!(
                "a frame of {} cannot be decoded ({cause})",
                frame.format.name
            ),
        })
    }

    fn try_decode(&mut self, codec: BuiltinCodec, frame: &CodedFrame) -> Result<Pcm> {
        let data = frame.data.get(frame.header_bytes..).unwrap_or_default();
        // Symphonia would give the frame before once more.
        if codec == BuiltinCodec::AacLc && matches!(data, [] | [AAC_END_ELEMENT..=u8::MAX, ..]) {
            return decode_error("it holds no channel");
        }
        let (_, decoder) = match &mut self.running {
            Some(running) if running.0 == frame.format => running,
            stale => stale.insert((frame.format.clone(), open(codec, &frame.format)?)),
        };
        let packet = PacketRef::new(0, Timestamp::ZERO, Duration::ZERO, data);
        let GenericAudioBufferRef::F32(planes) = decoder.decode_ref(&packet)? else {
            return decode_error("its samples are of an unexpected type");
        };
        let (channels, samples) = match (planes.plane(0), planes.plane(1)) {
            (Some(left), Some(right)) => (2, interleave(left, right)),
            (Some(mono), None) => (1, mono.iter().copied().map(to_integer).collect()),
            _ => return decode_error("it holds no channel"),
        };
        Ok(Pcm {
            sample_rate: frame.format.sample_rate,
            channels,
            samples,
        })
    }
}

fn open(codec: BuiltinCodec, format: &Format) -> Result<Box<dyn AudioDecoder>> {
    let id = match codec {
        BuiltinCodec::AacLc => CODEC_ID_AAC,
        BuiltinCodec::Mp1 => CODEC_ID_MP1,
        BuiltinCodec::Mp2 => CODEC_ID_MP2,
        BuiltinCodec::Mp3 => CODEC_ID_MP3,
    };
    let mut parameters = AudioCodecParameters::new();
    parameters
        .for_codec(id)
        .with_sample_rate(format.sample_rate)
        .with_channels(Channels::Discrete(format.layout.into()));
    let options = AudioDecoderOptions::default().gapless(false);
    if codec == BuiltinCodec::AacLc {
        Ok(Box::new(AacDecoder::try_new(&parameters, &options)?))
    } else {
        Ok(Box::new(MpaDecoder::try_new(&parameters, &options)?))
    }
}

/// The cast clips.
fn to_integer(sample: f32) -> i32 {
    (sample * FULL_SCALE) as i32
}

fn interleave(left: &[f32], right: &[f32]) -> Vec<i32> {
    let pairs: Vec<[i32; 2]> = left
        .iter()
        .zip(right)
        .map(|(&left, &right)| [to_integer(left), to_integer(right)])
        .collect();
    pairs.into_flattened()
}
