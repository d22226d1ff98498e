"""MPEG-TS as an input: its essence, its transports, and what encoders do to it."""

import json
import random
import socket
import subprocess
from dataclasses import replace
from fractions import Fraction
from urllib.parse import urlsplit

import pytest

from harness import ts, wire
from harness.gateway import MXFGW, inspect, mxfgw, report, run, takes
from harness.judges import (
    assert_bmx_seeks,
    elements,
    lip_sync_error,
    pictures,
    pictures_despite_errors,
    start_timecode,
    streams,
    timed_pictures,
)

MPEG2 = "-c:v mpeg2video -g 12 -bf 2 -q:v 6 -sc_threshold 1000000000 -timecode 09:00:00:00"
HEVC = "-c:v libx265 -preset ultrafast -x265-params keyint=25:bframes=3:log-level=none"
NO_B = "-c:v libx264 -preset veryfast -sc_threshold 0 -pix_fmt yuv420p -g 25 -bf 0"


@pytest.fixture(scope="session")
def source(made_once):
    return made_once("h264.ts", ts.make_ts)


def record(stream, folder, *more):
    """The recordings of a file, in the order in which they were made, and the log."""
    folder.mkdir(exist_ok=True)
    (folder / "in.ts").write_bytes(stream)
    log = mxfgw("run", f"--input=cam={folder}/in.ts", f"--record={folder}", *more).stderr
    return in_order(folder), log


def in_order(folder):
    return sorted(takes(folder), key=lambda path: (report(path)["take"], report(path)["part"]))


def sound_of(path):
    return subprocess.check_output(["ffmpeg", "-v", "error", "-i", path, "-map", "0:a", "-f", "s24le", "-"])


@pytest.mark.parametrize(
    ("picture", "rate", "timecode"),
    [(ts.H264, Fraction(30000, 1001), "clock"), (MPEG2, Fraction(25), "GOP header")],
    ids=["h264", "mpeg2"],
)
def test_pictures_are_stored_bit_for_bit_and_play_live(tmp_path, picture, rate, timecode):
    source = ts.make_ts(tmp_path / "a.ts", picture, rate=rate, seconds=3.5)
    (recording,), log = record(source.read_bytes(), tmp_path / "takes", f"--package={tmp_path}/live")
    assert "WARN" not in log
    assert pictures(recording) == pictures(source)
    assert elements(recording) == elements(source)
    assert_bmx_seeks(recording, elements(recording))
    assert lip_sync_error(recording, recording, tmp_path / "raw") < 0.002
    own = report(recording)
    assert (own["edit_rate"], own["timecode_source"], own["damaged"]) == (str(rate), timecode, [])
    assert own["adjustments"]["sound_stretched"] == own["adjustments"]["sound_dropped"] == []
    assert start_timecode(recording) == own["start_timecode"]
    assert (timecode == "clock") or own["start_timecode"] == "09:00:00:00"
    mxfgw("verify", recording)
    assert len(pictures(tmp_path / "live/cam/master.m3u8")) == own["frames"]


def test_hevc_is_stored_bit_for_bit(tmp_path):
    source = ts.make_ts(tmp_path / "a.ts", HEVC, seconds=2)
    (recording,), _ = record(source.read_bytes(), tmp_path / "takes")
    # No reader knows HEVC in MXF by its label.
    decoded = run("ffmpeg", "-v", "error", "-xerror", "-c:v", "hevc", "-i", recording, "-an", "-f", "framemd5", "-")
    assert [line.split()[-1] for line in decoded.stdout.splitlines() if line[0] != "#"] == pictures(source)


def test_a_stream_is_joined_late_over_each_transport(gateway, source, tmp_path):
    schemes = ["udp", "rtp", "tcp"]
    inputs = [f"--input={scheme}={scheme}://127.0.0.1:0" for scheme in schemes]
    running = gateway(*inputs, *(f"--set=input.{name}.group={name}" for name in schemes), f"--record={tmp_path}")
    late = source.read_bytes()[10_001:]
    wire.transmit(running.url("udp"), wire.cut(late))
    wire.transmit(running.url("rtp"), wire.jumble(wire.as_rtp(wire.cut(late))))
    with socket.create_connection(("127.0.0.1", urlsplit(running.url("tcp")).port)) as connection:
        connection.sendall(late)
    running.wait_for("joined at", 3)
    running.stop()
    piped = [MXFGW, "run", "--input=pipe=-", f"--record={tmp_path}"]
    subprocess.run(piped, input=late, check=True, capture_output=True)
    for name in [*schemes, "pipe"]:
        (recording,) = takes(tmp_path, name)
        assert pictures(recording) == pictures(source)[25:], name
        assert report(recording)["damaged"] == []
    assert inspect(source)["frames"] == 100


def test_a_restart_a_new_format_and_a_change_to_mxf_lose_nothing(gateway, source, clip, stream, tmp_path):
    larger = ts.make_ts(tmp_path / "b.ts", f"{MPEG2} -s 640x360", "-c:a mp2 -ar 44100", seconds=2.5)
    running = gateway("--input=cam=udp://127.0.0.1:0", f"--record={tmp_path}/takes")
    sent = [source, source, larger]
    for number, path in enumerate([*sent, stream("avc-cavlc")]):
        # Another sender is let in once the last has been silent for a moment.
        wire.transmit(running.url(), ts.packets(path.read_bytes(), 7), sender=number)
        running.wait_for("receiving from", number + 1)
    running.stop()
    *converted, last = in_order(tmp_path / "takes")
    assert [pictures(path) for path in converted] == [pictures(path) for path in sent]
    assert [report(path)["damaged"] for path in converted] == [[]] * 3
    assert lip_sync_error(converted[2], converted[2], tmp_path / "raw") < 0.003
    assert streams(converted[2], "a")[0]["sample_rate"] == "48000"
    assert elements(last) == elements(clip("avc-cavlc"))
    assert "lost" not in running.log


@pytest.mark.parametrize("step", [2**33 - 90_000 * 3, -90_000 * 3600, -60_000, 90_000 * 3600])
def test_a_clock_that_wraps_or_is_set_does_not_break_a_take(source, tmp_path, step):
    stream = ts.demux(source.read_bytes())
    moment = 0 if step > 2**32 else ts.frame_times(stream)[59] + 1
    moved = [replace(pes, pts=pes.pts + step, dts=pes.dts + step) if pes.pts >= moment else pes for pes in stream]
    (recording,), _ = record(ts.mux(moved), tmp_path)
    assert pictures(recording) == pictures(source)
    assert lip_sync_error(recording, recording, tmp_path / "raw") < 0.002


@pytest.mark.parametrize("pid", [ts.VIDEO, ts.SOUND])
def test_one_wild_time_stamp_and_a_doubled_datagram_do_no_harm(gateway, source, tmp_path, pid):
    stream = ts.demux(source.read_bytes())
    wild = next(index for index, pes in enumerate(stream) if pes.pid == pid and pes.pts > 200_000)
    stream[wild] = replace(stream[wild], pts=stream[wild].pts + 90_000 * 3600)
    datagrams = ts.packets(ts.mux(stream), 7)
    running = gateway("--input=cam=udp://127.0.0.1:0", f"--record={tmp_path}")
    wire.transmit(running.url(), [*datagrams[:70], *datagrams[69:]])
    running.wait_for("joined at")
    running.stop()
    (recording,) = takes(tmp_path)
    assert (pictures(recording), report(recording)["damaged"]) == (pictures(source), [])
    assert lip_sync_error(recording, recording, tmp_path / "raw") < 0.002


def test_pictures_without_time_stamps_are_counted(source, tmp_path):
    def unstamped(packet):
        start = 5 + packet[4] if packet[3] & 0x20 else 4
        is_key = start > 4 and packet[5] & 0x40
        if ts.pid_of(packet) != ts.VIDEO or not packet[1] & 0x40 or is_key:
            return packet
        return packet[: start + 7] + b"\0" + packet[start + 8 :]

    (recording,), _ = record(b"".join(map(unstamped, ts.packets(source.read_bytes()))), tmp_path)
    assert (pictures(recording), report(recording)["edit_rate"]) == (pictures(source), "25")
    assert lip_sync_error(recording, recording, tmp_path / "raw") < 0.002


@pytest.mark.parametrize("picture", [NO_B, ts.H264, MPEG2], ids=["p-only", "h264", "mpeg2"])
def test_frames_that_the_encoder_left_out_are_padded(tmp_path, picture):
    left_out = [7, 30, 31, 32, 61, 62]
    keep = "*".join(f"not(eq(n\\,{frame}))" for frame in left_out)
    source = ts.make_ts(tmp_path / "a.ts", f"-vf select={keep} -vsync passthrough {picture.split(' -timecode')[0]}")
    (recording,), _ = record(source.read_bytes(), tmp_path / "takes", "--set=input.cam.timecode=clock")
    own = report(recording)
    runs = [{"first": 7, "count": 1}, {"first": 30, "count": 3}, {"first": 61, "count": 2}]
    assert (own["frames"], own["damaged"], own["adjustments"]["pictures_filled"]) == (100, runs, runs)
    assert_bmx_seeks(recording, elements(recording))
    mxfgw("verify", recording)
    expected = dict(zip((frame for frame in range(100) if frame not in left_out), pictures(source), strict=True))
    shown = dict(timed_pictures(recording, strict=picture == NO_B))
    assert {frame: shown.get(frame) for frame in expected} == expected
    if picture == NO_B:
        assert [shown[frame] for frame in left_out] == [expected[frame] for frame in (6, 29, 29, 29, 60, 60)]
    assert lip_sync_error(recording, recording, tmp_path / "raw") < 0.002
    # A gateway further on has to find the same places without the time stamps.
    mxfgw("run", f"--input=cam={recording}", f"--record={tmp_path}/again")
    (again,) = takes(tmp_path / "again")
    assert wire.temporal_offsets(again.read_bytes()) == wire.temporal_offsets(recording.read_bytes())


@pytest.mark.parametrize("seed", range(3))
def test_after_a_loss_the_other_frames_keep_their_places(source, tmp_path, seed):
    data = source.read_bytes()
    datagrams = [data[at : at + 1472] for at in range(0, len(data), 1472)]
    first = random.Random(seed).randrange(len(datagrams) // 3, len(datagrams) // 2)
    del datagrams[first : first + [1, 4, 30][seed]]
    (recording,), log = record(b"".join(datagrams), tmp_path)
    assert "packets were lost" in log
    own = report(recording)
    assert own["frames"] == 100
    assert own["damaged"]
    shown = dict(timed_pictures(recording, strict=False))
    whole = [*range(25), *range(75, 100)]
    assert [shown[frame] for frame in whole] == [pictures(source)[frame] for frame in whole]
    assert len(sound_of(recording)) == 100 * 1920 * 3


@pytest.mark.parametrize("picture", [f"{ts.H264}:b-adapt=0", MPEG2], ids=["h264", "mpeg2"])
def test_a_stream_that_stops_inside_a_run_still_decodes(tmp_path, picture):
    source = ts.make_ts(tmp_path / "a.ts", picture, seconds=2)
    packets = ts.packets(source.read_bytes())
    starts = [index for index, packet in enumerate(packets) if ts.pid_of(packet) == ts.VIDEO and packet[1] & 0x40]
    # It ends with the third P-picture, and a part of the first of that one's two B-pictures.
    (recording,), _ = record(b"".join(packets[: starts[8] + 2])[:-9], tmp_path / "takes")
    own = report(recording)
    assert own["damaged"] == own["adjustments"]["pictures_filled"] == [{"first": 8, "count": 2}]
    shown = timed_pictures(recording)
    assert [frame for frame, _ in shown] == list(range(10))
    whole = [*range(7), 9]
    assert [shown[frame][1] for frame in whole] == [pictures(source)[frame] for frame in whole]
    mxfgw("verify", recording)


def test_klv_is_kept_with_its_frame(source, tmp_path):
    key = bytes.fromhex("060e2b34020b01010e01030101000000")
    values = [wire.klv(key, bytes([frame]) * 9) if frame % 3 == 0 else b"" for frame in range(100)]
    stream = ts.mux(ts.with_data(ts.demux(source.read_bytes()), values), b"KLVA")
    (recording,), _ = record(stream, tmp_path)
    assert streams(tmp_path / "in.ts", "d")[0]["codec_name"] == "klv"
    stored = [value for _, found, value in wire.triplets(recording.read_bytes()) if found[8:12] == b"\x0f\2\1\1"]
    assert stored == values
    assert pictures(recording) == pictures(source)


def test_what_cannot_be_taken_gets_one_clear_line(source, tmp_path):
    def scramble(packet):
        return packet[:3] + bytes([packet[3] | 0x80 * (ts.pid_of(packet) in (ts.VIDEO, ts.SOUND))]) + packet[4:]

    scrambled = tmp_path / "scrambled.ts"
    scrambled.write_bytes(b"".join(map(scramble, ts.packets(source.read_bytes()))))
    old = ts.make_ts(tmp_path / "old.ts", "-c:v mpeg4", seconds=1)
    for path, cause in [(scrambled, "PID 256 is scrambled"), (old, "the picture on PID 256 is MPEG-4 Part 2")]:
        done = mxfgw("run", f"--input=cam={path}", f"--record={tmp_path}/none", check=False)
        assert (done.returncode, done.stderr.count(cause)) == (1, 1), done.stderr
        assert f"{path}: {cause}" in done.stderr

    programs = ["-map", "0", "-map", "0", "-program", "st=0:st=1", "-program", "st=2:st=3"]
    run("ffmpeg", "-v", "error", "-i", source, "-c", "copy", *programs, tmp_path / "two.ts")
    (recording,), log = record((tmp_path / "two.ts").read_bytes(), tmp_path / "takes")
    assert log.count("has 2 programs, and only program 1 is taken") == 1
    assert pictures_despite_errors(recording) == pictures(source)
    assert json.loads(mxfgw("inspect", "--json", source).stdout)["departures"] == []
