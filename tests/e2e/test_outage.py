"""An uplink that fails, and a gateway that does."""

import os
import signal
import socket
import time
from dataclasses import replace
from datetime import UTC, datetime
from itertools import pairwise

import pytest

from harness import browser, judges, wire
from harness.clips import KINDS, make_clip
from harness.gateway import MXFGW, fetch, mxfgw, until
from harness.receivers import Link

SETTINGS = ["--listen=127.0.0.1:0", "--set=live.segment=1"]


def numbers(receiver):
    bodies = (request.body for request, verdict in receiver.log if "video" in request.path and verdict == 200)
    return [wire.segment_place(body)[0] for body in bodies if b"styp" in body[:8]]


@pytest.mark.parametrize("profile", ["cmaf", "dash-hls", "cmaf-legacy"])
def test_everything_arrives_despite_an_outage_and_a_crash(profile, gateway, camera, cloud, scripted, cleanup, tmp_path):
    """OUTAGE=60 makes it a minute, with two-second segments."""
    seconds, receiver, hanging = int(os.environ.get("OUTAGE", 10)), cloud(), scripted(lambda _: "hang")
    link, url, length = (
        Link(receiver.origin),
        f"udp://127.0.0.1:{wire.free_port(socket.SOCK_DGRAM)}",
        1 + (seconds > 10),
    )
    cleanup.callback(link.close)
    settings = [
        f"push.profile={profile}",
        f"spool.dir={tmp_path}/spool",
        f"live.segment={length}",
        "push.delete_after=0",
    ]
    pushes = [f"--push={link.url}/ingest/cam", f"--push={hanging.url}", *(f"--set={own}" for own in settings)]
    camera("avc", url)

    def start(number):
        return gateway(f"--input=cam={url}", "--listen=127.0.0.1:0", f"--package={tmp_path}/made/{number}", *pushes)

    def wait_for_segments(count):
        goal = running.metric("live_segments_total", track="audio") + count
        until(lambda: running.metric("live_segments_total", track="audio") >= goal, "segments")

    def segments(pattern):
        return {(path.parent.name, path.name): path for path in tmp_path.glob(f"{pattern}/cam/*/*.m4s")}

    running = start(1)
    until(lambda: len(segments("received")) >= 4, "the first segments")
    link.is_up = False
    wait_for_segments(seconds // length // 2)
    running.kill()
    running = start(2)
    running.wait_for("push 1: .* segments are waiting in the spool")
    wait_for_segments(seconds // length // 2)
    assert running.metric("push_backlog_age_seconds", destination="1") > seconds / 2
    assert running.metric("push_backlog_bytes", destination="1") > 0 == running.metric("push_ok", destination="1")

    link.is_up, back, held_up = True, time.monotonic(), segments("made/*")
    newest = max(name for name in held_up if name[0] == "video")
    until(lambda: any(name >= newest for name in segments("received")), "the live edge")
    print(f"live was current {time.monotonic() - back:.1f} s after the link's return")
    until(lambda: segments("received").keys() >= held_up.keys(), "the backlog")
    running.stop()
    received = segments("received")
    assert all(
        received[name].read_bytes().endswith(path.read_bytes()[28:]) for name, path in segments("made/*").items()
    )
    came = sorted((path.stat().st_mtime_ns, name) for name, path in received.items() if name[0] == "video")
    assert (came == sorted(came, key=lambda own: own[1])) == (profile == "cmaf-legacy")
    assert len({path.parent.parent for path in tmp_path.glob("spool/*/cam/*.segment")}) == 1
    if profile != "dash-hls":
        listed = fetch(f"{receiver.origin}/live/cam/video.m3u8").decode()
        assert (listed.count("#EXTINF"), listed.endswith("#EXT-X-ENDLIST\n")) == (len(came), True)


@pytest.mark.parametrize("order", ["in-order", "drop"])
def test_a_backlog_can_go_in_order_or_not_at_all(order, gateway, camera, scripted):
    status = [503]
    receiver = scripted(lambda _: status[0])
    running = gateway("--input=cam=rtp://127.0.0.1:0", *SETTINGS, "--push", receiver.url, f"--set=push.backlog={order}")
    camera("avc", running.url())
    until(lambda: running.metric("live_segments_total", track="video") >= 6, "a backlog")
    status[0] = 200
    running.wait_for("working again", 2)
    running.stop()
    assert all(b == a + 1 for a, b in pairwise(numbers(receiver)))
    assert (len(numbers(receiver)) >= 7) == (order == "in-order")


def test_a_full_spool_keeps_the_newest_and_a_damaged_file_is_named(clip, scripted, tmp_path):
    status = [503]
    receiver = scripted(lambda _: status[0])
    settings = [
        "--push",
        receiver.url,
        f"--set=spool.dir={tmp_path}",
        "--set=spool.max_mib=1",
        "--set=push.tracks=video",
    ]
    done = mxfgw(
        "run",
        f"--input=cam={clip('avc')}",
        "--set=live.video=transcode",
        "--set=live.segment=1",
        *settings,
        "--set=live.encoder_options=-qp,4",
    )
    assert "the oldest segments are dropped, since the backlog is more than spool.max_mib allows" in done.stderr
    first, *rest = sorted(tmp_path.rglob("*.segment"))
    assert 2 <= len(rest) < 11
    assert sum(path.stat().st_size for path in rest) < 1.5 * (1 << 20)
    first.write_bytes(first.read_bytes()[:-1] + b"?")
    status[0] = 200
    done = mxfgw("run", "--input=cam=-", *settings, check=False)
    assert f"a spooled segment is lost: cannot read {first}: its checksum is wrong" in done.stderr
    assert numbers(receiver) == [int(path.name.split("-")[0]) // 10**6 for path in rest]
    assert b"lmsg" in receiver.log[-1][0].body[:40]


@pytest.mark.parametrize("how", [signal.SIGKILL, signal.SIGTERM])
def test_either_of_two_gateways_can_go(how, gateway, cloud, spawn, cleanup, tmp_path):
    kind = replace(KINDS["avc-df"], timecode=f"{datetime.now(UTC):%H:%M:%S};10", seconds=10.01)
    make_clip(kind, tmp_path / "cam.mxf")
    receiver, ports = cloud(), [wire.free_port(socket.SOCK_DGRAM) for _ in range(3)]
    relays = [f"--relay=cam=rtp://127.0.0.1:{port}" for port in ports[1:]]
    gateway(f"--input=cam=rtp://127.0.0.1:{ports[0]}", *relays)
    spawn(MXFGW, "send", tmp_path / "cam.mxf", f"rtp://127.0.0.1:{ports[0]}", "--loop")
    pair = []
    for port in ports[1:]:
        outputs = [f"--push={receiver.origin}/ingest/cam", f"--package={tmp_path}/{port}", "--listen=127.0.0.1:0"]
        pair.append(gateway(f"--input=cam=rtp://127.0.0.1:{port}", *outputs, "--set=live.clock=timecode"))
        until(lambda: pair[-1].metric("input_units_total") >= 21, "0.7 s of frames")
    until(lambda: receiver.metric("ingest_segments_total", result="duplicate") >= 6, "both to send")

    with browser.playing(
        *(
            ("dash.js", f"{receiver.origin}/live/cam/manifest.mpd")
            if how == signal.SIGKILL
            else ("hls.js", f"{receiver.origin}/live/cam/master.m3u8")
        )
    ) as page:
        browser.seen_after(page, 2)
        pair[how == signal.SIGKILL].process.send_signal(how)
        seen = browser.seen_after(page, 13)
    assert seen["errors"] == []
    mpd = fetch(f"{receiver.origin}/live/cam/manifest.mpd").decode()
    assert (mpd.count(' t="'), mpd.count("<Period"), 'type="dynamic"' in mpd) == (2, 1, True)
    assert {round(float(b - a), 3) for a, b in pairwise(judges.timelines(mpd)[0])} == {2.002}
    assert not any(tag in fetch(f"{receiver.origin}/live/cam/audio.m3u8") for tag in (b"GAP", b"DISCONTINUITY\n"))

    first, second = (
        {path.relative_to(tmp_path / str(port)): path.read_bytes() for path in tmp_path.glob(f"{port}/cam/*/*")}
        for port in ports[1:]
    )
    shared = sorted(first.keys() & second.keys())
    video = [name for name in shared if name.parent.name == "video" and name.suffix == ".m4s"][:-1]
    assert (len(video) >= 2, sum(name.suffix == ".mp4" for name in shared)) == (True, 2)
    assert all(first[name] == second[name] for name in video)
    assert len(shared) >= min(len(first), len(second)) - 4
