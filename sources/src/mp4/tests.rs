//! Movies that FFmpeg and GStreamer write, read as FFmpeg reads them.

use std::io::{self, Cursor, Read, Seek, SeekFrom};
use std::time::SystemTime;

use bytes::Bytes;
use mxf_klv::Rate;

use super::boxes::Mp4Box;
use super::{Mp4Demuxer, fuzz};
use crate::flv::judges::*;
use crate::packet::{Coding, Item, PictureCoding, SoundCoding};

const H264: &str = "-c:v libx264 -preset veryfast -g 10 -bf 2";
const HEVC: &str = "-c:v libx265 -preset ultrafast -x265-params log-level=none";

fn read_from(reader: impl Read + Seek) -> io::Result<Vec<Item>> {
    let mut demuxer = Mp4Demuxer::new(reader)?;
    std::iter::from_fn(|| demuxer.read(SystemTime::UNIX_EPOCH).transpose()).collect()
}

fn read(file: &[u8]) -> Vec<Item> {
    assert!(Mp4Demuxer::recognises(file));
    read_from(Cursor::new(file)).unwrap()
}

fn error_of(file: &[u8]) -> String {
    read_from(Cursor::new(file)).unwrap_err().to_string()
}

fn find(file: &[u8], kind: &[u8]) -> usize {
    memchr::memmem::rfind(file, kind).unwrap()
}

fn assert_as_ffmpeg_reads(scratch: &Scratch, name: &str, format: &str) {
    let items = read(&scratch.read(name));
    assert_eq!(warnings(&items), [""; 0]);
    assert_eq!(programs(&items)[0].rate, Rate::new(25, 1));
    assert_same_times(&times(&items, 0), &scratch.times(name, "v"));
    assert_same_times(&times(&items, 1), &scratch.times(name, "a"));
    assert!(content(&items, 1) == scratch.stored(name, "a"));
    let pictures = scratch.pictures_of(&content(&items, 0), format);
    assert_eq!(pictures, scratch.pictures(name));
    let mut latest = i64::MIN;
    for item in &items {
        if let Item::Packet(packet) = item {
            latest = latest.max(packet.time.unwrap());
            assert!(latest - packet.time.unwrap() <= 250_000_000, "out of order");
        }
    }
}

#[test]
fn every_layout_gives_ffmpeg_s_pictures_sound_and_times() {
    let scratch = Scratch::new("mp4-layouts");
    scratch.make("25", &format!("{H264} -c:a aac a.mp4"));
    assert_as_ffmpeg_reads(&scratch, "a.mp4", "h264");
    for layout in [
        "-f mov -movflags faststart",
        "-movflags negative_cts_offsets",
        "-output_ts_offset 0.5",
        "-movflags frag_keyframe",
        "-movflags frag_keyframe+delay_moov+separate_moof+default_base_moof",
        "-movflags frag_keyframe+empty_moov+omit_tfhd_offset",
    ] {
        println!("{layout}");
        scratch.ffmpeg(&format!("-i a.mp4 -c copy {layout} b.mp4"));
        assert_as_ffmpeg_reads(&scratch, "b.mp4", "h264");
    }
    let remux = "gst-launch-1.0 -q filesrc location=a.mp4 ! qtdemux name=d \
                 qtmux name=m ! filesink location=c.mov \
                 d.video_0 ! queue ! m.video_0 d.audio_0 ! queue ! m.audio_0";
    assert!(scratch.command(remux).status().unwrap().success());
    assert_as_ffmpeg_reads(&scratch, "c.mov", "h264");
}

#[test]
fn each_picture_codec_and_each_compressed_sound_is_taken() {
    let scratch = Scratch::new("mp4-codecs");
    let prores = PictureCoding::ProRes(*b"apch");
    let xdcam = "-c:v mpeg2video -bf 2 -tag:v xd5c -c:a libmp3lame a.mov";
    for (options, picture, sound) in [
        (
            &*format!("{HEVC} -c:a ac3 a.mp4"),
            PictureCoding::Hevc,
            SoundCoding::Ac3,
        ),
        (xdcam, PictureCoding::Mpeg2, SoundCoding::MpegAudio),
        (
            "-c:v mpeg2video -c:a libmp3lame a.mp4",
            PictureCoding::Mpeg2,
            SoundCoding::MpegAudio,
        ),
        (
            "-c:v prores -profile:v 3 -c:a ac3 a.mov",
            prores,
            SoundCoding::Ac3,
        ),
    ] {
        let items = read(&scratch.make("25", options));
        let name = options.rsplit(' ').next().unwrap();
        if picture == PictureCoding::Hevc {
            assert_as_ffmpeg_reads(&scratch, name, "hevc");
        } else {
            assert!(content(&items, 0) == scratch.stored(name, "v"));
            assert!(content(&items, 1) == scratch.stored(name, "a"));
        }
        let expected = [Coding::Picture(picture), Coding::Sound(sound)];
        assert_eq!(programs(&items)[0].tracks, expected);
    }
}

#[test]
fn each_kind_of_pcm_is_a_track_of_its_own() {
    let scratch = Scratch::new("mp4-pcm");
    // FFmpeg writes `lpcm` above 65535 Hz.
    let kinds = [
        ("s16le", 48_000, 16),
        ("s16be", 44_100, 16),
        ("s24le", 48_000, 24),
        ("s24be", 48_000, 24),
        ("s32le", 48_000, 32),
        ("s24le", 96_000, 24),
        ("s16be", 96_000, 16),
    ];
    let mut options = format!("-map 0 {H264} -ac 2");
    for (index, (name, rate, _)) in kinds.iter().enumerate() {
        options += &format!(" -map 1 -c:a:{index} pcm_{name} -ar:a:{index} {rate}");
    }
    let items = read(&scratch.make("25", &format!("{options} a.mov")));
    for (index, (name, sample_rate, bits)) in kinds.into_iter().enumerate() {
        let coding = SoundCoding::Pcm {
            sample_rate,
            channels: 2,
            bits,
            is_big_endian: name.ends_with("be"),
        };
        assert_eq!(programs(&items)[0].tracks[index + 1], Coding::Sound(coding));
        assert!(content(&items, index + 1) == scratch.stored("a.mov", &format!("a:{index}")));
        let packets = packets(&items, index + 1);
        assert!(packets.len() < 200);
        let mut samples = 0;
        for packet in packets {
            let time = samples * 1_000_000_000 / i64::from(sample_rate);
            assert_eq!(packet.time, Some(time));
            samples += packet.data.len() as i64 / i64::from(bits / 4);
        }
    }
}

/// The boxes of `parent` written anew. `change` may give another in place of any.
fn rewritten(parent: &Mp4Box, change: &impl Fn(&Mp4Box) -> Option<Mp4Box>) -> Vec<u8> {
    let mut bytes = Vec::new();
    for mut child in parent.boxes_after(0) {
        if let b"moov" | b"trak" | b"mdia" | b"minf" | b"stbl" = &child.kind {
            child.body = rewritten(&child, change).into();
        }
        let child = change(&child).unwrap_or(child);
        bytes.extend((child.body.len() as u32 + 8).to_be_bytes());
        bytes.extend(child.kind);
        bytes.extend(child.body);
    }
    bytes
}

fn as_parent(bytes: &[u8]) -> Mp4Box {
    Mp4Box {
        kind: *b"file",
        body: Bytes::copy_from_slice(bytes),
    }
}

/// FFmpeg 5.1 cannot write `ipcm`, so its entry is put in the place of `sowt`.
#[test]
fn iso_pcm_is_read_from_its_config_box() {
    let scratch = Scratch::new("mp4-ipcm");
    let file = scratch.make("25", &format!("{H264} -c:a pcm_s16le a.mov"));
    let as_ipcm = |stsd: &Mp4Box| {
        let fields = stsd
            .body
            .get(16..44)
            .filter(|_| &stsd.body[12..16] == b"sowt")?;
        let entry = [b"\0\0\0\x32ipcm", fields, b"\0\0\0\x0epcmC\0\0\0\0\x01\x10"].concat();
        let body = [&stsd.body[..8], &entry].concat().into();
        Some(Mp4Box { body, ..*stsd })
    };
    let changed = rewritten(&as_parent(&file), &as_ipcm);
    assert!(memchr::memmem::find(&changed, b"ipcm").is_some());
    assert_eq!(programs(&read(&changed)), programs(&read(&file)));
    assert!(content(&read(&changed), 1) == scratch.stored("a.mov", "a"));
}

/// A file that has `HOLE` zeros after its first 16 bytes.
struct Sparse {
    bytes: Vec<u8>,
    position: u64,
}

const HOLE: u64 = 5 << 30;

impl Read for Sparse {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let start = self.position.checked_sub(HOLE).unwrap_or(self.position);
        let count = (&self.bytes[start as usize..]).read(buffer)?;
        self.position += count as u64;
        Ok(count)
    }
}

impl Seek for Sparse {
    fn seek(&mut self, to: SeekFrom) -> io::Result<u64> {
        self.position = match to {
            SeekFrom::Start(position) => position,
            _ => self.bytes.len() as u64 + HOLE,
        };
        Ok(self.position)
    }
}

#[test]
fn offsets_and_sizes_may_have_64_bits() {
    let scratch = Scratch::new("mp4-large");
    let file = scratch.make("25", &format!("{H264} -c:a aac a.mp4"));
    let widen = |stco: &Mp4Box| {
        let mut body = stco
            .body
            .get(..8)
            .filter(|_| &stco.kind == b"stco")?
            .to_vec();
        for offset in stco.body[8..].as_chunks().0 {
            body.extend((u64::from(u32::from_be_bytes(*offset)) + HOLE + 16).to_be_bytes());
        }
        Some(Mp4Box {
            kind: *b"co64",
            body: body.into(),
        })
    };
    let mut bytes = [b"\0\0\0\x01free", &(HOLE + 16).to_be_bytes()[..]].concat();
    bytes.extend(rewritten(&as_parent(&file), &widen));
    let items = read_from(Sparse { bytes, position: 0 }).unwrap();
    let pictures = scratch.pictures_of(&content(&items, 0), "h264");
    assert_eq!(pictures, scratch.pictures("a.mp4"));
}

#[test]
fn timecode_labels_the_earliest_picture_at_the_picture_s_rate() {
    let scratch = Scratch::new("mp4-timecode");
    let make = |rate, options: &str| scratch.make(rate, &format!("-an {H264} {options} a.mov"));
    let items = read(&make("30000/1001", "-timecode 01:01:00;02"));
    assert_eq!(timecodes(&items), [(0, [1, 1, 0, 2], true)]);
    assert_eq!(programs(&items)[0].rate, Rate::new(30_000, 1001));

    // With no edit list, the B-frame delay makes the first picture late.
    let items = read(&make("25", "-timecode 10:00:00:03 -use_editlist 0"));
    assert_eq!(timecodes(&items), [(80, [10, 0, 0, 3], false)]);

    // A cut between key frames keeps three pictures from before it.
    scratch.ffmpeg("-ss 0.52 -i a.mov -map 0:v -c copy -timecode 11:00:00:00 b.mov");
    let earliest = scratch.times("b.mov", "v")[0];
    let before = (-earliest * 25.0).round() as u16;
    assert!(before > 0);
    let label = [10, 59, 59, 25 - before];
    let expected = (-40 * i64::from(before), label, false);
    assert_eq!(timecodes(&read(&scratch.read("b.mov"))), [expected]);

    let mut file = make("50", "-timecode 05:00:00:21");
    assert_eq!(timecodes(&read(&file)), [(0, [5, 0, 0, 21], false)]);
    // The same number of frames, counted at 25 a second.
    let entry = find(&file, b"stsd") + 20;
    file[entry + 24] = 25;
    assert_eq!(timecodes(&read(&file)), [(0, [10, 0, 0, 42], false)]);
}

#[test]
fn a_rate_is_stated_only_for_even_pictures() {
    let scratch = Scratch::new("mp4-rate");
    let rate_of = |rate, options: &str| {
        let file = scratch.make(rate, &format!("-an {H264} {options} a.mov"));
        programs(&read(&file))[0].rate
    };
    assert_eq!(rate_of("25", "-vf select=n-12 -vsync 0"), None);
    assert_eq!(rate_of("2997/125", ""), Rate::new(24_000, 1001));
}

#[test]
fn a_file_that_is_cut_short_gives_what_it_has_and_one_line() {
    let scratch = Scratch::new("mp4-short");
    for layout in ["faststart", "frag_keyframe+empty_moov"] {
        let file = scratch.make("25", &format!("{H264} -movflags {layout} a.mp4"));
        let whole = read(&file);
        let in_last_box = find(&file, b"mdat") + 100;
        let mut lengths = vec![file.len() * 2 / 3, in_last_box.max(file.len() / 2)];
        if layout != "faststart" {
            lengths.extend([find(&file, b"moof"), find(&file, b"moof") + 40]);
        }
        for length in lengths {
            let items = read(&file[..length]);
            let [warning] = warnings(&items)[..] else {
                panic!("{:?}", warnings(&items));
            };
            assert!(warning.starts_with("track 1 ends early"), "{warning}");
            assert!(warning.contains("cut short"), "{warning}");
            assert!((5..25).contains(&packets(&items, 0).len()));
            assert!(content(&whole, 0).starts_with(&content(&items, 0)));
            assert!(content(&whole, 1).starts_with(&content(&items, 1)));
        }
    }
    let file = scratch.make("25", &format!("{H264} a.mp4"));
    assert!(error_of(&file[..file.len() / 2]).contains("no index"));
    assert!(error_of(&file[..file.len() - 9]).contains("cut short, in its `moov` box"));
}

#[test]
fn a_codec_that_we_do_not_take_is_named() {
    let scratch = Scratch::new("mp4-refused");
    assert_eq!(
        error_of(&scratch.make("25", "-c:v mjpeg a.mov")),
        "track 1, the picture: the codec `jpeg` (Motion JPEG) is not taken"
    );
    assert!(error_of(&scratch.make("25", "-c:v mpeg4 a.mp4")).contains("MPEG-4 Visual"));
    assert!(error_of(&scratch.make("25", "-vn a.mp4")).contains("no picture track"));
    let items = read(&scratch.make("25", &format!("{H264} -c:a alac a.mov")));
    let warning = "sound track 2 is left out: the codec `alac` is not taken";
    assert_eq!(warnings(&items), [warning]);
    assert_eq!(packets(&items, 0).len(), 25);
}

#[test]
fn a_mutated_movie_causes_no_panic() {
    let scratch = Scratch::new("mp4-mutated");
    let tiny = format!("{H264} -s 16x16 -t 0.2 -timecode 10:00:00:00 -ar 8000");
    for options in [
        "-c:a pcm_s24le -t 0.04",
        "-movflags frag_every_frame+delay_moov",
    ] {
        let file = scratch.make("25", &format!("{tiny} {options} a.mov"));
        mutate(&file, 4000, fuzz);
    }
}
