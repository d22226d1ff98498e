"""What the parts share: costs, clips, and tables of ratios."""

import os
import statistics
import subprocess
import tempfile
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

from harness.gateway import ROOT

ROUNDS = int(os.environ.get("ROUNDS", 5))


def start(*command: object, **options: Any) -> subprocess.Popen[str]:
    return subprocess.Popen([str(word) for word in command], stdin=subprocess.DEVNULL, text=True, **options)


def cpu_seconds(process: subprocess.Popen[str]) -> float:
    """Waits for its end. User and system time, with its children's."""
    _, status, usage = os.wait4(process.pid, 0)
    process.returncode = os.waitstatus_to_exitcode(status)
    return usage.ru_utime + usage.ru_stime


def cpu_so_far(pid: int) -> float:
    """Of the threads that it has now."""
    return sum(int(path.read_text().split()[0]) for path in Path(f"/proc/{pid}/task").glob("*/schedstat")) / 1e9


def status(pid: int, key: str) -> int:
    lines = Path(f"/proc/{pid}/status").read_text().splitlines()
    return next(int(line.split()[1]) for line in lines if line.startswith(f"{key}:"))


def cached(name: str, make: Callable[[Path], object]) -> Path:
    path = ROOT / "target/bench" / name
    if not path.exists():
        path.parent.mkdir(exist_ok=True)
        draft = path.with_name(f"draft-{name}")
        draft.unlink(missing_ok=True)
        make(draft)
        draft.rename(path)
    return path


def compare(scratch: Path, unit: str, runs: Mapping[str, Callable[[Path], float]]) -> None:
    """Runs each in turn, round after round, in a folder of its own. Ratios are to the first, within each round."""
    costs: dict[str, list[float]] = {name: [] for name in runs}
    for _ in range(ROUNDS):
        for name, measure in runs.items():
            with tempfile.TemporaryDirectory(dir=scratch) as folder:
                os.sync()
                costs[name].append(measure(Path(folder)))
    base = next(iter(costs.values()))
    for name, found in costs.items():
        ratio = statistics.median(own / other for own, other in zip(found, base, strict=True))
        spread = f"{min(found):.2f} to {max(found):.2f}"
        print(f"  {name:<28} {statistics.median(found):.2f} {unit} ({spread}), {ratio:.2f} times")
