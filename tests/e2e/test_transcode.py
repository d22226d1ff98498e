"""Pictures that browsers do not play."""

import json
import os
import re
import signal
from fractions import Fraction
from pathlib import Path

import pytest

from harness import browser, damage, judges, wire
from harness.clips import KINDS
from harness.gateway import mxfgw, run, takes, until


def package(source, folder, *settings):
    done = mxfgw("run", "--input", f"cam={source}", "--package", folder, *(f"--set=live.{own}" for own in settings))
    assert "WARN" not in done.stderr
    return folder / "cam/manifest.mpd"


def videos(source):
    return json.loads(
        run("ffprobe", "-v", "error", "-show_streams", "-select_streams", "v", "-of", "json", source).stdout
    )["streams"]


def likeness(manifest, clip):
    """The worst picture's PSNR."""
    count = "settb=1/25,setpts=N,scale=320:180,format=yuv420p"
    graph = f"[0:v:0]{count}[a];[1:v]{count}[b];[a][b]psnr"
    return float(
        re.findall(
            r"min:([\d.]+)", run("ffmpeg", "-i", manifest, "-i", clip, "-lavfi", graph, "-f", "null", "-").stderr
        )[0]
    )


def transcoder(running):
    pids = running.children()
    return next((pid for pid in pids if b"filter_complex" in Path(f"/proc/{pid}/cmdline").read_bytes()), None)


@pytest.mark.parametrize(
    "kind", ["prores", "dnxhr", "mpeg2", "mpeg2-open", "mpeg2-1080i", "avc-422", "avc-intra", "avc-open", "j2k"]
)
def test_every_picture_is_there_and_in_sync(kind, clip, tmp_path):
    manifest = package(clip(kind), tmp_path)
    assert len(judges.pictures(manifest)) == len(judges.source_pictures(clip(kind)))
    assert judges.lip_sync_error(manifest, manifest, tmp_path / "pcm") < 0.005
    assert likeness(manifest, clip(kind)) > 28
    (video,), (source,) = videos(manifest), videos(clip(kind))
    assert (video["codec_name"], video["pix_fmt"], video["height"]) == ("h264", "yuv420p", min(720, source["height"]))
    assert video["display_aspect_ratio"] == source["display_aspect_ratio"]


def test_bt_2020_stays_bt_2020(clip, tmp_path):
    package(clip("prores-2020"), tmp_path)
    (header,) = (tmp_path / "cam/video").glob("init*")
    assert b"colrnclx\0\x09\0\x12\0\x09" in header.read_bytes()


def test_a_ladder_is_aligned_on_the_grid(clip, tmp_path):
    manifest = package(clip("avc-df"), tmp_path, "video=transcode", "ladder=180p@400k,90p@100k")
    assert [video["height"] for video in videos(manifest)] == [180, 90]
    assert [video["height"] for video in videos(tmp_path / "cam/master.m3u8")] == [180, 90]
    assert manifest.read_text().count("<AdaptationSet") == 2
    first, second = (
        sorted(wire.segment_place(path.read_bytes()) for path in (tmp_path / "cam" / name).glob("*.m4s"))
        for name in ("video", "video2")
    )
    assert first == second == [(number, number * 60 * 90000 / KINDS["avc-df"].rate) for number, _ in first]
    assert len(judges.pictures(manifest, 1)) == len(judges.source_pictures(clip("avc-df")))


def test_a_lut_and_timecode_are_burnt_in(clip, tmp_path):
    lut = tmp_path / "it's [a], b:c;d.cube"
    lut.write_text("LUT_3D_SIZE 2\n" + "0.5 0.5 0.5\n" * 8)
    manifest = package(clip("avc-mono"), tmp_path, f"lut={lut}", "burn_timecode=true")
    run("ffmpeg", "-v", "error", "-i", manifest, "-frames:v", 1, "-pix_fmt", "gray", "-f", "rawvideo", tmp_path / "y")
    rows = (tmp_path / "y").read_bytes()
    assert set(rows[: 320 * 140]) <= set(range(124, 133))
    assert (min(rows) < 40, max(rows) > 200) == (True, True)


def test_a_codec_without_a_decoder_is_named(stream, tmp_path):
    data = stream("prores").read_bytes().replace(bytes.fromhex("0d010301021c0100"), bytes.fromhex("0d01030102210100"))
    (tmp_path / "xs").write_bytes(data)
    done = mxfgw("run", "--input", f"cam={tmp_path}/xs", "--package", tmp_path, "--record", tmp_path)
    assert done.stderr.count("the picture is not viewable: there is no decoder for its codec, JPEG XS") == 1
    assert len(takes(tmp_path)) == 1


@pytest.mark.parametrize(
    ("kind", "how"), [("mpeg2", signal.SIGKILL), ("prores", signal.SIGKILL), ("prores", signal.SIGSTOP)]
)
def test_a_child_that_dies_or_hangs_costs_the_recording_nothing(kind, how, clip, gateway, camera, tmp_path):
    outputs = ["--package", tmp_path, "--record", tmp_path, "--listen=127.0.0.1:0", "--set=live.segment=1"]
    running = gateway("--input=cam=rtp://127.0.0.1:0", *outputs)
    camera(kind, running.url())
    until(lambda: running.metric("live_segments_total", track="video") >= 1, "a segment")
    os.kill(until(lambda: transcoder(running), "the transcoder"), how)
    running.wait_for("the transcoder .*restarting it")
    assert ("live pictures are left out" in running.log) or how == signal.SIGKILL
    before = running.metric("live_segments_total", track="video")
    until(lambda: running.metric("live_segments_total", track="video") >= before + 3, "the picture to return")
    running.stop()

    source = [unit.elements[0] for unit in damage.units(clip(kind).read_bytes())]
    stored = [unit.elements[0] for unit in damage.units(takes(tmp_path)[0].read_bytes())]
    assert stored == (source * 9)[: len(stored)]
    manifest = tmp_path / "cam/manifest.mpd"
    flashes, beeps = judges.flashes(manifest), judges.beeps(manifest, tmp_path / "pcm")
    assert all(min(abs(flash - beep) for beep in beeps) < Fraction(5, 1000) for flash in flashes)
    assert how == signal.SIGSTOP or len(flashes) >= len(beeps) - 2


@pytest.mark.parametrize(
    ("kind", "player", "manifest"),
    [
        ("prores", "dash.js", "manifest.mpd"),
        ("avc-open", "hls.js", "master.m3u8"),
        ("mpeg2-open", "shaka-player", "manifest.mpd"),
    ],
)
def test_a_late_viewer_sees_and_hears_it(kind, player, manifest, gateway, camera):
    settings = ["--set=live.segment=1", "--set=live.ladder=180p@500k,90p@150k"]
    running = gateway("--input=cam=rtp://127.0.0.1:0", "--listen=127.0.0.1:0", *settings)
    camera(kind, running.url())
    until(lambda: running.metric("live_segments_total", track="audio") >= 6, "some segments")
    assert browser.watch(player, f"{running.origin}/live/cam/{manifest}")["errors"] == []
