"""Checks that imports go one way. docs/design/architecture.md states the rules.

`python -m structure [CRATE]...` prints each breach, and fails if there is any.
"""

import sys
import tomllib
from collections import defaultdict
from collections.abc import Iterator
from graphlib import CycleError, TopologicalSorter
from itertools import pairwise
from pathlib import Path

from .imports import Crate, Module

ROOT = Path(__file__).parents[2]
# The workspace crates that each may depend on.
MAY_USE = {
    "klv": set(),
    "rtp": set(),
    "sources": {"mxf-klv", "smpte2110-rtp"},
    "tracking": {"mxf-klv"},
    "recorder": {"mxf-klv"},
    "transcoder": {"mxf-klv"},
    "cloud": {"mxf-transcoder"},
}
# A folder of gateway/src imports only from folders with a higher number.
LAYERS = {"main": 0, "fuzzing": 0, "cli": 1, "app": 2, "http": 3, "inputs": 4, "outputs": 4, "config": 5, "support": 5}
SHARED_FOLDERS = ("config", "support")


def cycles(crate: Crate) -> Iterator[str]:
    imported: dict[Module, dict[Module, str]] = defaultdict(dict)
    for module, target, item in crate.imports():
        imported[module][target] = item
    while True:
        try:
            TopologicalSorter(imported).prepare()
            return
        except CycleError as error:
            circle = error.args[1][::-1]
        steps = list(pairwise(circle))
        named = (f"{crate.sources[one].path.relative_to(ROOT)} ({imported[one][other]})" for one, other in steps)
        yield f"a cycle: {' -> '.join(named)} -> back"
        del imported[steps[-1][0]][steps[-1][1]]


def layering(gateway: Crate) -> Iterator[str]:
    users: dict[tuple[Module, str], set[str]] = defaultdict(set)
    for module in gateway.sources:
        if module and module[0] not in LAYERS:
            yield f"{gateway.sources[module].path.relative_to(ROOT)} is in none of the layers"
    for module, target, item in gateway.imports():
        if not module or not target or module[0] == target[0]:
            continue
        if LAYERS.get(module[0], 0) >= LAYERS.get(target[0], sys.maxsize):
            yield f"{gateway.sources[module].path.relative_to(ROOT)} may not import {item} from {target[0]}/"
        if item[0].isupper() and not item.isupper() and target[0] not in SHARED_FOLDERS:
            users[target, item].add(module[0])
    for (target, item), folders in users.items():
        if len(folders) > 1:
            yield f"the type {item} of {target[0]}/ is used by more than one other folder: {sorted(folders)}"


def dependencies(name: str) -> Iterator[str]:
    own_crates = tomllib.loads((ROOT / "Cargo.toml").read_text())["workspace"]["dependencies"]
    for used in tomllib.loads((ROOT / name / "Cargo.toml").read_text())["dependencies"]:
        if isinstance(own_crates[used], dict) and "path" in own_crates[used] and used not in MAY_USE[name]:
            yield f"{name} may not depend on {used}"


def main() -> None:
    breaches: list[str] = []
    for name in sys.argv[1:] or tomllib.loads((ROOT / "Cargo.toml").read_text())["workspace"]["members"]:
        crate = Crate(ROOT / name)
        breaches += cycles(crate)
        breaches += layering(crate) if name == "gateway" else dependencies(name)
    sys.exit("\n".join(breaches) or None)


main()
