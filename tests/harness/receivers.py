"""Ingest destinations: nginx, Apache, one that misbehaves to order, and a link that fails."""

import base64
import hashlib
import socket
import subprocess
import threading
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path

from .gateway import run, until
from .wire import free_port


@dataclass
class Request:
    method: str
    path: str
    connection: int
    body: bytes
    headers: dict[str, str] = field(default_factory=dict)


class Nginx:
    """Keeps the body of every request. Under /dav/ it stores and serves files."""

    def __init__(self, folder: Path) -> None:
        folder.mkdir()
        self.folder = folder
        port, self._log = free_port(), folder / "requests.log"
        temporary = "".join(
            f"{use}_temp_path {folder}/{use};" for use in ("client_body", "proxy", "fastcgi", "uwsgi", "scgi")
        )
        (folder / "nginx.conf").write_text(f"""
            daemon off; master_process off; pid {folder}/pid; events {{}}
            http {{
                {temporary} client_max_body_size 0; access_log off;
                log_format bodies '$request_method $uri $connection $request_body_file';
                log_format dav '$request_method $uri $status';
                server {{
                    listen 127.0.0.1:{port};
                    location = /done {{ return 204; }}
                    location = /healthz {{ default_type text/plain; return 200; }}
                    location /dav/ {{
                        root {folder}; dav_methods PUT DELETE; create_full_put_path on; access_log {folder}/dav.log dav;
                        add_header Cache-Control no-cache; etag off; if_modified_since off;
                    }}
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

    def stored(self) -> list[tuple[str, str]]:
        """The method and the path of each request under /dav/ that succeeded."""
        rows = (line.split() for line in (self.folder / "dav.log").read_text().splitlines())
        return [(method, path) for method, path, status in rows if status.startswith("2") and method != "GET"]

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
    """Answers each request with what `answer` gives for it: a status, a URL to go to, "drop" or "hang"."""

    def __init__(self, answer: Callable[[Request], int | str], host: str = "127.0.0.1") -> None:
        self.log: list[tuple[Request, int | str]] = []
        self._closed = threading.Event()
        log, closed = self.log, self._closed

        class Handler(BaseHTTPRequestHandler):
            protocol_version = "HTTP/1.1"

            def do_POST(self) -> None:
                body = self.rfile.read(int(self.headers["Content-Length"] or 0))
                while self.headers["Transfer-Encoding"] and (size := int(self.rfile.readline(), 16)):
                    body += self.rfile.read(size + 2)[:-2]
                self.rfile.read(2 * bool(self.headers["Transfer-Encoding"]))
                request = Request(self.command, self.path, self.client_address[1], body, dict(self.headers))
                log.append((request, verdict := answer(request)))
                if verdict not in ("drop", "hang"):
                    self.send_response_only(verdict if isinstance(verdict, int) else 307)
                    self.send_header("Location", str(verdict))
                    self.send_header("Content-Length", "0")
                    self.end_headers()
                else:
                    closed.wait(None if verdict == "hang" else 0)
                    self.close_connection = True

            do_PUT = do_DELETE = do_POST

        class Server(ThreadingHTTPServer):
            address_family = socket.AF_INET6 if host == "::1" else socket.AF_INET

        self._server = Server((host, 0), Handler)
        self.url = f"http://{'[::1]' if host == '::1' else host}:{self._server.server_port}"
        threading.Thread(target=self._server.serve_forever, daemon=True).start()

    def close(self) -> None:
        self._closed.set()
        self._server.shutdown()
        self._server.server_close()


def certify(folder: Path, name: str, authority: str | None = None) -> tuple[Path, Path]:
    """A certificate for loopback and its key. Without an `authority` made before, it is one."""
    cert, key = folder / f"{name}.pem", folder / f"{name}.key"
    make = ["openssl", "req", "-x509", "-newkey", "ec", "-pkeyopt", "ec_paramgen_curve:P-256", "-noenc"]
    issue = ["-CA", folder / f"{authority}.pem", "-CAkey", folder / f"{authority}.key"]
    issue += ["-addext", "subjectAltName=IP:127.0.0.1", "-addext", "basicConstraints=CA:FALSE"]
    run(*make, "-subj", f"/CN={name}", "-out", cert, "-keyout", key, *(issue if authority else []))
    return cert, key


class Apache:
    """Stores files over TLS 1.2, for a client with a certificate from `ca` and the Digest password of `dit`."""

    def __init__(self, folder: Path, password: str) -> None:
        port, (cert, key), self.root = free_port(), certify(folder, "apache", "ca"), folder / "www"
        self.root.mkdir()
        for own in folder, self.root:
            own.chmod(0o777)
        (folder / "users").write_text(f"dit:set:{hashlib.md5(f'dit:set:{password}'.encode()).hexdigest()}\n")
        modules = "mpm_event ssl dav dav_fs auth_digest authn_core authn_file authz_core authz_user"
        loads = "".join(f"LoadModule {own}_module /usr/lib/apache2/modules/mod_{own}.so\n" for own in modules.split())
        (folder / "httpd.conf").write_text(f"""{loads}
            Listen 127.0.0.1:{port}
            ServerName 127.0.0.1
            User nobody
            Group nogroup
            PidFile pid
            ErrorLog error.log
            DefaultRuntimeDir .
            DavLockDB lock
            DocumentRoot www
            SSLEngine on
            SSLProtocol TLSv1.2
            SSLCertificateFile {cert}
            SSLCertificateKeyFile {key}
            SSLCACertificateFile ca.pem
            SSLVerifyClient require
            <Location />
                Dav on
                AuthType Digest
                AuthName set
                AuthUserFile users
                Require valid-user
            </Location>""")
        self.process = subprocess.Popen(["apache2", "-X", "-d", folder, "-f", "httpd.conf"], start_new_session=True)
        self.url = f"https://127.0.0.1:{port}"
        until(lambda: _accepts(port), "Apache")

    def close(self) -> None:
        self.process.kill()
        self.process.wait()


def self_signed(folder: Path, name: str, common_name: str, *options: str) -> tuple[Path, Path]:
    """A certificate and its key, as the usual recipe makes them: marked as an authority's, with only a subject."""
    cert, key = folder / f"{name}.pem", folder / f"{name}.key"
    make = ["openssl", "req", "-x509", "-newkey", "ec", "-pkeyopt", "ec_paramgen_curve:P-256", "-noenc"]
    run(*make, "-subj", f"/CN={common_name}", "-out", cert, "-keyout", key, *options)
    return cert, key


class ApacheProxy:
    """A forward proxy to loopback only, at `address` and with TLS at `secure_address`, for `dit` with `password`."""

    def __init__(self, folder: Path, password: str) -> None:
        port, secure_port = free_port(), free_port()
        self.certificate, key = self_signed(folder, "proxy", "127.0.0.1")
        self._log = folder / "requests.log"
        folder.chmod(0o755)
        digest = base64.b64encode(hashlib.sha1(password.encode()).digest()).decode()
        (folder / "users").write_text(f"dit:{{SHA}}{digest}\n")
        modules = "mpm_event ssl proxy proxy_http proxy_connect auth_basic authn_core authn_file authz_core authz_user"
        loads = "".join(f"LoadModule {own}_module /usr/lib/apache2/modules/mod_{own}.so\n" for own in modules.split())
        (folder / "httpd.conf").write_text(f"""{loads}
            Listen 127.0.0.1:{port}
            Listen 127.0.0.1:{secure_port}
            ServerName 127.0.0.1
            User nobody
            Group nogroup
            PidFile pid
            ErrorLog error.log
            CustomLog {self._log} "%m %>s"
            DefaultRuntimeDir .
            ProxyRequests on
            AllowCONNECT 1024-65535
            <VirtualHost 127.0.0.1:{secure_port}>
                ProxyRequests on
                SSLEngine on
                SSLCertificateFile {self.certificate}
                SSLCertificateKeyFile {key}
            </VirtualHost>
            <Proxy "*">
                Require all denied
            </Proxy>
            <ProxyMatch "^(http://)?127\\.0\\.0\\.1:">
                AuthType Basic
                AuthName set
                AuthUserFile users
                Require valid-user
            </ProxyMatch>""")
        self.process = subprocess.Popen(["apache2", "-X", "-d", folder, "-f", "httpd.conf"], start_new_session=True)
        self.address, self.secure_address = f"127.0.0.1:{port}", f"127.0.0.1:{secure_port}"
        until(lambda: _accepts(secure_port), "Apache")

    def answers(self) -> list[str]:
        """The method and the status of each request that has ended."""
        return self._log.read_text().splitlines()

    def close(self) -> None:
        self.process.kill()
        self.process.wait()


class Socks:
    """A SOCKS 5 proxy that takes every name for loopback, and notes each user, password and name."""

    def __init__(self) -> None:
        self._listener = socket.create_server(("127.0.0.1", 0))
        self.address = f"127.0.0.1:{self._listener.getsockname()[1]}"
        self.log: list[tuple[bytes, bytes, bytes]] = []
        threading.Thread(target=self._accept, daemon=True).start()

    def _accept(self) -> None:
        with suppress(OSError):
            while True:
                self._serve(self._listener.accept()[0])

    def _serve(self, near: socket.socket) -> None:
        def field(skipped: int) -> bytes:
            return near.recv(near.recv(skipped + 1, socket.MSG_WAITALL)[-1], socket.MSG_WAITALL)

        def carry(source: socket.socket, sink: socket.socket) -> None:
            with suppress(OSError):
                while piece := source.recv(1 << 16):
                    sink.sendall(piece)
                sink.shutdown(socket.SHUT_WR)

        field(1)
        near.sendall(b"\5\2")
        user, password = field(1), field(0)
        near.sendall(b"\1\0")
        self.log.append((user, password, field(4)))
        far = socket.create_connection(("127.0.0.1", int.from_bytes(near.recv(2, socket.MSG_WAITALL))))
        near.sendall(b"\5\0\0\1" + bytes(6))
        for ends in (near, far), (far, near):
            threading.Thread(target=carry, args=ends, daemon=True).start()

    def close(self) -> None:
        self._listener.shutdown(socket.SHUT_RDWR)
        self._listener.close()


class Link:
    """The way to a server. While it is down, bytes vanish and nothing answers; and what was open then stays dead."""

    def __init__(self, server: str) -> None:
        self._listener, self._port = socket.create_server(("127.0.0.1", 0)), int(server.rsplit(":", 1)[1])
        self.url, self.is_up = f"http://127.0.0.1:{self._listener.getsockname()[1]}", True
        threading.Thread(target=self._accept, daemon=True).start()

    def _accept(self) -> None:
        with suppress(OSError):
            while True:
                near, far = self._listener.accept()[0], socket.create_connection(("127.0.0.1", self._port))
                for ends in (near, far), (far, near):
                    threading.Thread(target=self._carry, args=ends, daemon=True).start()

    def _carry(self, source: socket.socket, sink: socket.socket) -> None:
        is_alive = True
        with suppress(OSError):
            while piece := source.recv(1 << 16):
                if is_alive := is_alive and self.is_up:
                    sink.sendall(piece)
        with suppress(OSError):
            sink.shutdown(socket.SHUT_RDWR)
        source.close()

    def close(self) -> None:
        self._listener.shutdown(socket.SHUT_RDWR)
        self._listener.close()
