"""Colour bars and a tone: put into MXF by FFmpeg or GStreamer, and measured by FFmpeg on the way out.

One frame is white, and the tone starts with it. The bars' lower half runs the other way, so that a flip shows.
"""

import re
import struct
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from fractions import Fraction
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from . import wire
from .gateway import run

Floats = NDArray[np.float64]

LEVEL = 0.25
# White, the six colours at 75 %, and black.
BARS: Floats = np.array([[4, 4, 4], [3, 3, 0], [0, 3, 3], [0, 3, 0], [3, 0, 3], [3, 0, 0], [0, 0, 3], [0, 0, 0]]) / 4
# Linear light from BT.709's primaries to BT.2020's (ITU-R BT.2087).
TO_BT_2020 = np.array([[0.6274, 0.3293, 0.0433], [0.0691, 0.9195, 0.0114], [0.0164, 0.0880, 0.8956]])
REFERENCE_WHITE = 203
# A picture is measured in this many columns and rows.
COLUMNS, ROWS = 64, 32
DESCRIPTORS = {"picture": (0x28, 0x29, 0x51), "sound": (0x42, 0x47, 0x48)}
STRUCTURAL_SET = bytes.fromhex("060e2b34025301010d0101010101")


@dataclass(frozen=True)
class Essence:
    """How bars and a tone are coded, and what is to come out."""

    # FFmpeg's options for the picture, and for the sound.
    picture: str = "-c:v libx264 -crf 6 -pix_fmt yuv420p"
    sound: str = "-c:a pcm_s24le"
    # If GStreamer is to write the MXF: the steps from FFmpeg's file to its muxer. The options name that file's format.
    picture_steps: str = ""
    sound_steps: str = "audio/x-raw,format=S16LE"
    size: tuple[int, int] = (256, 144)
    # Grey that is stored left of the bars, above them, right of them and below them.
    margins: tuple[int, int, int, int] = (0, 0, 0, 0)
    rate: Fraction = Fraction(25)
    frames: int = 8
    flash: int = 3
    # What the samples really are, whatever the file says.
    matrix: str = "bt601"
    range: str = "tv"
    transfer: str = ""
    # Only this field of the white frame is white, so a deinterlacer must keep it.
    first_field: str = ""
    filters: str = ""
    channels: int = 2
    sample_rate: int = 48000
    # Changes to the descriptors by tag, and to the file's bytes.
    picture_items: Mapping[int, bytes | None] = field(default_factory=dict)
    sound_items: Mapping[int, bytes | None] = field(default_factory=dict)
    edit: Callable[[bytes, Path], bytes] | None = None

    settings: tuple[str, ...] = ()
    warning: str = ""
    is_rewrapped: bool = False
    aspect: Fraction = Fraction(16, 9)
    heard: tuple[int, ...] = (1, 2)
    # Samples by which the sound's own encoder delayed it, which MXF does not record.
    priming: int = 0


@dataclass(frozen=True)
class Measured:
    height: int
    aspect: Fraction
    pixel_format: str
    # Range, matrix, primaries and transfer.
    tags: tuple[str, ...]
    # R'G'B' from 0 to 1, by frame, row and column; and each frame's time.
    pictures: Floats
    times: list[Fraction]
    # By channel, from `sound_start` on.
    sound: Floats
    sound_start: Fraction
    sample_rate: int


def frequency(channel: int) -> int:
    return 400 + 300 * channel


def bar_values(transfer: str = "") -> Floats:
    """The bars' R'G'B': as they are, or their light in `pq` or `hlg` with white at HDR's reference (ITU-R BT.2100)."""
    if not transfer:
        return BARS
    nits = REFERENCE_WHITE * BARS**2.4 @ TO_BT_2020.T
    if transfer == "pq":
        power = (nits / 10_000) ** (2610 / 16384)
        pq: Floats = ((3424 + 32 * 2413 * power) / (4096 + 32 * 2392 * power)) ** (2523 / 32)
        return pq
    luminance = np.maximum(nits @ [0.2627, 0.6780, 0.0593], 1e-9)[:, None] / 1000
    scene = nits / 1000 * luminance ** (-0.2 / 1.2)
    logarithmic = 0.17883277 * np.log(np.maximum(12 * scene - 0.28466892, 1e-9)) + 0.55991073
    hlg: Floats = np.where(scene <= 1 / 12, np.sqrt(3 * scene), logarithmic)
    return hlg


def pattern(values: Floats, rows: int) -> Floats:
    """One column for each bar."""
    return np.array([values] * (rows // 2) + [values[::-1]] * (rows - rows // 2))


def _write_sources(essence: Essence, folder: Path) -> None:
    values = bar_values(essence.transfer)
    frames = np.array([pattern(values, essence.size[1])] * essence.frames)
    lines = {"": slice(None), "top": slice(0, None, 2), "bottom": slice(1, None, 2)}[essence.first_field]
    frames[essence.flash, lines] = values[0]
    np.round(65535 * frames).astype("<u2").tofile(folder / "bars.rgb")
    times = np.arange(round(essence.frames * essence.sample_rate / essence.rate)) / essence.sample_rate
    since_flash = np.maximum(times - float(essence.flash / essence.rate), 0)
    tones = [LEVEL * np.sin(2 * np.pi * frequency(1 + own) * since_flash) for own in range(essence.channels)]
    np.array(tones).T.astype("<f4").tofile(folder / "tone.pcm")


def make(essence: Essence, folder: Path) -> Path:
    _write_sources(essence, folder)
    width, height = essence.size
    left, top, right, bottom = essence.margins
    filters = [
        f"format=gbrp16le,scale={width}:{height}:flags=neighbor,setsar=1",
        f"pad={left + width + right}:{top + height + bottom}:{left}:{top}:gray",
        f"scale=out_color_matrix={essence.matrix}:out_range={essence.range}:flags=neighbor+accurate_rnd",
        essence.filters or "null",
    ]
    picture = f"-f rawvideo -pix_fmt rgb48le -s 8x{height} -r {essence.rate} -i {folder}/bars.rgb"
    sound = f"-f f32le -ar {essence.sample_rate} -ac {essence.channels} -i {folder}/tone.pcm"
    path = folder / "bars.mxf"
    coded = folder / "picture" if essence.picture_steps else path
    options = f"{picture} {sound} -vf {','.join(filters)} {essence.picture} {essence.sound}"
    run("ffmpeg", "-v", "error", *options.split(), coded)
    if essence.picture_steps:
        _mux_with_gstreamer(essence, folder, path)
    data = describe(path.read_bytes(), "picture", essence.picture_items)
    data = describe(data, "sound", essence.sound_items)
    path.write_bytes(essence.edit(data, folder) if essence.edit else data)
    return path


def _mux_with_gstreamer(essence: Essence, folder: Path, path: Path) -> None:
    steps = f"mxfmux name=mux ! filesink location={path} filesrc location={folder}/picture "
    steps += f"{essence.picture_steps} ! queue ! mux."
    if essence.sound_steps:
        steps += f" filesrc location={folder}/tone.pcm ! rawaudioparse pcm-format=f32le"
        steps += f" sample-rate={essence.sample_rate} num-channels={essence.channels}"
        steps += f" ! audioconvert ! {essence.sound_steps} ! queue ! mux."
    run("gst-launch-1.0", "-q", *steps.split())


def describe(file: bytes, kind: str, changes: Mapping[int, bytes | None]) -> bytes:
    """`file` with these items in its descriptors of a kind. None removes an item."""
    if not changes:
        return file
    triplets = list(wire.triplets(file))
    ends = [at for at, _, _ in triplets[1:]] + [len(file)]
    result, header_size_at = bytearray(), 0
    for (at, key, value), end in zip(triplets, ends, strict=True):
        whole = file[at:end]
        if key.startswith(wire.PARTITION) and key[13] in (2, 3, 4):
            header_size_at = len(result) + len(whole) - len(value) + 32
        elif key.startswith(STRUCTURAL_SET) and key[14] in DESCRIPTORS[kind]:
            items = {**wire.local_items(value), **changes}
            kept = [struct.pack(">HH", tag, len(own)) + own for tag, own in items.items() if own is not None]
            whole = wire.klv(key, b"".join(kept))
            (header_size,) = struct.unpack_from(">Q", result, header_size_at)
            struct.pack_into(">Q", result, header_size_at, header_size + len(whole) - (end - at))
        result += whole
    return bytes(result)


def measure(source: Path, folder: Path, has_sound: bool = True, filters: str = "null") -> Measured:
    """What FFmpeg shows and plays, going by the tags that `source` has."""
    shown = f"showinfo=checksum=0,{filters},scale={COLUMNS}:{ROWS}:flags=area+accurate_rnd+full_chroma_int"
    outputs = f"-map 0:v:0 -vf {shown} -vsync 0 -pix_fmt rgb24 -f rawvideo {folder}/shown.rgb"
    if has_sound:
        outputs += f" -map 0:a:0 -af asettb=1/sr,ashowinfo -f f32le {folder}/heard.pcm"
    log = run("ffmpeg", "-y", "-nostats", "-xerror", "-copyts", "-i", source, *outputs.split()).stderr
    time_base = Fraction(re.findall(r"config in time_base: (\S+),", log)[0])
    pixel_format, across, down, width, height = re.findall(r"fmt:(\w+) sar:(\d+)/(\d+) s:(\d+)x(\d+)", log)[0]
    pixel_aspect = Fraction(int(across), int(down)) or 1
    sound, start, sample_rate = np.zeros((0, 0)), "0", "1"
    if has_sound:
        start, channels, sample_rate = re.findall(r" pts:(\d+) .* channels:(\d+) .* rate:(\d+)", log)[0]
        sound = np.fromfile(folder / "heard.pcm", "<f4").reshape(-1, int(channels)).T.astype(float)
    return Measured(
        height=int(height),
        aspect=pixel_aspect * Fraction(int(width), int(height)),
        pixel_format=pixel_format,
        tags=re.findall(r"color_range:(\S+) color_space:(\S+) color_primaries:(\S+) color_trc:(\S+)", log)[0],
        pictures=np.fromfile(folder / "shown.rgb", "u1").reshape(-1, ROWS, COLUMNS, 3) / 255,
        times=[int(pts) * time_base for pts in re.findall(r" n: *\d+ pts: *(-?\d+) .* fmt:\w+ sar:", log)],
        sound=sound,
        sound_start=Fraction(int(start), int(sample_rate)),
        sample_rate=int(sample_rate),
    )


def bar_error(picture: Floats, values: Floats) -> float:
    """The most that a cell is out, in steps of 255. Cells where bars meet are left out, but not the rim."""
    width = COLUMNS // len(values)
    expected = np.repeat(pattern(values, ROWS), width, axis=1)
    columns = [own for own in range(COLUMNS) if 1 < own % width < width - 2 or own in (0, COLUMNS - 1)]
    rows = [own for own in range(ROWS) if not -2 <= own - ROWS // 2 < 2]
    return float(255 * np.abs(picture - expected)[rows][:, columns].max())


def tone(samples: Floats, sample_rate: int) -> tuple[int, float, float]:
    """The frequency of a tenth of a second's worth, its level, and the level of all else in it."""
    spectrum = np.abs(np.fft.rfft(samples[: sample_rate // 10])) / (sample_rate // 20)
    peak = int(spectrum.argmax())
    return 10 * peak, float(spectrum[peak]), float(np.linalg.norm(np.delete(spectrum, peak)))
