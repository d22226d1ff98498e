//! Pictures that are coded as two fields.

use mxf_klv::{Rate, Scan};

use super::files::{Judgement, record};
use super::support::{
    MPEG2, NalWriter, Scratch, X265, access_units, data, drain, encode, frames_of, nal, whole,
};
use crate::packet::PictureCoding;
use crate::picture::framer::PictureFramer;

/// H.264 fields of one macroblock, in stored order: an I frame, a P frame, and two B frames that
/// share their number. No encoder here makes field pictures.
fn h264_fields(is_bottom_first: bool) -> Vec<Vec<u8>> {
    let mut sps = NalWriter::default();
    sps.fields(&[(8, 77), (8, 0), (8, 30)])
        .golombs(&[0, 0, 0, 2, 2]);
    sps.fields(&[(1, 0)])
        .golombs(&[0, 0])
        .fields(&[(5, 0b00100)]);
    let mut pps = NalWriter::default();
    pps.golombs(&[0, 0]).fields(&[(2, 0)]).golombs(&[0, 0, 0]);
    pps.fields(&[(3, 0)]).golombs(&[0, 0, 0]).fields(&[(3, 0)]);

    let mut fields = Vec::new();
    for (frame_number, order, is_reference) in
        [(0, 0, true), (1, 6, true), (2, 2, false), (2, 4, false)]
    {
        for field in 0..2 {
            let is_idr = order + field == 0;
            let mut slice = NalWriter::default();
            slice.golombs(&[0, if is_reference { 7 } else { 6 }, 0]);
            let is_bottom = field ^ u32::from(is_bottom_first);
            slice.fields(&[(4, frame_number), (1, 1), (1, is_bottom)]);
            if is_idr {
                slice.golombs(&[0]);
            }
            slice.fields(&[(6, order + field)]);
            if is_reference {
                // No marking, no change of quantiser, and a macroblock of bare samples.
                slice
                    .fields(&[(1 + u32::from(is_idr), 0)])
                    .golombs(&[0, 25]);
                slice.align().fields(&[(8, 40 + 20 * (order + field)); 384]);
            } else {
                // Direct prediction from the usual lists, and a skipped macroblock.
                slice.fields(&[(4, 0b1000)]).golombs(&[0, 1]);
            }
            let header = [if is_idr {
                0x65
            } else {
                1 + 0x60 * u8::from(is_reference)
            }];
            fields.push(nal(&header, &slice.bytes()));
        }
    }
    fields[0] = [
        nal(&[0x67], &sps.bytes()),
        nal(&[0x68], &pps.bytes()),
        fields[0].clone(),
    ]
    .concat();
    fields
}

#[test]
fn h264_fields_are_paired() {
    let mut judgement = Judgement::default();
    for (is_bottom_first, scan) in [(false, Scan::Interlaced), (true, Scan::BottomFieldFirst)] {
        let fields = h264_fields(is_bottom_first);
        let pairs: Vec<Vec<u8>> = fields.chunks(2).map(<[_]>::concat).collect();
        assert_eq!(data(&frames_of(&PictureCoding::H264, &pairs)), pairs);
        let frames = frames_of(&PictureCoding::H264, &fields);
        assert_eq!(data(&frames), pairs);
        let times: Vec<_> = frames.iter().filter_map(|frame| frame.time).collect();
        assert_eq!(times, [0, 2, 4, 6]);
        assert!(frames.iter().all(|frame| !frame.is_damaged));
        assert_eq!(frames[0].format.as_ref().unwrap().scan, scan);
        let (file, _) = record(&frames);
        let source = Scratch::new(&fields.concat()).decoded("-f h264 -xerror");
        assert_eq!(source.len(), 4);
        assert_eq!(file.decoded(""), source);
        let order = if is_bottom_first { "tb" } else { "tt" };
        judgement.add(file, &format!("AVC_Main 1:2 tv,?,?,?,{order}"), &frames);
    }
    judgement.assert_all();
}

#[test]
fn a_lost_field_damages_only_its_own_frame() {
    let fields = h264_fields(false);
    for lost in 1..fields.len() {
        let mut framer = PictureFramer::new(&PictureCoding::H264);
        for (index, field) in fields.iter().enumerate() {
            if index == lost {
                framer.note_loss();
            } else {
                framer.push(whole(index, field.clone()));
            }
        }
        let frames = drain(&mut framer);
        assert_eq!(frames.len(), 4);
        for (index, (frame, pair)) in frames.iter().zip(fields.chunks(2)).enumerate() {
            assert_eq!(frame.is_damaged, index == lost / 2);
            assert!(frame.is_damaged || frame.data == pair.concat());
        }
    }
}

/// MPEG-2 fields, the bottom one first. FFmpeg makes none, but its intra frames become fields when
/// their headers say so.
fn mpeg2_fields() -> Vec<Vec<u8>> {
    let stream = encode(&format!("{MPEG2} -g 1 -bf 0 -s 320x96 -frames:v 6"));
    let mut fields = Vec::new();
    for (index, unit) in access_units(&stream).iter().enumerate() {
        let find = |code: u8, from: usize| {
            let distance = unit[from..].windows(4).position(|at| at == [0, 0, 1, code]);
            from + distance.unwrap()
        };
        let is_first = index % 2 == 0;
        let picture = find(0, 0);
        let coding = find(0xb5, picture);
        let mut field = unit.to_vec();
        // Twice the height, not progressive, and which field it is.
        field[6] = 192;
        field[find(0xb5, 0) + 5] &= !0x08;
        field[coding + 6] ^= if is_first { 1 } else { 2 };
        field[coding + 7] &= !0x41;
        field[coding + 8] &= !0x80;
        fields.push(field.split_off(if is_first { 0 } else { picture }));
    }
    fields
}

#[test]
fn mpeg2_fields_are_paired() {
    let fields = mpeg2_fields();
    let pairs: Vec<Vec<u8>> = fields.chunks(2).map(<[_]>::concat).collect();
    let frames = frames_of(&PictureCoding::Mpeg2, &fields);
    assert_eq!(data(&frames), pairs);
    assert!(frames.iter().all(|frame| !frame.is_damaged));
    assert_eq!(
        frames[0].format.as_ref().unwrap().scan,
        Scan::BottomFieldFirst
    );
    let source = Scratch::new(&fields.concat()).decoded("-xerror");
    assert_eq!(source.len(), 3);
    assert_eq!(record(&frames).0.decoded(""), source);
}

#[test]
fn a_change_of_field_order_does_not_change_the_format() {
    let streams =
        [1, 0].map(|top| encode(&format!("{MPEG2} -flags +ildct -top {top} -frames:v 2")));
    let frames = frames_of(&PictureCoding::Mpeg2, &streams);
    let scans: Vec<_> = frames
        .iter()
        .map(|frame| frame.format.as_ref().unwrap().scan)
        .collect();
    assert_eq!(scans, [Scan::Interlaced; 4]);
}

#[test]
fn hevc_fields_stay_pictures_of_their_own() {
    let stream = encode(&format!(
        "{X265}:interlace=tff -vf scale=320:90,setsar=1 -r 50"
    ));
    let frames = frames_of(&PictureCoding::Hevc, &[&stream]);
    assert_eq!((frames.len(), frames[0].rate), (12, Rate::new(50, 1)));
    let (_, header) = record(&frames);
    let track = &header.format().tracks[0];
    assert_eq!(track.to_string(), "HEVC 320x90p");
    assert_eq!(track.aspect, Some((16, 9)));
}
