//! KLV, header metadata, indexes, picture headers and acquisition metadata, and the code that
//! trusts them.
#![no_main]

use std::time::{Duration, SystemTime};

use mxf_klv::{
    Event, FileCheck, FileWriter, GenericStreams, Identity, Merge, Options, Reader, Survey,
};
use mxf_transcoder::{GroupClock, LiveSettings, Packager, VideoMode};

// The input's length chooses the options, so that any MXF file is a seed.
libfuzzer_sys::fuzz_target!(|stream: &[u8]| {
    let choice = stream.len();
    let lookback = Duration::from_secs(choice as u64 / 2 % 2);
    let mut reader = Reader::new(Options {
        is_unnumbered: choice % 2 == 1,
        lookback,
        max_gap: Duration::from_secs(1),
        foresees: choice / 8 % 2 == 1,
    });
    let has_link_events = choice / 4 % 2 == 1;
    for (number, datagram) in stream.chunks(1400).enumerate() {
        let time = Duration::from_millis(10 * number as u64);
        if has_link_events {
            match datagram[0] {
                0x01 => reader.gap(),
                0x02 => reader.rest(),
                0x03 => reader.lapse(),
                _ => reader.set_media_time(time),
            }
        }
        reader.push(datagram, SystemTime::UNIX_EPOCH + time);
        reader.foresee();
    }
    reader.finish();

    let mut survey = Survey::default();
    let mut check = FileCheck::default();
    let mut file = None;
    let mut settings = LiveSettings::default();
    settings.video = VideoMode::Rewrap;
    settings.audio = Vec::new();
    settings.ffmpeg = "/nonexistent".into();
    let mut packager =
        Packager::with_settings(settings, GroupClock::default(), choice / 16 % 2 == 1);
    while let Some(event) = reader.next_event() {
        survey.add(&event);
        check.add(&event);
        let Event::Unit(unit) = event else { continue };
        if file.is_none()
            && let Some(merge) = Merge::new(&[("a", &unit), ("b", &unit)])
        {
            merge.unit(&[&unit, &unit]);
        }
        let writer = file.get_or_insert_with(|| {
            FileWriter::new(&unit, Identity::new([1; 16], SystemTime::UNIX_EPOCH))
        });
        writer.push(&unit);
        let _ = unit.readings();
        let _ = mxf_klv::TrackerSample::all_in(&unit);
        packager.push(unit.clone(), unit.arrival);
    }
    packager.end_run();
    survey.finish();
    let _ = check.finish();
    if let Some(file) = file {
        let _ = file.finish(None, &GenericStreams::default());
    }
});
