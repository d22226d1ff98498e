"""Just enough KLV, RTP and ISO BMFF to cut streams up and look into segments."""

import itertools
import random
import socket
import struct
import time
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, suppress
from functools import cache
from urllib.parse import urlsplit

PARTITION = bytes.fromhex("060e2b34020501010d01020101")
INDEX = bytes.fromhex("060e2b34025301010d0102010110")
PICTURE = bytes.fromhex("060e2b34010201010d01030115")


def triplets(stream: bytes) -> Iterator[tuple[int, bytes, bytes]]:
    """Each KLV's offset, key and value."""
    at = 0
    while at + 17 <= len(stream) and stream[at] == 0x06:
        digits = stream[at + 16] & 0x7F if stream[at + 16] & 0x80 else 0
        start = at + 17 + digits
        end = start + (int.from_bytes(stream[at + 17 : start]) if digits else stream[at + 16])
        yield at, stream[at : at + 16], stream[start:end]
        at = end


def klv(key: bytes, value: bytes) -> bytes:
    return key + b"\x84" + len(value).to_bytes(4) + value


def local_items(local_set: bytes) -> dict[int, bytes]:
    items, at = {}, 0
    while at < len(local_set):
        tag, size = struct.unpack_from(">HH", local_set, at)
        items[tag], at = local_set[at + 4 : at + 4 + size], at + 4 + size
    return items


def temporal_offsets(file: bytes) -> list[int]:
    """By display position, from a file's index."""
    offsets = {}
    for segment in (value for _, key, value in triplets(file) if key.startswith(INDEX)):
        items = local_items(segment)
        start, entries = int.from_bytes(items[0x3F0C]), items[0x3F0A]
        for n, byte in enumerate(entries[8 :: int.from_bytes(entries[4:8])]):
            offsets[start + n] = byte - 256 * (byte > 127)
    return [offsets[position] for position in range(len(offsets))]


def join_frame(stream: bytes, skip: int) -> int:
    """How many pictures precede the first partition with header metadata at or after byte `skip`."""
    count = 0
    for at, key, value in triplets(stream):
        if at >= skip and key.startswith(PARTITION) and key[13] in (2, 3) and any(value[32:40]):
            return count
        count += key.startswith(PICTURE)
    raise AssertionError("no header follows")


def cut(stream: bytes, seed: int = 1) -> list[bytes]:
    """Datagrams of any size."""
    dice, pieces, at = random.Random(seed), [], 0
    while at < len(stream):
        size = dice.choice([1, 17, 1400, 1400, 1400, dice.randint(1, 9000)])
        pieces.append(stream[at : at + size])
        at += size
    return pieces


def as_rtp(pieces: Iterable[bytes], ssrc: int = 1, first: int = 65400) -> list[bytes]:
    return [struct.pack(">BBHII", 0x80, 96, (first + n) & 0xFFFF, 0, ssrc) + piece for n, piece in enumerate(pieces)]


def jumble(packets: list[bytes], seed: int = 1) -> list[bytes]:
    """Some packets late, and some twice."""
    dice = random.Random(seed)
    copies = [(n, packet) for n, packet in enumerate(packets) for _ in range(1 + (dice.random() < 0.02))]
    return [packet for _, packet in sorted(copies, key=lambda copy: copy[0] + 12 * (dice.random() < 0.03))]


@cache
def _sender(host: str, number: int) -> socket.socket:
    return socket.socket(socket.AF_INET6 if host == "::1" else socket.AF_INET, socket.SOCK_DGRAM)


def send(url: str, datagram: bytes, sender: int = 0) -> None:
    target = urlsplit(url)
    assert target.hostname in ("127.0.0.1", "::1")
    _sender(target.hostname, sender).sendto(datagram, (target.hostname, target.port))


def transmit(url: str, datagrams: Iterable[bytes], sender: int = 0) -> None:
    transmit_each(((url, datagram) for datagram in datagrams), sender)


def transmit_each(addressed: Iterable[tuple[str, bytes]], sender: int = 0) -> None:
    """Paced so that a default socket buffer is enough. Each `sender` has a port of its own."""
    for n, (url, datagram) in enumerate(addressed):
        send(url, datagram, sender)
        if n % 8 == 0:
            time.sleep(0.001)


def freed(pan: float, camera: int = 1) -> bytes:
    """A D1 message with this pan, at a height of 1.5 m."""
    fields = [round(pan * 32768), 0, 0, 0, 0, 1500 * 64, 0, 0]
    message = bytes([0xD1, camera]) + b"".join(field.to_bytes(3, signed=True) for field in fields) + bytes(2)
    return message + bytes([(0x40 - sum(message)) % 256])


def opentrackio(payload: bytes, encoding: int, sequence: int, size: int = 1400) -> list[bytes]:
    packets = []
    for n, at in enumerate(range(0, len(payload), size)):
        piece = payload[at : at + size]
        header = struct.pack(
            ">4sxBHIH", b"OTrk", encoding, (sequence + n) & 0xFFFF, at, len(piece) | (at + size >= len(payload)) << 15
        )
        sums = list(itertools.accumulate(header + piece))
        packets.append(header + bytes([sum(sums) % 256, sums[-1] % 256]) + piece)
    return packets


def free_port(kind: socket.SocketKind = socket.SOCK_STREAM) -> int:
    with socket.socket(type=kind) as probe:
        probe.bind(("127.0.0.1", 0))
        return int(probe.getsockname()[1])


def free_fec_port() -> int:
    """A UDP port whose two parity ports are free too."""
    while True:
        port = free_port(socket.SOCK_DGRAM)
        with suppress(OSError, OverflowError), ExitStack() as probes:
            for step in (2, 4):
                probes.enter_context(socket.socket(type=socket.SOCK_DGRAM)).bind(("127.0.0.1", port + step))
            return port


def boxes(data: bytes) -> dict[str, bytes]:
    found, at = {}, 0
    while at < len(data):
        size, name = struct.unpack_from(">I4s", data, at)
        found[name.decode()] = data[at + 8 : at + size]
        at += size
    assert at == len(data)
    return found


def segment_place(segment: bytes) -> tuple[int, int]:
    """A segment's number and decode time."""
    moof = boxes(boxes(segment)["moof"])
    return int.from_bytes(moof["mfhd"][4:]), int.from_bytes(boxes(moof["traf"])["tfdt"][4:])
