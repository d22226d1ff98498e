//! The sound and data tracks of a program, from their packets to their elements.

use std::sync::Arc;

use bytes::Bytes;
use mxf_klv::{DataTrack, EssenceTrack, Ul};

use super::data::TimedQueue;
use super::sound_lock::{SoundFormat, SoundLock};
use super::time_base::{MILLISECOND, SECOND};
use super::track_clock::TrackClock;
use crate::packet::{AncCoding, Coding, Time};
use crate::picture::PictureFramer;
use crate::sound::{SoundDecoder, StartDecoder};

/// MRX's clocked binary data. No mapping for bare KLV is in wide use.
const KLV_ELEMENT: Ul = Ul::new(0x060e2b34_01020101_0f020101_01010000);
const KLV_CONTAINER: Ul = Ul::new(0x060e2b34_04010103_0d010301_027f0100);
/// How far the pictures may get ahead of a track that is silent, and of one that is merely behind.
/// A transport stream may have its sound a second after its pictures.
const WAIT_FOR_SILENT: Time = 2 * SECOND;
pub(super) const WAIT_FOR_SLOW: Time = 8 * SECOND;
/// KLV may come only now and then. What is later than this goes into a later frame.
const WAIT_FOR_KLV: Time = SECOND / 2;
/// What stretching may read beyond a frame's end.
pub(super) const SOUND_MARGIN: Time = 15 * MILLISECOND;

pub(super) struct SourceTrack {
    pub coding: Coding,
    pub clock: TrackClock,
    /// Whether a loss has been announced, and nothing has come since.
    pub has_loss: bool,
    /// The program's time when this track last brought something.
    pub last_heard: Option<Time>,
    pub content: TrackContent,
}

pub(super) enum TrackContent {
    Picture(Box<PictureFramer>),
    Sound(Box<SoundTrack>),
    Anc(AncCoding, TimedQueue<Bytes>),
    Klv(TimedQueue<Bytes>),
    /// A second picture track.
    Unused,
}

pub(super) struct SoundTrack {
    pub decoder: SoundDecoder,
    pub lock: SoundLock,
}

impl SourceTrack {
    pub(super) fn new(coding: Coding, external: Option<Arc<dyn StartDecoder>>) -> SourceTrack {
        let content = match &coding {
            Coding::Picture(coding) => TrackContent::Picture(Box::new(PictureFramer::new(coding))),
            Coding::Sound(coding) => TrackContent::Sound(Box::new(SoundTrack {
                decoder: SoundDecoder::new(coding, external),
                lock: SoundLock::default(),
            })),
            Coding::Anc(coding) => TrackContent::Anc(*coding, TimedQueue::default()),
            Coding::Klv => TrackContent::Klv(TimedQueue::default()),
        };
        SourceTrack {
            coding,
            clock: TrackClock::default(),
            has_loss: false,
            last_heard: None,
            content,
        }
    }

    pub(super) fn sound(&mut self) -> Option<&mut SoundTrack> {
        match &mut self.content {
            TrackContent::Sound(sound) => Some(sound),
            _ => None,
        }
    }

    pub(super) fn has_sound_at(&self, time: Time) -> bool {
        matches!(&self.content, TrackContent::Sound(sound) if sound.lock.has_sound_at(time))
    }

    /// Whether it has brought all that it has for the frames before `end`.
    pub(super) fn has_reached(&self, end: Time) -> bool {
        match &self.content {
            TrackContent::Sound(sound) => sound.lock.reaches(end + SOUND_MARGIN),
            TrackContent::Anc(_, queue) | TrackContent::Klv(queue) => {
                queue.latest >= Some(end - 4 * MILLISECOND)
            }
            _ => true,
        }
    }

    /// Whether frames that end at `end` should wait for it, when the program has got to `now`.
    pub(super) fn is_awaited(&self, end: Time, now: Time) -> bool {
        let is_alive = self.last_heard > Some(now - WAIT_FOR_SILENT);
        let patience = match self.content {
            TrackContent::Klv(_) => WAIT_FOR_KLV,
            _ if is_alive => WAIT_FOR_SLOW,
            _ => WAIT_FOR_SILENT,
        };
        !self.has_reached(end) && now < end + patience
    }

    /// How it is stored from `time` on, if it is. `reach` is how far ahead to look for its sound.
    pub(super) fn stored_as(&mut self, time: Time, reach: Time) -> Option<EssenceTrack> {
        match &mut self.content {
            TrackContent::Sound(sound) => {
                let SoundFormat {
                    sample_rate,
                    channels,
                } = sound.lock.format_from(time, reach)?;
                Some(EssenceTrack::Sound {
                    sample_rate,
                    channels: channels as u32,
                })
            }
            TrackContent::Anc(..) => Some(EssenceTrack::Data(DataTrack::anc("ANC"))),
            TrackContent::Klv(_) => Some(EssenceTrack::Data(DataTrack {
                name: "KLV".into(),
                element: KLV_ELEMENT,
                container: KLV_CONTAINER,
            })),
            TrackContent::Picture(_) | TrackContent::Unused => None,
        }
    }
}
