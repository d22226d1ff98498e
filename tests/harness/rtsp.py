"""Stand-ins for an RTSP camera: GStreamer's server, and a proxy that gives it a camera's faults."""

import json
import re
import socket
import subprocess
import threading
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path

PASSWORD = "op@n#sesame"


class RtspServer:
    """Plays each path's pipeline from its start to every client. `method` is `basic` or `digest`, for `admin`."""

    def __init__(self, pipelines: dict[str, str], method: str = "", port: int = 0) -> None:
        settings = {"port": str(port), "pipelines": pipelines, "method": method, "password": PASSWORD}
        script = Path(__file__).with_name("rtsp_server.py")
        self._process = subprocess.Popen(
            ["/usr/bin/python3", "-I", script, json.dumps(settings)], stdin=subprocess.DEVNULL, stdout=subprocess.PIPE
        )
        assert self._process.stdout
        with self._process.stdout as output:
            self.port = int(output.readline())

    def close(self) -> None:
        self._process.kill()
        self._process.wait()


class RtspProxy:
    """Passes each reply and each interleaved packet of the server through `change`, which may return nothing."""

    def __init__(self, server_port: int, change: Callable[[bytes], bytes]) -> None:
        self._server_port = server_port
        self._change = change
        self._listener = socket.create_server(("127.0.0.1", 0))
        self.port: int = self._listener.getsockname()[1]
        self.calls = 0
        self.requests = b""
        threading.Thread(target=self._accept, daemon=True).start()

    def _accept(self) -> None:
        with suppress(OSError):
            while True:
                client, _ = self._listener.accept()
                self.calls += 1
                server = socket.create_connection(("127.0.0.1", self._server_port))
                threading.Thread(target=self._pass_requests, args=(client, server), daemon=True).start()
                threading.Thread(target=self._pass_replies, args=(server, client), daemon=True).start()

    def _pass_requests(self, client: socket.socket, server: socket.socket) -> None:
        with suppress(OSError), client:
            while request := client.recv(4096):
                self.requests += request
                server.sendall(request)
            server.shutdown(socket.SHUT_RDWR)

    def _pass_replies(self, server: socket.socket, client: socket.socket) -> None:
        with suppress(OSError), server, server.makefile("rb") as replies:
            while message := replies.read(4):
                if message.startswith(b"$"):
                    message += replies.read(int.from_bytes(message[2:]))
                else:
                    while not message.endswith(b"\r\n\r\n") and (line := replies.readline()):
                        message += line
                    length = re.search(rb"Content-Length: (\d+)", message)
                    message += replies.read(int(length[1]) if length else 0)
                client.sendall(self._change(message))

    def close(self) -> None:
        self._listener.shutdown(socket.SHUT_RDWR)
        self._listener.close()
