"""Chunked CMAF, LL-DASH and LL-HLS."""

import http.client
import re
from concurrent.futures import ThreadPoolExecutor
from urllib.parse import urlsplit

import pytest

from harness import browser, judges, viewers, wire
from harness.gateway import PATIENCE, fetch, mxfgw, until


@pytest.fixture
def live(gateway, camera):
    def start(kind="avc", *more):
        running = gateway("--input=cam=rtp://127.0.0.1:0", "--listen=127.0.0.1:0", "--set=live.chunk=200ms", *more)
        camera(kind, running.url())
        until(lambda: running.metric("live_segments_total", track="audio") >= 2, "some segments")
        return running, f"{running.origin}/live/cam"

    return start


def ask(url, **headers):
    link = http.client.HTTPConnection(urlsplit(url).netloc, timeout=PATIENCE)
    link.request("GET", url.removeprefix(f"http://{urlsplit(url).netloc}"), headers=headers)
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


def test_a_part_of_a_growing_segment_can_be_had_by_range(live):
    _, base = live()
    playlist = fetch(f"{base}/video.m3u8?_HLS_msn={last_part(fetch(f'{base}/video.m3u8').decode())[0] + 1}&_HLS_part=0")
    url = f"{base}/video/" + re.findall(r'part-(\d+.m4s)",INDEPENDENT', playlist.decode().rsplit("#EXTINF", 1)[1])[0]
    answer = ask(url, Range="bytes=4-7")
    assert (answer.status, answer.read(), answer.headers["Access-Control-Allow-Origin"]) == (206, b"styp", "*")
    whole = fetch(url)
    answer = ask(url, Range="bytes=100-")
    assert (answer.read(), answer.headers["Content-Range"]) == (whole[100:], f"bytes 100-{len(whole) - 1}/{len(whole)}")
    assert ask(url, Range=f"bytes={len(whole)}-").status == 416


def test_stalled_viewers_hold_up_nobody_and_cost_little(live, cleanup):
    running, base = live("avc-large")
    before, playlist = running.resident_bytes(), fetch(f"{base}/video.m3u8").decode()
    segment = re.findall(r"video/\d+\.m4s", playlist)[-1]
    for number in range(150):
        cleanup.enter_context(viewers.stalled(f"{base}/{segment}", viewers.PROTOCOLS[number % 3]))
    with ThreadPoolExecutor(50) as pool:
        followed = list(pool.map(lambda _: viewers.follow(base, 12), range(50)))
    assert all(b"moof" in part for parts in followed for _, _, part in parts)
    assert running.resident_bytes() - before < 150 * len(fetch(f"{base}/{segment}"))
