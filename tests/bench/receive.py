"""Receiving and recording DNxHD."""

import os
import re
import signal
import subprocess
import tempfile
import time
from functools import partial
from pathlib import Path

from harness import damage
from harness.clips import KINDS, make_clip
from harness.gateway import MXFGW

from .measure import cached, compare, start
from .recorders import FFmpeg, Floor, GStreamer, Ours, OursOverRtp, Recorder, Result

RECORDERS: dict[str, type[Recorder]] = {
    "bare loop": Floor,
    "mxfgw udp": Ours,
    "mxfgw rtp": OursOverRtp,
    "GStreamer": GStreamer,
    "FFmpeg": FFmpeg,
}
CLIP_MBPS = 186
# Beyond any sender here, so that it sends as fast as it can.
FLAT_OUT_MBPS = 100_000


def record(
    kind: type[Recorder], folder: Path, streams: int, mbps: float, seconds: int, option: str = ""
) -> tuple[Result, int]:
    """With the bytes that were sent, at `mbps` in all."""
    clip = cached("dnxhd.mxf", partial(make_clip, KINDS["dnxhd-185"]))
    with clip.open("rb") as file:
        first, second, *_ = damage.units(file.read(4 << 20))
    recorder, speed = kind(folder, streams), f"--speed={mbps / streams / CLIP_MBPS}"
    senders = [
        start(MXFGW, "send", clip, url + option, "--loop", speed, stderr=subprocess.PIPE) for url in recorder.urls
    ]
    time.sleep(seconds)
    for sender in senders:
        sender.send_signal(signal.SIGINT)
    frames = sum(int(re.findall(r"sent (\d+) frames", sender.communicate()[1])[0]) for sender in senders)
    return recorder.finish(frames), frames * (second.start - first.start)


def cost(scratch: Path) -> None:
    """CPU-seconds a GB to receive and record 744 Mbit/s for 12 s."""

    def per_gigabyte(kind: type[Recorder], option: str, folder: Path) -> float:
        result, size = record(kind, folder, 1, 744, 12, option)
        assert not result.fault or not issubclass(kind, Ours), f"frames were lost in {result.fault}"
        return result.cpu_seconds / size * 1e9

    print(" plain 1,400-byte datagrams")
    compare(scratch, "s", {name: partial(per_gigabyte, kind, "") for name, kind in RECORDERS.items()})
    print(" sent with GSO; only the gateway asks for GRO")
    compare(scratch, "s", {name: partial(per_gigabyte, kind, "?gso") for name, kind in list(RECORDERS.items())[:3]})


def highest_rate(kind: type[Recorder], scratch: Path, streams: int) -> tuple[float, str]:
    """In Mbit/s, with what sets it. Short trials find the place, and one of 30 s has to pass."""

    def trial(mbps: float, seconds: int) -> tuple[float, str]:
        with tempfile.TemporaryDirectory(dir=scratch) as folder:
            os.sync()
            result, size = record(kind, Path(folder), streams, mbps, seconds)
        return size * 8e-6 / seconds, result.fault

    (high, limit), low = trial(FLAT_OUT_MBPS, 5), 0.0
    wanted = high if limit else FLAT_OUT_MBPS
    while limit and high - low > high / 8 and high > 100:
        wanted = (low + high) / 2
        low, high = (low, wanted) if trial(wanted, 5)[1] else (wanted, high)
        wanted = low or wanted
    while True:
        reached, fault = trial(wanted, 30)
        if not fault or reached < 100:
            return reached * (not fault), limit or "the sender"
        wanted, limit = 0.85 * reached, fault


def limit(scratch: Path) -> None:
    """The highest rate, in plain datagrams, at which nothing is lost for 30 s."""
    for streams in 1, 8:
        print(f" {streams} at once")
        floor = 0.0
        for name, kind in RECORDERS.items():
            mbps, cause = highest_rate(kind, scratch, streams)
            floor = floor or mbps
            print(f"  {name:<28} {mbps:.0f} Mbit/s, {mbps / floor:.2f} times; the limit is {cause}")


def memory(scratch: Path) -> None:
    """Peak resident memory while recording 186 Mbit/s."""
    for name, seconds in ("mxfgw udp", 12), ("mxfgw udp", 120), ("mxfgw rtp", 12), ("FFmpeg", 12):
        with tempfile.TemporaryDirectory(dir=scratch) as folder:
            result, _ = record(RECORDERS[name], Path(folder), 1, CLIP_MBPS, seconds)
        print(f"  {name:<28} {result.peak_bytes / 1e6:.0f} MB over {seconds} s {result.fault}")
