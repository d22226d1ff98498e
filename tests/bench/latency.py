"""Delay of the live output."""

import re
import socket
import statistics
import subprocess
import time
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from contextlib import ExitStack
from dataclasses import replace
from datetime import datetime
from pathlib import Path
from urllib.parse import urlsplit

from harness import browser, damage, viewers
from harness.clips import KINDS, make_clip
from harness.gateway import MXFGW, Gateway, fetch, mxfgw, until

CHUNK_FRAMES = 5
RATE = 25


def start(folder: Path, scheme: str = "rtp") -> Gateway:
    settings = ["--listen=127.0.0.1:0", "--set=live.chunk=200ms"]
    return Gateway("run", f"--input=cam={scheme}://127.0.0.1:0", "--record", folder, *settings)


def send(stream: Path, url: str) -> dict[int, float]:
    """Gives the time at which each unit's last byte left."""
    sent, last_byte = damage.Transmission(stream.read_bytes(), urlsplit(url).scheme), {}
    began, target = time.monotonic(), ("127.0.0.1", urlsplit(url).port)
    with socket.socket(type=socket.SOCK_DGRAM) as out:
        for (_, _, unit), datagram in zip(sent.spans, sent.datagrams, strict=True):
            time.sleep(max(0, began + unit / RATE - time.monotonic()))
            last_byte[unit] = time.monotonic()
            out.sendto(datagram, target)
    return last_byte


def chunk_delays(clip: Path, scheme: str, partition: int, seconds: int, crowd: tuple[int, int] = (0, 0)) -> str:
    """`crowd` is how many more viewers keep up, and how many stall."""
    stream = clip.with_suffix(f".{partition}")
    if not stream.exists():
        mxfgw("send", clip, stream, "--seconds", partition)
    running = start(clip.parent, scheme)
    base, count = f"{running.origin}/live/cam", (seconds - 6) * RATE // CHUNK_FRAMES
    with ProcessPoolExecutor(2) as others, ExitStack() as stalled:
        sending = others.submit(send, stream, running.url())
        until(lambda: running.metric("live_segments_total", track="video"), "a segment")
        first = re.findall(r"video/(\d+)\.m4s", (fetch(f"{base}/video.m3u8") or b"").decode())[0]
        before, following = running.resident_bytes(), others.submit(follow_all, base, count, crowd[0])
        for number in range(crowd[1]):
            stalled.enter_context(viewers.stalled(f"{base}/video/{first}.m4s", viewers.PROTOCOLS[number % 3]))
        parts = viewers.follow(base, count)
        growth, last_byte = running.resident_bytes() - before, sending.result()
        following.result()
    running.stop()
    frames = ((start - int(first)) * RATE // 90000 + CHUNK_FRAMES - 1 for start, _, _ in parts)
    delays = [1000 * (came - last_byte[frame]) for frame, (_, came, _) in zip(frames, parts, strict=True)][1:]
    percentiles = statistics.quantiles(delays, n=100, method="inclusive")
    return f"median {percentiles[49]:.1f} ms, 99% {percentiles[98]:.1f} ms of {len(delays)}; {growth >> 20} MiB more"


def follow_all(base: str, count: int, crowd: int) -> None:
    with ThreadPoolExecutor(max(crowd, 1)) as pool:
        list(pool.map(lambda _: viewers.follow(base, count - 10), range(crowd)))


def behind_the_sender(player: str, manifest: str, clip: Path, folder: Path, seconds: int) -> str:
    """A frame reached the gateway at its media time plus the trail that the MPD states."""
    running = start(folder)
    with subprocess.Popen([MXFGW, "send", clip, running.url(), "--loop"], stderr=subprocess.DEVNULL) as sender:
        base = f"{running.origin}/live/cam"
        mpd = until(lambda: fetch(f"{base}/manifest.mpd"), "a manifest").decode()
        until(lambda: running.metric("live_segments_total", track="audio") >= 3, "segments")
        seen = browser.watch(player, f"{base}/{manifest}", seconds)
        sender.kill()
    running.stop()
    wall, ticks = re.findall(r'wallClockTime="(.*?)" presentationTime="(\d+)"', mpd)[0]
    trail = datetime.fromisoformat(wall).timestamp() - int(ticks) / 90000
    late = [shown - media - trail for shown, media in seen["moments"][10:]]
    return f"median {statistics.median(late):.2f} s, most {max(late):.2f} s, {seen['stalls']} stalls"


def main(folder: Path) -> None:
    """Delay from a chunk's last byte to its viewers, and from the sender to a player's screen."""
    seconds = 30
    for kind in "avc", "avc-intra":
        make_clip(replace(KINDS[kind], seconds=seconds, size="640x360"), folder / f"{kind}.mxf")
    for kind, scheme, partition, crowd in [
        ("avc", "rtp", 1, (0, 0)),
        ("avc", "udp", 60, (0, 0)),
        ("avc", "rtp", 10, (0, 199)),
        ("avc", "rtp", 10, (99, 100)),
        ("avc-intra", "rtp", 1, (0, 0)),
    ]:
        delays = chunk_delays(folder / f"{kind}.mxf", scheme, partition, seconds, crowd)
        print(f"  {kind} over {scheme}, {partition} s partitions, {crowd} others keeping up and stalled: {delays}")
    for player, manifest in ("dash.js", "manifest.mpd"), ("hls.js", "master.m3u8"):
        print(f"  {player}: {behind_the_sender(player, manifest, folder / 'avc.mxf', folder, seconds + 40)}")
