"""Loses parts of a stream, and holds the recording to what was lost."""

import random
import struct
from collections.abc import Iterable
from dataclasses import dataclass
from fractions import Fraction
from pathlib import Path

from . import judges, wire
from .gateway import report

CONTAINER = bytes.fromhex("0d010301")
PAYLOAD = 1400


@dataclass
class Unit:
    start: int
    end: int
    elements: list[bytes]


def units(data: bytes) -> list[Unit]:
    """A stream's or a file's content packages. System items count towards their extent only."""
    found: list[Unit] = []
    leader = None
    for at, key, value in wire.triplets(data):
        if key[8:12] == CONTAINER:
            leader = leader or key
            if key == leader:
                found.append(Unit(at, at, []))
            found[-1].end = at + 17 + (data[at + 16] & 0x7F if data[at + 16] & 0x80 else 0) + len(value)
            found[-1].elements += [value] * (key[4] == 1)
    return found


def listed(recording: Path) -> set[int]:
    return {run["first"] + n for run in report(recording)["damaged"] for n in range(run["count"])}


def bursts(count: int, share: float, length: int, seed: object) -> set[int]:
    """About `share` of `count` datagrams, in runs of `length`, and at least one run. The first header is spared."""
    starts = random.Random(str(seed)).sample(range(32, count), max(1, round(count * share / length)))
    return {start + n for start in starts for n in range(length)}


class Transmission:
    """A stream in datagrams. Each unit's last one is short, as a sender's would be."""

    def __init__(self, data: bytes, scheme: str, rate: Fraction = Fraction(25)) -> None:
        self.units = units(data)
        ends = [unit.end for unit in self.units[:-1]] + [len(data)]
        self.spans = [
            (at, min(at + PAYLOAD, end), number)
            for number, (start, end) in enumerate(zip([0, *ends], ends, strict=False))
            for at in range(start, end, PAYLOAD)
        ]
        self.datagrams = [
            struct.pack(">BBHII", 0x80, 96, n & 0xFFFF, int(unit * 90000 / rate), 1) * (scheme == "rtp") + data[at:end]
            for n, (at, end, unit) in enumerate(self.spans)
        ]

    def covering(self, start: int, end: int) -> set[int]:
        return {n for n, span in enumerate(self.spans) if span[0] < end and span[1] > start}

    def send(self, url: str, lost: Iterable[int] = ()) -> set[int]:
        """Gives the units that a lost datagram had part of."""
        gone = {n for n in lost if n < len(self.spans)}
        wire.transmit(url, (datagram for n, datagram in enumerate(self.datagrams) if n not in gone))
        spans = (self.spans[n] for n in gone)
        return {unit for at, end, unit in spans if at < self.units[unit].end and end > self.units[unit].start}

    def replaced(self, recording: Path) -> set[int]:
        """The units that are not the sender's. All of them must be listed, and FFmpeg and bmx must read the file."""
        stored = units(recording.read_bytes())
        differing = {n for n, unit in enumerate(stored) if unit.elements != self.units[n].elements}
        assert differing <= listed(recording)
        assert report(recording)["frames"] == len(stored)
        judges.assert_bmx_seeks(recording, [judges.digest(unit.elements[0]) for unit in stored])
        assert len(judges.elements(recording, "a:0")) == len(stored)
        return differing | set(range(len(stored), len(self.units)))
