"""Delay of the live output: from a chunk's last byte to its viewer, and from the sender to a player's screen."""

import argparse
import re
import socket
import statistics
import subprocess
import tempfile
import threading
import time
from datetime import datetime
from pathlib import Path
from urllib.parse import urlsplit

from harness import browser, damage, wire
from harness.clips import KINDS, make_clip
from harness.gateway import MXFGW, Gateway, fetch, mxfgw, until

CHUNK_FRAMES = 5


def start(folder: Path) -> Gateway:
    settings = ["--listen=127.0.0.1:0", "--set=live.chunk=200ms"]
    return Gateway("run", "--input=cam=rtp://127.0.0.1:0", "--record", folder, *settings)


def chunk_delays(kind: str, clip: Path, folder: Path) -> list[float]:
    mxfgw("send", clip, folder / f"{kind}.live")
    sent, rate = damage.Transmission((folder / f"{kind}.live").read_bytes(), "rtp", KINDS[kind].rate), KINDS[kind].rate
    running, last_byte = start(folder), dict[int, float]()

    def send() -> None:
        began, target = time.monotonic(), ("127.0.0.1", urlsplit(running.url()).port)
        with socket.socket(type=socket.SOCK_DGRAM) as out:
            for (_, _, unit), datagram in zip(sent.spans, sent.datagrams, strict=True):
                time.sleep(max(0, began + unit / rate - time.monotonic()))
                out.sendto(datagram, target)
                last_byte[unit] = time.monotonic()

    threading.Thread(target=send).start()
    base = f"{running.origin}/live/cam/video"
    playlist = until(lambda: fetch(f"{base}.m3u8"), "a playlist").decode()
    zero, step = int(re.findall(r"part-(\d+)", playlist)[0]), int(CHUNK_FRAMES * 90000 / rate)
    delays = []
    for number in range(playlist.count("#EXT-X-PART:"), len(sent.units) // CHUNK_FRAMES - 2):
        assert wire.segment_place(fetch(f"{base}/part-{zero + number * step}.m4s") or b"")[1] == zero + number * step
        delays.append(time.monotonic() - last_byte[(number + 1) * CHUNK_FRAMES - 1])
    running.stop()
    return delays[3:]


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


def main() -> None:
    options = argparse.ArgumentParser(description=__doc__)
    options.add_argument("--seconds", type=int, default=70, help="for each player; the first ten are not counted")
    seconds = options.parse_args().seconds
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        for kind in "avc", "avc-intra":
            make_clip(kind, folder / f"{kind}.mxf")
            delays = chunk_delays(kind, folder / f"{kind}.mxf", folder)
            print(f"{kind}: median {1000 * statistics.median(delays):.0f} ms, most {1000 * max(delays):.0f} ms")
        for player, manifest in ("dash.js", "manifest.mpd"), ("hls.js", "master.m3u8"):
            print(f"{player}: {behind_the_sender(player, manifest, folder / 'avc.mxf', folder, seconds)}")


if __name__ == "__main__":
    main()
