"""CMAF in the package folder, at the origin and at ingest destinations."""

import os
import re
import shutil
import signal
import socket
import subprocess
import time
from datetime import datetime
from itertools import pairwise
from pathlib import Path

import pytest

from harness import browser, judges, wire
from harness.clips import KINDS
from harness.gateway import fetch, mxfgw, takes, until


def join(path, parts):
    path.write_bytes(b"".join(parts))
    return path


def assert_strict_hls(folder):
    for playlist in ("master", "video", "audio"):
        judges.assert_strict_hls(folder / f"{playlist}.m3u8")


@pytest.mark.parametrize("kind", ["avc", "avc-df", "avc-mono"])
def test_dash_hls_and_push_have_the_source_s_pictures_in_sync(kind, clip, stream, gateway, nginx, tmp_path):
    data = stream(kind).read_bytes()
    running = gateway(
        "--input", "cam=rtp://127.0.0.1:0", "--package", tmp_path, "--push", f"{nginx.url}/{{input}}.isml"
    )
    wire.transmit(running.url(), wire.as_rtp(wire.cut(data[1000:])))
    running.stop()

    pushed = [nginx.requests(f"/cam.isml/Streams({track})") for track in ("video.cmfv", "audio.cmfa")]
    tracks = [join(tmp_path / f"{n}.mp4", (request.body for request in requests)) for n, requests in enumerate(pushed)]
    for video, audio in [[tmp_path / "cam/manifest.mpd"] * 2, [tmp_path / "cam/master.m3u8"] * 2, tracks]:
        assert judges.pictures(video) == judges.source_pictures(clip(kind))[wire.join_frame(data, 1000) :]
        assert judges.lip_sync_error(video, audio, tmp_path / "pcm") < 0.005
    assert_strict_hls(tmp_path / "cam")

    assert [len({request.connection for request in requests}) for requests in [*pushed, pushed[0] + pushed[1]]] == [
        1,
        1,
        2,
    ]
    for header, *segments in pushed:
        assert list(wire.boxes(header.body)) == ["ftyp", "moov"]
        assert b"btrt" in header.body
        assert {tuple(wire.boxes(segment.body)) for segment in segments} == {("styp", "prft", "moof", "mdat")}
        assert [b"lmsg" in wire.boxes(segment.body)["styp"] for segment in segments] == [False] * (
            len(segments) - 1
        ) + [True]
    assert b"colrnclx\0\1\0\1\0\1" in pushed[0][0].body

    timescale = int(re.findall(r'timescale="(\d+)"', (tmp_path / "cam/manifest.mpd").read_text())[0])
    seconds = 2 * round(KINDS[kind].rate) / KINDS[kind].rate
    video, audio = ([wire.segment_place(request.body) for request in requests[1:]] for requests in pushed)
    assert video == [(number, number * seconds * timescale) for number in range(video[0][0], video[-1][0] + 1)]
    assert abs(video[0][0] * seconds - time.time()) < 600
    assert [number for number, _ in audio] == [number for number, _ in video]
    assert all(abs(start - number * seconds * 48000) <= 1024 for number, start in audio)


def test_the_presentation_runs_on_through_segments_gaps_and_a_format_change(clip, stream, tmp_path):
    parts = [
        stream("avc", "--mode", 1, "--take", "50-125"),
        stream("avc", "--mode", 2, "--take", "100-200"),
        stream("avc-large"),
    ]
    mxfgw("run", "--input", f"cam={join(tmp_path / 'day', map(Path.read_bytes, parts))}", "--package", tmp_path)

    playlist = (tmp_path / "cam/video.m3u8").read_text()
    expected = (
        judges.source_pictures(clip("avc")),
        judges.source_pictures(clip("avc"))[100:200],
        judges.source_pictures(clip("avc-large")),
    )
    for part, pictures in zip(playlist.split("#EXT-X-DISCONTINUITY\n"), expected, strict=True):
        files = re.findall(r"video/[\w-]+\.\w+", part)
        assert (
            judges.pictures(join(tmp_path / "run.mp4", ((tmp_path / "cam" / name).read_bytes() for name in files)))
            == pictures
        )
    times = [int(start) for start in re.findall(r"(\d+)\.m4s", playlist)]
    assert times == sorted(set(times))
    assert (tmp_path / "cam/manifest.mpd").read_text().count("<Period") == 2
    assert_strict_hls(tmp_path / "cam")


def test_packaging_again_keeps_the_earlier_presentation(clip, tmp_path):
    for kind in "avc-mono", "avc-large":
        mxfgw("run", "--input", f"cam={clip(kind)}", "--package", tmp_path)
    assert judges.pictures(tmp_path / "cam.1/manifest.mpd") == judges.source_pictures(clip("avc-mono"))
    assert judges.pictures(tmp_path / "cam/manifest.mpd") == judges.source_pictures(clip("avc-large"))


@pytest.mark.parametrize(("player", "manifest"), [("dash.js", "manifest.mpd"), ("hls.js", "master.m3u8")])
def test_a_late_viewer_sees_and_hears_it(player, manifest, gateway, camera):
    running = gateway("--input", "cam=rtp://127.0.0.1:0", "--listen", "127.0.0.1:0", "--set", "live.segment=1")
    camera("avc", running.url())
    until(lambda: running.metric("live_segments_total", track="audio") >= 6, "some segments")
    seen = browser.watch(player, f"{running.origin}/live/cam/{manifest}")
    assert seen["errors"] == []
    if player == "dash.js":
        # White frames start segments, so Chromium must show them on whole seconds of the epoch.
        assert all(abs(flash - round(flash)) < 0.001 and abs(flash - time.time()) < 600 for flash in seen["flashes"])


def test_segment_numbers_rise_through_a_restart_of_the_gateway(gateway, camera, nginx):
    url = f"udp://127.0.0.1:{wire.free_port(socket.SOCK_DGRAM)}"
    camera("avc", url)
    for _ in range(2):
        running = gateway("--input", f"cam={url}", "--push", nginx.url, "--set", "live.segment=4")
        running.wait_for("live segments last")
        running.stop()
    bodies = [request.body for request in nginx.requests("/Streams(video.cmfv)")]
    numbers = [wire.segment_place(body)[0] for body in bodies if "moof" in wire.boxes(body)]
    assert len(numbers) >= 2
    assert numbers == sorted(set(numbers))


@pytest.mark.parametrize("spool", ["", "spool"])
def test_segment_numbers_rise_when_segments_grow(spool, gateway, camera, nginx, tmp_path):
    """First over a restart, and then over a reload."""
    url, config = f"udp://127.0.0.1:{wire.free_port(socket.SOCK_DGRAM)}", tmp_path / "a.toml"
    camera("avc-intra", url)

    def configure(seconds):
        config.write_text(
            f"record.dir = ''\nhttp.listen = ''\nspool.dir = '{spool and tmp_path / spool}'\n"
            f"live = {{ segment = {seconds}, video = 'rewrap', audio = [] }}\n"
            f"[[input]]\nname = 'cam'\nurl = '{url}'\n[[push]]\nurl = '{nginx.url}'"
        )

    configure(0.4)
    running = gateway(config)
    running.wait_for("live segments last")
    running.stop()
    configure(1.2)
    running = gateway(config)
    running.wait_for("live segments last")
    configure(1.6)
    running.process.send_signal(signal.SIGHUP)
    running.wait_for("live segments last", 2)
    running.stop()

    bodies = [request.body for request in nginx.requests("/Streams(video.cmfv)")]
    numbers = [wire.segment_place(body)[0] for body in bodies if "moof" in wire.boxes(body)]
    # At these durations a number has outgrown its 32 bits. Some are left out for the time that no gateway ran.
    steps = [(later - earlier) % 2**32 for earlier, later in pairwise(numbers)]
    assert len(steps) >= 4
    assert all(0 < step < 200 for step in steps), steps


@pytest.mark.parametrize("how", [signal.SIGKILL, signal.SIGSTOP])
def test_an_encoder_that_dies_or_hangs_leaves_no_hole(how, clip, stream, gateway, tmp_path):
    pieces = wire.cut(stream("avc").read_bytes())
    running = gateway("--input", "cam=udp://127.0.0.1:0", "--package", tmp_path, "--set", "record.max_gap=5m")
    wire.transmit(running.url(), pieces[: len(pieces) // 2])
    running.wait_for("live segments last")
    (encoder,) = running.children()
    os.kill(encoder, how)
    wire.transmit(running.url(), pieces[len(pieces) // 2 :])
    running.wait_for("restarting it")
    running.stop()
    manifest = tmp_path / "cam/manifest.mpd"
    assert judges.pictures(manifest) == judges.source_pictures(clip("avc"))
    assert judges.lip_sync_error(manifest, manifest, tmp_path / "pcm") < 0.005


@pytest.mark.parametrize(
    ("ffmpeg", "cause"), [("no-such-ffmpeg", "cannot start no-such-ffmpeg"), (shutil.which("false"), "ended")]
)
def test_without_an_encoder_the_picture_and_the_recording_go_on(ffmpeg, cause, clip, tmp_path):
    done = mxfgw(
        "run",
        "--input",
        f"cam={clip('avc')}",
        "--package",
        tmp_path,
        "--record",
        tmp_path,
        f"--set=live.ffmpeg={ffmpeg}",
    )
    assert re.search(f"the live output has no sound: .*{cause}", done.stderr)
    for output in tmp_path / "cam/master.m3u8", *takes(tmp_path):
        assert judges.pictures(output) == judges.source_pictures(clip("avc"))


def test_the_origin_has_a_clock_metrics_and_no_other_files(gateway, camera, tmp_path):
    running = gateway("--input", "cam=udp://127.0.0.1:0", "--listen", "127.0.0.1:0", "--record", tmp_path)
    assert fetch(f"{running.origin}/live/cam/manifest.mpd") is None
    camera("avc", running.url(), "--speed", 4)
    manifest = until(lambda: fetch(f"{running.origin}/live/cam/manifest.mpd"), "the manifest").decode()
    before = time.time()
    clock = datetime.fromisoformat(fetch(re.findall(r'<UTCTiming .*value="(.*)"', manifest)[0]).decode())
    assert before - 0.001 <= clock.timestamp() <= time.time()
    assert fetch(f"{running.origin}/healthz") == b"ok\n"
    assert fetch(f"{running.origin}/live/cam/..%2f..%2f..%2fetc%2fpasswd") is None
    assert running.metric("input_units_total", input="cam") >= 50
    subprocess.run(["promtool", "check", "metrics"], input=fetch(f"{running.origin}/metrics"), check=True)
