"""Many inputs in one group."""

import socket
import time
from dataclasses import replace
from functools import partial
from pathlib import Path
from urllib.parse import urlsplit

from harness import wire
from harness.clips import KINDS, documents, make_clip
from harness.gateway import Gateway, mxfgw, report, takes

from .measure import cached, cpu_seconds, cpu_so_far, status

SECONDS, RATE = 20, 25


def frames_of(clip: Path, folder: Path, *options: str) -> list[list[bytes]]:
    """Each frame's RTP packets."""
    stream = folder / f"{clip.stem}{''.join(options)}.live"
    mxfgw("send", clip, stream, *options)
    data = stream.read_bytes()
    elements = [
        (at, key)
        for at, key, _ in wire.triplets(data)
        if key[4:6] == b"\x01\x02" or key[8:13] == bytes.fromhex("0d01030104")
    ]
    starts = [at for at, key in elements if key == elements[0][1]][1:]
    frames, count = [], 0
    for start, end in zip([0, *starts], [*starts, len(data)], strict=True):
        pieces = [data[at : min(at + 1400, end)] for at in range(start, end, 1400)]
        frames.append(wire.as_rtp(pieces, first=count))
        count += len(pieces)
    return frames


def shoot(folder: Path, sources: dict[str, list[list[bytes]]]) -> tuple[float, str]:
    """The share of a core while recording, and the rest in words."""
    inputs = (f"--input={name}=rtp://127.0.0.1:0" for name in sources)
    running = Gateway("run", *inputs, "--record", folder, "--listen=127.0.0.1:0", "--set=live.audio=")
    pid, targets = running.process.pid, [("127.0.0.1", urlsplit(running.url(name)).port) for name in sources]
    time.sleep(1)
    before = cpu_so_far(pid)
    time.sleep(10)
    idle, began = (cpu_so_far(pid) - before) / 10, time.monotonic()
    with socket.socket(type=socket.SOCK_DGRAM) as out:
        for frame in range(SECONDS * RATE):
            time.sleep(max(0, began + frame / RATE - time.monotonic()))
            if frame == 4 * RATE:
                before, since = cpu_so_far(pid), time.monotonic()
            if frame == SECONDS * RATE - 1:
                busy = (cpu_so_far(pid) - before) / (time.monotonic() - since)
                held = f"{status(pid, 'VmHWM') >> 10} MiB, {status(pid, 'Threads')} threads"
            for target, frames in zip(targets, sources.values(), strict=True):
                for packet in frames[frame]:
                    out.sendto(packet, target)
    running.wait_for("closed .*mxf", len(sources))
    running.process.terminate()
    cpu_seconds(running.process)
    reports = [report(take) for take in takes(folder)]
    assert [(own["frames"], own["damaged"]) for own in reports] == [(SECONDS * RATE, [])] * len(sources), running.log
    return busy, f"{held}; idle {idle:.2%} of a core"


def main(scratch: Path) -> None:
    """Cost of recording 1 Mbit/s cameras, with live output, and 15 metadata feeds for each, all cut at one primary."""
    camera = cached("small.mxf", partial(make_clip, replace(KINDS["avc"], seconds=SECONDS)))
    feed = cached("feed.mxf", lambda path: documents(path, [f"<lens>{n}</lens>" * 10 for n in range(SECONDS * RATE)]))
    primary = frames_of(camera, scratch)
    secondary, values = (frames_of(clip, scratch, "--secondary", "--idle") for clip in (camera, feed))
    first = 0.0
    for count in 64, 640:
        sources = {f"in{n}": values if n % 16 else secondary if n else primary for n in range(count)}
        busy, rest = shoot(scratch / str(count), sources)
        first = first or busy / count
        print(f"  {count} inputs: {busy:.1%} of a core, {busy / count / first:.2f} times for each input; {rest}")
