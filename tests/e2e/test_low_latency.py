"""Chunked CMAF, LL-DASH and LL-HLS."""

import http.client
import re
import socket
from pathlib import Path
from urllib.parse import urlsplit

import pytest

from harness import browser, judges, wire
from harness.gateway import PATIENCE, fetch, mxfgw, until


@pytest.fixture
def live(gateway, camera):
    def start(kind="avc", *more):
        running = gateway("--input=cam=rtp://127.0.0.1:0", "--listen=127.0.0.1:0", "--set=live.chunk=200ms", *more)
        camera(kind, running.url())
        until(lambda: running.metric("live_segments_total", track="audio") >= 2, "some segments")
        return running, f"{running.origin}/live/cam"

    return start


def ask(url):
    link = http.client.HTTPConnection(urlsplit(url).netloc, timeout=PATIENCE)
    link.request("GET", url.removeprefix(f"http://{urlsplit(url).netloc}"))
    return link.getresponse()


def last_part(playlist):
    """The media sequence number of the growing segment, and how many parts it has."""
    first = int(re.findall(r"MEDIA-SEQUENCE:(\d+)", playlist)[0])
    return first + playlist.count("#EXTINF"), playlist.rsplit("#EXTINF", 1)[1].count("#EXT-X-PART:")


@pytest.mark.parametrize("kind", ["avc-df", "prores"])
def test_chunked_segments_hold_every_picture_in_sync(kind, clip, tmp_path):
    mxfgw("run", "--input", f"cam={clip(kind)}", "--package", tmp_path, "--set=live.chunk=200ms")
    manifest = tmp_path / "cam/manifest.mpd"
    assert len(judges.pictures(manifest)) == len(judges.source_pictures(clip(kind)))
    assert judges.lip_sync_error(manifest, manifest, tmp_path / "pcm") < 0.005
    assert min((tmp_path / "cam/video").glob("*.m4s")).read_bytes().count(b"moof") == 10


def test_a_segment_is_served_while_it_grows(live):
    _, base = live()
    mpd = fetch(f"{base}/manifest.mpd").decode()
    assert 'availabilityTimeOffset="1.800" availabilityTimeComplete="false"' in mpd
    start, duration, repeats = map(int, re.findall(r'<S t="(\d+)" d="(\d+)" r="(\d+)"', mpd)[0])
    url = f"{base}/video/{start + duration * repeats}.m4s"
    growing = ask(url)
    assert (growing.status, growing.headers["Transfer-Encoding"]) == (200, "chunked")
    first, rest = growing.read1(1 << 20), growing.read()
    assert first.count(b"moof") < 10 == (first + rest).count(b"moof")
    assert fetch(url) == first + rest
    assert wire.segment_place(fetch(f"{base}/video/part-{start}.m4s"))[1] == start


@pytest.mark.parametrize("track", ["video", "audio"])
def test_playlists_block_and_their_parts_make_up_their_segments(track, live, tmp_path):
    _, base = live("avc-df")
    url = f"{base}/{track}.m3u8"
    playlist = fetch(url).decode()
    (number, count), (hint,) = last_part(playlist), re.findall(r'PRELOAD-HINT:TYPE=PART,URI="(.*)"', playlist)
    assert b"moof" in fetch(f"{base}/{hint}")
    assert hint in fetch(f"{url}?_HLS_msn={number}&_HLS_part={count}").decode().split("PRELOAD")[0]
    playlist = fetch(f"{url}?_HLS_msn={number + 1}").decode()
    assert last_part(playlist)[0] >= number + 2
    for query in ["_HLS_part=0", f"_HLS_msn={number + 9}", "_HLS_msn=x"]:
        assert ask(f"{url}?{query}").status == 400

    (target,) = re.findall(r"PART-TARGET=([\d.]+)", playlist)
    assert max(map(float, re.findall(r"PART:DURATION=([\d.]+)", playlist))) <= float(target)
    *parts, whole = re.findall(rf"{track}/(?:part-)?\d+\.m4s", playlist.split("#EXT-X-PROGRAM-DATE-TIME")[-2])
    assert b"".join(fetch(f"{base}/{part}") for part in parts) == fetch(f"{base}/{whole}")
    assert playlist.count("#EXT-X-RENDITION-REPORT") == 1
    (tmp_path / "list.m3u8").write_text(playlist)
    judges.assert_strict_hls(tmp_path / "list.m3u8")


@pytest.mark.parametrize(("player", "manifest"), [("dash.js", "manifest.mpd"), ("hls.js", "master.m3u8")])
def test_players_follow_the_chunks(player, manifest, live):
    assert browser.watch(player, f"{live()[1]}/{manifest}")["errors"] == []


def test_stalled_viewers_hold_up_nobody_and_cost_little(live, cleanup):
    running, base = live("avc-large")

    def resident():
        return int(re.findall(r"VmRSS:\s+(\d+)", Path(f"/proc/{running.process.pid}/status").read_text())[0]) << 10

    before, playlist = resident(), fetch(f"{base}/video.m3u8").decode()
    segment = re.findall(r"video/\d+\.m4s", playlist)[-1]
    for _ in range(200):
        viewer = cleanup.enter_context(socket.socket())
        viewer.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 4096)
        viewer.connect(("127.0.0.1", urlsplit(base).port))
        viewer.sendall(f"GET /live/cam/{segment} HTTP/1.1\r\nHost: a\r\n\r\n".encode() * 100)
    later = fetch(f"{base}/video.m3u8?_HLS_msn={last_part(playlist)[0] + 1}").decode()
    assert fetch(f"{base}/" + re.findall(r"video/\d+\.m4s", later)[-1]).count(b"moof") == 10
    assert resident() - before < 200 * len(fetch(f"{base}/{segment}")) / 2
