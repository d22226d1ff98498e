//! Plays a device's script as the datagrams of an MXF Live stream. Its pictures are MPEG-2 headers
//! around a frame number.

use std::sync::Arc;
use std::time::{Duration, SystemTime};

use mxf_klv::{
    Access, DataTrack, Event, Header, Identity, Klv, LiveFlags, Reader, StreamWriter,
    StreamingMode, Timecode, Ul, Unit,
};

use crate::script::{Coding, Device, Frame, Script, Session, is_up};

const SYSTEM: Ul = Ul::new(0x060e2b34_02050101_0d010301_04010100);
const PICTURE: Ul = Ul::new(0x060e2b34_01020101_0d010301_15010501);
const DATA: Ul = Ul::new(0x060e2b34_01020101_0d010301_17010901);
const MPEG_CONTAINER: Ul = Ul::new(0x060e2b34_04010102_0d010301_02046001);
const DATA_DEFINITION: [u8; 8] = [1, 3, 2, 2, 3, 0, 0, 0];
const PICTURE_DEFINITION: [u8; 8] = [1, 3, 2, 2, 1, 0, 0, 0];
const LABEL: &[u8] = b"frame";

/// The truth about one unit that a device sent.
#[derive(Clone, Debug)]
pub(crate) struct Sent {
    pub timecode: Timecode,
    pub display_offset: i64,
    pub is_key: bool,
    pub ends_run: bool,
    /// The first unit that its picture cannot be decoded without.
    pub needs_from: Frame,
    pub is_rolling: bool,
    pub is_primary: bool,
    /// Whether all of it arrived, and before it a header of its segment.
    pub is_whole: bool,
    /// Whether the header that gives its flags arrived, and nothing has been lost since.
    pub has_its_flags: bool,
    pub has_footer_after: bool,
}

pub(crate) struct Datagram {
    pub milliseconds: i64,
    pub bytes: Vec<u8>,
    pub follows_loss: bool,
}

#[derive(Default)]
pub(crate) struct Transmission {
    /// By frame; `None` for a frame that was not sent.
    pub sent: Vec<Option<Sent>>,
    pub datagrams: Vec<Datagram>,
    has_lost: bool,
}

/// The device and the frame of an element; `None` for a stand-in of data, or a system item.
pub(crate) fn origin_of(element: &Klv) -> Option<(usize, Frame)> {
    let (rest, &[device, high, low]) = element.value.split_last_chunk()?;
    rest.ends_with(LABEL)
        .then_some((device.into(), u16::from_be_bytes([high, low]).into()))
}

/// The crate builds headers only for data, so a picture's is made by changing what its track is
/// said to be.
fn header(script: &Script, has_picture: bool) -> Arc<Header> {
    let (element, container) = if has_picture {
        (PICTURE, MPEG_CONTAINER)
    } else {
        (DATA, Ul::default())
    };
    let track = DataTrack {
        name: "track".into(),
        element,
        container,
    };
    let header =
        Arc::new(Header::for_data(&[track], script.rate, script.zero, None).expect("a header"));
    if !has_picture {
        return header;
    }
    let unit = Unit::new(
        header,
        script.zero,
        vec![Klv::new(element, vec![1])],
        SystemTime::UNIX_EPOCH,
    );
    let mut bytes = Klv::concat(&writer().push(&unit, LiveFlags::default()));
    while let Some(at) = bytes.windows(8).position(|label| label == DATA_DEFINITION) {
        bytes[at..][..8].copy_from_slice(&PICTURE_DEFINITION);
    }
    let mut reader = Reader::default();
    reader.push(&bytes, SystemTime::UNIX_EPOCH);
    let mut events = std::iter::from_fn(|| reader.next_event());
    events
        .find_map(|event| {
            if let Event::Header(header) = event {
                Some(header)
            } else {
                None
            }
        })
        .expect("a header")
}

fn writer() -> StreamWriter {
    StreamWriter::new(
        Identity::new([7; 16], SystemTime::UNIX_EPOCH),
        Duration::from_secs(1),
    )
}

/// A picture's place in its GOP.
struct Coded {
    gop_start: Frame,
    /// Its position in the GOP as shown.
    shown: i64,
    coding_type: u8,
    is_open: bool,
    ends_run: bool,
    needs_from: Frame,
}

/// A closed GOP starts with a lone I-picture. An open one has B-pictures that are shown before it.
fn code(coding: Coding, session: &Session, frame: Frame) -> Coded {
    let Coding::LongGop {
        runs,
        b_pictures,
        is_open,
    } = coding
    else {
        return Coded {
            gop_start: frame,
            shown: 0,
            coding_type: 1,
            is_open: false,
            ends_run: true,
            needs_from: frame,
        };
    };
    let run = 1 + b_pictures;
    let closed_length = 1 + (runs - 1) * run;
    let since_start = frame - session.frames.start;
    let is_open = is_open && since_start >= closed_length;
    let stored = if is_open {
        (since_start - closed_length) % (runs * run)
    } else {
        since_start % closed_length
    };
    let in_run = if is_open {
        stored % run
    } else {
        (stored + b_pictures) % run
    };
    let (shown, coding_type) = match (stored, in_run) {
        (0, _) => (if is_open { b_pictures } else { 0 }, 1),
        (_, 0) => (stored + b_pictures, 2),
        _ => (stored - 1, 3),
    };
    let gop_start = frame - stored;
    let is_leading = is_open && coding_type == 3 && stored < run;
    let needs_from = if is_leading {
        code(coding, session, gop_start - 1).gop_start
    } else {
        gop_start
    };
    Coded {
        gop_start,
        shown,
        coding_type,
        is_open,
        ends_run: in_run == b_pictures,
        needs_from,
    }
}

fn elements(
    coding: Coding,
    coded: &Coded,
    place: usize,
    frame: Frame,
    continuity: i64,
) -> Vec<Klv> {
    let mut value = Vec::new();
    if coding != Coding::Data {
        if coded.coding_type == 1 {
            let gop_flags = if coded.is_open { 1 } else { 0x40 };
            value.extend([0, 0, 1, 0xb3, 9]);
            value.extend([0, 0, 1, 0xb8, 9, 9, 9, gop_flags]);
        }
        value.extend([
            0,
            0,
            1,
            0,
            (coded.shown >> 2) as u8,
            (coded.shown << 6) as u8 | coded.coding_type << 3,
        ]);
    }
    value.extend([LABEL, &[place as u8], &(frame as u16).to_be_bytes()].concat());
    let mut system = vec![0; 57];
    system[5..7].copy_from_slice(&(continuity as u16).to_be_bytes());
    system[40] = 0x81;
    let key = if coding == Coding::Data {
        DATA
    } else {
        PICTURE
    };
    vec![Klv::new(SYSTEM, system), Klv::new(key, value)]
}

pub(crate) fn transmit(script: &Script, place: usize) -> Transmission {
    let device = &script.devices[place];
    let header = header(script, device.coding != Coding::Data);
    let mut transmission = Transmission {
        sent: vec![None; script.frames as usize],
        ..Transmission::default()
    };
    for session in &device.sessions {
        let mut writer = writer();
        let mut flags = LiveFlags {
            mode: Some(device.mode),
            ..LiveFlags::default()
        };
        let mut has_header = false;
        let mut has_its_flags = false;
        let mut frames = session.frames.clone();
        // A camera that is switched off in order finishes its run of pictures.
        while session.has_footer && !code(device.coding, session, frames.end - 1).ends_run {
            frames.end -= 1;
        }
        for frame in frames.clone() {
            let coded = code(device.coding, session, frame);
            let is_key = coded.coding_type == 1;
            if is_key {
                flags.interest = Some(is_up(&device.rec, frame));
                flags.primary = Some(is_up(&device.role, frame));
            }
            let timecode = script.zero.plus(frame + device.timecode_offset(frame));
            let mut elements = elements(device.coding, &coded, place, frame, frame - frames.start);
            if timecode.is_drop_frame() {
                elements[0].value = [&elements[0].value[..41], &[0x40], &elements[0].value[42..]]
                    .concat()
                    .into();
            }
            let mut unit = Unit::new(header.clone(), timecode, elements, SystemTime::UNIX_EPOCH)
                .moved_to(timecode);
            unit.follows_jam = device.timecode_offset(frame) != device.timecode_offset(frame - 1);
            unit.picture.access = if is_key { Access::Closed } else { Access::None };
            unit.picture.completes_order = coded.ends_run;

            let triplets = writer.push(&unit, flags);
            let has_kind = |kind| {
                triplets
                    .iter()
                    .any(|klv| klv.key.0[4..6] == [2, 5] && klv.key.0[10..14] == [2, 1, 1, kind])
            };
            let has_metadata = triplets.iter().any(|klv| klv.key.0[10..14] == [2, 1, 1, 5]);
            let arrives = transmission.send(script, device, frame, Klv::concat(&triplets));
            if has_kind(4) {
                transmission.note_footer(frame, arrives);
            }
            has_header = (has_header && !has_kind(2)) || (has_metadata && arrives);
            has_its_flags = arrives && (has_its_flags || has_metadata);
            if device.mode != StreamingMode::Intermittent || flags.interest == Some(true) {
                transmission.sent[frame as usize] = Some(Sent {
                    timecode,
                    display_offset: coded.gop_start + coded.shown - frame,
                    is_key,
                    ends_run: coded.ends_run,
                    needs_from: coded.needs_from,
                    is_rolling: flags.interest == Some(true),
                    is_primary: flags.primary == Some(true),
                    is_whole: arrives && has_header,
                    has_its_flags,
                    has_footer_after: false,
                });
            }
        }
        if session.has_footer {
            let arrives =
                transmission.send(script, device, frames.end, Klv::concat(&writer.finish()));
            transmission.note_footer(frames.end, arrives);
        }
    }
    transmission
}

impl Transmission {
    fn note_footer(&mut self, before: Frame, arrives: bool) {
        if let Some(Some(last)) = self.sent.get_mut(before as usize - 1) {
            last.has_footer_after = arrives;
        }
    }

    /// Sends a frame's bytes in two datagrams, and says whether both arrive.
    fn send(&mut self, script: &Script, device: &Device, frame: Frame, bytes: Vec<u8>) -> bool {
        let stalled_until = device
            .stalls
            .iter()
            .filter(|stall| stall.contains(&frame))
            .map(|stall| stall.end)
            .max();
        let jitter = frame * 7 % 11;
        let milliseconds =
            script.milliseconds(stalled_until.unwrap_or(frame)) + device.lag_ms + jitter;
        let milliseconds =
            milliseconds.max(self.datagrams.last().map_or(0, |last| last.milliseconds));
        let mut arrives = true;
        for (half, bytes) in (0..).zip(bytes.chunks(bytes.len().div_ceil(2).max(1))) {
            let is_unplugged = device
                .unplugged
                .iter()
                .any(|outage| outage.contains(&frame));
            if is_unplugged || (device.losses.contains(&frame) && frame % 2 == half) {
                self.has_lost = true;
                arrives = false;
            } else {
                let follows_loss = std::mem::take(&mut self.has_lost);
                self.datagrams.push(Datagram {
                    milliseconds,
                    bytes: bytes.to_vec(),
                    follows_loss,
                });
            }
        }
        arrives
    }
}
