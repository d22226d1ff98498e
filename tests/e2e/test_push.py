"""Ingest destinations that fail."""

import socket

from harness import judges, wire
from harness.gateway import fetch, mxfgw, takes, until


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
    assert "giving up with 6 segments not delivered" in done.stderr
    assert judges.pictures(*takes(tmp_path)) == judges.source_pictures(clip("avc"))


def test_inputs_that_share_a_publishing_point_get_tracks_of_their_own(clip, scripted):
    receiver = scripted(lambda _: 200)
    mxfgw("run", f"--input=a={clip('avc-mono')}", f"--input=b={clip('avc-mono')}", "--push", f"{receiver.url}/x/?key=1")
    tracks = [f"{name}-{track}" for name in "ab" for track in ("video.cmfv", "audio.cmfa")]
    assert {request.path for request, _ in receiver.log} == {f"/x/Streams({track})?key=1" for track in tracks}
