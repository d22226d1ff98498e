//! What goes to an external decoder, and how its answers are timed. FFmpeg's part is tested end to
//! end.

use std::collections::VecDeque;
use std::sync::{Arc, Mutex};

use bytes::Bytes;
use symphonia_core::checksum::Crc16Ansi;
use symphonia_core::io::Monitor;

use super::support::{Decoded, adts_frames, encode, packets, time_of};
use crate::packet::SoundCoding;
use crate::sound::{DecoderOutput, DecoderProcess, ExternalCodec, SoundDecoder, StartDecoder};

/// Starts processes that answer only when they are waited for. Their samples are a frame's bytes.
#[derive(Default)]
struct Echoes {
    started: Mutex<Vec<ExternalCodec>>,
    loses: Option<usize>,
}

#[derive(Default)]
struct Echo {
    held: VecDeque<Bytes>,
    ready: usize,
    answered: usize,
    loses: Option<usize>,
}

impl StartDecoder for Echoes {
    fn start(&self, codec: &ExternalCodec) -> Result<Box<dyn DecoderProcess>, String> {
        self.started.lock().unwrap().push(codec.clone());
        Ok(Box::new(Echo {
            loses: self.loses,
            ..Echo::default()
        }))
    }
}

impl DecoderProcess for Echo {
    fn push(&mut self, frame: Bytes) {
        self.held.push_back(frame);
    }

    fn close(&mut self) {}

    fn wait(&mut self, frames: usize) {
        self.ready = frames;
    }

    fn pop(&mut self) -> Option<DecoderOutput> {
        self.ready = self.ready.checked_sub(1)?;
        let frame = self.held.pop_front()?;
        self.answered += 1;
        if self.loses == Some(self.answered - 1) {
            return Some(DecoderOutput::Lost);
        }
        Some(DecoderOutput::Sound {
            sample_rate: 48_000,
            channels: 1,
            samples: frame.into_iter().map(i32::from).collect(),
        })
    }
}

fn echo(coding: &SoundCoding, stream: &[u8]) -> (Decoded, Vec<ExternalCodec>) {
    let echoes = Arc::new(Echoes::default());
    let decoder = SoundDecoder::new(coding, Some(echoes.clone()));
    let decoded = Decoded::by(decoder, packets(stream.chunks(1100)));
    (decoded, echoes.started.lock().unwrap().clone())
}

fn echoed_bytes(decoded: &Decoded) -> Vec<u8> {
    decoded.samples().iter().map(|&byte| byte as u8).collect()
}

#[test]
fn each_change_of_ac3_starts_a_decoder_and_every_frame_goes_to_one() {
    let parts = [
        encode(44_100, 2, "-f ac3"),
        encode(44_100, 6, "-f ac3"),
        encode(48_000, 2, "-f eac3"),
    ];
    let (decoded, started) = echo(&SoundCoding::Ac3, &parts.concat());
    use ExternalCodec::{Ac3, Eac3};
    assert_eq!(started, [Ac3, Ac3, Eac3]);
    assert!(echoed_bytes(&decoded) == parts.concat());
    assert_eq!(decoded.blocks[30].time, time_of(30 * 1536, 44_100));
}

#[test]
fn catching_up_gives_the_frames_before_a_time_and_lost_ones_leave_gaps() {
    let mut stream = encode(48_000, 2, "-b:a 64k -f ac3");
    stream[8 * 256 + 100] ^= 1;
    let echoes = Echoes {
        loses: Some(2),
        ..Echoes::default()
    };
    let mut decoder = SoundDecoder::new(&SoundCoding::Ac3, Some(Arc::new(echoes)));
    decoder.push(packets([&stream[..]]).remove(0));
    decoder.catch_up(time_of(11 * 1536, 48_000));
    let mut decoded = Decoded::default();
    decoded.collect(&mut decoder);
    let expected = vec![0, 1, 3, 4, 5, 6, 7, 9, 10];
    assert_eq!(decoded.places(1536), (expected, vec![3, 9]));
    assert_eq!(decoded.errors.len(), 2);
}

/// FFmpeg encodes only a main substream, so the others are relabelled copies of it.
#[test]
fn dependent_substreams_go_with_their_frame_and_other_programs_are_left_out() {
    let relabel = |frame: &[u8], type_and_id: u8| {
        let mut copy = frame[..frame.len() - 2].to_vec();
        copy[2] |= type_and_id << 3;
        let mut crc = Crc16Ansi::new(0);
        crc.process_buf_bytes(&copy[2..]);
        [&copy[..], &crc.crc().to_be_bytes()].concat()
    };
    let mut stream = Vec::new();
    let mut expected = Vec::new();
    for main in encode(48_000, 2, "-b:a 64k -f eac3").chunks(256) {
        let dependent = relabel(main, 0b01_000);
        stream.extend([main, &dependent, &relabel(main, 1), &dependent].concat());
        expected.extend([main, &dependent].concat());
    }
    let (decoded, started) = echo(&SoundCoding::Ac3, &stream);
    assert_eq!(started, [ExternalCodec::Eac3]);
    assert!(echoed_bytes(&decoded) == expected);
    assert_eq!(decoded.places(1536), (Vec::from_iter(0..16), vec![]));
}

#[test]
fn built_in_sound_waits_its_turn_behind_external_sound() {
    let surround = encode(48_000, 6, "-f adts");
    let stream = [&surround[..], &encode(48_000, 2, "-f adts")].concat();
    let (decoded, started) = echo(&SoundCoding::Adts, &stream);
    assert_eq!(started, [ExternalCodec::Adts]);
    let count = adts_frames(&stream).len();
    assert_eq!(decoded.places(1024), (Vec::from_iter(0..count), vec![]));

    let alone = Decoded::of(&SoundCoding::Adts, packets([&stream[..]]));
    assert_eq!(alone.places(1024).0, Vec::from_iter(count / 2..count));
    assert!(matches!(&alone.errors[..], [line] if line.starts_with("multichannel AAC")));
}

#[test]
fn a_low_rate_goes_out_as_it_may_be_he_aac_or_else_its_core_is_decoded() {
    let stream = encode(24_000, 2, "-f adts");
    let (decoded, _) = echo(&SoundCoding::Adts, &stream);
    assert!(echoed_bytes(&decoded) == stream);

    let alone = Decoded::of(&SoundCoding::Adts, packets([&stream[..]]));
    assert_eq!(alone.places(1024), (Vec::from_iter(0..13), vec![]));
    assert!(matches!(&alone.errors[..], [line] if line.contains("lower frequencies")));
}

#[test]
fn a_decoder_that_never_answers_cannot_fill_the_memory() {
    let stream = encode(48_000, 1, "-b:a 32k -f ac3").repeat(300);
    let (decoded, _) = echo(&SoundCoding::Ac3, &stream);
    assert_eq!(decoded.blocks.len(), 4096);
    assert!(matches!(&decoded.errors[..], [line] if line.contains("too far behind")));
}
