"""ST 2022-7, ST 2022-1 and SDP."""

import random
import socket
import struct
import threading
import time
from contextlib import suppress

import pytest

from harness import damage, judges, wire
from harness.gateway import MXFGW, mxfgw, report, run, takes, until

COLUMNS, ROWS = 5, 4
RTP_FILE = "application/x-rtp-stream,media=application,clock-rate=90000,payload=96,encoding-name=SMPTE336M"


def essence(path):
    return [unit.elements for unit in damage.units(path.read_bytes())]


def assert_exact(folder, source):
    (recording,) = takes(folder)
    assert report(recording)["damaged"] == []
    assert essence(recording) == essence(source)


def framed(packets):
    return b"".join(struct.pack(">H", len(packet)) + packet for packet in packets)


def unframed(data):
    at = 0
    while at < len(data):
        end = at + 2 + int.from_bytes(data[at : at + 2])
        yield data[at + 2 : end]
        at = end


def reparable(count):
    """In turn: one packet, a whole row, and three that take both directions. The end has no parity."""
    shapes = [[7], range(COLUMNS, 2 * COLUMNS), [0, 1, COLUMNS]]
    starts = range(COLUMNS * ROWS, count - 3 * COLUMNS * ROWS, COLUMNS * ROWS)
    return {start + step for n, start in enumerate(starts) for step in shapes[n % 3]}


@pytest.mark.parametrize("fault", ["losses", "cut 0", "cut 1"])
def test_two_legs_are_hitless(fault, stream, gateway, tmp_path):
    running = gateway("--input=cam=rtp://127.0.0.1:0+rtp://127.0.0.1:0", "--record", tmp_path, "--listen=127.0.0.1:0")
    packets, dice = damage.Transmission(stream("avc").read_bytes(), "rtp").datagrams, random.Random(7)
    # 5% on each leg, never the same packet.
    lost_on = [dice.randrange(20) for _ in packets]
    if fault != "losses":
        lost_on = [int(fault[-1]) if n > len(packets) // 3 else None for n in range(len(packets))]
    # A packet a millisecond, and the second leg 50 ms behind.
    due = sorted((n + 50 * leg, leg, n) for n in range(len(packets)) for leg in (0, 1) if lost_on[n] != leg)
    legs, start = running.url().split("+"), time.monotonic()
    with socket.socket(type=socket.SOCK_DGRAM) as out:
        for millisecond, leg, n in due:
            time.sleep(max(0, start + millisecond / 1000 - time.monotonic()))
            out.sendto(packets[n], ("127.0.0.1", int(legs[leg].split(":")[-1])))
    running.wait_for("closed .*mxf")

    assert_exact(tmp_path, stream("avc"))
    running.wait_for_metric(len(due), "input_leg_packets_total", kind="received")
    assert running.metric("input_leg_packets_total", leg="2", kind="received") == len(packets) - lost_on.count(1)
    assert running.metric("input_irregular_packets_total", kind="lost") == 0


def test_gstreamer_s_parity_repairs_our_losses(stream, gateway, tmp_path):
    pieces = wire.cut(stream("avc").read_bytes())
    packets = wire.as_rtp(pieces, ssrc=0)
    (tmp_path / "in").write_bytes(framed(packets))
    pipeline = f"""filesrc location={tmp_path}/in ! {RTP_FILE} ! rtpstreamdepay
        ! rtpst2022-1-fecenc name=fec columns={COLUMNS} rows={ROWS} ! fakesink async=false
        fec.fec_0 ! rtpstreampay ! filesink async=false location={tmp_path}/2
        fec.fec_1 ! rtpstreampay ! filesink async=false location={tmp_path}/4"""
    run("gst-launch-1.0", *pipeline.split())
    lost, port = reparable(len(packets)), wire.free_fec_port()
    due = [(n, 0, packet) for n, packet in enumerate(packets) if n not in lost]
    for step, reach in [(2, COLUMNS * ROWS), (4, COLUMNS)]:
        parity = unframed((tmp_path / str(step)).read_bytes())
        due += [(((int.from_bytes(own[12:14]) - 65400) & 0xFFFF) + reach, step, own) for own in parity]

    running = gateway(f"--input=cam=rtp://127.0.0.1:{port}?fec", "--record", tmp_path, "--listen=127.0.0.1:0")
    wire.transmit_each((f"rtp://127.0.0.1:{port + step}", packet) for _, step, packet in sorted(due))
    running.wait_for("closed .*mxf")
    assert_exact(tmp_path, stream("avc"))
    until(lambda: running.metric("input_irregular_packets_total", kind="repaired") >= len(lost), "the count")


@pytest.fixture
def with_parity(clip):
    """The packets that `send` gives to the media, column and row ports."""
    port, heard, is_over = wire.free_fec_port(), {0: [], 2: [], 4: []}, threading.Event()

    def listen(step, ear):
        with ear, suppress(TimeoutError):
            while True:
                was_over = is_over.is_set()
                try:
                    heard[step].append(ear.recv(65536))
                except TimeoutError:
                    if was_over:
                        raise

    listeners = []
    for step in heard:
        ear = socket.socket(type=socket.SOCK_DGRAM)
        ear.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 8 << 20)
        ear.bind(("127.0.0.1", port + step))
        ear.settimeout(0.1)
        listeners.append(threading.Thread(target=listen, args=(step, ear)))
        listeners[-1].start()
    mxfgw("send", clip("avc-mono"), f"rtp://127.0.0.1:{port}?fec={COLUMNS}x{ROWS}", "--speed", 3)
    is_over.set()
    for listener in listeners:
        listener.join()
    return heard


def test_our_parity_repairs_gstreamer_s_losses(with_parity, tmp_path):
    packets = with_parity[0]
    lost = reparable(len(packets))
    (tmp_path / "0").write_bytes(framed(packet for n, packet in enumerate(packets) if n not in lost))
    for step in (2, 4):
        (tmp_path / str(step)).write_bytes(framed(with_parity[step]))
    source = f"filesrc location={tmp_path}/{{}} ! {RTP_FILE} ! rtpstreamdepay"
    pipeline = f"""rtpst2022-1-fecdec name=fec size-time=60000000000 ! rtpstreampay ! filesink location={tmp_path}/out
        {source.format(0)} ! identity sleep-time=2000 ! fec.sink
        {source.format(2)} ! fec.fec_0 {source.format(4)} ! fec.fec_1"""
    run("gst-launch-1.0", *pipeline.split())

    def without_ssrc(packet):
        return packet[:8] + packet[12:]

    assert len(lost) > 100
    assert set(map(without_ssrc, unframed((tmp_path / "out").read_bytes()))) == set(map(without_ssrc, packets))


def test_a_loss_beyond_the_matrix_is_listed(with_parity, clip, gateway, tmp_path):
    packets, port = with_parity[0], wire.free_fec_port()
    first = int.from_bytes(packets[0][2:4])
    largest = max(range(100, len(packets) - 100, COLUMNS * ROWS), key=lambda n: sum(map(len, packets[n : n + 7])))
    square = {largest + step for step in (0, 1, COLUMNS, COLUMNS + 1)}
    due = [(n, 0, packet) for n, packet in enumerate(packets) if n not in square]
    due += [
        (((int.from_bytes(own[12:14]) - first) & 0xFFFF) + COLUMNS * ROWS, step, own)
        for step in (2, 4)
        for own in with_parity[step]
    ]
    running = gateway(f"--input=cam=rtp://127.0.0.1:{port}?fec", "--record", tmp_path, "--listen=127.0.0.1:0")
    wire.transmit_each((f"rtp://127.0.0.1:{port + step}", packet) for _, step, packet in sorted(due))
    running.wait_for("closed .*mxf")
    running.wait_for_metric(4, "input_irregular_packets_total", kind="lost")
    (recording,) = takes(tmp_path)
    pairs = zip(essence(recording), essence(clip("avc-mono")), strict=True)
    assert {n for n, (stored, sent) in enumerate(pairs) if stored != sent} <= damage.listed(recording)


def test_an_sdp_file_from_the_sender_sets_up_the_receiver(clip, gateway, spawn, tmp_path):
    url = "+".join(f"rtp://127.0.0.1:{wire.free_fec_port()}?fec=5x4" for _ in range(2))
    mxfgw("send", clip("avc-mono"), url, "--speed", 0, "--sdp", tmp_path / "cam.sdp")
    running = gateway(f"--input=cam={tmp_path}/cam.sdp", "--record", tmp_path)
    assert running.url() == url.replace("?fec=5x4", "")
    assert spawn(MXFGW, "send", clip("avc"), tmp_path / "cam.sdp", "--speed", 6).wait() == 0
    running.wait_for("closed .*mxf")
    judges.assert_part_of(*takes(tmp_path), clip("avc"), 0)


def test_a_second_sender_s_parity_repairs_nothing(with_parity, stream, gateway, tmp_path):
    port, first = wire.free_fec_port(), int.from_bytes(with_parity[0][0][2:4])
    running = gateway(f"--input=cam=rtp://127.0.0.1:{port}?fec", "--record", tmp_path)
    packets = wire.as_rtp(
        (packet[12:] for packet in damage.Transmission(stream("avc").read_bytes(), "rtp").datagrams), first=first
    )
    for n, packet in enumerate(packets):
        wire.transmit(running.url(), [packet])
        if 100 < n < 1000 and n % COLUMNS == 0:
            wire.transmit(running.url(), [with_parity[0][n]], sender=1)
            wire.transmit(f"rtp://127.0.0.1:{port + 4}", [with_parity[4][n // COLUMNS + 2]], sender=1)
    running.wait_for("closed .*mxf")
    assert_exact(tmp_path, stream("avc"))
