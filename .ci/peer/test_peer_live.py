"""Every kind of clip, to every player. FULL=1 runs every combination: add `-n0`, since an HD one needs two cores."""

import os

import pytest

from harness import browser, judges
from harness.gateway import package, until

KINDS = ["avc", "avc-df", "avc-hd", "avc-422", "avc-intra", "xdcam", "prores", "dnxhd", "avc-open", "xdcam-open"]
PLAYERS = [("dash.js", "manifest.mpd"), ("hls.js", "master.m3u8"), ("shaka-player", "manifest.mpd")]
if os.environ.get("FULL"):
    PACKAGED, PLAYED = KINDS, [(kind, PLAYERS) for kind in KINDS]
else:
    PACKAGED, PLAYED = ["avc-open", "xdcam"], [("avc-df", [("shaka-player", "master.m3u8")])]


@pytest.mark.parametrize("kind", PACKAGED)
def test_packaged_with_every_frame_in_sync(kind, peer, tmp_path):
    manifest = package(peer.clip(kind), tmp_path)
    assert len(judges.pictures(manifest)) == len(judges.source_pictures(peer.clip(kind)))
    error = judges.lip_sync_error(manifest, manifest, tmp_path / "pcm")
    print(f"{kind}: lip sync within {1000 * error:.2f} ms")
    assert error < 0.005


@pytest.mark.parametrize(("kind", "players"), PLAYED)
def test_played_live_after_a_late_join(kind, players, peer, gateway, spawn):
    stream = peer.stream(kind, seconds=16 + 8 * len(players))
    running = gateway("--input=cam=rtp://127.0.0.1:0", "--listen=127.0.0.1:0", "--set=live.ladder=360p@1000k")
    rate = {"avc-df": "30000/1001", "prores": "24000/1001"}.get(kind, 25)
    spawn(*peer.command("send", stream, running.url(), "--skip", stream.stat().st_size // 50, "--rate", rate))
    until(lambda: running.metric("live_segments_total", track="audio") >= 4, "some segments")
    for player, manifest in players:
        assert browser.watch(player, f"{running.origin}/live/cam/{manifest}")["errors"] == []
