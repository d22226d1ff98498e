//! Entry points for the fuzz targets. They are not part of the stable API.

use crate::ffmpeg::sound_pipe::FrameReader;
use crate::sound::adts;
use crate::video::NutReader;

/// Reads `data` as the output of the video encoder.
pub fn nut(mut data: &[u8]) {
    let mut reader = NutReader::default();
    while reader.packet(&mut data).is_some() {}
}

/// Reads `data` as the output of the sound encoder. Each frame must survive a header of ours.
pub fn adts(mut data: &[u8]) {
    while let Some(frame) = adts::read(&mut data) {
        assert!(!frame.is_empty());
        if let Some(header) = adts::missing_header(&frame, 48_000, 2) {
            let wrapped = [&header[..], &frame].concat();
            assert_eq!(adts::read(&mut &wrapped[..]), Some(frame));
        }
    }
}

/// Reads `data` as the output of the sound decoder.
pub fn decoded_sound(mut data: &[u8]) {
    let mut reader = FrameReader::default();
    while let Some(frame) = reader.read(&mut data) {
        assert!(frame.samples.len().is_multiple_of(frame.channels));
    }
}

#[cfg(test)]
mod tests {
    use std::process::Command;

    use xxhash_rust::xxh3::xxh3_64_with_seed;

    fn silence(output: &str) -> Vec<u8> {
        let arguments = format!("-v error -f lavfi -i anullsrc=n=4 {output}");
        let made = Command::new("ffmpeg").args(arguments.split(' ')).output();
        let made = made.expect("ffmpeg must be installed");
        assert!(made.status.success() && !made.stdout.is_empty());
        made.stdout
    }

    fn mutate(stream: &[u8], read: fn(&[u8])) {
        for seed in 0..5000 {
            let mut damaged = stream.to_vec();
            for round in 0..3 {
                let random = xxh3_64_with_seed(&[round], seed) as usize;
                damaged[(random >> 8) % stream.len()] ^= 1 << (random % 8);
            }
            read(&damaged[..stream.len() - seed as usize % 16]);
        }
    }

    #[test]
    fn damaged_adts_is_read_safely() {
        mutate(&silence("-t 0.2 -f adts -"), super::adts);
    }

    #[test]
    fn damaged_output_of_the_sound_decoder_is_read_safely() {
        let output = "-frames:a 8 -map 0 -c:a pcm_s32le -f tee \
                      [f=framecrc:flush_packets=1]pipe:1|[f=s32le:flush_packets=1]pipe:1";
        let stream = silence(output);
        let first = super::FrameReader::default().read(&mut &stream[..]);
        assert_eq!(first.unwrap().samples, [0; 8]);
        mutate(&stream, super::decoded_sound);
    }
}
