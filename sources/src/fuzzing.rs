//! Entry points for the fuzz targets.

use std::time::{Duration, SystemTime};

use mxf_klv::Colour;

use crate::packet::{
    AncCoding, Coding, Item, Packet, PictureCoding, Program, RawFormat, SoundCoding,
};
use crate::{Label, SourceOptions, SourceReader, TimecodeChoice, TriggerChoice};

pub use crate::anc::fuzz as anc;
pub use crate::flv::fuzz as flv;
pub use crate::mp4::fuzz as mp4;
pub use crate::picture::fuzz as picture;
pub use crate::sound::fuzz as sound;
pub use crate::st2110::fuzz as st2110;

/// A reader whose settings are chosen by the bits of `choice`.
fn reader_for(choice: u8) -> SourceReader {
    let timecodes = [TimecodeChoice::Auto, TimecodeChoice::Ltc(1)];
    let triggers = [TriggerChoice::Auto, TriggerChoice::Timecode];
    let mut options = SourceOptions {
        is_real_time: choice & 1 == 1,
        timecode: timecodes[usize::from(choice >> 1 & 1)],
        trigger: triggers[usize::from(choice >> 2 & 1)],
        ..SourceOptions::default()
    };
    // Each byte could otherwise ask for ten seconds of padding.
    options.reader.max_gap = Duration::from_secs(1);
    SourceReader::new(options)
}

/// Reads `bytes` as a transport stream in datagrams, whose first byte chooses the settings.
pub fn stream(bytes: &[u8]) {
    let choice = bytes.first().copied().unwrap_or(0);
    let mut reader = reader_for(choice);
    for (number, datagram) in (0..).zip(bytes.chunks(1316)) {
        reader.push(
            datagram,
            SystemTime::UNIX_EPOCH + Duration::from_millis(20) * number,
        );
        match datagram.last() {
            Some(1) => reader.gap(),
            Some(2) => reader.rest(),
            Some(3) => reader.lapse(),
            _ => {}
        }
        while reader.next_event().is_some() {}
    }
    reader.finish();
    while reader.next_event().is_some() {}
}

/// Reads each pair of `bytes` as a packet and a step of its clock, to try the converter's timing.
pub fn timing(bytes: &[u8]) {
    let picture = Coding::Picture(PictureCoding::Raw(RawFormat {
        width: 2,
        height: 2,
        is_ten_bit: false,
        is_interlaced: false,
        colour: Colour::default(),
        is_full_range: false,
    }));
    let sound = |sample_rate| {
        Coding::Sound(SoundCoding::ALaw {
            sample_rate,
            channels: 1,
        })
    };
    let all = [
        picture,
        sound(48_000),
        Coding::Anc(AncCoding::St2038),
        sound(8000),
    ];
    let mut reader = reader_for(bytes.first().copied().unwrap_or(0));
    let mut times = [0i64; 4];
    let mut now = SystemTime::UNIX_EPOCH;
    for &[action, amount] in bytes.as_chunks().0.iter().take(300) {
        let track = usize::from(action & 3);
        let step = i64::from(amount.cast_signed()) * 1_000_000;
        let scale = [1, 1, 20, 1 << 36][usize::from(action >> 2 & 3)];
        times[track] = times[track].wrapping_add(step.wrapping_mul(scale));
        now += Duration::from_millis(amount.into());
        let length = if track == 0 {
            8
        } else {
            4 * usize::from(amount)
        };
        reader.push_item(
            match (action >> 4, Label::new([0, 0, 0, amount.into()], false)) {
                (0, _) => Item::Program(Program {
                    tracks: all[track % 2..=usize::from(amount & 3).max(track % 2)].to_vec(),
                    rate: None,
                }),
                (1, _) => Item::Loss(track),
                (2, Some(label)) => Item::Timecode(times[track], label),
                _ => Item::Packet(Packet::new(
                    track,
                    times[track],
                    vec![amount; length].into(),
                    now,
                )),
            },
        );
        while reader.next_event().is_some() {}
    }
    reader.finish();
    while reader.next_event().is_some() {}
}
