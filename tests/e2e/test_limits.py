"""Input that is too large, or that leads round in a circle."""

import itertools
import os
import re
import socket
import struct
from pathlib import Path
from urllib.parse import urlsplit

import pytest

from harness import damage, judges, wire
from harness.gateway import MXFGW, mxfgw, run, takes

SET = bytes.fromhex("060e2b34025301010d0101010101")
SEQUENCE, DARK = SET + b"\x0f\x00", SET + b"\x7f\x00"
FILL = bytes.fromhex("060e2b34010101020301021001000000")
MEMORY_CAP = ["env", "MALLOC_ARENA_MAX=2", "prlimit", f"--data={512 << 20}"]


def with_header_addition(data, addition):
    """The first header grows, and its partition pack says so."""
    (_, _, pack), (primer, _, _) = itertools.islice(((a, k, v) for a, k, v in wire.triplets(data) if k != FILL), 2)
    size = int.from_bytes(pack[32:40])
    grown = data[: primer + size].replace(pack, pack[:32] + (size + len(addition)).to_bytes(8) + pack[40:], 1)
    return grown + addition + data[primer + size :]


def with_sequences_that_hold_themselves(data):
    for _, key, value in wire.triplets(data):
        if key == SEQUENCE:
            own = value[value.index(b"\x3c\x0a\x00\x10") + 4 :][:16]
            first = value.index(b"\x10\x01\x00\x18") + 12
            data = data.replace(value, value[:first] + own + value[first + 16 :])
    return data


def dark_set(number, size=0):
    return wire.klv(DARK, b"\x3c\x0a\x00\x10" + number.to_bytes(16) + struct.pack(">HH", 0x7FFF, size) + bytes(size))


def element_key(data):
    return next(key for _, key, _ in wire.triplets(data) if key.startswith(wire.PICTURE))


HOSTILE = {
    "klv": (
        lambda data, body: [data[:body], element_key(data) + b"\x88" + (1 << 40).to_bytes(8), bytes(1 << 20)],
        "the length of a KLV is 1099511627776, over the limit",
    ),
    "header": (
        lambda data, _: [with_header_addition(data, wire.klv(FILL, bytes(65 << 20)))],
        r"header metadata is \d+, over the limit",
    ),
    "rate": (
        lambda data, _: [
            data.replace(struct.pack(">HHII", 0x4B01, 8, 25, 1), struct.pack(">HHII", 0x4B01, 8, 25, 1 << 30))
        ],
        r"an edit unit's length in seconds is \d+, over the limit",
    ),
    "sets": (
        lambda data, _: [with_header_addition(data, b"".join(map(dark_set, range(70000))))],
        r"count of sets .* is \d+, over the limit",
    ),
    "elements": (
        lambda data, body: [data[:body], *(wire.klv(element_key(data)[:12] + n.to_bytes(4), b"") for n in range(9000))],
        r"count of elements in an edit unit is \d+, over the limit",
    ),
    "unit": (
        lambda data, body: itertools.chain(
            [data[:body]], (wire.klv(element_key(data)[:12] + n.to_bytes(4), bytes(8 << 20)) for n in range(80))
        ),
        r"size of an edit unit is \d+, over the limit",
    ),
    "loop": (lambda data, _: [with_sequences_that_hold_themselves(data)], "in a circle"),
}


@pytest.mark.parametrize("name", HOSTILE)
def test_it_is_refused_in_512_mib_and_other_inputs_go_on(name, clip, stream, gateway, spawn, tmp_path):
    inputs = ["--input=bad=tcp://127.0.0.1:0", "--input=cam=rtp://127.0.0.1:0", "--set=input.bad.group=bad"]
    running = gateway(*inputs, "--record", tmp_path, within=MEMORY_CAP)
    spawn(MXFGW, "send", clip("avc-mono"), running.url(), "--speed", 3)
    data, (make, refusal) = stream("avc").read_bytes(), HOSTILE[name]
    with socket.create_connection(("127.0.0.1", urlsplit(running.url("bad")).port)) as link:
        for piece in make(data, damage.units(data)[0].start):
            link.sendall(piece)
        running.wait_for(rf"input bad: at byte \d+: .*{refusal}")
    running.wait_for("input cam: closed .*mxf")
    running.stop()
    assert judges.pictures(*takes(tmp_path, "_cam_")) == judges.source_pictures(clip("avc-mono"))


def test_a_header_of_16_mib_is_recorded(clip, stream, tmp_path):
    addition = b"".join(dark_set(number, 60000) for number in range(140)) + wire.klv(FILL, bytes(8 << 20))
    (tmp_path / "large").write_bytes(with_header_addition(stream("avc").read_bytes(), addition))
    mxfgw("run", "--input", f"cam={tmp_path}/large", "--record", tmp_path)
    judges.assert_part_of(*takes(tmp_path), clip("avc"), 0)


def test_an_8k_raw_frame_fits(stream, tmp_path):
    data, frame = stream("prores").read_bytes(), bytes(8192 * 4320 * 6)
    picture = damage.units(data)[1].elements[0]
    at = next(at for at, _, value in wire.triplets(data) if value == picture)
    rest = data[data.index(picture, at) + len(picture) :]
    (tmp_path / "raw").write_bytes(data[:at] + wire.klv(element_key(data), frame) + rest)
    mxfgw("run", "--input", f"cam={tmp_path}/raw", "--record", tmp_path)
    assert judges.elements(*takes(tmp_path))[1] == judges.digest(frame)


def test_memory_is_flat_over_a_day(gateway, spawn, tmp_path):
    """A day of small frames, as fast as they go. HOURS=24 runs all of it."""
    hours, encode = int(os.environ.get("HOURS", 4)), "-t 4 -c:v libx264 -pix_fmt yuv420p -g 25 -bf 2"
    run("ffmpeg", "-v", "error", "-f", "lavfi", "-i", "color=size=32x32", *encode.split(), tmp_path / "small.mxf")
    running = gateway("--input=cam=tcp://127.0.0.1:0", "--record", tmp_path / "takes", "--set=record.buffer_mib=2")
    spawn(MXFGW, "send", tmp_path / "small.mxf", running.url(), "--loop", "--speed", 0)
    peaks = []
    for hour in range(1, hours + 1):
        running.wait_for("closed .*mxf: 90000 frames", hour)
        status = Path(f"/proc/{running.process.pid}/status").read_text()
        peaks.append(int(re.findall(r"VmHWM:\s+(\d+)", status)[0]) >> 10)
    print("Peak MiB after each hour:", peaks)
    assert peaks[-1] < peaks[1] + 16
