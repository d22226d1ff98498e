"""Ingest destinations that fail, redirect, or want credentials."""

import re
import socket
import tempfile
from pathlib import Path

import pytest

from harness import judges, wire
from harness.gateway import fetch, mxfgw, takes, until
from harness.receivers import Apache, certify


def test_broken_destinations_disturb_nothing_else(clip, gateway, scripted, nginx, cleanup, tmp_path):
    unheard = cleanup.enter_context(socket.socket())
    unheard.bind(("127.0.0.1", 0))
    broken = [
        f"http://user:secret@127.0.0.1:{unheard.getsockname()[1]}",
        scripted(lambda _: "hang").url,
        scripted(lambda _: 500).url,
    ]
    pushes = ["--set=live.fill=0", *(f"--push={url}" for url in [*broken, nginx.url])]
    running = gateway("--input", "cam=rtp://127.0.0.1:0", "--record", tmp_path, "--listen", "127.0.0.1:0", *pushes)
    mxfgw("send", clip("avc"), running.url(), "--speed", 4)
    playlist = f"{running.origin}/live/cam/video.m3u8"
    until(lambda: (fetch(playlist) or b"").count(b"#EXTINF") == 6, "the last segment")
    for trouble in "push 1 .*refused", "push 2 .*timed out", "push 3 .*answered 500":
        running.wait_for(trouble)

    names = [
        line.split('"')[1] if "MAP" in line else line
        for line in fetch(playlist).decode().splitlines()
        if "video/" in line
    ]
    (tmp_path / "served.mp4").write_bytes(b"".join(fetch(f"{running.origin}/live/cam/{name}") for name in names))
    assert running.metric("push_requests_total", destination="3", result="error") > 0
    running.stop()
    (tmp_path / "pushed.mp4").write_bytes(b"".join(request.body for request in nginx.requests("/Streams(video.cmfv)")))
    for output in tmp_path / "served.mp4", tmp_path / "pushed.mp4", *takes(tmp_path):
        assert judges.pictures(output) == judges.source_pictures(clip("avc"))
    assert "secret" not in running.log


def kinds(receiver):
    """Each video request as H for a header or a segment's place from the first, with the answer."""
    log = [(request.body, verdict) for request, verdict in receiver.log if "video" in request.path]
    places = [wire.segment_place(body)[0] if "moof" in wire.boxes(body) else None for body, _ in log]
    first = min(place for place in places if place)
    return [("H" if place is None else place - first, verdict) for place, (_, verdict) in zip(places, log, strict=True)]


def test_after_an_error_the_header_and_the_segment_go_again(clip, gateway, scripted):
    script = iter([503, 200, 200, "drop", 200, 412])
    receiver = scripted(lambda request: next(script, 200) if "video" in request.path else 200)
    running = gateway("--input", "cam=tcp://127.0.0.1:0", "--push", receiver.url, "--set=live.fill=0")
    mxfgw("send", clip("avc-large"), running.url(), "--speed", 0)
    until(
        lambda: any("video" in request.path and b"lmsg" in request.body[:40] for request, _ in receiver.log), "the end"
    )
    assert kinds(receiver) == [
        ("H", 503),
        ("H", 200),
        (0, 200),
        (1, "drop"),
        ("H", 200),
        (1, 412),
        ("H", 200),
        (1, 200),
        (2, 200),
    ]


def test_a_segment_that_is_refused_for_good_does_not_block_the_next(clip, gateway, scripted):
    script = iter([200, 400] * 3)
    receiver = scripted(lambda request: next(script, 200) if "video" in request.path else 200)
    running = gateway("--input", "cam=tcp://127.0.0.1:0", "--push", receiver.url, "--set=live.fill=0")
    mxfgw("send", clip("avc-large"), running.url(), "--speed", 0)
    until(
        lambda: any("video" in request.path and b"lmsg" in request.body[:40] for request, _ in receiver.log), "the end"
    )
    assert kinds(receiver) == [("H", 200), (0, 400)] * 3 + [("H", 200), (1, 200), (2, 200)]


def test_a_file_input_ends_although_its_destination_is_down(clip, scripted, tmp_path):
    done = mxfgw("run", "--input", f"cam={clip('avc')}", "--record", tmp_path, "--push", scripted(lambda _: 500).url)
    assert "push 1: 12 segments were not delivered" in done.stderr
    assert judges.pictures(*takes(tmp_path)) == judges.source_pictures(clip("avc"))


def test_inputs_that_share_a_publishing_point_get_tracks_of_their_own(clip, scripted):
    receiver = scripted(lambda _: 200)
    mxfgw("run", f"--input=a={clip('avc-mono')}", f"--input=b={clip('avc-mono')}", "--push", f"{receiver.url}/x/?key=1")
    tracks = [f"{name}-{track}" for name in "ab" for track in ("video.cmfv", "audio.cmfa")]
    assert {request.path for request, _ in receiver.log} == {f"/x/Streams({track})?key=1" for track in tracks}


@pytest.mark.parametrize(("profile", "tries"), [("cmaf", 3), ("akamai", 1)])
def test_refused_credentials_are_not_tried_over_and_over(profile, tries, clip, gateway, scripted):
    receiver = scripted(lambda _: 403)
    running = gateway(
        "--input=cam=tcp://127.0.0.1:0",
        "--push",
        receiver.url,
        f"--set=push.profile={profile}",
        "--set=push.tracks=video",
    )
    mxfgw("send", clip("avc-large"), running.url(), "--speed", 0)
    running.wait_for("ERROR .*403 Forbidden; check the credentials and the path; trying only every 30 s")
    assert len(receiver.log) == tries
    assert "skipped" not in running.log


@pytest.mark.parametrize(("status", "fate"), [(400, "that is skipped"), (415, "3 segments were not delivered")])
def test_a_legacy_track_that_is_refused_is_not_tried_for_ever(status, fate, clip, scripted):
    receiver = scripted(lambda request: status if request.body else 200)
    settings = ["--set=push.profile=cmaf-legacy", "--set=push.tracks=video", "--set=push.retries=0"]
    assert fate in mxfgw("run", f"--input=cam={clip('avc-large')}", "--push", receiver.url, *settings).stderr


def test_a_receiver_that_wants_no_playlists_gets_the_rest(clip, scripted):
    receiver = scripted(lambda request: 415 if request.path.endswith(".m3u8") else 200)
    mxfgw("run", f"--input=cam={clip('avc-large')}", "--push", receiver.url, "--set=push.profile=cmaf-mpd")
    assert b'type="static"' in [request.body for request, _ in receiver.log if request.path.endswith(".mpd")][-1]


def test_a_receiver_that_forgets_the_mpd_gets_it_again(clip, gateway, scripted):
    knows, forgets = [False], iter([False] * 3 + [True])

    def answer(request):
        knows[0] = request.path.endswith(".mpd") or (knows[0] and not (".m4s" in request.path and next(forgets, False)))
        return 200 if knows[0] else 404

    receiver, settings = (
        scripted(answer),
        ["--set=push.profile=cmaf-mpd", "--set=live.fill=0", "--set=push.backlog=in-order"],
    )
    running = gateway("--input=cam=tcp://127.0.0.1:0", "--push", receiver.url, *settings)
    mxfgw("send", clip("avc"), running.url(), "--speed", 6)
    until(lambda: len({own.path for own, status in receiver.log if ".m4s" in own.path and status == 200}) == 12, "all")
    assert 404 in {status for _, status in receiver.log}


def test_a_segment_that_one_track_loses_is_a_gap_in_every_playlist(clip, gateway, scripted):
    script = iter([200, 400])
    receiver = scripted(lambda request: next(script, 200) if re.search(r"audio-\d+.m4s", request.path) else 200)
    running = gateway("--input=cam=tcp://127.0.0.1:0", "--push", receiver.url, "--set=push.profile=akamai")
    mxfgw("send", clip("avc"), running.url(), "--speed", 4)
    running.stop()
    last = {request.path: request.body.decode() for request, _ in receiver.log if request.path.endswith(".m3u8")}
    video, audio = (
        re.findall(r"-(\d+)\.m4s|(SEQUENCE:\d+|DISCONTINUITY\n)", last[f"/{name}.m3u8"]) for name in ("video", "audio")
    )
    assert (video, video.count(("", "DISCONTINUITY\n")), len(video)) == (audio, 1, 8)


@pytest.mark.parametrize("profile", ["cmaf", "cmaf-mpd", "dash-hls", "akamai"])
def test_requests_that_follow_at_once_keep_to_one_connection_a_track(profile, clip, scripted):
    """A file's segments all wait, so each request starts as soon as the last is answered."""
    receiver = scripted(lambda _: 200)
    settings = [f"--set=push.profile={profile}", "--set=live.segment=500ms"]
    mxfgw("run", f"--input=cam={clip('avc-mono')}", "--push", receiver.url, *settings)
    media = [request for request, _ in receiver.log if not request.path.endswith((".mpd", ".m3u8"))]
    used = [[request.connection for request in media if track in request.path] for track in ("video", "audio")]
    assert min(map(len, used)) > 12
    assert [len(set(connections)) for connections in [*used, used[0] + used[1]]] == [1, 1, 2]


def test_destinations_do_not_share_a_spool(tmp_path):
    pushes = [f"--push=http://127.0.0.1:9/in?key={key}" for key in "ab"]
    done = mxfgw("run", "--input=cam=-", *pushes, f"--set=spool.dir={tmp_path}", check=False)
    assert (done.returncode, "push 2 would share its spool with push 1" in done.stderr) == (2, True)


@pytest.mark.parametrize(
    ("settings", "name", "value"),
    [
        (["user=dit"], "Authorization", "Basic ZGl0OnMzY3JldA=="),
        (["auth=bearer"], "Authorization", "Bearer s3cret"),
        (["auth=header", "header=X-Key"], "X-Key", "s3cret"),
    ],
)
def test_credentials_follow_a_redirect_only_on_their_own_host(settings, name, value, clip, scripted, monkeypatch):
    monkeypatch.setenv("KEY", "s3cret")
    other = scripted(lambda _: 200, "::1")
    first = scripted(lambda request: f"{other.url}/there" if request.path == "/moved" else "/moved")
    options = [f"--set=push.{own}" for own in [*settings, "secret=env:KEY", "tracks=video", "method=put"]]
    done = mxfgw("run", f"--input=cam={clip('avc-large')}", "--push", first.url, *options, "--log=debug")
    assert {request.headers[name] for request, _ in first.log} == {value}
    assert [(request.method, name in request.headers) for request, _ in other.log] == [("PUT", False)] * 4
    assert [request.body for request, _ in other.log] == [request.body for request, _ in first.log[::2]]
    assert other.log[0][0].headers["User-Agent"].startswith("mxfgw/")
    assert "s3cret" not in done.stderr


def test_a_secret_is_read_again_after_a_refusal_and_never_shown(clip, gateway, scripted, tmp_path):
    (tmp_path / "token").write_text("stale-token\r\n")
    receiver = scripted(lambda request: 200 if request.headers["Authorization"] == "Bearer fresh-token" else 403)
    options = [f"--set=push.{own}" for own in ["auth=bearer", f"secret=file:{tmp_path}/token", "retries=999"]]
    running = gateway(
        "--input=cam=tcp://127.0.0.1:0", "--listen=127.0.0.1:0", f"--push={receiver.url}/?key=a-token", *options
    )
    mxfgw("send", clip("avc-large"), running.url(), "--speed", 0)
    running.wait_for("403 Forbidden")
    (tmp_path / "draft").write_text("fresh-token")
    (tmp_path / "draft").rename(tmp_path / "token")
    running.wait_for("working again")
    assert "-token" not in running.log + fetch(f"{running.origin}/metrics").decode()
    (tmp_path / "a.toml").write_text('[[push]]\nsecret = "a-token"')
    refused = mxfgw("check-config", tmp_path / "a.toml", check=False).stderr
    assert ("line 2: a secret is not written here" in refused, "a-token" in refused) == (True, False)


def test_apache_takes_mutual_tls_and_digest(clip, cleanup):
    folder = Path(cleanup.enter_context(tempfile.TemporaryDirectory()))
    (ca, _), (stranger, stranger_key) = certify(folder, "ca"), certify(folder, "stranger")
    (cert, key), apache = certify(folder, "gateway", "ca"), Apache(folder, "s3cret")
    cleanup.callback(apache.close)
    (folder / "password").write_text("s3cret\n")

    def push(**files):
        settings = {
            "auth": "digest",
            "user": "dit",
            "secret": f"file:{folder}/password",
            "method": "put",
            "tracks": "video",
        }
        options = (f"--set=push.{name}={value}" for name, value in (settings | files).items())
        return mxfgw("run", f"--input=cam={clip('avc-large')}", "--push", apache.url, *options).stderr

    assert "WARN" not in push(ca_file=ca, cert_file=cert, key_file=key)
    assert b"lmsg" in (apache.root / "Streams(video.cmfv)").read_bytes()[:40]
    assert "certificate is not from an authority that we trust" in push(ca_file=stranger, cert_file=cert, key_file=key)
    assert "TLS: the receiver refuses us" in push(ca_file=ca, cert_file=stranger, key_file=stranger_key)
    assert "401 Unauthorized; check the credentials" in push(ca_file=ca, cert_file=cert, key_file=key, user="other")
