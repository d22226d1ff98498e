"""Ingest destinations: nginx, and one that misbehaves to order."""

import socket
import subprocess
import threading
from collections.abc import Callable
from dataclasses import dataclass
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path

from .gateway import until
from .wire import free_port


@dataclass
class Request:
    method: str
    path: str
    connection: int
    body: bytes


class Nginx:
    """Keeps the body of every request."""

    def __init__(self, folder: Path) -> None:
        folder.mkdir()
        port, self._log = free_port(), folder / "requests.log"
        temporary = "".join(
            f"{use}_temp_path {folder}/{use};" for use in ("client_body", "proxy", "fastcgi", "uwsgi", "scgi")
        )
        (folder / "nginx.conf").write_text(f"""
            daemon off; master_process off; pid {folder}/pid; events {{}}
            http {{
                {temporary} client_max_body_size 0; access_log off;
                log_format bodies '$request_method $uri $connection $request_body_file';
                server {{
                    listen 127.0.0.1:{port};
                    location = /done {{ return 204; }}
                    location / {{
                        access_log {self._log} bodies; client_body_in_file_only on;
                        proxy_pass_request_body off; proxy_set_header Content-Length "";
                        proxy_pass http://127.0.0.1:{port}/done$is_args;
                    }}
                }}
            }}""")
        self.process = subprocess.Popen(
            ["nginx", "-p", folder, "-c", folder / "nginx.conf", "-e", folder / "error.log"]
        )
        self.url = f"http://127.0.0.1:{port}"
        until(lambda: _accepts(port), "nginx")

    def requests(self, path: str) -> list[Request]:
        rows = (line.split() for line in self._log.read_text().splitlines())
        return [
            Request(method, uri, int(link), Path(body).read_bytes()) for method, uri, link, body in rows if uri == path
        ]

    def close(self) -> None:
        self.process.terminate()
        self.process.wait()


def _accepts(port: int) -> bool:
    with socket.socket() as probe:
        return probe.connect_ex(("127.0.0.1", port)) == 0


class Scripted:
    """Answers each request with what `answer` gives for it: a status, "drop" to close, or "hang"."""

    def __init__(self, answer: Callable[[Request], int | str]) -> None:
        self.log: list[tuple[Request, int | str]] = []
        self._closed = threading.Event()
        log, closed = self.log, self._closed

        class Handler(BaseHTTPRequestHandler):
            protocol_version = "HTTP/1.1"

            def do_POST(self) -> None:
                body = self.rfile.read(int(self.headers["Content-Length"]))
                request = Request("POST", self.path, self.client_address[1], body)
                log.append((request, verdict := answer(request)))
                if isinstance(verdict, int):
                    self.send_response_only(verdict)
                    self.send_header("Content-Length", "0")
                    self.end_headers()
                else:
                    closed.wait(None if verdict == "hang" else 0)
                    self.close_connection = True

        self._server = ThreadingHTTPServer(("127.0.0.1", 0), Handler)
        self.url = f"http://127.0.0.1:{self._server.server_port}"
        threading.Thread(target=self._server.serve_forever, daemon=True).start()

    def close(self) -> None:
        self._closed.set()
        self._server.shutdown()
        self._server.server_close()
