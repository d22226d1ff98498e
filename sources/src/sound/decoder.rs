//! Turns one track's packets into timed blocks of PCM.

use std::sync::Arc;

use bytes::Bytes;

use super::ac3::{self, Substream, SubstreamJoiner, SyncFrame};
use super::aes3::{self, Aes3Reader};
use super::block::{Pcm, SampleClock, SoundBlock};
use super::external::StartDecoder;
use super::frame::{CodedFrame, Fault, Format};
use super::framer::{FoundFrame, Framer};
use super::latm::{self, LatmReader};
use super::pcm::{PcmReader, SampleCoding};
use super::router::Router;
use super::{aac, mpeg};
use crate::packet::{Packet, SoundCoding, Time};

/// No frame of AAC is longer: 6,144 bits for each of 48 channels.
const MAX_BARE_FRAME_BYTES: usize = 48 * 768;

/// Decodes one track.
pub(crate) struct SoundDecoder {
    reader: Reader,
    timeline: Timeline,
}

enum Reader {
    Framed(Box<Framer>, FrameReader),
    BareAac(Format),
    Aes3(Aes3Reader),
    Pcm(PcmReader),
    Refused,
}

enum FrameReader {
    /// Each frame's header says all.
    Plain(fn(Bytes) -> Result<CodedFrame, Fault>),
    Latm(LatmReader),
    Ac3(SubstreamJoiner),
}

/// Gives each frame its time, on its way to a decoder.
struct Timeline {
    clock: SampleClock,
    /// Frames that the clock has yet to count, because only a good one says how long they are.
    frames_skipped: u32,
    router: Router,
}

impl SoundDecoder {
    pub(crate) fn new(coding: &SoundCoding, external: Option<Arc<dyn StartDecoder>>) -> Self {
        let mut router = Router::new(external);
        let reader = Reader::new(coding).unwrap_or_else(|fault| {
            router.queue.report(fault);
            Reader::Refused
        });
        let timeline = Timeline {
            clock: SampleClock::default(),
            frames_skipped: 0,
            router,
        };
        SoundDecoder { reader, timeline }
    }

    /// It never waits. Sound that comes before the first stated time is dropped.
    pub(crate) fn push(&mut self, packet: Packet) {
        let timeline = &mut self.timeline;
        match &mut self.reader {
            Reader::Framed(framer, reader) => {
                framer.push(&packet);
                reader.read_all(framer, timeline);
            }
            Reader::BareAac(format) => timeline.push_bare_frame(format, packet),
            Reader::Aes3(reader) => timeline.push_aes3(reader, &packet),
            Reader::Pcm(reader) => timeline.push_pcm(reader.read(&packet.data), &packet),
            Reader::Refused => {}
        }
    }

    pub(crate) fn note_loss(&mut self) {
        self.flush();
        self.timeline.router.note_loss();
    }

    /// Waits, for a limited time, until an external decoder has returned what it can of the frames
    /// that start before `time`.
    pub(crate) fn catch_up(&mut self, time: Time) {
        self.timeline.router.queue.catch_up(time);
    }

    /// No more will come. It waits, for a limited time, for all that an external decoder holds.
    pub(crate) fn finish(&mut self) {
        self.flush();
        self.timeline.router.close_process();
        self.catch_up(Time::MAX);
    }

    /// An error is one line for the operator.
    pub(crate) fn pop(&mut self) -> Option<Result<SoundBlock, String>> {
        self.timeline.router.queue.pop()
    }

    /// Decodes the whole frames that are held, and drops the rest.
    fn flush(&mut self) {
        if let Reader::Framed(framer, reader) = &mut self.reader {
            framer.end();
            reader.read_all(framer, &mut self.timeline);
            reader.release(&mut self.timeline);
            framer.clear();
        }
    }
}

impl Reader {
    fn new(coding: &SoundCoding) -> Result<Reader, Fault> {
        let framed = |syntax, reader| Ok(Reader::Framed(Box::new(Framer::new(syntax)), reader));
        let pcm = |coding, rate, channels| PcmReader::new(coding, rate, channels).map(Reader::Pcm);
        match *coding {
            SoundCoding::Adts => framed(&aac::ADTS, FrameReader::Plain(aac::adts_frame)),
            SoundCoding::Latm => framed(&latm::LOAS, FrameReader::Latm(LatmReader::default())),
            SoundCoding::MpegAudio => framed(&mpeg::MPEG_AUDIO, FrameReader::Plain(mpeg::frame)),
            SoundCoding::Ac3 => framed(&ac3::AC3, FrameReader::Ac3(SubstreamJoiner::default())),
            SoundCoding::Aac(ref config) => match aac::bare_format(config) {
                Some(format) => Ok(Reader::BareAac(format)),
                None => Err(Fault {
                    kind: "format",
                    text: format!(
                        "the AAC configuration that starts {:02x?} is damaged or not supported",
                        &config[..config.len().min(4)]
                    ),
                }),
            },
            SoundCoding::Aes3 => Ok(Reader::Aes3(Aes3Reader::default())),
            SoundCoding::ALaw {
                sample_rate,
                channels,
            } => pcm(SampleCoding::ALaw, sample_rate, channels),
            SoundCoding::MuLaw {
                sample_rate,
                channels,
            } => pcm(SampleCoding::MuLaw, sample_rate, channels),
            SoundCoding::Pcm {
                sample_rate,
                channels,
                bits,
                is_big_endian,
            } => {
                let coding = SampleCoding::Linear {
                    bits,
                    is_big_endian,
                };
                pcm(coding, sample_rate, channels)
            }
        }
    }
}

impl FrameReader {
    fn read_all(&mut self, framer: &mut Framer, timeline: &mut Timeline) {
        while let Some(found) = framer.pop() {
            self.read(found, timeline);
        }
        if matches!(self, FrameReader::Ac3(joiner) if !joiner.expects_dependents) {
            self.release(timeline);
        }
        if let Some(name) = framer.missing_coding() {
            timeline.router.queue.report(Fault {
                kind: "sync",
                text: format!("the sound is said to be {name}, but holds no such frames"),
            });
        }
    }

    fn read(&mut self, found: FoundFrame, timeline: &mut Timeline) {
        if found.follows_loss {
            self.release(timeline);
            timeline.router.note_loss();
        }
        timeline.set_time(found.time);
        timeline.skip(found.frames_skipped);
        match self {
            FrameReader::Plain(read) => match read(found.data) {
                Ok(frame) => timeline.push_frame(frame),
                Err(fault) => timeline.fail(1, fault),
            },
            FrameReader::Latm(reader) => match reader.read(&found.data) {
                Ok(frames) if frames.is_empty() => timeline.skip(1),
                Ok(frames) => {
                    for frame in frames {
                        timeline.push_frame(frame);
                    }
                }
                Err(fault) => timeline.fail(reader.subframes(), fault),
            },
            FrameReader::Ac3(joiner) => timeline.push_ac3(joiner, found.data),
        }
    }

    /// Decodes a frame that was held for its dependent substreams.
    fn release(&mut self, timeline: &mut Timeline) {
        if let FrameReader::Ac3(joiner) = self {
            timeline.release_ac3(joiner);
        }
    }
}

impl Timeline {
    fn set_time(&mut self, time: Option<Time>) {
        if let Some(time) = time {
            self.clock.set(time);
            self.frames_skipped = 0;
        }
    }

    fn skip(&mut self, frames: u32) {
        self.frames_skipped = self.frames_skipped.saturating_add(frames);
    }

    fn fail(&mut self, frames: u32, fault: Fault) {
        self.skip(frames);
        self.router.note_loss();
        self.router.queue.report(fault);
    }

    /// The time of the next frame, which has this format.
    fn place(&mut self, format: &Format) -> Option<Time> {
        let samples = u64::from(format.frame_samples);
        let skipped = u64::from(std::mem::take(&mut self.frames_skipped));
        self.clock.advance(skipped * samples, format.sample_rate);
        self.clock.advance(samples, format.sample_rate)
    }

    fn push_frame(&mut self, frame: CodedFrame) {
        if let Some(time) = self.place(&frame.format) {
            self.router.decode(time, frame);
        }
    }

    fn push_ac3(&mut self, joiner: &mut SubstreamJoiner, data: Bytes) {
        let Some(SyncFrame {
            substream, format, ..
        }) = SyncFrame::read(&data)
        else {
            return;
        };
        if substream != Substream::Dependent {
            self.release_ac3(joiner);
        }
        match substream {
            Substream::OtherProgram => {}
            _ if !ac3::is_intact(&data) => {
                // A frame without its dependent one would pass for a change of format.
                joiner.take();
                let fault = Fault::fixed("a frame of AC-3 fails its checksum");
                self.fail(u32::from(substream == Substream::Main), fault);
            }
            Substream::Dependent => joiner.add_dependent(&data),
            Substream::Main => {
                if let Some(time) = self.place(&format) {
                    joiner.hold(time, format, data);
                }
            }
        }
    }

    fn release_ac3(&mut self, joiner: &mut SubstreamJoiner) {
        if let Some((time, frame)) = joiner.take() {
            self.router.decode(time, frame);
        }
    }

    fn push_bare_frame(&mut self, format: &Format, packet: Packet) {
        self.set_time(packet.time);
        if packet.is_damaged || !(1..=MAX_BARE_FRAME_BYTES).contains(&packet.data.len()) {
            self.fail(1, Fault::fixed("a frame of AAC is damaged"));
            return;
        }
        self.push_frame(CodedFrame {
            format: format.clone(),
            data: packet.data,
            header_bytes: 0,
        });
    }

    fn push_aes3(&mut self, reader: &mut Aes3Reader, packet: &Packet) {
        let mut pcm = match aes3::unpack(&packet.data) {
            Ok(pcm) => pcm,
            Err(fault) => return self.fail(0, fault),
        };
        if reader.mute_data(&mut pcm) > 0 {
            self.router.queue.report(Fault::fixed(
                "a pair of ST 302 channels carries data, such as Dolby E, and is left silent",
            ));
        }
        self.push_pcm(pcm, packet);
    }

    fn push_pcm(&mut self, pcm: Pcm, packet: &Packet) {
        self.set_time(packet.time);
        if packet.is_damaged {
            self.router.note_loss();
        }
        let length = (pcm.samples.len() / pcm.channels) as u64;
        if let Some(time) = self.clock.advance(length, pcm.sample_rate) {
            self.router.queue.push_pcm(time, pcm);
        }
    }
}
