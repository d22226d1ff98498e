"""Plays a presentation in Chromium."""

import os
import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any
from urllib.parse import urljoin, urlsplit

from playwright.sync_api import Locator, Page, sync_playwright

from .gateway import PATIENCE

FLAGS = [
    "--autoplay-policy=no-user-gesture-required",
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-gpu",
    "--disable-quic",
    "--disable-sync",
    "--no-first-run",
    "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1",
]
PLAYERS = {
    "dash.js": (
        "dashjs/dist/modern/umd/dash.all.min.js",
        """const player = dashjs.MediaPlayer().create();
           player.on('error', event => seen.errors.push(JSON.stringify(event.error)));
           player.initialize(video, url, true);
           window.player = player;
           window.mediaTime = () => video.currentTime;""",
    ),
    "hls.js": (
        "hls.js/dist/hls.min.js",
        """const player = new Hls();
           player.on(Hls.Events.ERROR, (_, error) => error.fatal && seen.errors.push(error.details));
           player.loadSource(url); player.attachMedia(video); video.play();
           window.mediaTime = () => player.playingDate / 1000;""",
    ),
    "shaka-player": (
        "shaka-player/dist/shaka-player.compiled.js",
        """const player = new shaka.Player(), fail = error => seen.errors.push(JSON.stringify(error.detail ?? error));
           player.addEventListener('error', fail);
           player.attach(video).then(() => player.load(url)).then(() => video.play()).catch(fail);
           window.mediaTime = () => player.getPlayheadTimeAsDate() / 1000;""",
    ),
}
# Notes the media time of each white frame and of each second, and counts beeps, and stalls after the first ten seconds.
WATCH = """
    const video = document.body.appendChild(document.createElement('video'));
    const seen = window.seen = { flashes: [], beeps: 0, errors: [], moments: [], stalls: 0 };
    setInterval(() => video.currentTime && seen.moments.push([Date.now() / 1000, mediaTime()]), 1000);
    video.onwaiting = () => seen.stalls += seen.moments.length > 10;
    const dot = new OffscreenCanvas(2, 2).getContext('2d', { willReadFrequently: true });
    const look = (_, frame) => {
        const shown = new VideoFrame(video);
        dot.drawImage(shown, 0, 0, 2, 2);
        if (dot.getImageData(0, 0, 2, 2).data.every(level => level > 240)) seen.flashes.push(shown.timestamp / 1e6);
        shown.close();
        video.requestVideoFrameCallback(look);
    };
    video.requestVideoFrameCallback(look);
    const audio = new AudioContext(), meter = new AnalyserNode(audio, { fftSize: 16384 });
    const wave = new Float32Array(16384);
    audio.createMediaElementSource(video).connect(meter).connect(audio.destination);
    let wasLoud = false;
    setInterval(() => {
        meter.getFloatTimeDomainData(wave);
        const loud = wave.some(level => level > 0.3);
        seen.beeps += loud && !wasLoud;
        wasLoud = loud;
    }, 50);
"""


@contextmanager
def page() -> Iterator[Page]:
    """A page that must ask nothing of any other host."""
    chromium = shutil.which("chromium")
    assert chromium, "chromium is not installed"
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=chromium, args=FLAGS)
        opened = browser.new_page()
        opened.set_default_timeout(1000 * PATIENCE)
        asked: list[str] = []
        opened.on("request", lambda request: asked.append(request.url))
        yield opened
        browser.close()
    assert {urlsplit(url).hostname for url in asked if url.startswith("http")} == {"127.0.0.1"}


@contextmanager
def playing(player: str, url: str) -> Iterator[Page]:
    script, start = PLAYERS[player]
    with page() as opened:
        opened.goto(urljoin(url, "/healthz"))
        opened.add_script_tag(path=Path(os.environ["NODE_MODULES"]) / script)
        opened.evaluate(f"url => {{ {WATCH} {start} }}", url)
        yield opened


def seen_after(opened: Page, seconds: int) -> Any:
    """What was seen and heard, once that many white frames and beeps have been."""
    opened.wait_for_function(f"seen.errors.length || (seen.flashes.length >= {seconds} && seen.beeps >= {seconds})")
    return opened.evaluate("seen")


def watch(player: str, url: str, seconds: int = 4) -> Any:
    with playing(player, url) as opened:
        return seen_after(opened, seconds)


def wait_for_movement(video: Locator) -> None:
    """Until it has shown a second of frames, and some differ."""
    video.evaluate(
        """video => new Promise((moved, fail) => {
            const dot = new OffscreenCanvas(32, 18).getContext('2d', { willReadFrequently: true }), seen = [];
            const look = () => {
                dot.drawImage(video, 0, 0, 32, 18);
                seen.push(dot.getImageData(0, 0, 32, 18).data.join());
                seen.length > 25 && new Set(seen).size > 5 ? moved() : video.requestVideoFrameCallback(look);
            };
            video.requestVideoFrameCallback(look);
            setTimeout(() => fail(new Error(`${seen.length} frames were shown`)), 1000 * PATIENCE);
        })""".replace("PATIENCE", str(PATIENCE))
    )
