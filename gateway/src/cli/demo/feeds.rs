//! The demo's lens encoder and tracker.

use std::f64::consts::TAU;
use std::sync::Arc;
use std::time::{Duration, Instant, SystemTime};

use anyhow::{Context, Result, bail};
use mxf_klv::{
    AncPacket, DataTrack, Header, Identity, Klv, LiveFlags, Rate, StreamWriter, Timecode, Ul, Unit,
};
use uuid::Uuid;

use crate::config::Endpoint;
use crate::outputs::{StreamSender, datagram_sender};
use crate::support::Stop;

const RDD_18_SERVICE: [u8; 2] = [0x43, 0x05];
const LENS_SET: Ul = Ul::new(0x060e2b34_02530101_0c020101_01010000);
const TRACKER_PERIOD: Duration = Duration::from_millis(10);

/// From -1 to 1 and back, every eight seconds.
fn sway(time: Duration) -> f64 {
    (time.as_secs_f64() * TAU / 8.0).sin()
}

/// An ST 436 element with one RDD 18 packet: T2.8 at 35 mm, focused this many millimetres away.
fn lens_element(focus: u16) -> Klv {
    let items = [
        (0x8008, 0xd075),
        (0x8001, 0xd000 | focus),
        (0x8005, 0xd000 | 35),
    ];
    // Each item is a tag, a length of 2 and a value.
    let items = items.map(|(tag, value)| [tag, 2, value].map(u16::to_be_bytes));
    let set = Klv::new(LENS_SET, items.as_flattened().concat());
    AncPacket::element(&[AncPacket {
        id: RDD_18_SERVICE,
        words: [vec![1], Klv::concat(&[set])].concat(),
    }])
}

/// Sends a focus pull as a secondary MXF Live stream.
pub(super) fn lens(url: &str, rate: Rate, start: Timecode, stop: &Stop) -> Result<()> {
    let endpoint = Endpoint::parse(url).map_err(anyhow::Error::msg)?;
    let mut sender = StreamSender::open(&endpoint, 1400, None)?;
    let track = DataTrack::anc("lens");
    let header =
        Header::for_data(&[track], rate, start, None).context("cannot describe the lens feed")?;
    let header = Arc::new(header);
    let identity = Identity::new(Uuid::new_v4().into_bytes(), SystemTime::now());
    let mut writer = StreamWriter::new(identity, Duration::from_secs(1));
    let flags = LiveFlags {
        interest: Some(false),
        primary: Some(false),
        generation: Some(0),
        mode: None,
    };
    let began = Instant::now();
    for frame in (0..).take_while(|_| !stop.is_raised()) {
        let time = rate.duration_of(frame);
        let element = lens_element((2500.0 + 1200.0 * sway(time)) as u16);
        let unit = Unit::new(
            header.clone(),
            start.plus(frame),
            vec![element],
            SystemTime::now(),
        );
        let due = began + time;
        sender.send(&writer.push(&unit, flags), time, Some(due..due))?;
    }
    Ok(sender.send(&writer.finish(), began.elapsed(), None)?)
}

/// Sends a slow pan on a dolly as FreeD, four times a frame.
pub(super) fn tracker(url: &str, stop: &Stop) -> Result<()> {
    let Ok(Endpoint::FreeD(address)) = Endpoint::parse(url) else {
        bail!("{url} is not a FreeD address")
    };
    let (socket, target) = datagram_sender(&address)?;
    let began = Instant::now();
    while !stop.is_raised() {
        let sway = sway(began.elapsed());
        let angles = [25.0 * sway, -4.0, 0.0];
        let position = [1.5 * sway, -3.0, 1.6];
        socket.send_to(&mxf_tracking::freed_message(angles, position), target)?;
        std::thread::sleep(TRACKER_PERIOD);
    }
    Ok(())
}
