"""Follows a page of the manual as its reader would.

What a fenced block means depends on the words after its opening fence:

    sh                  Commands that must succeed.
    sh keeps-running    Commands that are left running in a terminal of their own.
    sh not-run          Commands that a test cannot run, such as installing a package.
    toml NAME           A file that the reader saves under this name.
    text                Lines that the last `sh` block printed, in this order.
    log                 Lines that the running terminals print, sooner or later.

In expected lines, `…` stands for any text and a date for any date. Where the prose says "press Ctrl-C", every running
terminal is interrupted.
"""

import os
import re
import signal
import socket
import subprocess
import threading
from dataclasses import dataclass
from pathlib import Path

from . import wire
from .gateway import MXFGW, PATIENCE

FENCE = re.compile(r"^```(?P<kind>[^\n]*)\n(?P<body>.*?)^```$", re.MULTILINE | re.DOTALL)
STEP = re.compile(rf"{FENCE.pattern}|[Pp]ress\s+Ctrl-C", FENCE.flags)
PORT = re.compile(r"(?<=127\.0\.0\.1[:/])\d+")
HOST = re.compile(r"(?:://|/dev/udp/|--listen[ =]|listen = \")([^\s:/]+)")
DATE = r"\d{4}-\d\d-\d\d"


@dataclass(frozen=True)
class Step:
    kind: str
    body: str


def steps(page: str) -> list[Step]:
    return [
        Step("interrupt" if found["kind"] is None else found["kind"], found["body"] or "")
        for found in STEP.finditer(page)
    ]


def with_free_ports(page: str) -> str:
    """Each new port is free for TCP and UDP, and so are the two above it that parity uses."""
    ports: dict[str, int] = {}
    for written in set(PORT.findall(page)):
        port = wire.free_fec_port()
        while not _is_free_for_tcp(port) or any(abs(port - taken) <= 4 for taken in ports.values()):
            port = wire.free_fec_port()
        ports[written] = port
    return PORT.sub(lambda written: str(ports[written[0]]), page)


def _is_free_for_tcp(port: int) -> bool:
    try:
        socket.create_server(("127.0.0.1", port)).close()
    except OSError:
        return False
    return True


def _pattern(line: str) -> str:
    words = [".*".join(map(re.escape, word.split("…"))) for word in line.split()]
    return re.sub(r"\d{4}\\-\d\d\\-\d\d", lambda _: DATE, r"[ \t]+".join(words))


class Terminal:
    """One block of commands in a shell, with all that it has printed."""

    def __init__(self, commands: str, folder: Path, environment: dict[str, str], changed: threading.Condition) -> None:
        self.commands = commands
        self.output = ""
        self.has_ended = False
        self._changed = changed
        self._shell = subprocess.Popen(
            ["bash", "-ec", commands],
            cwd=folder,
            env=environment,
            stdin=subprocess.DEVNULL,
            stdout=subprocess.PIPE,
            stderr=subprocess.STDOUT,
            text=True,
            start_new_session=True,
        )
        threading.Thread(target=self._follow_output, daemon=True).start()

    def _follow_output(self) -> None:
        for line in self._shell.stdout or ():
            with self._changed:
                self.output += line
                self._changed.notify_all()
        with self._changed:
            self.has_ended = True
            self._changed.notify_all()

    def wait(self) -> int:
        with self._changed:
            assert self._changed.wait_for(lambda: self.has_ended, PATIENCE), f"this did not end: {self.commands}"
        return self._shell.wait(PATIENCE)

    def stop(self, how: signal.Signals) -> None:
        # Until the shell is waited for, its id cannot pass to another process group.
        if self._shell.returncode is None:
            os.killpg(self._shell.pid, how)
            # Bash goes on with a loop if the signal comes just as a command ends by itself.
            with self._changed:
                if self.commands.startswith("while ") and not self._changed.wait_for(lambda: self.has_ended, 1):
                    os.killpg(self._shell.pid, signal.SIGKILL)
            self.wait()


class Reader:
    """Takes a page's steps in an empty folder, with `mxfgw` on the path."""

    def __init__(self, folder: Path) -> None:
        self.folder = folder / "work"
        self.folder.mkdir()
        programs = folder / "bin"
        programs.mkdir()
        (programs / "mxfgw").symlink_to(MXFGW)
        self._environment = {
            **os.environ,
            "PATH": f"{programs}:{os.environ['PATH']}",
            # ffplay needs neither a screen nor a loudspeaker with these.
            "SDL_VIDEODRIVER": "dummy",
            "SDL_AUDIODRIVER": "dummy",
        }
        self._changed = threading.Condition()
        self.terminals: list[Terminal] = []
        self._running: list[Terminal] = []
        self._last_output = ""

    def take(self, step: Step) -> None:
        match step.kind.split():
            case ["sh"]:
                terminal = self._open_terminal(step.body)
                assert terminal.wait() == 0, f"this failed: {step.body}"
                self._last_output = terminal.output
            case ["sh", "keeps-running"]:
                self._running.append(self._open_terminal(step.body))
            case ["sh", "not-run"]:
                pass
            case ["toml", name]:
                _assert_loopback(step.body)
                (self.folder / name).write_text(step.body)
            case ["text"]:
                in_order = r"[\s\S]*".join(map(_pattern, step.body.splitlines()))
                assert re.search(in_order, self._last_output), f"this was not printed: {step.body}"
            case ["log"]:
                for line in step.body.splitlines():
                    self._wait_for_log(line)
            case ["interrupt"]:
                for terminal in reversed(self._running):
                    terminal.stop(signal.SIGINT)
            case _:
                raise AssertionError(f"a block of an unknown kind: {step.kind}")

    def _open_terminal(self, commands: str) -> Terminal:
        _assert_loopback(commands)
        terminal = Terminal(commands, self.folder, self._environment, self._changed)
        self.terminals.append(terminal)
        return terminal

    def _wait_for_log(self, line: str) -> None:
        def is_logged() -> bool:
            return any(re.search(_pattern(line), terminal.output) for terminal in self._running)

        with self._changed:
            self._changed.wait_for(lambda: is_logged() or all(each.has_ended for each in self._running), PATIENCE)
        assert is_logged(), f"this was not logged: {line}"

    def close(self) -> None:
        """Ends what still runs, and prints the session for pytest to show after a failure."""
        for terminal in reversed(self.terminals):
            terminal.stop(signal.SIGKILL)
        for terminal in self.terminals:
            print(f"$ {terminal.commands}{terminal.output}")


def _assert_loopback(text: str) -> None:
    assert set(HOST.findall(text)) <= {"127.0.0.1"}, f"this leaves loopback: {text}"
