"""Programs that record a UDP stream: the gateway, its peers and the floor."""

import re
import signal
import socket
import subprocess
import time
from dataclasses import dataclass
from pathlib import Path

from harness import wire
from harness.gateway import MXFGW, Gateway, report, takes, until

from .measure import cpu_seconds, start, status

BUFFER = 32 << 20


@dataclass
class Result:
    cpu_seconds: float
    peak_bytes: int
    # Where frames were lost, if any were.
    fault: str


def kernel_drops() -> int:
    names, counts = (line.split() for line in Path("/proc/net/snmp").read_text().splitlines() if line[:4] == "Udp:")
    return int(counts[names.index("RcvbufErrors")])


class Recorder:
    def __init__(self, folder: Path, streams: int) -> None:
        self.folder, self.drops = folder, kernel_drops()
        self.processes: list[subprocess.Popen[str]] = []
        self.urls = self.listen(streams)

    def listen(self, streams: int) -> list[str]:
        urls = []
        for number in range(streams):
            port = wire.free_port(socket.SOCK_DGRAM)
            self.processes.append(self.spawn(port, self.folder / f"{number}.mxf"))
            until(lambda: f":{port:04X} 00000000:" in Path("/proc/net/udp").read_text(), "its socket")  # noqa: B023
            urls.append(f"udp://127.0.0.1:{port}")
        return urls

    def spawn(self, port: int, file: Path) -> subprocess.Popen[str]:
        raise NotImplementedError

    def stop(self) -> None:
        """Those that do not end by themselves are told to."""

    def fault(self, frames: int) -> str:
        return ""

    def finish(self, frames: int) -> Result:
        peak = (
            sum(
                status(own.pid, "VmHWM")
                for own in self.processes
                if "VmHWM" in Path(f"/proc/{own.pid}/status").read_text()
            )
            << 10
        )
        self.stop()
        cost = sum(map(cpu_seconds, self.processes))
        return Result(cost, peak, "the socket's buffer" if kernel_drops() > self.drops else self.fault(frames))


class Floor(Recorder):
    def spawn(self, port: int, file: Path) -> subprocess.Popen[str]:
        return start(Path(MXFGW).parent / "examples/floor", port, file)


class GStreamer(Recorder):
    def spawn(self, port: int, file: Path) -> subprocess.Popen[str]:
        source = f"udpsrc address=127.0.0.1 port={port} buffer-size={BUFFER}"
        return start("gst-launch-1.0", "-q", *source.split(), "!", "filesink", f"location={file}")

    def stop(self) -> None:
        time.sleep(1)
        for process in self.processes:
            process.send_signal(signal.SIGINT)


class FFmpeg(Recorder):
    def spawn(self, port: int, file: Path) -> subprocess.Popen[str]:
        source = f"udp://127.0.0.1:{port}?buffer_size={BUFFER}&fifo_size=500000&timeout=3000000"
        with file.with_suffix(".log").open("w") as log:
            return start("ffmpeg", "-v", "error", "-f", "mxf", "-i", source, "-c", "copy", file, stderr=log)

    def fault(self, frames: int) -> str:
        return "its own buffer" * any("overrun" in log.read_text() for log in self.folder.glob("*.log"))


class Ours(Recorder):
    scheme = "udp"

    def listen(self, streams: int) -> list[str]:
        names = [f"cam{number}" for number in range(streams)]
        flags = (f"--input={name}={self.scheme}://127.0.0.1:0 --set=input.{name}.group={name}" for name in names)
        self.running = Gateway("run", *" ".join(flags).split(), "--record", self.folder)
        self.processes.append(self.running.process)
        return [self.running.url(name) for name in names]

    def stop(self) -> None:
        self.running.process.send_signal(signal.SIGINT)

    def fault(self, frames: int) -> str:
        reports = [report(take) for take in takes(self.folder)]
        if sum(own["frames"] for own in reports) == frames and all(
            own["xxh64"] and not own["damaged"] for own in reports
        ):
            return ""
        return "the disk" if re.search("disk is (not keeping up|full)", self.running.log) else "the gateway"


class OursOverRtp(Ours):
    scheme = "rtp"
