//! Gives a movie's samples as items, in the order of their decoding times.

use std::collections::VecDeque;
use std::io::{self, Cursor, ErrorKind, Read, Seek};
use std::time::SystemTime;

use super::boxes::{MovieFile, Mp4Box, malformed};
use super::description::Description;
use super::table::Sample;
use super::timing::PictureTiming;
use super::track::{self, MovieHeader, PICTURE, SOUND, TIMECODE, Track};
use crate::packet::{Item, Packet, Program, Time};

/// Two hours at 60 frames a second take about a tenth of this.
const MAX_MOOV_MIB: u64 = 128;
const MAX_TRACKS: usize = 64;
/// Uncompressed sound is gathered into packets of so many samples of the file, or so many bytes.
const GATHERED_SAMPLES: usize = 1024;
const GATHERED_BYTES: u32 = 16 << 10;

/// A track of the program, and how far it has been read.
struct OpenTrack {
    /// Its place in the file, from 1.
    number: usize,
    track: Track,
    /// The sample entry in force, and its number.
    description: Description,
    description_number: u32,
    next: Option<Sample>,
    /// When the last sample that was given ends.
    end: Time,
    /// Why there is no `next`, though there should be.
    fault: Option<io::Error>,
}

impl OpenTrack {
    fn advance(&mut self, file: &mut MovieFile<impl Read + Seek>) {
        match self.track.samples.next(file) {
            Ok(next) => self.next = next,
            Err(error) => {
                self.next = None;
                self.fault = Some(error);
            }
        }
    }

    /// The next sample. For uncompressed sound, it takes in those that follow in the file.
    fn take(&mut self, file: &mut MovieFile<impl Read + Seek>) -> Option<Sample> {
        let mut sample = self.next?;
        let mut end = sample.decode_time.saturating_add(sample.duration.into());
        self.advance(file);
        for _ in 1..GATHERED_SAMPLES {
            let Some(next) = self.next else { break };
            let follows = next.offset == sample.end()
                && next.decode_time == end
                && next.description == sample.description;
            let has_room = self.description.frame_bytes.is_some() && sample.size < GATHERED_BYTES;
            if !follows || !has_room {
                break;
            }
            sample.size += next.size;
            end = end.saturating_add(next.duration.into());
            self.advance(file);
        }
        self.end = self.track.movie_time(end);
        Some(sample)
    }

    fn use_description(&mut self, number: u32) -> io::Result<()> {
        let index = (number as usize).wrapping_sub(1);
        let Some(description) = self.track.descriptions.get(index) else {
            return Err(malformed(format!("it has no sample entry {number}")));
        };
        self.description = description.clone();
        self.description_number = number;
        Ok(())
    }
}

/// Reads a `.mov` or `.mp4` file. It holds the file's tables, and one sample at a time.
pub struct Mp4Demuxer<R> {
    file: MovieFile<R>,
    /// The picture is the first.
    tracks: Vec<OpenTrack>,
    program: Program,
    items: VecDeque<Item>,
    has_reported_fault: bool,
}

impl Mp4Demuxer<()> {
    /// Whether a file that starts with these bytes is a movie. It takes eight to tell.
    pub fn recognises(head: &[u8]) -> bool {
        const FIRST_BOXES: [&[u8]; 9] = [
            b"ftyp", b"moov", b"mdat", b"wide", b"free", b"skip", b"pnot", b"styp", b"moof",
        ];
        head.get(4..8)
            .is_some_and(|kind| FIRST_BOXES.contains(&kind))
    }
}

impl<R: Read + Seek> Mp4Demuxer<R> {
    /// Reads the movie's header. An error is one line for the operator.
    pub fn new(reader: R) -> io::Result<Mp4Demuxer<R>> {
        let mut file = MovieFile::new(reader)?;
        let moov = find_moov(&mut file)?;
        let mut demuxer = Mp4Demuxer {
            file,
            tracks: Vec::new(),
            program: Program::default(),
            items: VecDeque::new(),
            has_reported_fault: false,
        };
        demuxer.open_tracks(&moov)?;
        Ok(demuxer)
    }

    fn open_tracks(&mut self, moov: &Mp4Box) -> io::Result<()> {
        let movie = read_movie_header(moov)?;
        let traks: Vec<_> = (1..).zip(moov.children(b"trak")).collect();
        let of_kind = |handler| {
            let traks = traks.iter();
            traks.filter(move |(_, trak)| track::handler_of(trak) == Some(handler))
        };
        let Some((number, trak)) = of_kind(PICTURE).next() else {
            return Err(malformed("the movie has no picture track"));
        };
        let in_picture = |error| malformed(format!("track {number}, the picture: {error}"));
        let picture = Track::read(trak, PICTURE, &movie).map_err(in_picture)?;
        let timing = PictureTiming::survey(&picture, &mut self.file);
        self.add_track(*number, picture);
        let Some(timing) = timing else {
            let fault = self.tracks[0].fault.take();
            return Err(in_picture(fault.unwrap_or(malformed("it is empty"))));
        };
        self.program.rate = timing.rate;

        let mut left_out = Vec::new();
        for (number, trak) in of_kind(SOUND) {
            match Track::read(trak, SOUND, &movie) {
                Ok(sound) => self.add_track(*number, sound),
                Err(error) => left_out.push(format!("sound track {number} is left out: {error}")),
            }
        }
        self.items.push_back(Item::Program(self.program.clone()));
        if let Some((number, trak)) = of_kind(TIMECODE).next() {
            let label = Track::read(trak, TIMECODE, &movie)
                .and_then(|track| timing.first_label(track, &mut self.file));
            let time = self.tracks[0].track.movie_time(timing.earliest);
            match label {
                Ok(Some(label)) => self.items.push_back(Item::Timecode(time, label)),
                Ok(None) => {}
                Err(error) => {
                    left_out.push(format!("timecode track {number} is left out: {error}"));
                }
            }
        }
        if !left_out.is_empty() {
            self.warn("movie_track", left_out.join("; "));
        }
        if let Some(edited) = self.tracks.iter().find(|open| open.track.edit.has_cuts) {
            let number = edited.number;
            let text = format!("track {number} has cuts in its edit list; it is read uncut");
            self.warn("edit_list", text);
        }
        Ok(())
    }

    fn add_track(&mut self, number: usize, track: Track) {
        let Some(description) = track.descriptions.first().cloned() else {
            return;
        };
        self.program.tracks.push(description.coding.clone());
        let mut open = OpenTrack {
            number,
            track,
            description,
            description_number: 1,
            next: None,
            end: 0,
            fault: None,
        };
        open.advance(&mut self.file);
        self.tracks.push(open);
    }

    /// The next item, or `None` at the end. A damaged file gives what it has, and one warning.
    pub fn read(&mut self, arrival: SystemTime) -> io::Result<Option<Item>> {
        while self.items.is_empty() {
            let waiting = self.tracks.iter().enumerate().filter_map(|(place, open)| {
                let time = open.track.movie_time(open.next?.decode_time);
                Some((time, place))
            });
            let Some((_, place)) = waiting.min() else {
                self.report_fault()?;
                break;
            };
            self.read_sample(place, arrival)?;
        }
        Ok(self.items.pop_front())
    }

    fn read_sample(&mut self, place: usize, arrival: SystemTime) -> io::Result<()> {
        let open = &mut self.tracks[place];
        if let Some(next) = open.next
            && next.description != open.description_number
            && let Err(error) = open.use_description(next.description)
        {
            open.next = None;
            open.fault = Some(error);
        }
        let Some(sample) = open.take(&mut self.file).filter(|sample| sample.size > 0) else {
            return Ok(());
        };
        if self.program.tracks[place] != open.description.coding {
            self.program.tracks[place] = open.description.coding.clone();
            self.items.push_back(Item::Program(self.program.clone()));
        }
        let time = open.track.movie_time(sample.composition_time());
        let stored = self.file.read(sample.offset, sample.size.into())?;
        let mut packet = Packet::new(place, time, stored, arrival);
        if let Some(converter) = &mut open.description.converter {
            (packet.data, packet.is_damaged) = converter.convert(&packet.data, false);
        }
        self.items.push_back(Item::Packet(packet));
        Ok(())
    }

    /// One cause usually ends every track, so only the first track's is told.
    fn report_fault(&mut self) -> io::Result<()> {
        if std::mem::replace(&mut self.has_reported_fault, true) {
            return Ok(());
        }
        let mut tracks = self.tracks.iter_mut();
        let Some((fault, number, end)) =
            tracks.find_map(|open| Some((open.fault.take()?, open.number, open.end)))
        else {
            return Ok(());
        };
        if fault.kind() != ErrorKind::InvalidData {
            return Err(fault);
        }
        let seconds = end as f64 / 1e9;
        let text = format!("track {number} ends early, at {seconds:.2} s: {fault}");
        self.warn("movie_damage", text);
        Ok(())
    }

    fn warn(&mut self, kind: &'static str, text: String) {
        self.items.push_back(Item::Warning { kind, text });
    }
}

fn find_moov(file: &mut MovieFile<impl Read + Seek>) -> io::Result<Mp4Box> {
    let mut offset = 0;
    while let Some(place) = file.box_at(offset)? {
        if &place.kind == b"moov" {
            return file.load(place, MAX_MOOV_MIB);
        }
        offset = place.end;
    }
    Err(malformed(
        "the movie has no index (`moov` box): it is cut short, or was never finished",
    ))
}

fn read_movie_header(moov: &Mp4Box) -> io::Result<MovieHeader> {
    if moov.children(b"trak").count() > MAX_TRACKS {
        return Err(malformed(format!("the movie has over {MAX_TRACKS} tracks")));
    }
    let mut fragment_defaults = None;
    if let Some(mvex) = moov.child(b"mvex") {
        let boxes = mvex.children(b"trex").take(MAX_TRACKS);
        let defaults: io::Result<_> = boxes.map(|trex| trex.decode()).collect();
        fragment_defaults = Some(defaults?);
    }
    Ok(MovieHeader {
        timescale: moov.require(b"mvhd")?.field_after_dates()?,
        fragment_defaults,
    })
}

/// Reads `bytes` as a file.
pub fn fuzz(bytes: &[u8]) {
    if let Ok(mut demuxer) = Mp4Demuxer::new(Cursor::new(bytes)) {
        while let Ok(Some(_)) = demuxer.read(SystemTime::UNIX_EPOCH) {}
    }
}
