"""What readers that we did not write make of a file."""

import hashlib
import json
import random
import re
import subprocess
import sys
from fractions import Fraction
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
from mxfuse import TrackKind, open_mxf

from .clips import RETIMED
from .gateway import report, run


def _hashes(source: object, *options: str) -> list[list[str]]:
    listing = run("ffmpeg", "-v", "error", "-i", source, *options, "-f", "framemd5", "-").stdout
    return [re.split(r",\s*", line) for line in listing.splitlines() if not line.startswith("#")]


def digest(element: bytes) -> str:
    return hashlib.md5(element).hexdigest()


def pictures(source: object, stream: int = 0) -> list[str]:
    """A hash of each picture, as FFmpeg decodes and orders them. Any error fails."""
    return [row[5] for row in _hashes(source, "-xerror", "-map", f"0:v:{stream}", "-vsync", "0")]


def timed_pictures(source: object, stream: int = 0, strict: bool = True) -> list[tuple[int, str]]:
    """As `pictures`, each with the frame at which FFmpeg shows it. Errors fail only if it is `strict`."""
    options = ["-copyts", *["-xerror"] * strict, "-map", f"0:v:{stream}", "-vsync", "0"]
    return [(int(row[2]), row[5]) for row in _hashes(source, *options)]


def pictures_despite_errors(source: object) -> list[str]:
    return [row[5] for row in _hashes(source, "-map", "0:v", *RETIMED)]


@cache
def source_pictures(clip: Path) -> list[str]:
    """As `pictures`, for a clip of FFmpeg's own, whose H.264 index is wrong."""
    return pictures_despite_errors(clip)


def elements(path: Path, stream: str = "v:0") -> list[str]:
    """A hash of each of a stream's elements, as stored."""
    return [row[5] for row in _hashes(path, "-map", f"0:{stream}", "-c", "copy", "-copyinkf")]


source_elements = cache(elements)


def streams(source: object, kind: str = "v") -> list[Any]:
    probe = run("ffprobe", "-v", "error", "-show_streams", "-select_streams", kind, "-of", "json", source)
    return list(json.loads(probe.stdout)["streams"])


def start_timecode(path: Path) -> str:
    probe = json.loads(run("ffprobe", "-v", "error", "-show_format", "-of", "json", path).stdout)
    return str(probe["format"]["tags"]["timecode"])


def gstreamer_times(path: Path) -> list[str]:
    """The time of each picture when GStreamer plays the file, sound and all."""
    played = run(
        "gst-launch-1.0",
        "-q",
        "playbin",
        f"uri={path.as_uri()}",
        "video-sink=checksumsink sync=false",
        "audio-sink=fakesink",
        "flags=video+audio+native-video",
    )
    return re.findall(r"^(\d+:\d\d:\d\d\.\d+) ", played.stdout, re.MULTILINE)


def assert_bmx_seeks(path: Path, stored: list[str], precharge: int = 0) -> None:
    """bmx goes by the index, which FFmpeg largely ignores."""
    with path.open("rb") as file, open_mxf(file) as clip:
        assert clip.duration == len(stored) - precharge
        clip.select([next(track for track in clip.tracks if track.kind is TrackKind.PICTURE)])
        for position in [clip.duration - 1, 0, *random.Random(1).choices(range(clip.duration), k=12)]:
            clip.seek(position)
            (package,) = clip.read(count=1)
            assert digest(package.frames[0].data) == stored[position + precharge], position


def assert_part_of(recording: Path, clip: Path, first: int, end: int | None = None) -> None:
    """Every judge agrees that `recording` is a finished file of `clip`'s frames from `first` up to `end`."""
    expected = source_pictures(clip)[first:end]
    assert expected
    assert pictures(recording) == expected
    assert elements(recording, "a:0") == elements(clip, "a:0")[first:end]
    assert_bmx_seeks(recording, elements(clip)[first:end])
    times = gstreamer_times(recording)
    assert len(times) == len(expected)
    assert times == sorted(set(times))
    assert (
        run("mediainfo", "--Inform=General;%Format_Profile% %Format_Settings%", recording).stdout.strip()
        == "OP-1a Closed / Complete"
    )


def assert_cut_short(recording: Path, clip: Path, arrived: int) -> None:
    """`recording` has `clip`'s first `arrived` units, each at its time, and stand-ins for the holes between them."""
    own = report(recording)
    stand_ins = own["frames"] - arrived
    assert own["damaged"] == [{"first": arrived, "count": stand_ins}] * (stand_ins > 0)
    stored = elements(recording)
    assert stored[:arrived] == source_elements(clip)[:arrived]
    assert_bmx_seeks(recording, stored)
    shown = timed_pictures(recording)
    assert [frame for frame, _ in shown] == list(range(own["frames"]))
    assert sum(picture == source_pictures(clip)[frame] for frame, picture in shown) == arrived
    assert shown[-1][1] == source_pictures(clip)[len(shown) - 1]


def assert_strict_hls(playlist: Path) -> None:
    check = """const hls = require(process.env.NODE_MODULES + '/hls-parser'); hls.setOptions({ strictMode: true });
               hls.parse(require('fs').readFileSync(process.argv[1], 'utf8'))"""
    run("node", "-e", check, playlist)


def mhl_verdict(folder: Path) -> subprocess.CompletedProcess[str]:
    """The ASC's own tool. Its command line is passed by, since that looks for updates on the internet."""
    return run(sys.executable, "-c", "from ascmhl.commands import verify; verify()", folder, check=False)


def flashes(source: object) -> list[Fraction]:
    """When FFmpeg shows each white frame, in seconds."""
    scan = "signalstats,metadata=select:key=lavfi.signalstats.YMIN:value=200:function=greater,showinfo"
    log = run("ffmpeg", "-copyts", "-i", source, "-map", "0:v", "-vf", scan, "-vsync", "0", "-f", "null", "-").stderr
    base = Fraction(re.findall(r"config in time_base: (\S+),", log)[0])
    return [int(pts) * base for pts in re.findall(r" n: *\d+ pts: *(\d+)", log)]


def beeps(source: object, scratch: Path) -> list[Fraction]:
    """When FFmpeg starts each beep, in seconds. The samples must follow one another without a hole."""
    output = ["-map", "0:a", "-af", "asettb=1/48000,ashowinfo", "-ac", "1", "-f", "f32le", "-y", scratch]
    log = run("ffmpeg", "-copyts", "-i", source, *output).stderr
    frames = [(int(pts), int(size)) for pts, size in re.findall(r" pts:(\d+) .*? nb_samples:(\d+)", log)]
    assert [pts for pts, _ in frames[1:]] == [pts + size for pts, size in frames[:-1]]
    loud = np.flatnonzero(np.abs(np.fromfile(scratch, "<f4")) > 0.15)
    return [Fraction(frames[0][0] + int(onset), 48000) for onset in loud[np.diff(loud, prepend=-48000) > 24000]]


def lip_sync_error(video: object, audio: object, scratch: Path) -> float:
    """The most that a beep is from its white frame, in seconds."""
    pairs = zip(flashes(video), beeps(audio, scratch), strict=True)
    return float(max(abs(flash - beep) for flash, beep in pairs))


def mp4box(*files: Path) -> Any:
    """What MP4Box.js makes of a header and its segments: its summary, and `samples` with their bytes in hex."""
    read = """const file = require('module').createRequire(process.env.NODE_MODULES)('mp4box').createFile(true);
              const samples = [];
              const parts = process.argv.slice(1).map(path => require('fs').readFileSync(path));
              const data = new Uint8Array(Buffer.concat(parts));
              file.onError = error => { throw error };
              file.onReady = ({ tracks: [{ id }] }) =>
                  file.start(file.setExtractionOptions(id, null, { nbSamples: 1 }));
              file.onSamples = (_, __, [{ cts, duration, data, is_sync }]) =>
                  samples.push({ time: cts, duration, is_sync, data: Buffer.from(data).toString('hex') });
              file.appendBuffer(Object.assign(data.buffer, { fileStart: 0 }));
              console.log(JSON.stringify({ ...file.getInfo(), samples }))"""
    return json.loads(run("node", "-e", read, *files).stdout)


def timelines(mpd: str) -> list[list[Fraction]]:
    """For each track, the start of each segment in seconds. No time may be beyond JavaScript's integers."""
    tracks = []
    for scale, rows in re.findall(r'Template timescale="(\d+)".*?<SegmentTimeline>(.*?)</S', mpd, re.DOTALL):
        starts, time = [], 0
        for start, duration, repeats in re.findall(r'<S (?:t="(\d+)" )?d="(\d+)"(?: r="(\d+)")?', rows):
            time = int(start or time)
            for _ in range(int(repeats or 0) + 1):
                starts.append(Fraction(time, int(scale)))
                time += int(duration)
        assert time < 2**53
        tracks.append(starts)
    return tracks
