"""Errors, config and the demo, as a user meets them."""

import random
import socket

import pytest

from harness import judges, wire
from harness.gateway import mxfgw, report, takes

NO_TABLES = "no partition with header metadata, and no MPEG-TS program table"


def error_of(*arguments, status=1):
    """The one line that is not the `ready` line."""
    done = mxfgw(*arguments, check=False)
    assert done.returncode == status, done.stderr
    (line,) = (line for line in done.stderr.splitlines() if " ready: " not in line)
    return line


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (random.Random(1).randbytes(3_000_000), f"is not MXF: its 3000000 bytes hold {NO_TABLES}"),
        (b"Scene 4, take 2\n", f"is not MXF: its 16 bytes hold {NO_TABLES}"),
        (b"", "is empty"),
    ],
    ids=["random", "text", "empty"],
)
def test_a_file_that_is_not_mxf(content, cause, tmp_path):
    path = tmp_path / "input"
    path.write_bytes(content)
    assert error_of("run", "--input", f"cam={path}", "--record", tmp_path) == f"mxfgw: input cam: {path} {cause}"
    assert error_of("inspect", path) == error_of("send", path, "-") == f"mxfgw: {path} {cause}"
    assert list(tmp_path.iterdir()) == [path]


def test_random_datagrams_are_named_and_do_not_keep_a_camera_out(clip, gateway, tmp_path):
    running = gateway("--input=noise=udp://127.0.0.1:0", "--input=cam=udp://127.0.0.1:0", "--record", tmp_path)
    for name in "noise", "cam":
        wire.transmit(running.url(name), wire.cut(random.Random(2).randbytes(300_000)))
    mxfgw("send", clip("avc-mono"), running.url(), "--speed", 10)
    running.stop()
    running.wait_for("input noise: udp://.* is not MXF: its 300000 bytes")
    assert judges.pictures(*takes(tmp_path)) == judges.source_pictures(clip("avc-mono"))


@pytest.mark.parametrize(
    ("kind", "flags"),
    [
        (socket.SOCK_DGRAM, "--input=cam=udp://{}"),
        (socket.SOCK_STREAM, "--input=cam=tcp://{}"),
        (socket.SOCK_STREAM, "--input=cam=udp://127.0.0.1:0 --listen={}"),
    ],
)
def test_a_port_in_use(kind, flags):
    with socket.socket(type=kind) as holder:
        holder.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{holder.getsockname()[1]}"
        assert f"cannot listen on {address}: Address already in use" in error_of("run", *flags.format(address).split())


@pytest.mark.parametrize("output", ["record", "package"])
def test_an_unwritable_folder(output, tmp_path):
    (tmp_path / "file").touch()
    for folder in "/proc", tmp_path / "file/takes":
        assert error_of("run", "--input=cam=udp://127.0.0.1:0", f"--{output}={folder}").startswith(
            f"mxfgw: cannot {output} to {folder}: "
        )


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        ("--input cam", "expected NAME=URL"),
        ("--input ../cam=-", "must be 1 to 64 letters"),
        ("--input a=- --input A=x", "two inputs are named A"),
        ("--input cam=udp://127.0.0.1", "expected HOST:PORT"),
        ("--input cam=- --push ftp://127.0.0.1", "must start with http"),
        ("--input cam=- --set live.segment=0", "live.segment must be from"),
        ("--input cam=- --set record.wen=never", "unknown field `wen`; did you mean `when`?"),
    ],
)
def test_a_usage_error(flags, cause):
    assert cause in error_of("run", *flags.split(), status=2)


def test_flags_lie_over_a_config_file(stream, tmp_path):
    config = tmp_path / "set.toml"
    config.write_text(
        f"""
        input = [{{ name = 'a', url = '{stream("avc-mono", "--idle")}' }}]
        record.dir = '{tmp_path}'
        http.listen = ''"""
    )
    mxfgw("run", config)
    assert takes(tmp_path) == []
    mxfgw("run", config, "--set", "record.when=always")
    assert [report(take)["input"] for take in takes(tmp_path)] == ["a"]
