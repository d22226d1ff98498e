"""A long run with everything going wrong at once."""

import os
import random
import signal
import socket
import threading
import time
from contextlib import ExitStack, closing, suppress
from dataclasses import replace
from functools import partial
from pathlib import Path
from urllib.parse import urlsplit

from harness import browser, viewers, wire
from harness.clips import KINDS, documents, make_clip
from harness.gateway import MXFGW, Gateway, fetch, mxfgw, report, takes, until
from harness.receivers import Link

from .measure import cached, start, status

MINUTES = int(os.environ.get("MINUTES", 30))
INPUTS = {"cam-a": "rtp", "cam-b": "udp", "lens": "rtp", "tracker": "freed"}
LOSS = 0.0005


def lossy(url: str) -> str:
    """A URL that leads to `url`, and loses datagrams on the way."""
    near, chance, target = socket.socket(type=socket.SOCK_DGRAM), random.Random(url[:3]), urlsplit(url)
    near.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 4 << 20)
    near.bind(("127.0.0.1", 0))

    def carry() -> None:
        while datagram := near.recv(2048):
            if chance.random() > LOSS:
                near.sendto(datagram, ("127.0.0.1", target.port))

    threading.Thread(target=carry, daemon=True).start()
    return f"{target.scheme}://127.0.0.1:{near.getsockname()[1]}"


def track(url: str) -> None:
    while True:
        wire.transmit(url, [wire.freed(time.monotonic() % 90)])
        time.sleep(0.02)


def config(folder: Path, cloud: str, round_number: int) -> str:
    """Each round has a spare input or not, and another setting for the destination."""
    inputs = INPUTS | ({"spare": "rtp"} if round_number % 2 else {})
    listed = ", ".join(f"{{ name = '{name}', url = '{scheme}://127.0.0.1:0' }}" for name, scheme in inputs.items())
    return f"""input = [{listed}]
        push = [{{ name = "cloud", url = "{cloud}/ingest/{{input}}", retries = {2 + round_number % 3} }}]
        record = {{ dir = "{folder}/takes", merge = true }}
        live = {{ chunk = "200ms", metadata = ["events", "notes"] }}
        spool.dir = "{folder}/spool"
        http.listen = "127.0.0.1:0"
        """


def main(folder: Path) -> None:
    """The demo's set with loss, an uplink that is down 20 s in every 60, viewers, the page, and a reload a minute."""
    camera = cached("soak.mxf", partial(make_clip, replace(KINDS["avc"], seconds=20, size="960x540")))
    feed = cached("feed.mxf", lambda path: documents(path, [f"<lens>{n}</lens>" * 10 for n in range(500)]))
    with ExitStack() as stack:
        cloud = Gateway("run", "--listen=127.0.0.1:0", "--set=ingest.enabled=true", f"--set=ingest.dir={folder}/cloud")
        stack.callback(cloud.kill)
        link, settings = stack.enter_context(closing(Link(cloud.origin))), folder / "mxfgw.toml"
        settings.write_text(config(folder, link.url, 0))
        running = Gateway("run", settings)
        stack.callback(running.kill)
        roles = [
            (camera, "--mode=segmented --take=50-400"),
            (camera, "--secondary --idle"),
            (feed, "--secondary --idle"),
        ]
        urls = [lossy(running.url(name)) for name in INPUTS]
        senders = [
            start(MXFGW, "send", clip, url, "--loop", "--log=error", *role.split())
            for (clip, role), url in zip(roles, urls, strict=False)
        ]
        for sender in senders:
            stack.callback(sender.kill)
        threading.Thread(target=track, args=[urls[-1]], daemon=True).start()
        page, pid, base = stack.enter_context(browser.page()), running.process.pid, f"{running.origin}/live/cam-a"
        page.goto(running.origin)
        for minute in range(1, MINUTES + 1):
            ends, link.is_up = time.monotonic() + 60, False
            with viewers.stalled(f"{base}/master.m3u8", viewers.PROTOCOLS[minute % 3]):
                page.wait_for_timeout(20_000)
            settings.write_text(config(folder, link.url, minute))
            running.process.send_signal(signal.SIGHUP)
            link.is_up = True
            # A part that a loss cuts short ends this viewer's turn.
            with suppress(AssertionError):
                viewers.follow(base, 100)
            page.wait_for_timeout(1000 * max(0, ends - time.monotonic()))
            if minute in (2, 4) or minute % 6 == 0:
                own, descriptors = partial(status, pid), len(os.listdir(f"/proc/{pid}/fd"))
                print(
                    f"  minute {minute}: {own('VmRSS') >> 10} MiB, {own('Threads')} threads, {descriptors} descriptors"
                )
        browser.wait_for_movement(page.locator("video").first)
        until(lambda: running.metric("push_backlog_age_seconds") < 4, "the backlog")
        made, dropped = running.metric("live_segments_total"), running.metric("push_dropped_segments_total")
        running.stop()
        assert (
            fetch(f"{cloud.origin}/live/cam-a/manifest.mpd")
            and cloud.metric("ingest_segments_total", result="stored") >= made
        )
    reports = [report(take) for take in takes(folder / "takes")]
    verified = mxfgw("verify", folder / "takes").stdout.count("ok  ")
    frames, damaged = (
        sum(own["frames"] for own in reports),
        sum(run["count"] for own in reports for run in own["damaged"]),
    )
    print(f"  {verified} of {len(reports)} files verify, in {len({own['take'] for own in reports})} takes")
    print(f"  {damaged} of {frames} frames are listed as damaged")
    print(f"  the cloud has all {made:.0f} segments; {dropped:.0f} were dropped")
