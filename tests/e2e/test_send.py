"""`mxfgw send` and `mxfgw inspect`."""

import json
import socket
import subprocess

import pytest

from harness import judges, wire
from harness.gateway import MXFGW, inspect, mxfgw, takes, until

FOOTER = wire.PARTITION + b"\x04"


def test_gstreamer_s_depayloader_recovers_a_stream_that_ffmpeg_reads(clip, stream, spawn, tmp_path):
    port, received = wire.free_port(socket.SOCK_DGRAM), tmp_path / "received"
    caps = "caps=application/x-rtp,media=application,clock-rate=90000,encoding-name=SMPTE336M"
    source = ["udpsrc", "address=127.0.0.1", f"port={port}", "buffer-size=4000000", caps]
    sink = ["filesink", f"location={received}", "buffer-mode=unbuffered"]
    gstreamer = spawn("gst-launch-1.0", *source, "!", "rtpklvdepay", "!", *sink, stdout=subprocess.PIPE, text=True)
    assert any("PLAYING" in line for line in gstreamer.stdout)
    mxfgw("send", clip("avc"), f"rtp://127.0.0.1:{port}", "--speed", 4)
    until(lambda: received.stat().st_size == stream("avc").stat().st_size, "the whole stream")
    assert judges.pictures(received) == judges.source_pictures(clip("avc"))

    hashes = ["ffmpeg", "-v", "error", "-i", "-", "-map", "0:v", "-c", "copy", "-f", "framemd5", "-"]
    piped = subprocess.run(hashes, input=received.read_bytes(), capture_output=True, check=True).stdout.decode()
    assert [line.split()[5] for line in piped.splitlines() if line[0] != "#"] == judges.elements(clip("avc"))


@pytest.mark.parametrize(("mode", "segments", "frames"), [(0, 1, 300), (1, 5, 300), (2, 2, 150)])
def test_each_mode_flags_its_takes(mode, segments, frames, clip, stream, tmp_path):
    sent = stream("avc", "--mode", mode, "--take", "50-125", "--take", "200-275")
    assert sum(key.startswith(FOOTER) for _, key, _ in wire.triplets(sent.read_bytes())) == segments
    survey = inspect(sent)
    assert (survey["segments"], survey["frames"], survey["departures"]) == (segments, frames, [])
    assert (survey["live"]["mode"], survey["live"]["generation"]) == (mode, 1)

    mxfgw("run", "--input", f"cam={sent}", "--record", tmp_path)
    pictures = judges.source_pictures(clip("avc"))
    assert [judges.pictures(take) for take in takes(tmp_path)] == [pictures[50:125], pictures[200:275]]


def test_send_never_overwrites(clip, tmp_path):
    (tmp_path / "take.mxf").write_text("precious")
    assert "File exists" in mxfgw("send", clip("avc"), tmp_path / "take.mxf", check=False).stderr
    assert (tmp_path / "take.mxf").read_text() == "precious"


def test_inspect_names_ffmpeg_s_wrong_index_and_finds_ours_right(clip, tmp_path):
    (departure,) = inspect(clip("avc"))["departures"]
    assert "temporal offsets disagree with the bitstream" in departure["what"]
    assert inspect(clip("mpeg2"))["departures"] == []
    mxfgw("run", "--input", f"cam={clip('avc')}", "--record", tmp_path)
    assert inspect(*takes(tmp_path))["departures"] == []
    assert "H.264 320x180p" in mxfgw("inspect", *takes(tmp_path)).stdout


def test_inspect_names_what_keeps_a_plain_stream_from_being_mxf_live(clip, tmp_path):
    with (tmp_path / "plain").open("wb") as plain:
        subprocess.run(
            ["ffmpeg", "-v", "error", "-i", clip("avc"), "-c", "copy", "-f", "mxf", "-"], stdout=plain, check=True
        )
    said = " ".join(departure["what"] for departure in inspect(tmp_path / "plain")["departures"])
    assert "no MXF Live set" in said
    assert "cannot be joined" in said


def test_inspect_joins_a_live_stream(gateway, camera):
    inspecting = gateway("rtp://127.0.0.1:0", "--json", "--seconds", 1, command="inspect")
    camera("avc-df", inspecting.url("listening"), "--secondary")
    survey = json.load(inspecting.process.stdout)
    inspecting.wait()
    assert (survey["edit_rate"], survey["start_timecode"]) == ("30000/1001", "00:00:56;00")
    assert (survey["live"]["primary"], survey["departures"]) == (False, [])


@pytest.mark.parametrize("scheme", ["udp", "rtp"])
def test_datagrams_that_the_kernel_joins_are_told_apart(scheme, clip, gateway, spawn, tmp_path):
    running = gateway(f"--input=cam={scheme}://127.0.0.1:0", "--record", tmp_path)
    mxfgw("send", clip("dnxhr"), f"{running.url()}?gso", "--speed", 3)
    running.stop()
    judges.assert_part_of(*takes(tmp_path), clip("dnxhr"), 0)
    with socket.socket(type=socket.SOCK_DGRAM) as plain:
        plain.bind(("127.0.0.1", 0))
        spawn(MXFGW, "send", clip("dnxhr"), f"{scheme}://127.0.0.1:{plain.getsockname()[1]}?gso")
        assert max(len(plain.recv(1 << 16)) for _ in range(200)) == 1400
