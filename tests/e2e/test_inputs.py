"""Every kind of input, and what senders do to them."""

import socket
import subprocess
from urllib.parse import urlsplit

import pytest

from harness import judges, wire
from harness.gateway import MXFGW, mxfgw, report, run, takes


def test_several_inputs_at_once(clip, gateway, spawn, tmp_path):
    urls = {"u4": "udp://127.0.0.1:0", "u6": "udp://[::1]:0", "r6": "rtp://[::1]:0", "t4": "tcp://127.0.0.1:0"}
    inputs = [f"--input={name}={url}" for name, url in {**urls, "file": clip("avc")}.items()]
    running = gateway(*inputs, "--record", tmp_path, *(f"--set=input.{name}.group={name}" for name in urls))
    senders = [spawn(MXFGW, "send", clip("avc"), running.url(name), "--speed", 6) for name in urls]
    assert [sender.wait() for sender in senders] == [0] * 4
    running.wait_for("closed .*mxf", 5)
    for name in [*urls, "file"]:
        assert judges.pictures(*takes(tmp_path, f"_{name}_")) == judges.source_pictures(clip("avc"))


@pytest.fixture
def island(spawn):
    """A command prefix that enters a network namespace with one link and no way out."""
    script = """ip link add name lan type veth peer name far
                ip addr add 10.9.0.1/24 dev lan; ip addr add 10.9.0.2/24 dev lan
                ip addr add fd09::1/64 dev lan nodad; ip addr add fd09::2/64 dev lan nodad
                for link in lo lan far; do ip link set $link up; done
                until ip -6 route show table local | grep -q 'ff00::/8 dev lan'; do sleep 0.05; done; echo up; read _"""
    holder = spawn(
        "unshare", "--map-root-user", "--net", "sh", "-ec", script, stdin=subprocess.PIPE, stdout=subprocess.PIPE
    )
    assert holder.stdout.readline() == b"up\n"
    return ["nsenter", "--target", str(holder.pid), "--user", "--net", "--preserve-credentials"]


@pytest.mark.parametrize(
    ("group", "other_group", "source", "other_source"),
    [("232.1.1.1", "232.1.1.2", "10.9.0.1", "10.9.0.2"), ("[ff35::1]", "[ff35::2]", "fd09::1", "fd09::2")],
)
def test_multicast_keeps_groups_and_sources_apart(
    group, other_group, source, other_source, island, clip, gateway, tmp_path
):
    running = gateway(
        f"--input=any=rtp://{other_group}:5004?iface=lan",
        f"--input=one=udp://{group}:5004?iface={source}&source={source}",
        "--set=input.one.group=other",
        f"--record={tmp_path}",
        within=island,
    )
    for kind, url, sender in [
        ("avc-mono", f"udp://{group}", other_source),
        ("avc", f"udp://{group}", source),
        ("avc-df", f"rtp://{other_group}", other_source),
    ]:
        run(*island, MXFGW, "send", clip(kind), f"{url}:5004?iface=lan&source={sender}", "--speed", 10)
    running.wait_for("closed .*mxf", 2)
    running.stop()
    assert judges.pictures(*takes(tmp_path, "_one_")) == judges.source_pictures(clip("avc"))
    assert judges.pictures(*takes(tmp_path, "_any_")) == judges.source_pictures(clip("avc-df"))


def test_vlc_s_and_ffmpeg_s_urls_join_groups(island, clip, gateway, tmp_path):
    """The namespace has no route for groups, so only `localaddr` can name the interface."""
    running = gateway(
        "--input=vlc=udp://10.9.0.1@232.1.1.1:5004?miface=lan",
        "--input=ffmpeg=udp://232.1.1.1:5004?localaddr=10.9.0.1&sources=10.9.0.7,10.9.0.2&reuse=1",
        "--set=input.vlc.group=other",
        f"--record={tmp_path}",
        within=island,
    )
    sent = {"vlc": ("avc-mono", "10.9.0.1"), "ffmpeg": ("mpeg2", "10.9.0.2")}
    for kind, sender in sent.values():
        run(*island, MXFGW, "send", clip(kind), f"udp://@232.1.1.1:5004?localaddr={sender}&ttl=2", "--speed", 10)
    running.wait_for("closed .*mxf", 2)
    for name, (kind, _) in sent.items():
        assert judges.pictures(*takes(tmp_path, f"_{name}_")) == judges.source_pictures(clip(kind))


def test_an_sdp_file_joins_a_source_specific_group(island, clip, gateway, tmp_path):
    (tmp_path / "cam.sdp").write_text(
        "v=0\no=- 1 1 IN IP4 10.9.0.1\ns=A\nt=0 0\nm=application 5004 RTP/AVP 97\nc=IN IP4 232.1.1.1/8\n"
        "a=source-filter: incl IN IP4 232.1.1.1 10.9.0.1\na=rtpmap:97 smpte336m/90000\n"
    )
    run(*island, "ip", "route", "add", "232.0.0.0/8", "dev", "lan")
    running = gateway(f"--input=cam={tmp_path}/cam.sdp", "--record", tmp_path, within=island)
    for kind, source in [("avc-mono", "10.9.0.2"), ("avc", "10.9.0.1")]:
        run(*island, MXFGW, "send", clip(kind), f"rtp://232.1.1.1:5004?iface=lan&source={source}", "--speed", 10)
    running.wait_for("closed .*mxf")
    assert judges.pictures(*takes(tmp_path)) == judges.source_pictures(clip("avc"))


def test_a_new_ssrc_starts_a_new_file(clip, stream, gateway, tmp_path):
    running = gateway("--input", "cam=rtp://127.0.0.1:0", "--record", tmp_path)
    first = stream("avc").read_bytes()
    wire.transmit(running.url(), wire.as_rtp(wire.cut(first[: len(first) // 2]), ssrc=1))
    wire.transmit(running.url(), wire.as_rtp(wire.cut(stream("avc-large").read_bytes()), ssrc=2, first=9))
    running.wait_for("closed .*mxf", 2)
    before, after = takes(tmp_path)
    assert judges.pictures(before) == judges.source_pictures(clip("avc"))[: report(before)["frames"]]
    assert judges.pictures(after) == judges.source_pictures(clip("avc-large"))


def test_gstreamer_s_payloader_is_received(clip, stream, gateway, tmp_path):
    data = stream("avc-mono").read_bytes()
    starts = [at for at, _, _ in wire.triplets(data)]
    for number, (start, end) in enumerate(zip(starts, [*starts[1:], None], strict=True)):
        (tmp_path / f"{number}.klv").write_bytes(data[start:end])
    running = gateway("--input", "cam=rtp://127.0.0.1:0", "--record", tmp_path)
    source = [
        "multifilesrc",
        f"location={tmp_path}/%d.klv",
        "caps=meta/x-klv,parsed=true",
        "!",
        "identity",
        "sleep-time=500",
    ]
    run(
        "gst-launch-1.0",
        *source,
        "!",
        "rtpklvpay",
        "!",
        "udpsink",
        "host=127.0.0.1",
        f"port={urlsplit(running.url()).port}",
    )
    running.wait_for("closed .*mxf")
    assert judges.pictures(*takes(tmp_path)) == judges.source_pictures(clip("avc-mono"))


def test_a_silent_tcp_connection_gives_way_to_the_next(clip, gateway, tmp_path):
    running = gateway("--input", "cam=tcp://127.0.0.1:0", "--record", tmp_path)
    with socket.create_connection(("127.0.0.1", urlsplit(running.url()).port)):
        running.wait_for("has connected")
        mxfgw("send", clip("mpeg2"), running.url(), "--speed", 0)
        running.wait_for("closed .*mxf")
    assert judges.pictures(*takes(tmp_path)) == judges.source_pictures(clip("mpeg2"))


def test_silence_closes_the_file_with_every_frame(clip, stream, gateway, tmp_path):
    data = stream("avc").read_bytes()
    last_index = [at for at, key, _ in wire.triplets(data) if key.startswith(wire.PARTITION + b"\x03")][-1]
    running = gateway("--input", "cam=udp://127.0.0.1:0", "--record", tmp_path, "--set", "record.max_gap=2")
    wire.transmit(running.url(), wire.cut(data[:last_index]))
    running.wait_for("closed .*mxf")
    assert judges.pictures(*takes(tmp_path)) == judges.source_pictures(clip("avc"))


@pytest.mark.parametrize(("listens", "sends"), [("udp", "rtp"), ("rtp", "udp")])
def test_the_wrong_scheme_is_named(listens, sends, clip, gateway):
    running = gateway("--input", f"cam={listens}://127.0.0.1:0")
    mxfgw("send", clip("avc-mono"), running.url().replace(listens, sends), "--speed", 20)
    running.wait_for(f"use {sends}://")
