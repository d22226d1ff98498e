"""Viewers that keep up, and ones that ask for much and read nothing."""

import http.client
import json
import re
import socket
import time
from urllib.parse import urlsplit

import h2.connection
import h2.settings

from .gateway import PATIENCE

PROTOCOLS = ["http/1.1", "h2", "websocket"]


def stalled(url: str, protocol: str) -> socket.socket:
    target, link = urlsplit(url), socket.socket()
    link.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 4096)
    link.connect(("127.0.0.1", target.port))
    if protocol == "h2":
        client = h2.connection.H2Connection()
        client.initiate_connection()
        client.update_settings({h2.settings.SettingCodes.INITIAL_WINDOW_SIZE: 1 << 30})
        client.increment_flow_control_window(1 << 30)
        for stream in range(1, 40, 2):
            request = {":method": "GET", ":scheme": "http", ":authority": target.netloc, ":path": target.path}
            client.send_headers(stream, list(request.items()), end_stream=True)
        link.sendall(client.data_to_send())
    elif protocol == "websocket":
        upgrade = (
            "Connection: Upgrade\r\nUpgrade: websocket\r\nSec-WebSocket-Version: 13\r\nSec-WebSocket-Protocol: dash"
        )
        key, base = "Sec-WebSocket-Key: AAAAAAAAAAAAAAAAAAAAAA==", "/".join(target.path.split("/")[:3])
        link.sendall(f"GET {base}/ HTTP/1.1\r\nHost: {target.netloc}\r\n{upgrade}\r\n{key}\r\n\r\n".encode())
        assert b" 101 " in link.recv(4096)
        fields = json.dumps({"segment_uri": target.path}).encode().ljust(96, b"\0")
        link.sendall(b"".join(bytes([0x82, 0x80 | 100, 0, 0, 0, 0, stream, 2, 0, 24]) + fields for stream in range(20)))
    else:
        link.sendall(f"GET {target.path} HTTP/1.1\r\nHost: {target.netloc}\r\n\r\n".encode() * 100)
    return link


def follow(base: str, count: int) -> list[tuple[int, float, bytes]]:
    """The next parts of the video, as LL-HLS hints at them: each one's media time, when it came, and its bytes."""
    target = urlsplit(base)
    link = http.client.HTTPConnection(target.netloc, timeout=PATIENCE)

    def get(path: str) -> bytes:
        link.request("GET", f"{target.path}/{path}")
        return link.getresponse().read()

    parts = []
    for _ in range(count):
        (start,) = re.findall(r'HINT:TYPE=PART,URI="video/part-(\d+)', get("video.m3u8").decode())
        part = get(f"video/part-{start}.m4s")
        parts.append((int(start), time.monotonic(), part))
    link.close()
    return parts
