"""Recording an encoder's transport stream."""

import os
import signal
import socket
import subprocess
import time
from functools import partial
from pathlib import Path

from harness import wire
from harness.gateway import MXFGW, report, run, until
from harness.judges import elements

from .measure import cached, compare, cpu_seconds, start, status

SECONDS = 20
FRAMES = 25 * SECONDS
# A sender of SRT that closes loses its last few frames.
LOST_AT_CLOSE = 25
PEAKS: dict[str, int] = {}


def make_stream(path: Path) -> None:
    picture = ["-f", "lavfi", "-i", "testsrc2=size=1920x1080:rate=25,noise=alls=12:allf=t"]
    sound = ["-f", "lavfi", "-i", "anoisesrc=color=pink:sample_rate=48000", "-ac", "2", "-c:a", "aac", "-b:a", "192k"]
    coding = "-c:v libx264 -preset ultrafast -pix_fmt yuv420p -g 25 -bf 2 -b:v 19M -maxrate 19M -bufsize 10M"
    run("ffmpeg", "-v", "error", *picture, *sound[:4], "-t", SECONDS, *sound[4:], *coding.split(), "-f", "mpegts", path)


def is_open(port: int) -> bool:
    return f":{port:04X} " in Path("/proc/net/udp").read_text()


def record(is_ours: bool, scheme: str, folder: Path) -> float:
    clip = cached("encoder.ts", make_stream)
    port = wire.free_port(socket.SOCK_DGRAM)
    url = f"{scheme}://127.0.0.1:{port}"
    if is_ours:
        command = [MXFGW, "run", f"--input=cam={url}", f"--record={folder}"]
    else:
        options = {"udp": "buffer_size=33554432&timeout=2000000", "srt": "mode=listener"}[scheme]
        command = ["ffmpeg", "-i", f"{url}?{options}", "-c:v", "copy", "-c:a", "pcm_s24le", f"{folder}/a.mxf"]
    recorder = start(*command, stderr=subprocess.DEVNULL)
    until(lambda: is_open(port), "the recorder to listen")
    sender = start("ffmpeg", "-v", "error", "-re", "-i", clip, "-c", "copy", "-f", "mpegts", f"{url}?pkt_size=1316")
    # FFmpeg ends with its sender, so memory is read just before that.
    time.sleep(SECONDS - 1)
    name = f"{'mxfgw' if is_ours else 'FFmpeg'} {scheme}"
    PEAKS[name] = max(PEAKS.get(name, 0), status(recorder.pid, "VmHWM"))
    sender.wait()
    if is_ours:
        os.kill(recorder.pid, signal.SIGINT)
    cost = cpu_seconds(recorder)
    (recording,) = folder.rglob("*.mxf")
    assert len(elements(recording)) >= FRAMES - LOST_AT_CLOSE
    assert not is_ours or all(damage["first"] >= FRAMES - LOST_AT_CLOSE for damage in report(recording)["damaged"])
    return cost


def cost(scratch: Path) -> None:
    """CPU-seconds and peak memory to record 20 s of H.264 and AAC at 20 Mbit/s, with the sound as PCM."""
    for scheme in "udp", "srt":
        print(f" over {scheme}")
        compare(scratch, "s", {"FFmpeg": partial(record, False, scheme), "mxfgw": partial(record, True, scheme)})
    print(" " + ", ".join(f"{name} {peak * 1024 / 1e6:.0f} MB" for name, peak in PEAKS.items()))
