"""What each push profile sends."""

import gzip
import re

import pytest

from harness import browser, judges, wire
from harness.gateway import fetch, mxfgw, until

NAMED = ["dash-hls", "akamai", "cmaf-mpd"]


def push(source, url, *settings):
    done = mxfgw("run", f"--input=cam={source}", "--push", url, *(f"--set={own}" for own in settings))
    assert "WARN" not in done.stderr


@pytest.mark.parametrize("profile", NAMED)
def test_ffmpeg_plays_what_nginx_stored(profile, clip, nginx, tmp_path):
    push(clip("avc-df"), f"{nginx.url}/dav/{{input}}", f"push.profile={profile}")
    for manifest in f"{nginx.url}/dav/cam/manifest.mpd", f"{nginx.url}/dav/cam/master.m3u8":
        assert judges.pictures(manifest) == judges.source_pictures(clip("avc-df"))
        assert judges.lip_sync_error(manifest, manifest, tmp_path / "pcm") < 0.005
    for playlist in (nginx.folder / "dav/cam").glob("*.m3u8"):
        judges.assert_strict_hls(playlist)
        assert playlist.name == "master.m3u8" or playlist.read_text().endswith("#EXT-X-ENDLIST\n")


@pytest.mark.parametrize("profile", NAMED)
def test_browsers_play_what_nginx_is_storing(profile, gateway, camera, nginx):
    settings = [f"push.profile={profile}", "live.segment=1", "live.window=8", "push.delete_after=2"]
    running = gateway(
        "--input=cam=rtp://127.0.0.1:0", f"--push={nginx.url}/dav/cam", *(f"--set={own}" for own in settings)
    )
    camera("avc", running.url())
    until(lambda: (fetch(f"{nginx.url}/dav/cam/audio.m3u8") or b"").count(b"EXTINF") >= 5, "some segments")
    for player, manifest in ("dash.js", "manifest.mpd"), ("hls.js", "master.m3u8"):
        assert browser.watch(player, f"{nginx.url}/dav/cam/{manifest}", 3)["errors"] == []
    until(lambda: sum("video" in path and ".m4s" in path for _, path in nginx.stored()) > 14, "the window to pass")
    running.stop()
    deleted = [path for method, path in nginx.stored() if method == "DELETE"]
    assert bool(deleted) == (profile == "dash-hls")
    assert not any(
        path.removeprefix("/dav/cam/") in fetch(f"{nginx.url}/dav/cam/video.m3u8").decode() for path in deleted
    )
    assert [path for _, path in nginx.stored()].count("/dav/cam/master.m3u8") == 1


@pytest.mark.parametrize("profile", NAMED)
def test_names_and_order(profile, clip, scripted):
    """A playlist names only what has been acknowledged, although some uploads fail."""
    script = iter([200, 200, 503, 200, 200, "drop"])
    receiver = scripted(
        lambda request: next(script, 200) if "/audio" in request.path[:8] and "m3u8" not in request.path else 200
    )
    settings = [f"--set=push.profile={profile}", "--set=push.gzip=true", "--set=live.audio=1+2:eng"]
    mxfgw("run", f"--input=cam={clip('avc')}", "--push", receiver.url, *settings)
    stored, named = set(), set()
    for request, verdict in receiver.log:
        if request.path.endswith(".m3u8"):
            named |= set(re.findall(r"[\w-]+/[\w.-]+", gzip.decompress(request.body).decode()))
            assert named <= stored
        elif verdict == 200 and not request.path.endswith(".mpd"):
            stored.add(request.path[1:])
    assert (named, len(stored)) == (stored, 14)
    assert {request.method for request, _ in receiver.log} == {"PUT"}

    types = {request.path.rsplit(".")[-1]: request.headers["Content-Type"] for request, _ in receiver.log}
    first, mpd = next(
        (n, gzip.decompress(own.body).decode()) for n, (own, _) in enumerate(receiver.log) if ".mpd" in own.path
    )
    assert re.search(r'lang="eng".*\n.*<Role .*"main"', mpd)
    if profile == "cmaf-mpd":
        assert (first, mpd.count("<Period"), mpd.count("<S "), "BaseURL" in mpd) == (0, 1, 0, False)
        assert 'availabilityStartTime="1970-01-01T00:00:00Z"' in mpd
        (templates,) = set(re.findall(r'initialization="(.*?)" media="(.*?)"', mpd))
        assert [template.count("$RepresentationID$") for template in templates] == [1, 1]
    else:
        assert (types["init"], types["m4s"], types["mpd"]) == ("video/mp4", "video/iso.segment", "application/dash+xml")
    if profile == "akamai":
        numbers = sorted(int(number) for path in stored for number in re.findall(r"^video_\d+K/video-(\d+)\.m4s", path))
        assert numbers == list(range(numbers[0], numbers[0] + 6))


def test_manifests_can_name_where_viewers_fetch_from(clip, nginx):
    push(clip("avc-large"), f"{nginx.url}/dav/cam", "push.profile=dash-hls", f"push.base_url={nginx.url}/dav/{{input}}")
    for name in "manifest.mpd", "master.m3u8", "video.m3u8":
        (nginx.folder / "dav" / name).write_bytes(fetch(f"{nginx.url}/dav/cam/{name}"))
        assert judges.pictures(f"{nginx.url}/dav/{name}") == judges.source_pictures(clip("avc-large"))


def test_the_legacy_profile_sends_a_track_in_one_request(clip, scripted, tmp_path):
    script = iter([200, "drop"])
    receiver = scripted(lambda request: next(script, 200) if "video" in request.path else 200)
    mxfgw("run", f"--input=cam={clip('avc')}", "--push", receiver.url, "--set=push.profile=cmaf-legacy")
    probe, lost, again, track = (request for request, _ in receiver.log if request.path == "/Streams(video.cmfv)")
    assert (probe.body, again.body, lost.body, track.headers["Transfer-Encoding"]) == (b"", b"", track.body, "chunked")
    assert track.body.endswith(b"\0\0\0\x08mfra")
    (tmp_path / "track.mp4").write_bytes(track.body)
    assert judges.pictures(tmp_path / "track.mp4") == judges.source_pictures(clip("avc"))


def test_segments_can_go_while_they_grow(gateway, camera, scripted):
    receiver = scripted(lambda _: 200)
    settings = ["--set=live.chunk=200ms", "--set=live.segment=1", "--set=push.chunked=true", "--set=push.tracks=video"]
    running = gateway("--input=cam=rtp://127.0.0.1:0", "--listen=127.0.0.1:0", "--push", receiver.url, *settings)
    camera("avc", running.url())
    until(lambda: len(receiver.log) >= 6, "some segments")
    segments = [request for request, _ in receiver.log[1:6]]
    places = [wire.segment_place(request.body)[0] for request in segments]
    assert places == list(range(places[0], places[0] + 5))
    assert segments[-1].headers["Transfer-Encoding"] == "chunked"
    assert all(
        own.body == fetch(f"{running.origin}/live/cam/video/{90000 * n}.m4s")
        for own, n in zip(segments, places, strict=True)
    )


def test_each_destination_has_its_own_tracks_and_segments(clip, stream, scripted, tmp_path):
    everything, proxies = scripted(lambda _: 200), scripted(lambda _: 200)
    (tmp_path / "a.toml").write_text(f"""
        record.dir = ""
        http.listen = ""
        spool.dir = "{tmp_path}"
        live = {{ video = "transcode", ladder = ["180p@400k", "90p@100k"] }}
        push = [{{ url = "{everything.url}" }},
                {{ url = "{proxies.url}", tracks = ["video2", "audio"], interest_only = true }}]""")
    mxfgw("run", tmp_path / "a.toml", f"--input=cam={stream('avc', '--take', '75-150')}")

    def numbers(receiver, track):
        return [
            wire.segment_place(own.body)[0]
            for own, _ in receiver.log
            if f"({track}." in own.path and b"styp" in own.body[:8]
        ]

    assert len(numbers(everything, "video")) == 6
    assert [numbers(proxies, track) for track in ("video", "video2", "audio")] == [
        [],
        *[numbers(everything, "video")[1:3]] * 2,
    ]
    header = next(request.body for request, _ in proxies.log if "video2" in request.path)
    assert b"urn:dashif:ingest:switchingset_id\0video\0" in header
    assert b"urn:mpeg:dash:role:2011\0main\0" in header
    assert list(tmp_path.rglob("*.segment")) == []
