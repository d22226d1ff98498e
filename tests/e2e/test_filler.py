"""Black and silence while the input is lost."""

import re

import numpy as np
import pytest

from harness import damage, judges, wire
from harness.gateway import mxfgw, run, until


def lumas(source, scratch):
    """The brightest sample of each picture. Any error in decoding fails."""
    run(
        "ffmpeg",
        "-v",
        "error",
        "-xerror",
        "-i",
        source,
        "-vsync",
        0,
        "-s",
        "64x36",
        "-pix_fmt",
        "gray",
        "-f",
        "rawvideo",
        "-y",
        scratch,
    )
    return np.fromfile(scratch, "u1").reshape(-1, 64 * 36).max(axis=1)


@pytest.mark.parametrize(
    ("kind", "video"), [("avc", "auto"), ("avc-422", "rewrap"), ("avc-intra", "rewrap"), ("mpeg2", "auto")]
)
def test_the_timeline_stays_whole_and_the_picture_returns(kind, video, clip, stream, gateway, nginx, tmp_path):
    outputs = ["--package", tmp_path, "--push", nginx.url, "--listen=127.0.0.1:0", "--set=live.segment=1"]
    running = gateway("--input=cam=udp://127.0.0.1:0", *outputs, f"--set=live.video={video}")
    data = stream(kind).read_bytes()
    # The first pass breaks off, or ends in a footer.
    end = len(data) if kind == "mpeg2" else damage.units(data)[50].start

    def filled():
        return sum(b"slat" in request.body[:40] for request in nginx.requests("/Streams(audio.cmfa)"))

    def send(part):
        if kind == "mpeg2":
            # A transcoder sheds pictures that come in a burst, and the last ones would then be missing.
            mxfgw("send", clip(kind), running.url(), "--speed=2")
        else:
            wire.transmit(running.url(), wire.cut(part))

    send(data[:end])
    until(lambda: filled() >= 2, "filler")
    send(data)
    until(lambda: running.metric("input_units_total") > len(damage.units(data)), "the second pass")
    running.stop()

    manifest, count = tmp_path / "cam/manifest.mpd", len(damage.units(data))
    before = len(damage.units(data[:end]))
    assert "DISCONTINUITY\n" not in (tmp_path / "cam/video.m3u8").read_text()
    assert manifest.read_text().count(' t="') == 2
    levels = "".join("b" if luma < 3 else "p" for luma in lumas(manifest, tmp_path / "y"))
    assert re.fullmatch(f"p{{{before}}}b{{25,}}p{{{count}}}", levels)
    if kind != "mpeg2":
        assert judges.pictures(manifest)[-count:] == judges.source_pictures(clip(kind))
    flashes, beeps = judges.flashes(manifest), judges.beeps(manifest, tmp_path / "pcm")
    assert len(beeps) == (before + count) // 25
    # A transcoder that is sent this fast repeats pictures, but not at the start of a pass.
    for beep in [beeps[0], beeps[before // 25]] if kind == "mpeg2" else beeps:
        assert min(abs(flash - beep) for flash in flashes) < 0.005

    header, *segments = (request.body for request in nginx.requests("/Streams(video.cmfv)"))
    numbers = [wire.segment_place(segment)[0] for segment in segments]
    assert numbers == list(range(numbers[0], numbers[0] + len(numbers)))
    for segment in segments:
        (tmp_path / "one.mp4").write_bytes(header + segment)
        assert (b"slat" in segment[:40]) == (min(lumas(tmp_path / "one.mp4", tmp_path / "y")) < 3)


def test_filler_ends_in_time_and_is_no_part_of_the_package(clip, stream, gateway, nginx, tmp_path):
    running = gateway(
        "--input=cam=udp://127.0.0.1:0", "--package", tmp_path, "--push", nginx.url, "--set=live.fill=2.5"
    )
    data = stream("avc").read_bytes()
    wire.transmit(running.url(), wire.cut(data[: damage.units(data)[75].start]))
    until(lambda: any(b"lmsg" in request.body[:40] for request in nginx.requests("/Streams(audio.cmfa)")), "the end")
    running.stop()
    brands = [wire.boxes(request.body)["styp"][20:] for request in nginx.requests("/Streams(video.cmfv)")[1:]]
    assert brands == [b"", b"slat", b"lmsgslat"]
    manifest = tmp_path / "cam/manifest.mpd"
    assert judges.pictures(manifest) == judges.source_pictures(clip("avc"))[:75]
    assert len(list((tmp_path / "cam").glob("*/*.m4s"))) == 4
