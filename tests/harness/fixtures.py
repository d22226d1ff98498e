"""Fixtures for every end-to-end test."""

import fcntl
import subprocess
from contextlib import ExitStack

import pytest

pytest.register_assert_rewrite("harness.judges", "harness.damage", "harness.gateway", "harness.browser")

from .clips import KINDS, make_clip  # noqa: E402
from .gateway import MXFGW, Gateway, mxfgw  # noqa: E402
from .receivers import Nginx, Scripted  # noqa: E402


@pytest.fixture(autouse=True)
def own_state_folder(tmp_path_factory, monkeypatch):
    """A gateway without a spool keeps its segment numbering there."""
    monkeypatch.setenv("XDG_STATE_HOME", str(tmp_path_factory.mktemp("state")))


@pytest.fixture(scope="session")
def made_once(tmp_path_factory):
    """Makes a file once for all workers."""
    folder = tmp_path_factory.getbasetemp().parent

    def get(name, make):
        path, draft = folder / name, folder / f"draft-{name}"
        with (folder / f"{name}.lock").open("w") as lock:
            fcntl.flock(lock, fcntl.LOCK_EX)
            if not path.exists():
                draft.unlink(missing_ok=True)
                make(draft)
                draft.rename(path)
        return path

    return get


@pytest.fixture(scope="session")
def clip(made_once):
    return lambda kind: made_once(f"{kind}.mxf", lambda path: make_clip(KINDS[kind], path))


@pytest.fixture(scope="session")
def stream(made_once, clip):
    """A clip as an MXF Live stream, in a file."""
    return lambda kind, *options: made_once(
        f"{kind}{''.join(map(str, options))}.live", lambda path: mxfgw("send", clip(kind), path, *options)
    )


@pytest.fixture
def cleanup():
    with ExitStack() as stack:
        yield stack


@pytest.fixture
def gateway(cleanup):
    def start(*arguments, command="run", **options):
        started = Gateway(command, *arguments, **options)
        cleanup.callback(lambda: print(started.log))
        cleanup.callback(started.kill)
        return started

    return start


@pytest.fixture
def spawn(cleanup):
    """Starts a process that ends with the test."""

    def start(*command, **options):
        process = cleanup.enter_context(subprocess.Popen([str(word) for word in command], **options))
        cleanup.callback(process.kill)
        return process

    return start


@pytest.fixture
def camera(spawn, clip):
    """Sends a clip round and round, in real time."""
    return lambda kind, url, *options: spawn(MXFGW, "send", clip(kind), url, "--loop", *options)


@pytest.fixture
def cloud(gateway, tmp_path):
    """Starts a gateway that only receives."""
    settings = ["--listen=127.0.0.1:0", "--set=ingest.enabled=true", f"--set=ingest.dir={tmp_path}/received"]
    return lambda *more: gateway(*settings, *more)


@pytest.fixture
def nginx(cleanup, tmp_path):
    server = Nginx(tmp_path / "nginx")
    cleanup.callback(server.close)
    return server


@pytest.fixture
def scripted(cleanup):
    def start(*arguments):
        server = Scripted(*arguments)
        cleanup.callback(server.close)
        return server

    return start
