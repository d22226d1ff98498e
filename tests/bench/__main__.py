"""Measures the gateway beside its peers and the floor, on the same streams in the same run."""

import argparse
import tempfile
from collections.abc import Callable
from pathlib import Path

from . import latency, package, receive, scale, soak, sources

PARTS: dict[str, Callable[[Path], None]] = {
    "receive": receive.cost,
    "limit": receive.limit,
    "memory": receive.memory,
    "sources": sources.cost,
    "package": package.rewrap,
    "transcode": package.transcode,
    "scale": scale.main,
    "latency": latency.main,
    "soak": soak.main,
}

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("parts", nargs="*", metavar="NAME", help=f"of {', '.join(PARTS)}; by default all but the soak")
for name in parser.parse_args().parts or [name for name in PARTS if name != "soak"]:
    part = PARTS.get(name) or parser.error(f"there is no part named {name}")
    print(f"\n{name}: {part.__doc__}")
    with tempfile.TemporaryDirectory() as scratch:
        part(Path(scratch))
