//! What FFmpeg makes of a container, to hold the FLV and MP4 demuxers against.

use std::fs;
use std::path::PathBuf;
use std::process::Command;

use crate::packet::{Item, Packet, Program};

/// A folder in which commands run. It is removed at the end.
pub(crate) struct Scratch(PathBuf);

impl Scratch {
    pub(crate) fn new(name: &str) -> Scratch {
        let path = std::env::temp_dir().join(format!("mxf-sources-{}-{name}", std::process::id()));
        fs::create_dir_all(&path).unwrap();
        Scratch(path)
    }

    pub(crate) fn command(&self, line: &str) -> Command {
        // A program that hangs must fail the test.
        let mut command = Command::new("timeout");
        command.arg("90").args(line.split_whitespace());
        command.current_dir(&self.0);
        command
    }

    fn run(&self, line: &str) -> String {
        let done = self.command(line).output().unwrap();
        let errors = String::from_utf8_lossy(&done.stderr);
        assert!(done.status.success(), "{line}: {errors}");
        String::from_utf8(done.stdout).unwrap()
    }

    pub(crate) fn ffmpeg(&self, arguments: &str) -> String {
        self.run(&format!("ffmpeg -nostdin -v error -y {arguments}"))
    }

    /// Codes a second of pictures and a tone. The last argument is the file's name.
    pub(crate) fn make(&self, rate: &str, arguments: &str) -> Vec<u8> {
        let picture = format!("-f lavfi -i testsrc2=s=160x96:r={rate}:d=1");
        let sound = "-f lavfi -i sine=r=48000:d=1";
        self.ffmpeg(&format!("{picture} {sound} -threads 1 {arguments}"));
        self.read(arguments.rsplit(' ').next().unwrap())
    }

    pub(crate) fn read(&self, name: &str) -> Vec<u8> {
        fs::read(self.0.join(name)).unwrap()
    }

    /// The presentation time of each of a stream's packets, in seconds.
    pub(crate) fn times(&self, name: &str, stream: &str) -> Vec<f64> {
        let entries = "-show_entries packet=pts_time -of default=nw=1:nk=1";
        let line = format!("ffprobe -v error -select_streams {stream} {entries} {name}");
        let listing = self.run(&line);
        listing.lines().map(|time| time.parse().unwrap()).collect()
    }

    /// A hash of each decoded picture.
    pub(crate) fn pictures(&self, name: &str) -> Vec<String> {
        let listing = self.ffmpeg(&format!("-xerror -i {name} -an -vsync 0 -f framemd5 -"));
        let rows = listing.lines().filter(|line| !line.starts_with('#'));
        rows.map(|row| row.rsplit(' ').next().unwrap().into())
            .collect()
    }

    /// The same for an elementary stream. `format` is FFmpeg's name for it.
    pub(crate) fn pictures_of(&self, stream: &[u8], format: &str) -> Vec<String> {
        let name = format!("stream.{format}");
        fs::write(self.0.join(&name), stream).unwrap();
        self.pictures(&name)
    }

    /// A stream's packets as they are stored, end to end.
    pub(crate) fn stored(&self, name: &str, stream: &str) -> Vec<u8> {
        self.ffmpeg(&format!("-i {name} -map 0:{stream} -c copy -f data stored"));
        self.read("stored")
    }
}

impl Drop for Scratch {
    fn drop(&mut self) {
        let _ = fs::remove_dir_all(&self.0);
    }
}

pub(crate) fn packets(items: &[Item], track: usize) -> Vec<&Packet> {
    let packets = items.iter().filter_map(|item| match item {
        Item::Packet(packet) if packet.track == track => Some(packet),
        _ => None,
    });
    packets.collect()
}

pub(crate) fn content(items: &[Item], track: usize) -> Vec<u8> {
    let packets = packets(items, track).into_iter();
    packets.flat_map(|packet| packet.data.to_vec()).collect()
}

/// In seconds.
pub(crate) fn times(items: &[Item], track: usize) -> Vec<f64> {
    let packets = packets(items, track).into_iter();
    packets
        .map(|packet| packet.time.unwrap() as f64 / 1e9)
        .collect()
}

pub(crate) fn programs(items: &[Item]) -> Vec<&Program> {
    let programs = items.iter().filter_map(|item| match item {
        Item::Program(program) => Some(program),
        _ => None,
    });
    programs.collect()
}

pub(crate) fn warnings(items: &[Item]) -> Vec<&str> {
    let warnings = items.iter().filter_map(|item| match item {
        Item::Warning { text, .. } => Some(text.as_str()),
        _ => None,
    });
    warnings.collect()
}

/// Each one's time in milliseconds, its fields, and whether it is drop-frame.
pub(crate) fn timecodes(items: &[Item]) -> Vec<(i64, [u16; 4], bool)> {
    let timecodes = items.iter().filter_map(|item| match item {
        Item::Timecode(time, label) => Some((time / 1_000_000, label.fields, label.is_drop_frame)),
        _ => None,
    });
    timecodes.collect()
}

#[track_caller]
pub(crate) fn assert_same_times(ours: &[f64], theirs: &[f64]) {
    let agree = ours.iter().zip(theirs).all(|(a, b)| (a - b).abs() < 1e-4);
    let is_same = agree && ours.len() == theirs.len() && !ours.is_empty();
    assert!(is_same, "{ours:?}\n{theirs:?}");
}

/// Feeds `fuzz` copies of `bytes` that have a few bytes changed, and some of them cut short.
pub(crate) fn mutate(bytes: &[u8], rounds: usize, fuzz: fn(&[u8])) {
    let mut random = fastrand::Rng::with_seed(15);
    for round in 0..rounds {
        let mut copy = bytes.to_vec();
        for _ in 0..random.usize(1..8) {
            let place = random.usize(..copy.len());
            copy[place] = [0, 1, 0x7f, 0x80, 0xff, random.u8(..)][random.usize(..6)];
        }
        if round % 8 == 0 {
            copy.truncate(random.usize(..copy.len()));
        }
        fuzz(&copy);
    }
}
