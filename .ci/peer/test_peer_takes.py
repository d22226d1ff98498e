"""Takes and metadata from the second implementation's streams, and from other products' data."""

import json
import struct
import time

import jsonschema
import pytest

from harness import judges, timecode, wire
from harness.gateway import export, inspect, mxfgw, report, run, takes

TAKES = "--take 50-125 --take 200-275"
LENS = "--lens --secondary --idle --seconds 3"
ANC = bytes.fromhex("060e2b34010201010d01030117010201")


def spans(peer, folder, name, source):
    return [(found["first"], found["units"]) for found in (peer.check(path, source) for path in takes(folder, name))]


@pytest.mark.parametrize(
    ("options", "expected"),
    [
        *((f"--mode {mode} {TAKES}", [(50, 75), (200, 75)]) for mode in range(3)),
        ("--idle", []),
        ("--no-flags", [(0, 300)]),
    ],
)
def test_the_flags_decide(options, expected, peer, gateway, tmp_path):
    running = gateway("--input", "cam=rtp://127.0.0.1:0", "--record", tmp_path)
    peer.run("send", peer.stream("avc", options, 12), running.url(), "--speed", 10)
    running.stop()
    assert spans(peer, tmp_path, "cam", peer.clip("avc", 12)) == expected
    assert len({report(path)["umid"] for path in takes(tmp_path)}) == len(expected)


@pytest.mark.parametrize(("ahead", "mode"), [(2, 0), (-2, 1), (2, 2), (-2, 2)])
def test_a_lens_feed_ahead_or_behind(ahead, mode, peer, gateway, spawn, tmp_path):
    streams = {"cam": peer.stream("avc", f"--mode {mode} {TAKES}", 12), "lens": peer.stream("avc", LENS, 12)}
    running = gateway(
        "--input=cam=rtp://127.0.0.1:0",
        "--input=lens=udp://127.0.0.1:0",
        "--record",
        tmp_path,
        "--set=record.merge=true",
    )
    first, second = ("lens", "cam") if ahead > 0 else ("cam", "lens")
    leading = spawn(*peer.command("send", streams[first], running.url(first)))
    # The skew is what is being tested.
    time.sleep(abs(ahead))
    peer.run("send", streams[second], running.url(second))
    assert leading.wait() == 0
    running.stop()

    lens_source = peer.stream("avc", "--lens", 12)
    for name, source in [
        ("cam", peer.clip("avc", 12)),
        ("lens", lens_source),
        ("merged", peer.clip("avc", 12)),
        ("merged", lens_source),
    ]:
        assert spans(peer, tmp_path, f"_{name}_", source) == [(50, 75), (200, 75)]
    merged = takes(tmp_path, "merged")[1]
    judges.assert_part_of(merged, peer.clip("avc", 12), 200, 275)
    assert "1.200 m" in run("mediainfo", merged).stdout
    assert [(row["timecode"], row["focus_distance_m"]) for row in export(merged)[:2]] == [
        ("10:00:08:00", 1.2),
        ("10:00:08:01", 1.201),
    ]
    assert "WARN" not in running.log


def test_a_primary_that_is_plugged_in_later_ends_no_take(peer, gateway, spawn, tmp_path):
    running = gateway("--input=a=rtp://127.0.0.1:0", "--input=b=rtp://127.0.0.1:0", "--record", tmp_path)
    rolling = spawn(*peer.command("send", peer.stream("avc", "--secondary", 12), running.url("b"), "--speed", 2))
    running.wait_for("input b: recording")
    peer.run("send", peer.stream("avc", "--idle", 12), running.url("a"), "--speed", 4)
    assert rolling.wait() == 0
    running.stop()
    assert spans(peer, tmp_path, "", peer.clip("avc", 12)) == [(0, 300)]


def test_a_jam_inside_a_gop_leaves_every_picture_in_a_valid_file(peer, tmp_path):
    (tmp_path / "sent").write_bytes(timecode.jam(peer.stream("avc", "", 4).read_bytes(), 28, 90000))
    mxfgw("run", f"--input=cam={tmp_path}/sent", "--record", tmp_path)
    shown = []
    for path in takes(tmp_path):
        peer.run("check", path)
        shown += judges.pictures(path)[report(path)["precharge"] :]
    assert shown == judges.source_pictures(peer.clip("avc", 4))


def test_two_cameras_merge(peer, tmp_path):
    inputs = [f"--input=a={peer.stream('avc', '--take 25-50', 12)}", f"--input=b={peer.stream('dnxhd', '--secondary')}"]
    mxfgw("run", *inputs, f"--input=c={peer.stream('avc', LENS, 12)}", "--record", tmp_path, "--set=record.merge=true")
    (merged,) = takes(tmp_path, "merged")
    assert (
        spans(peer, tmp_path, "merged", peer.clip("avc", 12))
        == spans(peer, tmp_path, "_b_", peer.clip("dnxhd"))
        == [(25, 25)]
    )
    assert judges.pictures(merged) == judges.source_pictures(peer.clip("avc", 12))[25:50]
    assert judges.elements(merged, "a:1") == judges.elements(peer.clip("dnxhd"), "a:0")[25:50]
    assert report(merged)["left_out"] == ["b: DNx 1920x1080p"]
    judges.assert_bmx_seeks(merged, judges.elements(peer.clip("avc", 12))[25:50])


def venice_anc(peer):
    lines = (peer.data / "metadata/rdd18_venice2_anc_packets.txt").read_text().splitlines()[1:]
    element = struct.pack(">H", len(lines))
    for did, sdid, line, words in map(str.split, lines):
        packet = bytes.fromhex(f"{did}{sdid}{len(words) // 2:02x}{words}")
        padded = packet + bytes(-len(packet) % 4)
        element += struct.pack(">HBBHII", int(line), 4, 4, len(packet), len(padded), 1) + padded
    return element


@pytest.mark.parametrize("carriage", ["anc", "in an element", "bare"])
def test_a_venice_2_s_values(carriage, peer, tmp_path):
    sets = (peer.data / "metadata/rdd18_venice2_sets.klv").read_bytes()
    value = venice_anc(peer) if carriage == "anc" else sets
    element = sets if carriage == "bare" else ANC + b"\x83" + len(value).to_bytes(3) + value
    data = peer.stream("avc", "--lens", 12).read_bytes()
    if carriage != "anc":
        data = data.replace(bytes.fromhex("0d010301020e0000"), bytes.fromhex("0d010301027f0100"))
    parts = [element if key == ANC else data[at : at + 20 + len(old)] for at, key, old in wire.triplets(data)]
    (tmp_path / "venice").write_bytes(b"".join(parts))
    mxfgw("run", "--input", f"cam={tmp_path}/venice", "--record", tmp_path)

    rows = export(*takes(tmp_path))
    names = [
        "f_number",
        "t_number",
        "focus_distance_m",
        "focal_length_mm",
        "iso",
        "shutter_angle_deg",
        "white_balance_k",
    ]
    assert [[row[name] for name in names] for row in rows] == [[1.39, 1.49, 9.89, 50, 1250, 180, 5500]] * 300
    assert inspect(*takes(tmp_path))["first_values"]["lens"] == "Z50128435"


def test_our_opentrackio_is_valid(peer, gateway, tmp_path):
    running = gateway("--input=a=opentrackio://127.0.0.1:0", "--input=b=freed://127.0.0.1:0", "--record", tmp_path)
    for n, example in enumerate(sorted(peer.data.glob("metadata/opentrackio_*ic.json"))):
        wire.transmit(running.url("a"), wire.opentrackio(example.read_bytes(), 1, 10 * n))
    wire.transmit(running.url("b"), [wire.freed(-30)])
    running.stop()
    schema = json.loads((peer.data / "metadata/opentrackio_schema.json").read_text())
    documents = [document for path in takes(tmp_path) for document in export(path, "--samples", form="opentrackio")]
    assert ["transforms" in document for document in documents] == [True] * 3
    validator = jsonschema.validators.validator_for(schema)(schema)
    for document in [*documents, *export(peer.stream("avc-df", "--lens"), form="opentrackio")]:
        validator.validate(document)


@pytest.mark.parametrize(
    ("name", "text"), [("resolve_isxd_multipartition", "<DolbyVisionFrameData"), ("mrx_all_types", '{"test":"text"}')]
)
def test_text_is_exported_and_generic_streams_are_kept(name, text, peer, tmp_path):
    def generic(path):
        found = list(wire.triplets(path.read_bytes()))
        return [found[at + 1][1:] for at, (_, key, _) in enumerate(found) if key == wire.PARTITION + b"\x03\x11\x00"]

    source = peer.data / f"mxf/{name}.mxf"
    mxfgw("send", source, tmp_path / "sent")
    mxfgw("run", "--input", f"data={tmp_path}/sent", "--record", tmp_path)
    assert generic(*takes(tmp_path)) == generic(source) != []
    assert all(text in row["text"] for row in export(*takes(tmp_path)))
