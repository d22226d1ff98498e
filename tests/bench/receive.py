"""CPU cost of receiving and recording 744 Mbit/s, beside a bare receive loop on the same stream."""

import argparse
import os
import signal
import statistics
import subprocess
import tempfile
from pathlib import Path

from harness.clips import KINDS, make_clip
from harness.gateway import MXFGW, Gateway, mxfgw, report, takes

SPEED = 4


def cpu_seconds(pid: int) -> float:
    _, status, usage = os.wait4(pid, 0)
    assert status == 0
    return usage.ru_utime + usage.ru_stime


def lengthen(clip: Path, passes: int) -> Path:
    longer = clip.with_name("long.mxf")
    subprocess.run(
        ["ffmpeg", "-v", "error", "-stream_loop", str(passes - 1), "-i", clip, "-c", "copy", longer], check=True
    )
    return longer


def floor(clip: Path, folder: Path) -> tuple[float, int]:
    """CPU-seconds, and bytes written."""
    loop = subprocess.Popen([Path(MXFGW).parent / "examples/floor", folder / "dump"], stdout=subprocess.PIPE)
    assert loop.stdout
    mxfgw("send", clip, f"udp://127.0.0.1:{int(loop.stdout.readline())}", "--speed", SPEED)
    return cpu_seconds(loop.pid), (folder / "dump").stat().st_size


def gateway(clip: Path, folder: Path, scheme: str) -> tuple[float, int]:
    """CPU-seconds, and bytes written. Every frame must be there."""
    running = Gateway("run", "--input", f"cam={scheme}://127.0.0.1:0", "--record", folder)
    sent = mxfgw("send", clip, running.url(), "--speed", SPEED).stderr
    running.wait_for("closed")
    os.kill(running.process.pid, signal.SIGINT)
    cost = cpu_seconds(running.process.pid)
    (take,) = takes(folder)
    assert f"sent {report(take)['frames']} frames" in sent and "WARN" not in running.log, running.log
    return cost, take.stat().st_size


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rounds", type=int, default=5)
    parser.add_argument("--clip", type=Path, help="a 185 Mbit/s clip to send in place of the one made here")
    arguments = parser.parse_args()
    costs: dict[str, list[float]] = {"bare loop": [], "udp": [], "rtp": []}
    with tempfile.TemporaryDirectory() as scratch:
        clip = arguments.clip or Path(scratch) / "clip.mxf"
        if not arguments.clip:
            make_clip(KINDS["dnxhd-185"], clip)
            clip = lengthen(clip, 8)
        for _ in range(arguments.rounds):
            for name, found in costs.items():
                with tempfile.TemporaryDirectory(dir=scratch) as folder:
                    os.sync()
                    seconds, size = (
                        floor(clip, Path(folder)) if name == "bare loop" else gateway(clip, Path(folder), name)
                    )
                    found.append(seconds / (size / 1e9))
    print("receiver   CPU-s a GB: median (least to most)   times the loop")
    for name, found in costs.items():
        median = statistics.median(found)
        ratio = median / statistics.median(costs["bare loop"])
        print(f"{name:<10} {median:.2f} ({min(found):.2f} to {max(found):.2f}){ratio:>24.2f}")


if __name__ == "__main__":
    main()
