"""Pictures that browsers do not play."""

import os
import re
import signal
from fractions import Fraction
from pathlib import Path

import mxfuse
import pytest

from harness import browser, damage, judges, wire
from harness.clips import KINDS, with_pictures
from harness.gateway import mxfgw, package, run, takes, until


def likeness(manifest, clip):
    """The worst picture's PSNR."""
    count = "settb=1/25,setpts=N,scale=320:180,format=yuv420p"
    graph = f"[0:v:0]{count}[a];[1:v]{count}[b];[a][b]psnr=shortest=1"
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
    (video,), (source,) = judges.streams(manifest), judges.streams(clip(kind))
    assert (video["codec_name"], video["pix_fmt"], video["height"]) == ("h264", "yuv420p", min(720, source["height"]))
    assert video["display_aspect_ratio"] == source["display_aspect_ratio"]


@pytest.mark.parametrize("layout", ["UYVY", "YUY2", "RGB", "BGRx"])
def test_uncompressed_pictures_from_gstreamer(layout, clip, tmp_path):
    source = tmp_path / "bare.mxf"
    run("ffmpeg", "-v", "error", "-i", clip("avc-mono"), "-vsync", 0, tmp_path / "a.yuv")
    parse = "rawvideoparse width=320 height=180 framerate=25/1 colorimetry=bt709"
    steps = f"{parse} ! videoconvert ! video/x-raw,format={layout} ! mxfmux"
    run(
        "gst-launch-1.0",
        "filesrc",
        f"location={tmp_path}/a.yuv",
        "!",
        *steps.split(),
        "!",
        "filesink",
        f"location={source}",
    )
    manifest = package(source, tmp_path)
    assert len(judges.pictures(manifest)) == len(judges.source_pictures(clip("avc-mono")))
    assert likeness(manifest, clip("avc-mono")) > 25


def test_uncompressed_pictures_from_bmx(clip, tmp_path):
    packing = ["-frames:v", 10, "-s", "1920x1080", "-c:v", "rawvideo", "-pix_fmt", "uyvy422", "-f", "image2"]
    run("ffmpeg", "-v", "error", "-i", clip("avc"), "-vsync", 0, *packing, tmp_path / "%02d.raw")
    track = mxfuse.TrackSpec(mxfuse.EssenceType.UNC_HD_1080P)
    with (
        (tmp_path / "bare.mxf").open("w+b") as file,
        mxfuse.write_mxf(file, mxfuse.ClipSpec((25, 1), [track])) as writer,
    ):
        for picture in sorted(tmp_path.glob("*.raw")):
            writer.write_unit(picture.read_bytes())
    manifest = package(tmp_path / "bare.mxf", tmp_path)
    assert len(judges.pictures(manifest)) == 10
    assert likeness(manifest, clip("avc")) > 28

    # bmx is given only eight bits here, so FFmpeg's ten take their place.
    run("ffmpeg", "-v", "error", "-i", tmp_path / "bare.mxf", "-c:v", "v210", "-f", "image2", tmp_path / "%02d.v210")
    deep = with_pictures((tmp_path / "bare.mxf").read_bytes(), [*map(Path.read_bytes, sorted(tmp_path.glob("*.v210")))])
    (tmp_path / "deep").write_bytes(deep.replace(*(bytes.fromhex(f"33010004000000{bits}") for bits in ("08", "0a"))))
    assert likeness(package(tmp_path / "deep", tmp_path), clip("avc")) > 28


@pytest.mark.parametrize(("kind", "kept"), [("avc-100", 0), ("avc-100", 1), ("avc-100i", 0), ("avc-50", 0)])
def test_avc_intra_without_its_parameter_sets(kind, kept, clip, tmp_path):
    """They take the first 512 bytes of a frame."""
    pictures = [unit.elements[0] for unit in damage.units(clip(kind).read_bytes())]
    bare = pictures[:kept] + [picture[512:] for picture in pictures[kept:]]
    assert b"\0\0\1\x67" not in bare[-1]
    (tmp_path / "bare").write_bytes(with_pictures(clip(kind).read_bytes(), bare))
    manifest = package(tmp_path / "bare", tmp_path, "ladder=180p@900k")
    assert len(judges.pictures(manifest)) == len(pictures)
    assert likeness(manifest, clip(kind)) > 28


@pytest.mark.parametrize("encoder", ["h264_nvenc", "h264_vaapi"])
def test_an_encoder_that_cannot_start_is_named(encoder, clip, tmp_path):
    options = [f"--set=live.encoder={encoder}", "--set=live.encoder_options=-profile:v,none"]
    done = mxfgw("run", "--input", f"cam={clip('mpeg2')}", "--package", tmp_path, "--record", tmp_path, *options)
    assert re.search(
        rf"transcoding MPEG-2 with {encoder}(.|\n)*the transcoder (ended|gave no picture) .*status: 1: \S", done.stderr
    )
    assert judges.pictures(*takes(tmp_path)) == judges.source_pictures(clip("mpeg2"))


@pytest.mark.parametrize("kind", ["prores-2020", "dnxhr-2020"])
def test_bt_2020_stays_bt_2020_on_request(kind, clip, tmp_path):
    """DNx says so only in its descriptor."""
    package(clip(kind), tmp_path, "tone_map=false")
    (header,) = (tmp_path / "cam/video").glob("init*")
    assert b"colrnclx\0\x09\0\x12\0\x09" in header.read_bytes()


def test_a_ladder_is_aligned_on_the_grid(clip, tmp_path):
    manifest = package(clip("avc-df"), tmp_path, "video=transcode", "ladder=180p@400k,90p@100k")
    assert [video["height"] for video in judges.streams(manifest)] == [180, 90]
    assert [video["height"] for video in judges.streams(tmp_path / "cam/master.m3u8")] == [180, 90]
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
