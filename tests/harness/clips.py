"""Camera-like clips, written by FFmpeg. Each timecode second starts with a white frame and a beep."""

from dataclasses import dataclass
from fractions import Fraction
from pathlib import Path

import mxfuse

from . import wire
from .gateway import run

X264 = "-c:v libx264 -preset veryfast -sc_threshold 0 -color_primaries bt709 -color_trc bt709 -colorspace bt709"
HLG = "range=tv:color_primaries=bt2020:color_trc=arib-std-b67:colorspace=bt2020nc"
# The index of FFmpeg's own H.264 is wrong.
RETIMED = ["-vf", "setpts=round(N/FRAME_RATE/TB)", "-vsync", "0"]
MPEG2 = "-c:v mpeg2video -pix_fmt yuv422p -g 12 -bf 2 -q:v 6 -sc_threshold 1000000000"


@dataclass(frozen=True)
class Kind:
    picture: str
    rate: Fraction = Fraction(25)
    timecode: str = "10:00:00:00"
    size: str = "320x180"
    seconds: int = 6
    sound_tracks: int = 1
    sound: str = "-c:a pcm_s24le -ac 2"


KINDS = {
    "avc": Kind(f"{X264} -pix_fmt yuv420p -g 25 -bf 2", seconds=12),
    "avc-df": Kind(f"{X264} -pix_fmt yuv420p -g 30 -bf 3", Fraction(30000, 1001), "00:00:56;00", seconds=12),
    "avc-mono": Kind(
        f"{X264} -pix_fmt yuv420p -g 12 -bf 0", Fraction(24000, 1001), sound_tracks=2, sound="-c:a pcm_s16le -ac 1"
    ),
    "avc-large": Kind(f"{X264} -pix_fmt yuv420p -g 25 -bf 2", timecode="11:00:00:00", size="640x360"),
    "avc-422": Kind(f"{X264} -pix_fmt yuv422p10le -g 25 -bf 5 -flags +ildct", size="320x192"),
    "avc-intra": Kind(f"{X264} -pix_fmt yuv422p10le -g 1"),
    "avc-100": Kind("-c:v libx264 -pix_fmt yuv422p10le -avcintra-class 100", size="1920x1080", seconds=1),
    "avc-100i": Kind(
        "-c:v libx264 -pix_fmt yuv422p10le -avcintra-class 100 -flags +ildct -top 1", size="1920x1080", seconds=1
    ),
    "avc-50": Kind("-c:v libx264 -pix_fmt yuv420p10le -avcintra-class 50", Fraction(50), size="960x720", seconds=1),
    "avc-gop-75": Kind(f"{X264} -pix_fmt yuv420p -g 75 -bf 2", seconds=12),
    "avc-gop-17": Kind(f"{X264} -pix_fmt yuv420p -g 17 -bf 2", seconds=12),
    "avc-cavlc": Kind(f"{X264} -pix_fmt yuv420p -g 25 -bf 2 -coder 0", seconds=2),
    "avc-gop-grows": Kind(f"{X264} -pix_fmt yuv420p -g 999 -force_key_frames 1,2,3,4,11,12,13", seconds=14),
    "dnxhr-2020": Kind(
        f"-c:v dnxhd -profile:v dnxhr_lb -pix_fmt yuv422p -vf setparams={HLG}", size="256x128", seconds=2
    ),
    "avc-open": Kind(f"{X264} -pix_fmt yuv420p -g 24 -bf 2 -x264-params open-gop=1:b-adapt=0"),
    "mpeg2": Kind(f"{MPEG2} -flags +cgop", sound_tracks=4, sound="-c:a pcm_s24le -ac 1"),
    "mpeg2-open": Kind(MPEG2),
    "prores": Kind("-c:v prores -pix_fmt yuv422p10le", Fraction(24000, 1001), "23:59:57:00", seconds=12),
    "dnxhr": Kind("-c:v dnxhd -profile:v dnxhr_lb -pix_fmt yuv422p", Fraction(50), size="256x128"),
    "mpeg2-1080i": Kind(f"{MPEG2} -flags +ildct+ilme -top 1 -aspect 16:9", size="1440x1080", seconds=3),
    "j2k": Kind("-c:v jpeg2000 -pix_fmt yuv422p", seconds=3),
    "prores-2020": Kind(f"-c:v prores -pix_fmt yuv422p10le -vf setparams={HLG}", seconds=3),
    "dnxhd-185": Kind("-c:v dnxhd -pix_fmt yuv422p -b:v 185M", size="1920x1080"),
}


def make_clip(kind: Kind, path: Path) -> None:
    base = round(kind.rate)
    picture = (
        f"testsrc2=size={kind.size}:rate={kind.rate},drawbox=thickness=fill:color=white:enable='eq(mod(n,{base}),0)'"
    )
    sound = f"aevalsrc='if(lt(mod(t*{kind.rate},{base}),1),0.6*sin(2*PI*800*t),0)':sample_rate=48000"
    inputs = ["-f", "lavfi", "-i", picture, "-f", "lavfi", "-i", sound, "-t", kind.seconds]
    tracks = ["-map", "0", *["-map", "1"] * kind.sound_tracks, *kind.picture.split(), *kind.sound.split()]
    run("ffmpeg", "-v", "error", *inputs, *tracks, "-timecode", kind.timecode, "-f", "mxf", path)


def coded_pictures(source: Path, folder: Path, *encoding: str) -> list[bytes]:
    """`source`'s pictures coded anew, as stored. They are also left in `folder` as x.ts."""
    folder.mkdir(exist_ok=True)
    run("ffmpeg", "-v", "error", "-i", source, "-an", *RETIMED, "-pix_fmt", "yuv420p", *encoding, folder / "x.ts")
    run("ffmpeg", "-v", "error", "-i", folder / "x.ts", "-c", "copy", "-f", "image2", folder / "%03d.coded")
    return [path.read_bytes() for path in sorted(folder.glob("*.coded"))]


def with_pictures(stream: bytes, pictures: list[bytes]) -> bytes:
    coded = iter(pictures)
    triplets = wire.triplets(stream)
    return b"".join(wire.klv(key, next(coded) if key.startswith(wire.PICTURE) else value) for _, key, value in triplets)


def as_hevc(clip: Path, stream: Path, folder: Path) -> Path:
    """FFmpeg cannot put HEVC into MXF, so its pictures take the place of H.264 ones."""
    options = "keyint=25:min-keyint=25:scenecut=0:open-gop=0:bframes=3:repeat-headers=1:log-level=none"
    coded = coded_pictures(clip, folder, "-c:v", "libx265", "-preset", "ultrafast", "-x265-params", options)
    avc, hevc = (bytes.fromhex(f"0d01030102{mapping}6001") for mapping in (10, 20))
    (folder / "hevc").write_bytes(with_pictures(stream.read_bytes(), coded).replace(avc, hevc))
    return folder / "hevc"


def documents(path: Path, texts: list[str]) -> Path:
    """An ISXD feed from 10:00:00:00, written by bmx but for the elements' key."""
    track = mxfuse.TrackSpec(
        mxfuse.EssenceType.OPAQUE_DATA, essence_container_ul=bytes.fromhex("060e2b34040101050e09060701010103")
    )
    with (
        path.open("w+b") as file,
        mxfuse.write_mxf(
            file, mxfuse.ClipSpec((25, 1), [track], start_timecode=mxfuse.Timecode(10, 0, 0, 0))
        ) as writer,
    ):
        for text in texts:
            writer.write_unit(text.encode())
    path.write_bytes(
        path.read_bytes().replace(
            bytes.fromhex("060e2b34010201010d01030117"), bytes.fromhex("060e2b34010201050e09050217")
        )
    )
    return path
