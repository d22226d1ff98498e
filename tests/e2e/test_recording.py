"""A stream, joined anywhere and stopped anywhere, becomes a file that other programs read."""

import json
import random
import signal

import pytest

from harness import damage, judges, wire
from harness.clips import as_hevc
from harness.gateway import MXFGW, inspect, mxfgw, report, run, takes, until


@pytest.mark.parametrize(
    ("kind", "scheme", "timecode"),
    [
        ("avc", "udp", "10:00:04:00"),
        ("avc-df", "rtp", "00:01:00;02"),
        ("avc-422", "rtp", "10:00:04:00"),
        ("avc-intra", "udp", "10:00:04:00"),
        ("mpeg2", "udp", "10:00:04:20"),
        ("prores", "rtp", "00:00:01:00"),
        ("dnxhr", "udp", "10:00:04:00"),
    ],
)
def test_a_late_join_starts_at_the_next_header(kind, scheme, timecode, clip, stream, gateway, tmp_path):
    data = stream(kind).read_bytes()
    headers = [
        at for at, key, value in wire.triplets(data) if key.startswith(wire.PARTITION + b"\x03") and any(value[32:40])
    ]
    skip = random.Random(kind).randrange(headers[2] + 1, headers[3])
    running = gateway("--input", f"cam={scheme}://127.0.0.1:0", "--record", tmp_path)
    pieces = wire.cut(data[skip:])
    wire.transmit(running.url(), wire.jumble(wire.as_rtp(pieces)) if scheme == "rtp" else pieces)
    running.wait_for("closed .*mxf")
    running.stop()

    (recording,) = takes(tmp_path)
    first = wire.join_frame(data, skip)
    judges.assert_part_of(recording, clip(kind), first)
    assert judges.start_timecode(recording) == report(recording)["start_timecode"] == timecode
    assert report(recording)["frames"] == len(judges.source_pictures(clip(kind))) - first
    assert "WARN" not in running.log


@pytest.mark.parametrize("kind", ["avc-open", "mpeg2-open"])
def test_an_open_gop_starts_with_precharge_and_true_timecode(kind, clip, stream, tmp_path):
    data = stream(kind).read_bytes()
    (tmp_path / "late").write_bytes(data[1000:])
    mxfgw("run", "--input", f"cam={tmp_path}/late", "--record", tmp_path)

    (recording,) = takes(tmp_path)
    first = wire.join_frame(data, 1000)
    assert report(recording)["precharge"] == 2
    assert judges.start_timecode(recording) == f"10:00:{(first + 2) // 25:02}:{(first + 2) % 25:02}"
    assert judges.pictures(recording) == judges.source_pictures(clip(kind))[first + 2 :]
    judges.assert_bmx_seeks(recording, judges.elements(clip(kind))[first:], precharge=2)


@pytest.mark.parametrize("kind", ["avc-df", "avc-422", "avc-cavlc", "avc-open", "mpeg2"])
def test_a_stream_cut_anywhere_keeps_every_whole_frame(kind, clip, stream, tmp_path):
    data, stand_ins = stream(kind).read_bytes(), 0
    starts = [at for at, key, _ in wire.triplets(data) if key.startswith(wire.PICTURE)]
    for arrived in range(28, 33) if kind == "avc-df" else range(22, 28, 2) if kind == "avc-422" else (23, 24, 27):
        (tmp_path / "cut").write_bytes(data[: starts[arrived] + 30])
        mxfgw("run", "--input", f"cam={tmp_path}/cut", "--record", tmp_path / str(arrived))
        (recording,) = takes(tmp_path / str(arrived))
        judges.assert_cut_short(recording, clip(kind), arrived)
        mxfgw("verify", recording)
        stand_ins += report(recording)["frames"] - arrived
    assert stand_ins > 0


@pytest.mark.parametrize("how", [signal.SIGINT, signal.SIGTERM])
def test_a_growing_file_is_readable_and_a_signal_finishes_it(how, clip, stream, gateway, tmp_path):
    data = stream("avc").read_bytes()
    running = gateway("--input", "cam=udp://127.0.0.1:0", "--record", tmp_path, "--set", "record.max_gap=5m")
    wire.transmit(running.url(), wire.cut(data[: len(data) * 24 // 25]))
    growing = until(lambda: next(tmp_path.glob("*.mxf"), None), "a recording")
    until(lambda: growing.stat().st_size > len(data) * 0.88, "it to grow")
    assert judges.elements(growing)[:260] == judges.elements(clip("avc"))[:260]
    running.stop(how)

    judges.assert_cut_short(growing, clip("avc"), sum(unit.end <= len(data) * 24 // 25 for unit in damage.units(data)))


@pytest.mark.parametrize("size", [1472, 1316, 188])
def test_ffmpeg_s_own_stream_is_recorded_whole(size, clip, gateway, tmp_path):
    """It leaves some lengths at zero, and which depends on the datagram size."""
    running = gateway("--input", "cam=udp://127.0.0.1:0", "--record", tmp_path)
    run(
        "ffmpeg",
        "-v",
        "error",
        "-readrate",
        "4",
        "-i",
        clip("avc"),
        "-map",
        "0",
        "-c",
        "copy",
        "-f",
        "mxf",
        f"{running.url()}?pkt_size={size}",
    )
    running.wait_for("closed .*mxf")
    (recording,) = takes(tmp_path)
    judges.assert_part_of(recording, clip("avc"), 0)


def test_an_unknown_codec_is_recorded_byte_for_byte(stream, tmp_path):
    private = bytes.fromhex("060e2b34010201060e060d0319")
    data = stream("prores").read_bytes().replace(bytes.fromhex("0d010301021c0100"), bytes.fromhex("0e060d0302020100"))
    data = data.replace(wire.PICTURE, private).replace(bytes.fromhex("4804000415"), bytes.fromhex("4804000419"))
    (tmp_path / "raw").write_bytes(data)
    mxfgw("run", "--input", f"cam={tmp_path}/raw", "--record", tmp_path)

    def pictures(content):
        return [(key, value) for _, key, value in wire.triplets(content) if key.startswith(private)]

    (recording,) = takes(tmp_path)
    assert pictures(recording.read_bytes()) == pictures(data) != []
    assert inspect(recording)["tracks"][0]["codec"] == "unknown"


def test_takes_get_umids_of_their_own_and_never_overwrite(clip, tmp_path):
    for _ in range(2):
        mxfgw("run", "--input", f"cam={clip('avc-intra')}", "--record", tmp_path)
    probe = ["ffprobe", "-v", "error", "-show_entries", "format_tags=material_package_umid", "-of", "csv=p=0"]
    umids = [run(*probe, path).stdout.strip().lower() for path in [*takes(tmp_path), clip("avc-intra")]]
    assert len(set(umids)) == 3
    assert umids[0] == "0x" + report(takes(tmp_path)[0])["umid"]


def test_hevc_is_indexed_in_display_order(clip, stream, tmp_path):
    source = as_hevc(clip("avc-intra"), stream("avc-intra"), tmp_path)
    mxfgw("run", "--input", f"cam={source}", "--record", tmp_path, "--package", tmp_path)

    (recording,) = takes(tmp_path)
    listing = run("ffprobe", "-v", "error", "-show_entries", "packet=pts", "-of", "json", tmp_path / "x.ts").stdout
    times = [packet["pts"] for packet in json.loads(listing)["packets"]]
    stored_at = sorted(range(len(times)), key=times.__getitem__)
    assert inspect(recording)["tracks"][0]["codec"] == "HEVC"
    assert wire.temporal_offsets(recording.read_bytes()) == [at - shown for shown, at in enumerate(stored_at)]
    assert stored_at != sorted(stored_at)
    assert len(judges.pictures(tmp_path / "cam/manifest.mpd")) == len(times)


def test_standard_input(clip, tmp_path):
    run("sh", "-c", '"$0" send "$1" - --speed 0 | "$0" run --input cam=- --record "$2"', MXFGW, clip("mpeg2"), tmp_path)
    judges.assert_part_of(*takes(tmp_path), clip("mpeg2"), 0)


@pytest.mark.parametrize("still", [0, 1])
def test_a_sender_may_advance_only_one_package_s_timecode(still, clip, stream, tmp_path):
    data, tag = stream("avc", "--take", "75-200").read_bytes(), bytes.fromhex("15010008")
    first, *rest = data.split(tag)
    frozen = (rest[0][:8] + part[8:] if number % 2 == still else part for number, part in enumerate(rest))
    (tmp_path / "sent").write_bytes(tag.join([first, *frozen]))
    mxfgw("run", f"--input=cam={tmp_path}/sent", "--record", tmp_path)
    (recording,) = takes(tmp_path)
    judges.assert_part_of(recording, clip("avc"), 75, 200)
    assert {int.from_bytes(part[:8]) for part in recording.read_bytes().split(tag)[1:]} == {900_075}
