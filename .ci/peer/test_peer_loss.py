"""The peer's streams over a bad network. With -s, each case prints its figures."""

import json
import os
import random

import pytest

from harness import damage
from harness.gateway import mxfgw, report, takes

LOSSES = [(0.0001, 1), (0.001, 1), (0.01, 1), (0.01, 50)]
STREAMS = [("avc", ""), ("dnxhd", ""), ("xdcam", ""), ("avc", "--no-system"), ("dnxhd", "--no-system")]
CASES = [(*stream, scheme, *loss) for stream in STREAMS for scheme in ("udp", "rtp") for loss in LOSSES]


def structure_faults(peer, recording):
    return json.loads(peer.run("check", recording, check=False).stdout)["faults"]


@pytest.mark.parametrize(("kind", "options", "scheme", "share", "burst"), CASES[:: 1 if os.environ.get("FULL") else 7])
def test_every_frame_is_kept_or_listed(kind, options, scheme, share, burst, peer, gateway, tmp_path):
    sent = damage.Transmission(peer.stream(kind, options).read_bytes(), scheme)
    running = gateway("--input", f"cam={scheme}://127.0.0.1:0", "--record", tmp_path)
    hit = sent.send(running.url(), damage.bursts(len(sent.datagrams), share, burst, kind))
    running.stop()

    (recording,) = takes(tmp_path)
    assert "kernel dropped" not in running.log
    assert structure_faults(peer, recording) == []
    assert report(recording)["start_timecode"] == "10:00:00:00"
    replaced, listed = sent.replaced(recording), damage.listed(recording)
    print(f"\nFIGURES {kind}{options} {scheme} {share:.2%} x{burst}: {len(sent.units)} units, {len(hit)} hit,", end=" ")
    print(f"{len(replaced - hit)} whole and replaced, {len(listed - replaced)} listed though right")
    assert scheme == "udp" or replaced <= hit


@pytest.mark.parametrize("scheme", ["udp", "rtp"])
def test_the_peer_s_own_sender_loses_packets(scheme, peer, gateway, tmp_path):
    running = gateway("--input", f"cam={scheme}://127.0.0.1:0", "--record", tmp_path)
    peer.run("send", peer.stream("avc"), running.url(), "--speed", 4, "--loss", 0.001, "--seed", 3)
    running.stop()
    (recording,) = takes(tmp_path)
    assert structure_faults(peer, recording) == []
    assert 0 < len(damage.Transmission(peer.stream("avc").read_bytes(), scheme).replaced(recording)) < 60


@pytest.mark.parametrize("kind", ["avc", "xdcam", "dnxhd"])
def test_recovered_files_pass_the_checker(kind, peer, tmp_path):
    mxfgw("run", "--input", f"cam={peer.stream(kind)}", "--record", tmp_path / "whole")
    data = takes(tmp_path / "whole")[0].read_bytes()
    for size in random.Random(kind).sample(range(len(data) // 10, len(data)), 4):
        (tmp_path / f"{size}.mxf").write_bytes(data[:size])
        mxfgw("recover", tmp_path)
        recording = tmp_path / f"{size}.mxf"
        found = json.loads(peer.run("check", recording, "--source", peer.clip(kind), check=False).stdout)
        # A cut inside a run of B-pictures leaves stand-ins at the end.
        listed = [(run["count"], run["first"]) for run in report(recording)["damaged"]]
        faults = [f"{count} edit units differ from the source, the first at {first}" for count, first in listed]
        assert (found["first"], found["faults"]) == (0, faults)
        assert all(first + count == found["units"] and count <= 2 for count, first in listed)
