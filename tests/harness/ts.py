"""Transport streams as an encoder on set might send them, and the means to take them apart."""

import re
import struct
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from fractions import Fraction
from pathlib import Path

from .gateway import run

VIDEO, SOUND, DATA = 0x100, 0x101, 0x102
H264 = "-c:v libx264 -preset veryfast -sc_threshold 0 -pix_fmt yuv420p -g 25 -bf 2 -x264-params pic-struct=1"
Label = tuple[int, int, int, int]


def make_ts(
    path: Path, picture: str = H264, sound: str = "-c:a aac", seconds: float = 4, rate: Fraction = Fraction(25)
) -> Path:
    """Each second of frames starts with a white frame and a beep, and no two pictures are alike."""
    base = round(rate)
    flash = f"drawbox=thickness=fill:color=white:enable='eq(mod(n,{base}),0)'"
    beep = f"aevalsrc='if(lt(mod(t*{rate},{base}),1),0.6*sin(2*PI*800*t),0)':sample_rate=48000"
    inputs = ["-f", "lavfi", "-i", f"testsrc2=size=320x180:rate={rate},{flash}", "-f", "lavfi", "-i", beep]
    run("ffmpeg", "-v", "error", *inputs, "-t", seconds, *picture.split(), *sound.split(), "-f", "mpegts", path)
    return path


@dataclass(frozen=True)
class Pes:
    pid: int
    # In 90 kHz ticks.
    pts: int
    dts: int
    payload: bytes


def packets(stream: bytes, count: int = 1) -> list[bytes]:
    """`count` transport packets at a time."""
    return [stream[at : at + 188 * count] for at in range(0, len(stream), 188 * count)]


def pid_of(packet: bytes) -> int:
    return int.from_bytes(packet[1:3]) & 0x1FFF


def _read_stamp(field: bytes) -> int:
    value = int.from_bytes(field)
    return (value >> 33 & 7) << 30 | (value >> 17 & 0x7FFF) << 15 | value >> 1 & 0x7FFF


def _stamp(prefix: int, ticks: int) -> bytes:
    ticks %= 1 << 33
    parts = prefix << 36 | ticks >> 30 << 33 | (ticks >> 15 & 0x7FFF) << 17 | (ticks & 0x7FFF) << 1
    return (parts | 0x100010001).to_bytes(5)


def demux(stream: bytes) -> list[Pes]:
    """The PES packets of one of FFmpeg's streams, in the order in which they start."""
    found: list[tuple[int, bytearray]] = []
    latest: dict[int, bytearray] = {}
    for packet in packets(stream):
        pid = pid_of(packet)
        if VIDEO <= pid <= DATA and packet[3] & 0x10:
            if packet[1] & 0x40:
                latest[pid] = bytearray()
                found.append((pid, latest[pid]))
            latest[pid] += packet[5 + packet[4] if packet[3] & 0x20 else 4 :]
    whole = [(pid, bytes(pes)) for pid, pes in found]
    return [
        Pes(pid, _read_stamp(pes[9:14]), _read_stamp(pes[14:19] if pes[7] & 0x40 else pes[9:14]), pes[9 + pes[8] :])
        for pid, pes in whole
    ]


def _section(table: int, body: bytes) -> bytes:
    section = struct.pack(">BHHBBB", table, 0xB000 | len(body) + 9, 1, 0xC1, 0, 0) + body
    crc = 0xFFFFFFFF
    for byte in section:
        crc ^= byte << 24
        for _ in range(8):
            crc = (crc << 1 ^ (crc >> 31) * 0x04C11DB7) & 0xFFFFFFFF
    return (b"\0" + section + crc.to_bytes(4)).ljust(184, b"\xff")


def mux(stream: Iterable[Pes], data: bytes = b"") -> bytes:
    """H.264 and AAC, and a private stream if `data` gives its registration code."""
    entries = [(0x1B, VIDEO, b""), (0x0F, SOUND, b""), *[(6, DATA, b"\5\4" + data)] * bool(data)]
    listed = b"".join(struct.pack(">BHH", kind, 0xE000 | pid, 0xF000 | len(more)) + more for kind, pid, more in entries)
    tables = {0: _section(0, b"\0\1\xf0\0"), 0x1000: _section(2, b"\xe1\0\xf0\0" + listed)}
    out = bytearray()
    counts: dict[int, int] = {}

    def send(pid: int, unit: bytes) -> None:
        for at in range(0, len(unit), 184):
            piece = unit[at : at + 184]
            room = 184 - len(piece)
            counts[pid] = (counts.get(pid, -1) + 1) % 16
            out.extend(struct.pack(">BHB", 0x47, (at == 0) << 14 | pid, (0x30 if room else 0x10) | counts[pid]))
            out.extend((bytes([max(room - 1, 0), 0]) + b"\xff" * room)[:room] + piece)

    for number, pes in enumerate(stream):
        if number % 8 == 0:
            for pid, table in tables.items():
                send(pid, table)
        body = b"\x80\xc0\x0a" + _stamp(3, pes.pts) + _stamp(1, pes.dts) + pes.payload
        stream_id = {VIDEO: 0xE0, SOUND: 0xC0, DATA: 0xBD}[pes.pid]
        send(pes.pid, bytes([0, 0, 1, stream_id]) + (0 if pes.pid == VIDEO else len(body)).to_bytes(2) + body)
    return bytes(out)


def frame_times(stream: Iterable[Pes]) -> list[int]:
    return sorted(pes.pts for pes in stream if pes.pid == VIDEO)


def label_of(frames: int, base: int = 25) -> Label:
    return frames // base // 3600 % 24, frames // base // 60 % 60, frames // base % 60, frames % base


def text_of(label: Label) -> str:
    return ":".join(f"{field:02}" for field in label)


def _bits(fields: Iterable[tuple[int, int]], padding: str = "0") -> bytes:
    """Each field is a value and its width."""
    text = "".join(f"{value:0{width}b}" for value, width in fields)
    text += padding * (-len(text) % 8)
    return int(text, 2).to_bytes(len(text) // 8)


def with_timecodes(stream: Sequence[Pes], labels: Sequence[Label]) -> list[Pes]:
    """`labels`, in display order, take the place of the empty `pic_timing` messages that x264 writes."""
    by_time = dict(zip(frame_times(stream), labels, strict=True))

    def stamped(pes: Pes) -> Pes:
        hours, minutes, seconds, frames = by_time[pes.pts]
        clock = [(frames, 8), (seconds, 6), (minutes, 6), (hours, 5)]
        # This sequence parameter set has no HRD, so there are 24 bits of offset.
        message = _bits([(0, 4), (1, 1), (0, 8), (4, 3), *clock, (0, 24), (1, 1)])
        escaped = re.sub(rb"\0\0(?=[\0-\3])", b"\0\0\3", bytes([1, len(message)]) + message + b"\x80")
        before, found, after = pes.payload.partition(b"\0\0\1\6\1\1\4\x80")
        assert found
        return replace(pes, payload=before + b"\0\0\1\6" + escaped + after)

    return [stamped(pes) if pes.pid == VIDEO else pes for pes in stream]


def st2038(did: int, sdid: int, words: bytes, line: int = 9) -> bytes:
    def with_parity(byte: int) -> int:
        return byte | (0x100 if byte.bit_count() % 2 else 0x200)

    coded = [with_parity(byte) for byte in bytes([did, sdid, len(words)]) + words]
    total = sum(coded) & 0x1FF
    checksum = total | (~total & 0x100) << 1
    return _bits([(0, 7), (line, 11), (0, 12), *((word, 10) for word in [*coded, checksum])], "1")


def rp188(label: Label) -> bytes:
    digits = [digit for field in reversed(label) for digit in (field % 10, field // 10)]
    return st2038(0x60, 0x60, b"".join(bytes([digit << 4, 0]) for digit in digits))


def with_data(stream: Sequence[Pes], payloads: Sequence[bytes]) -> list[Pes]:
    """A payload for each frame, each sent some way behind its picture."""
    data = [Pes(DATA, time, time, payload) for time, payload in zip(frame_times(stream), payloads, strict=True)]
    return sorted([*stream, *(pes for pes in data if pes.payload)], key=lambda pes: pes.dts + 9000 * (pes.pid != VIDEO))
