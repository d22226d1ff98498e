"""Trackers as inputs, and `mxfgw export`."""

import csv
import json

import cbor2

from harness import judges, wire
from harness.gateway import MXFGW, export, mxfgw, report, takes


def test_a_tracker_becomes_a_track_of_the_take(clip, gateway, spawn, tmp_path):
    inputs = ["--input=cam=rtp://127.0.0.1:0", "--input=head=freed://127.0.0.1:0", "--set=input.head.delay=40ms"]
    running = gateway(*inputs, "--record", tmp_path, "--set=record.merge=true", "--listen=127.0.0.1:0")
    camera = spawn(MXFGW, "send", clip("avc"), running.url(), "--take", "25-100")
    running.wait_for("input cam: recording")
    sent = [wire.freed(pan / 4) for pan in range(-200, 200)]
    wire.transmit(running.url("head"), [*sent[:9], sent[9][:-1] + b"\0", *sent[9:]])
    running.wait_for("FreeD message for camera 1 has the checksum 00, not")
    running.wait_for("input head: closed")
    assert running.metric("input_irregular_packets_total", input="head", kind="checksum") == 1
    camera.terminate()
    running.stop()

    (own,) = takes(tmp_path, "head")
    assert [bytes.fromhex(row["raw"]) for row in export(own, "--samples")] == sent
    assert report(own)["last_timecode"] == "10:00:03:24"
    last = export(own)[-1]
    assert (last["timecode"], last["samples"], last["pan_deg"], last["z_m"]) == ("10:00:03:24", 0, 49.75, 1.5)
    document = export(own, form="opentrackio")[-1]
    assert document["transforms"][0]["rotation"] == {"pan": -49.75, "tilt": 0, "roll": 0}
    assert document["timing"]["timecode"].items() >= {"hours": 10, "seconds": 3, "frames": 24}.items()


def test_a_merged_file_with_a_tracker_opens_elsewhere(clip, gateway, tmp_path):
    running = gateway(
        "--input=cam=rtp://127.0.0.1:0",
        "--input=head=freed://127.0.0.1:0",
        "--record",
        tmp_path,
        "--set=record.merge=true",
    )
    wire.transmit(running.url("head"), [wire.freed(12.5)])
    mxfgw("send", clip("avc"), running.url(), "--take", "0-75", "--speed", 8)
    running.stop()
    (merged,) = takes(tmp_path, "merged")
    judges.assert_part_of(merged, clip("avc"), 0, 75)
    assert len(judges.elements(merged, "d:0")) == len(judges.elements(*takes(tmp_path, "head"), "d:0")) == 75
    assert [row["pan_deg"] for row in export(merged)] == [12.5] * 75


def test_opentrackio_without_a_camera(gateway, tmp_path):
    running = gateway("--input=head=opentrackio://127.0.0.1:0", "--record", tmp_path)
    samples = [
        {
            "sourceNumber": 3,
            "tracker": {"slate": "=HYPERLINK(1)", "notes": "n" * 900},
            "lens": {"focusDistance": 1 + n / 8},
            "transforms": [{"translation": {"x": -n, "y": 0, "z": 2}, "rotation": {"pan": n, "tilt": 0, "roll": 0}}],
        }
        for n in range(40)
    ]
    payloads = [cbor2.dumps(sample) if n % 2 else json.dumps(sample).encode() for n, sample in enumerate(samples)]
    packets = [wire.opentrackio(payload, 1 + n % 2, 65500 + 3 * n, size=400) for n, payload in enumerate(payloads)]
    wire.transmit(
        running.url("head"), [packet for three in packets for packet in (three[1], three[0], three[0], three[2])]
    )
    running.stop()

    (recording,) = takes(tmp_path)
    assert [bytes.fromhex(row["raw"]) for row in export(recording, "--samples")] == payloads
    rows = list(csv.DictReader(mxfgw("export", recording, "--format", "csv", "--samples").stdout.splitlines()))
    assert [(float(row["x_m"]), float(row["focus_distance_m"])) for row in rows] == [(-n, 1 + n / 8) for n in range(40)]
    assert rows[0]["tracker_slate"] == "'=HYPERLINK(1)"
    assert "WARN" not in running.log
