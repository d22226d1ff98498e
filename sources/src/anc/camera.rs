//! Whether a camera records, and under what name, from any of the makers' layouts.
//!
//! A false "stopped" loses a take, while a false "recording" costs only disk space. So one flag
//! that is up outweighs the others, and "stopped" holds only while the camera keeps saying it.

use mxf_klv::AncPacket;

use super::message::ClipMessages;
use super::red::RedUserBits;
use super::{blackmagic, rp188};

/// ARRI's record flag, which Sony's VENICE 2 sends too.
const FLAG_SERVICE: [u8; 2] = [0x52, 0x4d];
const FLAG_WORD: usize = 10;
const FLAG_BIT: u8 = 0x02;
/// What a camera has said holds for this many frames that do not repeat it.
const HOLD_FRAMES: u32 = 100;

/// What a camera says of itself in ancillary data. It is given every frame's packets, in order.
#[derive(Default)]
pub(crate) struct CameraStatus {
    /// ARRI's flag, Sony's UMID, RED's user bit and Blackmagic's transport mode.
    flags: [Held<bool>; 4],
    name: Held<String>,
    is_recording: Option<bool>,
    red: RedUserBits,
    /// Until there has been one, zeros in its place may be mere padding.
    has_seen_umid: bool,
}

impl CameraStatus {
    pub(crate) fn push(&mut self, packets: &[AncPacket]) {
        let messages = ClipMessages::read(packets);
        self.has_seen_umid |= messages.has_umid == Some(true);
        let umid_flag = messages.has_umid.filter(|_| self.has_seen_umid);
        let red_flag = rp188::user_bits(packets).and_then(|bits| self.red.push(bits));
        let stated = [
            arri_flag(packets),
            umid_flag,
            red_flag,
            blackmagic::record_flag(packets),
        ];
        for (held, flag) in self.flags.iter_mut().zip(stated) {
            held.update(flag);
        }
        // A VENICE 2 lowers its flag before its file ends, which the UMID marks.
        let flag = self.flags.iter().filter_map(|held| held.value).max();
        // A take does not end because its ancillary data has.
        if flag.is_some() || self.is_recording == Some(false) {
            self.is_recording = flag;
        }
        let red_name = red_flag.and_then(|_| self.red.clip_name());
        self.name.update(messages.name.or(red_name));
    }

    /// As of the last frame. It is `None` until a record flag has been seen, and again when a
    /// camera that had stopped no longer says so.
    pub(crate) fn is_recording(&self) -> Option<bool> {
        self.is_recording
    }

    /// Letters, digits, `-` and `_`. It is the clip's own name only late in a take: a stopped
    /// camera shows the last or the next, and may take a second to change it.
    pub(crate) fn clip_name(&self) -> Option<&str> {
        self.name.value.as_deref()
    }
}

fn arri_flag(packets: &[AncPacket]) -> Option<bool> {
    packets
        .iter()
        .filter(|packet| packet.id == FLAG_SERVICE)
        .filter_map(|packet| packet.words.get(FLAG_WORD))
        .map(|word| word & FLAG_BIT != 0)
        .max()
}

/// A value that outlasts a few frames without it.
#[derive(Default)]
struct Held<T> {
    value: Option<T>,
    frames_left: u32,
}

impl<T> Held<T> {
    fn update(&mut self, stated: Option<T>) {
        if stated.is_some() {
            self.value = stated;
            self.frames_left = HOLD_FRAMES;
        } else if self.frames_left == 0 {
            self.value = None;
        } else {
            self.frames_left -= 1;
        }
    }
}
