"""The gateway against a sender and a checker that share no code with it. FULL=1 runs every combination."""

import json
import os
import random

import pytest

from harness import judges, wire
from harness.gateway import mxfgw, report, takes

KINDS = ["avc", "avc-df", "avc-hd", "avc-422", "avc-intra", "xdcam", "prores", "dnxhd"]
LAYOUTS = [
    "--kag 512",
    "--ber 1",
    "--ber 9",
    "--no-system",
    "--headless",
    "--seconds 10",
    "--no-flags",
    "--first-tag 0xff00",
]
RATES = {"avc-df": "30000/1001", "prores": "24000/1001"}
CASES = [*((kind, "") for kind in KINDS), *(("avc", layout) for layout in LAYOUTS), ("dnxhd", "--constant-index")]
if os.environ.get("FULL"):
    CASES += [(kind, layout) for kind in KINDS[1:] for layout in LAYOUTS[:6]]
    RUNS = [(*case, scheme) for case in CASES for scheme in ("udp", "rtp")]
else:
    RUNS = [(*case, ("udp", "rtp")[n % 2]) for n, case in enumerate(CASES)]


@pytest.mark.parametrize(("kind", "layout", "scheme"), RUNS)
def test_a_late_join(kind, layout, scheme, peer, gateway, tmp_path):
    seconds = 12 if layout == "--seconds 10" and kind not in ("avc", "avc-df") else None
    clip, stream = peer.clip(kind, seconds), peer.stream(kind, layout, seconds)
    data = stream.read_bytes()
    skip = random.Random(f"{kind}{layout}{scheme}").randrange(1, len(data) * 6 // 10)
    running = gateway("--input", f"cam={scheme}://127.0.0.1:0", "--record", tmp_path, "--set", "record.max_gap=3")
    faults = ["--reorder", 0.01, "--duplicate", 0.01] if scheme == "rtp" else []
    speed = 8 if kind in ("avc", "avc-df") else 1
    peer.run("send", stream, running.url(), "--skip", skip, "--rate", RATES.get(kind, 25), "--speed", speed, *faults)
    running.wait_for("closed .*mxf")
    running.stop()

    (recording,) = takes(tmp_path)
    # That sender leaves out whole datagrams, so up to 1399 more bytes than asked.
    first = peer.check(recording, clip)["first"]
    assert first in (wire.join_frame(data, skip), wire.join_frame(data, skip + 1399))
    judges.assert_part_of(recording, clip, first)
    assert "WARN" not in running.log


@pytest.mark.parametrize("kind", ["avc-open", "xdcam-open"])
def test_a_late_join_of_open_gops_keeps_true_timecode(kind, peer, gateway, tmp_path):
    clip, running = peer.clip(kind), gateway("--input", "cam=rtp://127.0.0.1:0", "--record", tmp_path)
    peer.run("send", peer.stream(kind), running.url(), "--skip", 50000, "--speed", 8 if kind == "avc-open" else 1)
    running.wait_for("closed .*mxf")
    (recording,) = takes(tmp_path)
    first, precharge = peer.check(recording, clip)["first"], report(recording)["precharge"]
    shown = first + precharge
    assert judges.start_timecode(recording) == f"10:00:{shown // 25:02}:{shown % 25:02}"
    assert judges.pictures(recording) == judges.source_pictures(clip)[shown:]
    judges.assert_bmx_seeks(recording, judges.elements(clip)[first:], precharge)


@pytest.mark.parametrize("kind", ["avc", "avc-df"])
def test_live_output(kind, peer, gateway, nginx, tmp_path):
    running = gateway("--input", "cam=rtp://127.0.0.1:0", "--package", tmp_path, "--push", nginx.url)
    peer.run("send", peer.stream(kind), running.url(), "--skip", 1_000_000, "--rate", RATES.get(kind, 25), "--speed", 4)
    running.stop()
    pushed = [tmp_path / track for track in ("video.cmfv", "audio.cmfa")]
    for path in pushed:
        path.write_bytes(b"".join(request.body for request in nginx.requests(f"/Streams({path.name})")))
    first = wire.join_frame(peer.stream(kind).read_bytes(), 1_000_000)
    for video, audio in [[tmp_path / "cam/manifest.mpd"] * 2, [tmp_path / "cam/master.m3u8"] * 2, pushed]:
        assert judges.pictures(video) == judges.source_pictures(peer.clip(kind))[first:]
        error = judges.lip_sync_error(video, audio, tmp_path / "pcm")
        print(f"{video.name}: lip sync within {1000 * error:.2f} ms")
        assert error < 0.005


@pytest.mark.parametrize("kind", ["avc-df", "xdcam"])
def test_its_checker_finds_only_an_open_header_in_what_we_send(kind, peer, tmp_path):
    mxfgw("send", peer.clip(kind), tmp_path / "sent")
    said = peer.run("check", tmp_path / "sent", "--source", peer.clip(kind), check=False).stdout
    faults = json.loads(said)["faults"]
    assert {fault.split(",")[0] for fault in faults} == {
        "the first partition is not a closed",
        "the header partition does not point to the footer",
        "a track's duration is -1",
    }
