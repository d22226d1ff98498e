//! Headers for essence that did not come in MXF. The `sources` crate has other programs judge them.

use mxf_klv::{
    AncPacket, Colour, DataTrack, EssenceTrack, Header, PictureFormat, PictureProfile, Rate, Scan,
    Ul,
};

fn describe(tracks: &[EssenceTrack]) -> Option<(Header, Vec<Ul>)> {
    Header::for_essence(tracks, Rate::new(25, 1)?)
}

fn sound(sample_rate: u32, channels: u32) -> EssenceTrack {
    EssenceTrack::Sound {
        sample_rate,
        channels,
    }
}

fn hd() -> PictureFormat {
    PictureFormat::new(PictureProfile::Mpeg2(0x44), 1920, 1080)
}

#[test]
fn each_track_has_a_number_of_its_own_and_anc_keeps_its_key() {
    let anc = DataTrack::anc("ANC");
    let other = DataTrack {
        container: Ul::default(),
        ..anc.clone()
    };
    let mut tracks = vec![
        EssenceTrack::Picture(hd()),
        sound(48_000, 2),
        sound(96_000, 8),
    ];
    tracks.extend([other, anc.clone(), anc].map(EssenceTrack::Data));
    let (header, keys) = describe(&tracks).unwrap();
    assert_eq!(keys[4], AncPacket::element(&[]).key);
    let numbers: Vec<u32> = header
        .format()
        .tracks
        .iter()
        .map(|track| track.number)
        .collect();
    let expected = [
        0x15010501, 0x16020101, 0x16020102, 0x17010203, 0x17010201, 0x17010202,
    ];
    assert_eq!(numbers, expected);
    for (key, number) in keys.iter().zip(numbers) {
        assert_eq!(key.0[12..], number.to_be_bytes());
    }
    assert_eq!(header.start().frames(), 0);
    assert_eq!(header.flags(), None);
}

#[test]
fn a_picture_format_is_read_back() {
    for scan in [Scan::Progressive, Scan::Interlaced, Scan::BottomFieldFirst] {
        for height in [180, 480, 486, 576, 720, 1080, 2160] {
            let mut format = PictureFormat::new(PictureProfile::Mpeg2(0x44), 1920, height + 16);
            format.scan = scan;
            format.across.offset = 8;
            format.across.shown = 1900;
            format.down.offset = 4;
            format.down.shown = height;
            format.aspect = (32, 18);
            format.is_full_range = height == 720;
            format.colour = Colour {
                primaries: Some(9),
                transfer: Some(16),
                matrix: Some(9),
            };
            let (header, _) = describe(&[EssenceTrack::Picture(format.clone())]).unwrap();
            let track = &header.format().tracks[0];
            assert_eq!(track.geometry.across, format.across);
            assert_eq!(track.geometry.down, format.down);
            assert_eq!(track.geometry.scan, scan);
            assert_eq!(track.aspect, Some((16, 9)));
            assert_eq!(track.colour, format.colour);
            assert_eq!(track.is_full_range, Some(format.is_full_range));
        }
    }
}

#[test]
fn absurd_tracks_get_no_header() {
    let changes: [fn(&mut PictureFormat); 5] = [
        |format| format.depth = 0,
        |format| format.aspect.1 = 0,
        |format| format.down.shown = 0,
        |format| format.across.offset = u32::MAX,
        |format| format.profile = PictureProfile::ProRes(*b"none"),
    ];
    for change in changes {
        let mut format = hd();
        change(&mut format);
        assert!(describe(&[EssenceTrack::Picture(format)]).is_none());
    }
    for track in [
        sound(0, 2),
        sound(48_000, 0),
        sound(48_000, u32::MAX),
        sound(1 << 30, 2),
    ] {
        assert!(describe(&[track]).is_none());
    }
    assert!(describe(&[]).is_none());
    assert!(describe(&vec![sound(48_000, 1); 128]).is_none());
}
