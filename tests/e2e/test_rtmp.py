"""Encoders that publish over RTMP: FFmpeg, GStreamer, and a small one here for what those cannot send."""

import json
import re
import signal
import socket
import struct
from contextlib import suppress

import pytest

from harness import judges, wire
from harness.clips import X264
from harness.gateway import PATIENCE, mxfgw, run, takes

VIDEO, DATA, COMMAND = 9, 18, 20
KEY = "hush"


def amf(value):
    if isinstance(value, str):
        return struct.pack(">BH", 2, len(value)) + value.encode()
    if isinstance(value, dict):
        return b"\x03" + b"".join(amf(name)[1:] + amf(own) for name, own in value.items()) + b"\0\0\x09"
    return b"\x05" if value is None else struct.pack(">Bd", 0, value)


class Publisher:
    """It has asked to publish once it is constructed."""

    def __init__(self, port, key, host="127.0.0.1"):
        self.link = socket.create_connection(("127.0.0.1", port), PATIENCE, (host, 0))
        self.link.sendall(b"\x03" + bytes(1536))
        with self.link.makefile("rb") as answers:
            self.link.sendall(answers.read(1 + 2 * 1536)[1:1537])
        for words in ("connect", 1, {"app": "live"}), ("createStream", 2, None), ("publish", 3, None, key, "live"):
            self.send([(COMMAND, 0, b"".join(map(amf, words)))])

    def is_accepted(self):
        answers = b""
        while b"NetStream.Publish.Start" not in answers and (more := self.link.recv(4096)):
            answers += more
        return b"NetStream.Publish.Start" in answers

    def send(self, tags):
        for kind, time, body in tags:
            header = b"\x04" + time.to_bytes(3) + len(body).to_bytes(3) + bytes([kind, 1, 0, 0, 0])
            self.link.sendall(header + b"\xc4".join(body[start : start + 128] for start in range(0, len(body), 128)))

    def finish(self):
        self.link.shutdown(socket.SHUT_WR)
        while self.link.recv(4096):
            pass


@pytest.fixture
def publisher(cleanup):
    def start(*arguments):
        started = Publisher(*arguments)
        cleanup.callback(started.link.close)
        return started

    return start


@pytest.fixture
def flv(made_once):
    sources = "-f lavfi -i testsrc2=s=320x180:r=25 -f lavfi -i sine=r=48000 -t 2"
    options = f"{sources} {X264} -g 25 -bf 2 -c:a aac -f flv"
    return made_once("rtmp.flv", lambda path: run("ffmpeg", "-v", "error", *options.split(), path))


def tags_of(path):
    data, offset, tags = path.read_bytes(), 13, []
    while offset < len(data):
        size, time = int.from_bytes(data[offset + 1 : offset + 4]), int.from_bytes(data[offset + 4 : offset + 7])
        tags.append((data[offset], time, data[offset + 11 : offset + 11 + size]))
        offset += size + 15
    return tags


def enhanced_tags(movie):
    """An MP4 file's HEVC as enhanced RTMP, which FFmpeg 5.1 cannot write."""
    data = movie.read_bytes()
    record = data.rindex(b"hvcC")
    tags = [(VIDEO, 0, b"\x90hvc1" + data[record + 4 : record - 4 + int.from_bytes(data[record - 4 : record])])]
    for packet in json.loads(run("ffprobe", "-v", "error", "-show_packets", "-of", "json", movie).stdout)["packets"]:
        decoded, shown = (1000 + round(1000 * float(packet[name])) for name in ("dts_time", "pts_time"))
        sample = data[int(packet["pos"]) :][: int(packet["size"])]
        first = b"\x91" if "K" in packet["flags"] else b"\xa1"
        tags.append((VIDEO, decoded, first + b"hvc1" + (shown - decoded).to_bytes(3) + sample))
    return tags


def inputs(port, *names):
    return [f"--input={name}=rtmp://127.0.0.1:{port}/live/{KEY}{name}" for name in names]


def test_encoders_share_a_port_and_bad_callers_harm_none(flv, gateway, publisher, cleanup, tmp_path):
    port, names = wire.free_port(), ["ffmpeg", "rtmp2sink", "rtmpsink", "hevc", "stalls", "restarts", "sorenson"]
    groups = [f"--set=input.{name}.group={name}" for name in names]
    running = gateway(*inputs(port, *names), *groups, "--record", tmp_path)
    assert running.url("hevc") == f"rtmp://127.0.0.1:{port}/live/***"
    url, tags, expected = f"rtmp://127.0.0.1:{port}/live/{KEY}", tags_of(flv), judges.pictures(flv)
    silent = cleanup.enter_context(socket.create_connection(("127.0.0.1", port), PATIENCE))

    # A second encoder is refused while the first sends, and again when the first stalls.
    stalls, sent = publisher(port, f"{KEY}stalls"), 40
    assert stalls.is_accepted()
    stalls.send(tags[:sent])
    rival = publisher(port, f"{KEY}stalls", "127.0.0.2")
    rival.link.settimeout(0.1)
    while "already publishing" not in running.log:
        stalls.send([(DATA, 0, amf("onAlive"))])
        with suppress(TimeoutError):
            assert not rival.is_accepted()
    rival = publisher(port, f"{KEY}stalls", "127.0.0.2")

    dead = publisher(port, f"{KEY}restarts")
    assert dead.is_accepted()
    dead.send(tags)
    restarted = publisher(port, f"{KEY}restarts")
    assert restarted.is_accepted()
    restarted.send(tags)
    restarted.finish()
    assert not rival.is_accepted()

    assert not publisher(port, f"{KEY}wrong").is_accepted()
    with socket.create_connection(("127.0.0.1", port)) as browser:
        browser.sendall(b"GET / HTTP/1.1\r\n\r\n")
    # It is sent away for saying nothing, and by then the other has stalled for seconds.
    assert silent.recv(1) == b""
    stalls.send(tags[sent:])
    stalls.finish()

    run("ffmpeg", "-v", "error", "-i", flv, "-c", "copy", "-f", "flv", f"{url}ffmpeg")
    run("ffmpeg", "-v", "error", "-i", flv, "-an", "-c:v", "flv", "-f", "flv", f"{url}sorenson")
    for sink in "rtmp2sink", "rtmpsink":
        tracks = "d.video ! queue ! h264parse ! m.video d.audio ! queue ! aacparse ! m.audio"
        remux = f"filesrc location={flv} ! flvdemux name=d {tracks} flvmux name=m streamable=true"
        run("gst-launch-1.0", "-q", *remux.split(), "!", sink, "sync=false", f"location={url}{sink}")

    movie, x265 = tmp_path / "hevc.mp4", "-c:v libx265 -preset ultrafast -x265-params log-level=none"
    run("ffmpeg", "-v", "error", "-i", flv, "-an", "-vf", "setpts=N/25/TB", "-t", 1, *x265.split(), movie)
    phone = publisher(port, f"{KEY}hevc")
    assert phone.is_accepted()
    phone.send([(DATA, 1000, amf("onFI") + amf({"tc": "10:20:30:04"})), *enhanced_tags(movie)])
    phone.finish()

    running.wait_for("has closed its connection", len(names))
    running.stop()
    for name in "ffmpeg", "rtmp2sink", "rtmpsink", "stalls":
        (recording,) = takes(tmp_path, f"_{name}_")
        assert judges.pictures(recording) == expected, name
        assert judges.streams(recording, "a")[0]["codec_name"].startswith("pcm")
    restarts = [picture for take in takes(tmp_path, "_restarts_") for picture in judges.pictures(take)]
    assert restarts == 2 * expected
    (recording,) = takes(tmp_path, "_hevc_")
    assert judges.start_timecode(recording) == "10:20:30:04"
    # FFmpeg does not know HEVC's label in MXF.
    hashes = run("ffmpeg", "-v", "error", "-c:v", "hevc", "-i", recording, "-vsync", 0, "-f", "framemd5", "-").stdout
    assert re.findall(r"\b[0-9a-f]{32}$", hashes, re.MULTILINE) == judges.pictures(movie)
    once = ["no input has its stream key", "does not speak RTMP", "has said nothing", "takes over from"]
    assert [running.log.count(line) for line in once] == [1] * len(once)
    assert running.log.count("input sorenson: the picture is Sorenson H.263") == 1
    assert KEY not in running.log + "".join(path.read_text() for path in tmp_path.rglob("*.json"))


def test_a_reload_adds_and_removes_inputs_while_another_records(flv, gateway, publisher, cleanup, tmp_path):
    port, config, tags = wire.free_port(), tmp_path / "a.toml", tags_of(flv)

    def write(**paths):
        tables = (
            f"[[input]]\nname = '{name}'\ngroup = '{name}'\nurl = 'rtmp://127.0.0.1:{port}/{path}'\n"
            for name, path in paths.items()
        )
        config.write_text(f"http.listen = ''\nspool.dir = ''\nrecord.dir = '{tmp_path}/takes'\n{''.join(tables)}")

    def reload(outcome, **paths):
        write(**paths)
        running.process.send_signal(signal.SIGHUP)
        running.wait_for(outcome)

    write(leaves="live/old", stays="live/own")
    running = gateway(config)
    stays = publisher(port, "own")
    assert stays.is_accepted()
    stays.send(tags[:90])
    reload("old one stays: .*same application", leaves="live/old", stays="live/own", a="live/x", b="live/x")
    reload("input any on", stays="live/own", any="live")

    # A crowd of idle callers does not keep an encoder out.
    for _ in range(70):
        cleanup.enter_context(socket.create_connection(("127.0.0.1", port), PATIENCE))
    newcomer = publisher(port, "old")
    assert newcomer.is_accepted()
    stays.send(tags[90:])
    newcomer.send(tags)
    stays.finish()
    newcomer.finish()
    running.stop()
    assert "64 callers have yet to publish" in running.log
    for name in "stays", "any":
        (recording,) = takes(tmp_path / "takes", f"_{name}_")
        assert judges.pictures(recording) == judges.pictures(flv)


def test_inspect_listens_on_a_port_of_the_system_s_choice(flv, gateway):
    inspecting = gateway("rtmp://127.0.0.1:0/live", "--seconds=0.5", command="inspect")
    (url,) = re.findall(r"listening on (\S+)", inspecting.log)
    run("ffmpeg", "-v", "error", "-i", flv, "-c", "copy", "-f", "flv", f"{url}/any")
    inspecting.wait()
    assert "320x180" in inspecting.process.stdout.read()


def test_a_bad_url_is_refused_without_its_key():
    done = mxfgw("run", f"--input=cam=rtmp://127.0.0.1:0/live/{KEY}?x=1", "--listen=127.0.0.1:0", check=False)
    assert (done.returncode, "takes no options" in done.stderr, KEY in done.stderr) == (2, True, False)
