//! Each built-in coding against FFmpeg's decode, sample for sample.

use bytes::Bytes;

use super::support::{Decoded, adts_frames, encode, ffmpeg, packets, reference};
use crate::packet::SoundCoding;

/// -78 dBFS. A shift by one sample is off by over a hundred times as much.
const LOSSY: u32 = 4 << 16;
/// Each decoder makes up its own noise where the encoder substitutes it.
const AAC: &str = "-c:a aac -aac_pns 0";

#[test]
fn aac_matches_ffmpeg_in_every_wrapping() {
    for (rate, channels, config) in [(48_000, 2, [0x11, 0x90]), (44_100, 1, [0x12, 0x08])] {
        let adts = encode(rate, channels, &format!("{AAC} -f adts"));
        let expected = reference("-f aac", &adts);
        for size in [1, 184, 5000] {
            let decoded = Decoded::of(&SoundCoding::Adts, packets(adts.chunks(size)));
            decoded.assert_is(&expected, (rate, channels), LOSSY);
        }

        let bare = adts_frames(&adts).into_iter().map(|frame| &frame[7..]);
        let coding = SoundCoding::Aac(Bytes::copy_from_slice(&config));
        Decoded::of(&coding, packets(bare)).assert_is(&expected, (rate, channels), LOSSY);

        let loas = encode(rate, channels, &format!("{AAC} -f latm"));
        let decoded = Decoded::of(&SoundCoding::Latm, packets(loas.chunks(700)));
        decoded.assert_is(&reference("-f loas", &loas), (rate, channels), LOSSY);
    }
}

#[test]
fn mpeg_audio_matches_ffmpeg() {
    const MP3: &str = "-c:a libmp3lame -write_xing 0 -id3v2_version 0 -f mp3";
    for (rate, channels, output) in [
        (48_000, 2, "-f mp2"),
        (22_050, 1, "-b:a 64k -f mp2"),
        (44_100, 2, MP3),
        (16_000, 1, MP3),
    ] {
        let stream = encode(rate, channels, output);
        let decoded = Decoded::of(&SoundCoding::MpegAudio, packets(stream.chunks(1000)));
        decoded.assert_is(&reference("-f mp3", &stream), (rate, channels), LOSSY);
    }
}

/// FFmpeg has no encoder for layer I, so the frames are made here.
#[test]
fn layer_one_matches_ffmpeg() {
    let mut random = fastrand::Rng::with_seed(1);
    let mut stream = Vec::new();
    for _ in 0..40 {
        // Mono at 48 kHz and 64 kbit/s. Four subbands have four bits a sample, and a scale factor.
        let mut frame = vec![0xff, 0xff, 0x24, 0xc0, 0x33, 0x33];
        frame.resize(20, 0);
        frame.extend([0x30, 0xc3, 0x0c]);
        frame.extend((0..24).map(|_| random.u8(..15) << 4 | random.u8(..15)));
        frame.resize(64, 0);
        stream.extend(frame);
    }
    let decoded = Decoded::of(&SoundCoding::MpegAudio, packets(stream.chunks(100)));
    decoded.assert_is(&reference("-f mp3", &stream), (48_000, 1), LOSSY);
}

fn aes3_packets(mut stream: &[u8]) -> Vec<&[u8]> {
    let mut packets = Vec::new();
    while let [high, low, ..] = *stream {
        let length = 4 + usize::from(u16::from_be_bytes([high, low]));
        packets.push(stream.split_off(..length).unwrap());
    }
    packets
}

fn as_aes3(samples: &[i32], channels: usize, bits: u32) -> Vec<u8> {
    let bytes: Vec<u8> = samples.iter().flat_map(|word| word.to_le_bytes()).collect();
    let format = if bits == 16 { "s16" } else { "s32" };
    let arguments = format!(
        "-f s32le -ar 48000 -ac {channels} -i pipe:0 -c:a s302m -strict -2 \
         -sample_fmt {format} -bits_per_raw_sample {bits} -map 0 -f data"
    );
    ffmpeg(&arguments, &bytes)
}

fn noise(count: usize, bits: u32) -> Vec<i32> {
    let mut random = fastrand::Rng::with_seed(2);
    (0..count).map(|_| random.i32(..) << (32 - bits)).collect()
}

#[test]
fn st_302_is_bit_exact() {
    for (channels, bits) in [(2, 16), (4, 20), (6, 24), (8, 24)] {
        let samples = noise(4800 * channels, bits);
        let stream = as_aes3(&samples, channels, bits);
        let decoded = Decoded::of(&SoundCoding::Aes3, packets(aes3_packets(&stream)));
        decoded.assert_is(&samples, (48_000, channels), 0);
    }
}

#[test]
fn a_pair_of_st_302_that_carries_ac3_is_silent_and_the_other_is_kept() {
    let bursts = reference("-f s16le -ac 2", &encode(48_000, 2, "-c:a ac3 -f spdif"));
    let sound = noise(bursts.len(), 24);
    let mut sent = Vec::new();
    let mut expected = Vec::new();
    for (pcm, data) in sound.chunks(2).zip(bursts.chunks(2)) {
        sent.extend([pcm, data].concat());
        expected.extend([pcm, &[0, 0]].concat());
    }
    let stream = as_aes3(&sent, 4, 24);
    let decoded = Decoded::of(&SoundCoding::Aes3, packets(aes3_packets(&stream)));
    assert!(decoded.samples() == expected);
    assert!(matches!(&decoded.errors[..], [line] if line.contains("carries data")));
}

#[test]
fn g711_and_pcm_are_bit_exact() {
    let (sample_rate, channels) = (8000, 2);
    let mut codings = vec![
        (
            "alaw".to_owned(),
            SoundCoding::ALaw {
                sample_rate,
                channels,
            },
        ),
        (
            "mulaw".to_owned(),
            SoundCoding::MuLaw {
                sample_rate,
                channels,
            },
        ),
    ];
    for bits in [16, 24, 32] {
        for (order, is_big_endian) in [("le", false), ("be", true)] {
            let coding = SoundCoding::Pcm {
                sample_rate,
                channels,
                bits,
                is_big_endian,
            };
            codings.push((format!("s{bits}{order}"), coding));
        }
    }
    let stream: Vec<u8> = (0..=255).cycle().take(256 * 24).collect();
    for (name, coding) in codings {
        let expected = reference(&format!("-f {name} -ar 8000 -ac 2"), &stream);
        Decoded::of(&coding, packets(stream.chunks(480))).assert_is(&expected, (8000, 2), 0);
    }
}

#[test]
fn a_format_that_cannot_be_taken_gets_one_line() {
    let pcm = |sample_rate, channels, bits| SoundCoding::Pcm {
        sample_rate,
        channels,
        bits,
        is_big_endian: true,
    };
    for (coding, cause) in [
        (pcm(0, 2, 16), "at 0 Hz"),
        (pcm(48_000, 0, 16), "with 0 channels"),
        (pcm(48_000, 2, 20), "of 20 bits"),
        (SoundCoding::Aac(Bytes::new()), "AAC configuration"),
        (SoundCoding::Aes3, "not as long as it says"),
        (SoundCoding::Adts, "said to be ADTS"),
    ] {
        let decoded = Decoded::of(&coding, packets([&[1; 4000][..]; 30]));
        assert!(decoded.blocks.is_empty());
        let errors = decoded.errors;
        assert!(
            matches!(&errors[..], [line] if line.contains(cause)),
            "{errors:?}"
        );
    }
}
