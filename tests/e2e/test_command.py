"""input.command: a child whose standard output is the stream."""

import json
import re
import signal
import sys
from pathlib import Path

from harness import judges
from harness.clips import RETIMED
from harness.gateway import mxfgw, report, run, takes, until


def config(folder, **commands):
    """Each command is a list of words, or a script for `sh`."""
    text = f'[record]\ndir = "{folder}/takes"\n[http]\nlisten = "127.0.0.1:0"\n'
    for name, command in commands.items():
        words = ["sh", "-c", f"cd {folder}; {command}"] if isinstance(command, str) else list(map(str, command))
        text += f'[[input]]\nname = "{name}"\ngroup = "{name}"\ncommand = {json.dumps(words)}\n'
    (folder / "config.toml").write_text(text)
    return folder / "config.toml"


def lines_of(path, count):
    def read():
        lines = path.read_text().splitlines() if path.exists() else []
        return lines if len(lines) >= count else None

    return until(read, f"{count} lines in {path.name}")


def is_running(pid):
    try:
        return Path(f"/proc/{pid}/stat").read_text().rsplit(") ", 1)[1][0] != "Z"
    except (FileNotFoundError, ProcessLookupError):
        return False


def test_programs_are_recorded_restarted_and_stopped(gateway, clip, stream, tmp_path):
    live = stream("avc-cavlc")
    half = live.stat().st_size // 2
    # Until it is interrupted, it gives only a byte a second of its stream's second half.
    flushing = f"""
import fcntl, os, signal, sys
signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGINT])
data = open("{live}", "rb").read()
sys.stdout.buffer.write(data[:{half}])
sys.stdout.flush()
facts = [os.getpgrp() == os.getpid(), sys.stdin.read() == "", fcntl.fcntl(1, fcntl.F_GETPIPE_SZ) >= 1 << 20]
print(facts, file=open("{tmp_path}/facts", "w"), flush=True)
while not signal.sigtimedwait([signal.SIGINT], 1):
    sys.stdout.buffer.write(data[{half}:][:1])
    sys.stdout.flush()
    data = data[:{half}] + data[{half + 1}:]
sys.stdout.buffer.write(data[{half}:])
"""
    path = config(
        tmp_path,
        twice=f"echo >> runs; [ $(wc -l < runs) -gt 2 ] || cat {live}",
        flush=[sys.executable, "-c", flushing],
        fails=r"echo >> failures; printf 'no \033[31mcard\nat srt://127.0.0.1:1?passphrase=open-sesame\n' >&2; exit 3",
        # Its second run ignores SIGINT, and has a child of its own.
        stalls="[ -e sleepers ] || { echo $$ > sleepers; exec sleep 600; }; "
        "trap '' INT; sleep 600 & echo $! >> sleepers; wait",
    )
    running = gateway(path)
    assert running.url("stalls") == "command:sh"
    assert lines_of(tmp_path / "facts", 1) == ["[True, True, True]"]
    running.wait_for(r"closed \S+_twice_", 2)
    lines_of(tmp_path / "failures", 3)
    sleepers = lines_of(tmp_path / "sleepers", 2)
    running.stop()

    until(lambda: not any(map(is_running, sleepers)), "the end of the children's children")
    assert len(running.wait_for("input stalls: sh has written nothing for 10s")) == 1
    (failure,) = re.findall("input fails: (.*)", running.log)
    assert re.search(r"sh has ended \(exit status: 3\).* it said: no +\[31mcard \| at srt://127", failure)
    assert "sesame" not in running.log
    recordings = takes(tmp_path, "_twice_") + takes(tmp_path, "_flush_")
    assert len(recordings) == 3
    for recording in recordings:
        assert report(recording)["damaged"] == []
        assert judges.pictures(recording) == judges.source_pictures(clip("avc-cavlc"))


def test_a_transport_stream_from_ffmpeg_is_recorded(gateway, clip, tmp_path):
    source = tmp_path / "a.ts"
    encoding = [*RETIMED, "-c:v", "libx264", "-preset", "veryfast", "-c:a", "aac"]
    run("ffmpeg", "-v", "error", "-i", clip("avc-cavlc"), *encoding, source)
    command = f"--set=input.cam.command=ffmpeg -v error -i '{source}' -c copy -f mpegts -"
    running = gateway(command, "--record", tmp_path)
    recording = running.wait_for(r"closed (\S+\.mxf)")[0]
    running.stop()
    assert judges.pictures(tmp_path / recording) == judges.source_pictures(source)


def test_no_child_outlives_a_killed_gateway(gateway, tmp_path):
    running = gateway(config(tmp_path, cam="trap '' INT TERM HUP; echo $$ > ids; sleep 600 & echo $! >> ids; wait"))
    children = lines_of(tmp_path / "ids", 2)
    assert all(map(is_running, children))
    running.process.send_signal(signal.SIGKILL)
    until(lambda: not any(map(is_running, children)), "the end of the child and of its child")


def test_a_program_that_cannot_run_is_an_error_that_quotes_no_argument(tmp_path):
    for words, cause in [
        (["no-such-program", "sesame"], "input cam: there is no program `no-such-program`"),
        (["ffmpeg -passphrase sesame"], "the command's first word must be the program alone"),
        ([tmp_path / "config.toml", "sesame"], "is not executable"),
    ]:
        done = mxfgw("run", config(tmp_path, cam=words), check=False)
        assert done.returncode != 0
        assert cause in done.stderr
        assert "sesame" not in done.stderr
