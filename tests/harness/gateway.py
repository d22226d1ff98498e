"""Runs the program under test."""

import http.client
import json
import os
import re
import signal
import subprocess
import threading
import time
import urllib.error
import urllib.request
from collections.abc import Callable, Sequence
from contextlib import closing, suppress
from pathlib import Path
from typing import Any, TypeVar
from urllib.parse import urlsplit

ROOT = Path(__file__).parents[2]
MXFGW = str(Path(os.environ.get("MXFGW") or ROOT / "target/debug/mxfgw").resolve())
PATIENCE = int(os.environ.get("PATIENCE", 90))
T = TypeVar("T")
# No test goes through the machine's own proxy; those that want one name theirs.
for _name in [name for name in os.environ if name.lower().endswith("_proxy")]:
    del os.environ[_name]
_direct = urllib.request.build_opener(urllib.request.ProxyHandler({}))


def run(*command: object, check: bool = True) -> subprocess.CompletedProcess[str]:
    words = [str(word) for word in command]
    done = subprocess.run(words, capture_output=True, text=True, stdin=subprocess.DEVNULL, timeout=4 * PATIENCE)
    assert not check or done.returncode == 0, f"{words} ended with {done.returncode}: {done.stdout}{done.stderr}"
    return done


def mxfgw(*arguments: object, check: bool = True) -> subprocess.CompletedProcess[str]:
    return run(MXFGW, *arguments, check=check)


def inspect(path: Path) -> Any:
    return json.loads(mxfgw("inspect", "--json", path).stdout)


def export(path: Path, *options: str, form: str = "jsonl") -> list[Any]:
    return [json.loads(line) for line in mxfgw("export", path, "--format", form, *options).stdout.splitlines()]


def package(source: Path, folder: Path, *settings: str, warns: str = "") -> Path:
    """The MPD. The only warning allowed is `warns`."""
    done = mxfgw("run", "--input", f"cam={source}", "--package", folder, *(f"--set=live.{own}" for own in settings))
    assert (done.stderr.count("WARN"), warns in done.stderr) == (bool(warns), True), done.stderr
    return folder / "cam/manifest.mpd"


def until(condition: Callable[[], T | None], what: str) -> T:
    """Waits for a state that announces itself in no other way."""
    deadline = time.monotonic() + PATIENCE
    while not (found := condition()):
        assert time.monotonic() < deadline, f"gave up waiting for {what}"
        time.sleep(0.05)
    return found


def fetch(url: str) -> bytes | None:
    """The body, or None for a 404."""
    try:
        with _direct.open(url, timeout=PATIENCE) as response:
            return bytes(response.read())
    except urllib.error.HTTPError as error:
        assert error.code == 404, f"{url}: {error}"
        return None


def ask(method: str, url: str, body: object = b"", **headers: str) -> tuple[int, bytes]:
    """`body` goes as JSON unless it is bytes. A `_` in a header's name stands for `-`."""
    if not isinstance(body, bytes):
        body, headers = json.dumps(body).encode(), {"Content_Type": "application/json", **headers}
    target = urlsplit(url)
    with closing(http.client.HTTPConnection(target.netloc, timeout=PATIENCE)) as link:
        # A refusal may come, and the connection close, before all of the body has gone.
        with suppress(ConnectionError):
            named = {name.replace("_", "-"): value for name, value in headers.items()}
            link.request(method, url.split(target.netloc, 1)[1], body, named)
        response = link.getresponse()
        return response.status, response.read()


def post(url: str, body: object = b"", **headers: str) -> int:
    return ask("POST", url, body, **headers)[0]


def takes(folder: Path, name: str = "") -> list[Path]:
    """The recordings of one input or of all, in the order of their timecodes."""
    files = [path for path in folder.rglob("*.mxf") if name in path.name]
    return sorted(files, key=lambda path: (report(path)["start_timecode"], path.name))


def report(recording: Path) -> Any:
    return json.loads(recording.with_suffix(".json").read_text())


class Gateway:
    """A running `mxfgw`, ready once constructed."""

    def __init__(self, *arguments: object, within: Sequence[str] = (), program: str = MXFGW) -> None:
        command = [*within, program, *map(str, arguments)]
        self.process = subprocess.Popen(
            command, stdin=subprocess.DEVNULL, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True
        )
        self.log = ""
        self._ended = False
        self._changed = threading.Condition()
        threading.Thread(target=self._follow_log, daemon=True).start()
        self._ready = self.wait_for(r"ready: .*")[0]

    def _follow_log(self) -> None:
        for line in self.process.stderr or ():
            with self._changed:
                self.log += line
                self._changed.notify_all()
        with self._changed:
            self._ended = True
            self._changed.notify_all()

    def wait_for(self, pattern: str, count: int = 1) -> list[str]:
        """Waits until `pattern` has been logged `count` times."""
        with self._changed:
            self._changed.wait_for(lambda: self._ended or len(re.findall(pattern, self.log)) >= count, PATIENCE)
        found = re.findall(pattern, self.log)
        assert len(found) >= count, f"{pattern!r} was not logged {count} times:\n{self.log}"
        return found

    def url(self, name: str = "cam") -> str:
        """Where to send the named input's stream."""
        return str(re.findall(rf"\b{name} on ([^,\s]+)", self._ready)[0])

    @property
    def origin(self) -> str:
        return str(re.findall(r"serving (\S+)/", self._ready)[0])

    def metric(self, name: str, **labels: str) -> float:
        """The sum over the series that have these labels."""
        lines = (fetch(f"{self.origin}/metrics") or b"").decode().splitlines()
        wanted = [f"mxfgw_{name}{{", *(f'{label}="{value}"' for label, value in labels.items())]
        return sum(float(line.split()[-1]) for line in lines if all(part in line for part in wanted))

    def wait_for_metric(self, value: float, name: str, **labels: str) -> None:
        until(lambda: self.metric(name, **labels) == value, f"{name} {labels} to be {value}")

    def resident_bytes(self) -> int:
        return int(re.findall(r"VmRSS:\s+(\d+)", Path(f"/proc/{self.process.pid}/status").read_text())[0]) << 10

    def children(self) -> list[int]:
        threads = Path(f"/proc/{self.process.pid}/task").iterdir()
        return [int(pid) for thread in threads for pid in (thread / "children").read_text().split()]

    def stop(self, how: signal.Signals = signal.SIGINT) -> None:
        self.process.send_signal(how)
        self.wait()

    def wait(self) -> None:
        """The program must end by itself, with status 0."""
        with self._changed:
            self._changed.wait_for(lambda: self._ended, PATIENCE)
        assert self.process.wait(1) == 0, self.log

    def kill(self) -> None:
        self.process.kill()
        self.process.wait()
