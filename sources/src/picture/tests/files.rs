//! Frames in files under `Header::for_essence`, as FFmpeg, MediaInfo and bmx read them.

use std::sync::Arc;
use std::time::{Duration, SystemTime};

use mxf_klv::{
    AncPacket, Colour, DataTrack, EssenceTrack, Event, FileWriter, GenericStreams, Header,
    Identity, Klv, LiveFlags, Rate, Reader, StreamWriter, Unit,
};

use super::support::{MPEG2, Scratch, X264, X265, encode, frames_of, run_words};
use crate::packet::{PictureCoding, RawFormat};
use crate::picture::frame::FramedPicture;

const NOW: SystemTime = SystemTime::UNIX_EPOCH;
const PYTHON: &str = concat!(
    env!("CARGO_MANIFEST_DIR"),
    "/../target/test-tools/bin/python"
);
/// Prints what bmx makes of each file's picture, and the size of each frame, last to first.
const BMX_SCRIPT: &str = "
import sys
from mxfuse import TrackKind, open_mxf
for path in sys.argv[1:]:
    with open(path, 'rb') as file, open_mxf(file) as clip:
        assert [t.channel_count for t in clip.tracks if t.kind is TrackKind.SOUND] == [2, 1]
        (track,) = [t for t in clip.tracks if t.kind is TrackKind.PICTURE]
        clip.select([track])
        sizes = []
        for position in reversed(range(clip.duration)):
            clip.seek(position)
            (package,) = clip.read(count=1)
            sizes.append(len(package.frames[0].data))
        print(track.essence_type, '%d:%d' % track.aspect_ratio, sizes)
";
const HLG: &str = "-color_primaries bt2020 -color_trc arib-std-b67 -colorspace bt2020nc";
const TOP_FIRST: &str = "-flags +ildct+ilme -vf setparams=field_mode=tff";
const BOTTOM_FIRST: &str = "-flags +ildct+ilme -vf setparams=field_mode=bff";

/// The frames with two sound tracks and ANC, by way of a stream, which gives them their order.
pub(super) fn record(frames: &[FramedPicture]) -> (Scratch, Arc<Header>) {
    let format = frames[0].format.clone().unwrap();
    for frame in frames {
        assert!(Arc::ptr_eq(frame.format.as_ref().unwrap(), &format));
    }
    let rate = frames[0].rate.or(Rate::new(25, 1)).unwrap();
    let sound = |channels| EssenceTrack::Sound {
        sample_rate: 48_000,
        channels,
    };
    let picture = EssenceTrack::Picture((*format).clone());
    let tracks = [
        picture,
        sound(2),
        sound(1),
        EssenceTrack::Data(DataTrack::anc("ANC")),
    ];
    let (header, keys) = Header::for_essence(&tracks, rate).unwrap();
    let header = Arc::new(header);
    let identity = Identity::new([7; 16], NOW);
    let mut stream = StreamWriter::new(identity, Duration::from_secs(1));
    let mut reader = Reader::default();
    let samples = rate.rescale(1, Rate::new(48_000, 1).unwrap()) as usize;
    for (position, frame) in (0..).zip(frames) {
        let elements = vec![
            Klv::new(keys[0], frame.data.clone()),
            Klv::new(keys[1], vec![1; 6 * samples]),
            Klv::new(keys[2], vec![2; 3 * samples]),
            AncPacket::element(&[]),
        ];
        let timecode = header.start().with_label([10, 0, 0, 0]).plus(position);
        let unit = Unit::new(header.clone(), timecode, elements, NOW);
        reader.push(&Klv::concat(&stream.push(&unit, LiveFlags::default())), NOW);
    }
    reader.push(&Klv::concat(&stream.finish()), NOW);
    reader.finish();

    let mut writer = None;
    let mut triplets = Vec::new();
    while let Some(event) = reader.next_event() {
        match event {
            Event::Unit(unit) => {
                assert!(unit.header.same_format(&header));
                let writer = writer.get_or_insert_with(|| FileWriter::new(&unit, identity));
                triplets.extend(writer.push(&unit));
            }
            Event::Fault(fault) => panic!("{fault}"),
            _ => {}
        }
    }
    let closing = writer.unwrap().finish(None, &GenericStreams::default());
    triplets.extend(closing.tail);
    let mut file = Klv::concat(&triplets);
    let closed_header = Klv::concat(&closing.header);
    file[..closed_header.len()].copy_from_slice(&closed_header);
    (Scratch::new(&file), header)
}

/// Files to judge together, since Python is slow to start. Each has the line that is expected.
#[derive(Default)]
pub(super) struct Judgement(Vec<(Scratch, String)>);

impl Judgement {
    /// `description` is bmx's essence type and aspect ratio, then FFmpeg's range, matrix, transfer,
    /// primaries and field order.
    pub(super) fn add(&mut self, file: Scratch, description: &str, frames: &[FramedPicture]) {
        let sizes: Vec<usize> = frames.iter().rev().map(|frame| frame.data.len()).collect();
        self.0.push((file, format!("{description} {sizes:?}")));
    }

    pub(super) fn assert_all(&self) {
        let mut words = vec![PYTHON, "-B", "-c", BMX_SCRIPT];
        words.extend(self.0.iter().map(|(file, _)| file.path()));
        let printed = String::from_utf8(run_words(&words)).unwrap();
        let mut found = Vec::new();
        // bmx does not know HEVC's sub-descriptor.
        let is_known_warning = |line: &str| line.ends_with("06 01 01 04 06 10 00 00)");
        let lines = printed.lines().filter(|line| !is_known_warning(line));
        for (line, (file, _)) in lines.zip(&self.0) {
            found.push(line.replace(" [", &format!(" {} [", probed(file))));
        }
        let expected: Vec<&str> = self.0.iter().map(|(_, line)| line.as_str()).collect();
        assert_eq!(found, expected);
    }
}

/// What FFmpeg takes from the descriptor, with its decoders kept out of it.
fn probed(file: &Scratch) -> String {
    let entries = "color_range,color_space,color_transfer,color_primaries,field_order";
    let options = "-v quiet -nofind_stream_info -select_streams v -of csv=p=0";
    let line = file.print(&format!("ffprobe {options} -show_entries stream={entries}"));
    line.trim().replace("unknown", "?")
}

#[test]
fn h264_of_every_profile_is_described_and_seekable() {
    let cropped = "-bsf:v h264_metadata=crop_left=16:crop_top=4:crop_bottom=28 -flags unaligned";
    #[rustfmt::skip]
    let cases = [
        (&format!("-profile:v baseline {cropped}")[..], "AVC_Constrained_Baseline 19:10 tv,?,?,?,progressive"),
        ("-profile:v main -vf setsar=3/4 -pix_fmt yuvj420p", "AVC_Main 4:3 pc,?,?,?,progressive"),
        (&format!("{BOTTOM_FIRST} -x264-params bff=1"), "AVC_High 16:9 tv,?,?,?,tb"),
        (&format!("-pix_fmt yuv420p10 {HLG}"), "AVC_High_10 16:9 tv,bt2020nc,arib-std-b67,bt2020,progressive"),
        (&format!("-pix_fmt yuv422p10 {TOP_FIRST}"), "AVC_High_422 16:9 tv,?,?,?,tt"),
        ("-pix_fmt yuv422p10 -g 1", "AVC_High_422_Intra 16:9 tv,?,?,?,progressive"),
    ];
    let mut judgement = Judgement::default();
    for (options, description) in cases {
        let stream = encode(&format!("{X264} {options}"));
        let frames = frames_of(&PictureCoding::H264, &[&stream]);
        let (file, _) = record(&frames);
        judgement.add(file, description, &frames);
    }
    // x264 makes no plain Baseline, but its streams are that too.
    let mut stream = encode(&format!("{X264} -profile:v baseline -g 12"));
    assert_eq!(stream[4..7], [0x67, 66, 0xc0]);
    stream[6] = 0x80;
    let frames = frames_of(&PictureCoding::H264, &[&stream]);
    judgement.add(
        record(&frames).0,
        "AVC_Baseline 16:9 tv,?,?,?,progressive",
        &frames,
    );
    judgement.assert_all();
}

#[test]
fn a_file_has_the_pictures_the_sound_and_the_timecode() {
    let stream = encode(&format!("{X264} {TOP_FIRST} -r 30000/1001"));
    let (file, header) = record(&frames_of(&PictureCoding::H264, &[&stream]));
    let tracks = "H.264 320x180i, PCM 2 ch 24 bit 48000 Hz, PCM 1 ch 24 bit 48000 Hz, ANC data";
    assert_eq!(
        header.format().to_string(),
        format!("30000/1001 fps, {tracks}")
    );
    assert_eq!(file.decoded(""), Scratch::new(&stream).decoded(""));
    let entries = "stream=codec_name,channels:format_tags=timecode";
    let listing = file.print(&format!(
        "ffprobe -v error -of csv=p=0 -show_entries {entries}"
    ));
    let streams: Vec<&str> = listing.split_whitespace().collect();
    assert_eq!(
        streams,
        [
            "h264",
            "pcm_s24le,2",
            "pcm_s24le,1",
            "unknown",
            "10:00:00:00"
        ]
    );
    let fields = "%Format%,%Width%,%Height%,%Stored_Height%,%ScanOrder%,%FrameCount%";
    let info = file.print(&format!("mediainfo --Inform=Video;{fields}"));
    assert_eq!(info.trim(), "AVC,320,180,192,TFF,12");
}

#[test]
fn hevc_is_described() {
    let lists = ":scaling-list=default:temporal-layers=1:repeat-headers=1 -vf setsar=3/4";
    #[rustfmt::skip]
    let cases = [
        (lists, 25, "Picture 4:3 tv,?,?,?,progressive", "01411001"),
        (&format!(" -pix_fmt yuv420p10 {HLG} -r 50"), 50, "Picture 16:9 tv,bt2020nc,arib-std-b67,bt2020,progressive", "01412001"),
        (":keyint=1:bframes=0 -pix_fmt yuv422p10 -color_range pc", 25, "Picture 16:9 pc,?,?,?,progressive", "01452001"),
    ];
    let mut judgement = Judgement::default();
    for (options, rate, description, coding) in cases {
        let stream = encode(&format!("{X265}{options}"));
        let frames = frames_of(&PictureCoding::Hevc, &[&stream]);
        assert_eq!(frames[0].rate, Rate::new(rate, 1), "{options}");
        let (file, header) = record(&frames);
        assert_eq!(header.format().tracks[0].to_string(), "HEVC 320x180p");
        let labels = file.print("mediainfo --Inform=Video;%CodecID%");
        assert_eq!(labels.trim(), format!("0D01030102206001-04010202{coding}"));
        if options == lists {
            assert_eq!(file.decoded("-c:v hevc"), Scratch::new(&stream).decoded(""));
        }
        judgement.add(file, description, &frames);
    }
    judgement.assert_all();
}

#[test]
fn mpeg2_is_described_and_seekable() {
    let pal = format!("-s 720x576 -aspect 4:3 {BOTTOM_FIRST} -colorspace bt470bg -frames:v 4");
    let hd = "-s 1280x720 -r 50 -pix_fmt yuv422p -frames:v 4";
    // bmx has names only for broadcast sizes.
    #[rustfmt::skip]
    let cases = [
        (&pal[..], "MPEG_2_Long_GOP_MP_ML_576i 4:3 tv,bt470bg,?,?,tb", Rate::new(25, 1)),
        (hd, "MPEG_2_Long_GOP_422P_HL_720p 16:9 tv,?,?,?,progressive", Rate::new(50, 1)),
        ("-r 15", "Picture 16:9 tv,?,?,?,progressive", Rate::new(15, 1)),
        ("-c:v mpeg1video", "Picture 16:9 tv,?,?,?,progressive", Rate::new(25, 1)),
    ];
    let mut judgement = Judgement::default();
    for (options, description, rate) in cases {
        let stream = encode(&format!("{MPEG2} {options}"));
        let frames = frames_of(&PictureCoding::Mpeg2, &[&stream]);
        assert_eq!(frames[0].rate, rate);
        let (file, _) = record(&frames);
        if options == "-r 15" {
            assert_eq!(file.decoded(""), Scratch::new(&stream).decoded(""));
        }
        judgement.add(file, description, &frames);
    }
    judgement.assert_all();
}

#[test]
fn prores_is_described_and_seekable() {
    let interlaced = "-profile:v 3 -flags +ildct -vf setparams=field_mode=tff:colorspace=bt709";
    #[rustfmt::skip]
    let cases = [
        (interlaced, b"apch", "RDD36_422_HQ 16:9 tv,bt709,?,?,tt"),
        ("-profile:v 4 -pix_fmt yuva444p10", b"ap4h", "RDD36_4444 16:9 tv,?,?,?,progressive"),
    ];
    let mut judgement = Judgement::default();
    for (options, code, description) in cases {
        let frame = encode(&format!("-c:v prores_ks {options} -frames:v 1 -f rawvideo"));
        let frames = frames_of(&PictureCoding::ProRes(*code), &[&frame, &frame]);
        let (file, _) = record(&frames);
        if code == b"apch" {
            assert_eq!(file.decoded("").len(), 2);
        }
        judgement.add(file, description, &frames);
    }
    judgement.assert_all();
}

#[test]
fn uncompressed_pictures_are_described_and_seekable() {
    let mut judgement = Judgement::default();
    #[rustfmt::skip]
    let cases = [
        (320, 180, true, false, "Picture 16:9 tv,?,?,?,progressive"),
        (1280, 720, true, false, "Unc_HD_720p 16:9 tv,?,?,?,progressive"),
        (720, 576, false, true, "Unc_SD 5:4 tv,?,?,?,?"),
    ];
    for (width, height, is_ten_bit, is_interlaced, description) in cases {
        let (encoder, demuxer) = if is_ten_bit {
            ("-c:v v210", "-f v210")
        } else {
            ("-pix_fmt uyvy422", "-f rawvideo -pix_fmt uyvy422")
        };
        let stream = encode(&format!(
            "-s {width}x{height} {encoder} -frames:v 2 -f rawvideo"
        ));
        let coding = PictureCoding::Raw(RawFormat {
            width,
            height,
            is_ten_bit,
            is_interlaced,
            colour: Colour::default(),
            is_full_range: false,
        });
        let frames = frames_of(
            &coding,
            &stream.chunks(stream.len() / 2).collect::<Vec<_>>(),
        );
        let (file, header) = record(&frames);
        let source =
            Scratch::new(&stream).decoded(&format!("{demuxer} -video_size {width}x{height}"));
        assert_eq!(file.decoded(""), source, "{description}");
        let raster = header.format().tracks[0].raster.unwrap();
        assert_eq!(raster.size, (width, height));
        assert!(raster.lines(&frames[0].data) == frames[0].data);
        judgement.add(file, description, &frames);
    }
    judgement.assert_all();
}
