"""The examples in annexes C, D, E and F of the draft of ISO/IEC 23009-6."""

import json
import re
import socket
from urllib.parse import urlsplit

import h2.connection
import h2.events
import pytest
from websockets.exceptions import InvalidStatus
from websockets.sync.client import connect

from harness import wire
from harness.gateway import PATIENCE, fetch, run, until

URN = "urn:mpeg:dash:fdh:2016:push-"


@pytest.fixture
def origin(gateway, stream):
    """An input's base URL, and the times of its first eight video segments."""
    settings = ["--listen=127.0.0.1:0", "--set=live.segment=1"]
    running = gateway("--input=cam=udp://127.0.0.1:0", *settings)
    wire.transmit(running.url(), wire.cut(stream("avc").read_bytes()))
    until(lambda: running.metric("live_segments_total", track="audio") >= 11, "segments")
    base = f"{running.origin}/live/cam"
    return base, [int(time) for time in re.findall(r"(\d+)\.m4s", fetch(f"{base}/video.m3u8").decode())[:8]]


def nghttp(url, policy, *options):
    """The acknowledgement, and the paths that were pushed."""
    log = run("nghttp", "-nvs", *options, "-H", f"accept-push-policy: {policy}", url).stdout
    rows = re.findall(r"^ *(\d+) +\+\S+ +\*? +\+\S+ +\S+ +200 +\S+ /live/cam/(\S+)$", log, re.MULTILINE)
    pushed = [path for number, path in sorted(rows, key=lambda row: int(row[0])) if int(number) % 2 == 0]
    return re.findall(r"\) push-policy: (.*)", log), pushed


def test_http2_pushes_what_is_asked_for(origin):
    base, times = origin
    first, later = f"{base}/video/{times[0]}.m4s", [f"video/{time}.m4s" for time in times[1:]]
    assert nghttp(first, f'"{URN}next";2;q=1.0') == ([f'"{URN}next";2'], later[:2])
    template = f'"{URN}template";"../video/{{}}.m4s":{{{times[2]},{times[4]}}}'
    assert nghttp(first, f"{template};q=1.0") == ([template], [later[1], later[3]])
    assert nghttp(first, f'"{URN}next";1;q=0.2, "{URN}time";{times[3] // 90};q=0.9')[1] == later[:3]
    for refused in [nghttp(first, f'"{URN}unheard-of";2'), nghttp(first, f'"{URN}next";2', "--no-push")]:
        assert refused == ([f'"{URN}none"'], [])
    headers = re.findall(r'initialization="(.*?)"', fetch(f"{base}/manifest.mpd").decode())
    assert nghttp(f"{base}/manifest.mpd", f'"{URN}fast-start"') == ([f'"{URN}fast-start"'], headers)


def test_a_cancelled_http2_push_does_not_stop_the_others(origin):
    base, times = origin
    client, bodies, ended = h2.connection.H2Connection(), {}, set()
    client.initiate_connection()
    request = {":method": "GET", ":scheme": "http", ":authority": "a", ":path": f"/live/cam/video/{times[0]}.m4s"}
    client.send_headers(1, [*request.items(), ("accept-push-policy", f'"{URN}next";5')], end_stream=True)
    with socket.create_connection(("127.0.0.1", urlsplit(base).port), PATIENCE) as link:
        while 10 not in ended:
            link.sendall(client.data_to_send())
            for event in client.receive_data(link.recv(65536)):
                if isinstance(event, h2.events.PushedStreamReceived) and event.pushed_stream_id == 8:
                    client.reset_stream(8, error_code=8)
                elif isinstance(event, h2.events.DataReceived):
                    bodies[event.stream_id] = bodies.get(event.stream_id, b"") + event.data
                    client.acknowledge_received_data(event.flow_controlled_length, event.stream_id)
                elif isinstance(event, h2.events.StreamEnded):
                    ended.add(event.stream_id)
    assert 8 not in bodies
    assert [bodies[number] for number in (1, 2, 10)] == [fetch(f"{base}/video/{times[n]}.m4s") for n in (0, 1, 5)]


def dial(base, protocol="dash"):
    return connect(f"{base.replace('http', 'ws')}/", subprotocols=[protocol], proxy=None, max_size=None)


def send(link, stream, code, **fields):
    extension = json.dumps(fields).encode()
    extension += bytes(-len(extension) % 4)
    link.send(bytes([stream, code]) + (len(extension) // 4).to_bytes(2) + extension)


def receive(link):
    frame = link.recv(PATIENCE)
    end = 4 + 4 * int.from_bytes(frame[2:4])
    return frame[0], frame[1], json.loads(frame[4:end].rstrip(b"\0") or "{}"), frame[end:]


def test_websocket_streams_get_manifests_and_pushes(origin):
    base, times = origin
    segments = [fetch(f"{base}/video/{time}.m4s") for time in times]
    with dial(base) as link:
        send(link, 1, 1, mpd_uri="./manifest.mpd")
        assert (answer := receive(link))[:3] == (1, 3, {})
        assert b"<MPD" in answer[3]

        send(link, 1, 2, segment_uri=f"./video/{times[0]}.m4s", push_directive=f"{URN}next;2")
        template = f'{URN}template;"{{}}.m4s" : {{{times[7]}, {times[5]}}}'
        send(link, 2, 2, segment_uri=f"{base}/video/{times[3]}.m4s", push_directive=[f"{URN}none;q=0.1", template])
        answers = [receive(link) for _ in range(6)]
        first, second = ([answer for answer in answers if answer[:2] == (stream, 4)] for stream in (1, 2))
        assert [answer[3] for answer in first + second] == [segments[n] for n in (0, 1, 2, 3, 7, 5)]
        assert first[0][2]["push_policy"] == f"{URN}next;2"

        send(link, 3, 2, segment_uri="/etc/passwd")
        assert receive(link) == (3, 4, {"status": 404}, b"")
        send(link, 3, 1, mpd_uri="manifest.mpd", push_directive=f"{URN}fast-start")
        assert [receive(link)[3][4:8] for _ in range(3)][1:] == [b"ftyp"] * 2

    for protocol in ["mpeg-dash", "2016.serverpush.dash.mpeg.org"]:
        with dial(base, protocol) as link:
            assert link.subprotocol == protocol
    with pytest.raises(InvalidStatus):
        dial(base, "chat").close()


def test_a_websocket_follows_the_live_edge_until_it_cancels(gateway, camera):
    running = gateway("--input=cam=rtp://127.0.0.1:0", "--listen=127.0.0.1:0", "--set=live.segment=1")
    camera("avc", running.url())
    base = f"{running.origin}/live/cam"
    latest = re.findall(r"video/\d+\.m4s", until(lambda: fetch(f"{base}/video.m3u8"), "a playlist").decode())[-1]
    with dial(base) as link:
        for stream in 1, 2:
            send(link, stream, 2, segment_uri=latest, push_directive=f"{URN}next;30")
        numbers = {1: [], 2: []}
        while len(numbers[2]) < 7:
            stream, _, _, data = receive(link)
            numbers[stream].append(wire.segment_place(data)[0])
            if (stream, len(numbers[1])) == (1, 3):
                send(link, 1, 255, immediate=1)
    assert numbers[2] == list(range(numbers[2][0], numbers[2][0] + 7))
    assert numbers[1] in (numbers[2][:3], numbers[2][:4])
