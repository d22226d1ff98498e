"""Asks the build under test for every name that a user's program can depend on.

A name is a kind and a text, such as ("config", "record.when = always"). The same code lists a release's names and
today's, so a name that is spelled otherwise here must be changed in each names.txt too.
"""

import csv
import http.client
import json
import re
import socket
import time
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, closing
from itertools import groupby
from pathlib import Path
from typing import Any

from websockets.sync.client import connect

from harness import clips, damage, wire
from harness.gateway import PATIENCE, Gateway, ask, export, fetch, inspect, mxfgw, until
from harness.receivers import Scripted

Names = set[tuple[str, str]]

# Values that no help text or error lists in a regular form. Each counts as a name while it is accepted.
HIDDEN_COMMANDS = ["manual"]
FLAG_VALUES = {
    "send --mode": ["continuous", "segmented", "intermittent", "0", "1", "2"],
    "run --log": ["error", "warn", "info", "debug"],
    "export --format": ["csv", "jsonl", "opentrackio"],
    "completions": ["bash", "elvish", "fish", "powershell", "zsh"],
}
ROLES = ["main", "alternate", "supplementary", "commentary", "dub", "description", "emergency"]
CONFIG_VALUES = {
    "input.url": [
        *(f"{scheme}://127.0.0.1:5004" for scheme in ("udp", "rtp", "tcp", "freed", "opentrackio")),
        *(f"rtp://127.0.0.1:5004?{own}" for own in ("iface=lo", "source=127.0.0.1", "ttl=4", "gso", "fec", "fec=10x5")),
        "rtp://127.0.0.1:5004+rtp://127.0.0.1:5006",
        "-",
    ],
    "live.audio": [f"1:deu:{role}" for role in ROLES],
    "push.tracks": ["video", "video2", "audio", "audio2", "events", "urim", "notes", "captions"],
    "relay.url": ["udp://127.0.0.1:5004?gso", "rtp://127.0.0.1:5004?ttl=4&fec=10x5", "tcp://127.0.0.1:5004"],
}
# Labels whose values are our words, not the user's.
WORD_LABELS = ["area", "kind", "queue", "result", "track"]
JSON_TYPES = {str: "string", bool: "boolean", int: "number", float: "number"}

OPENTRACKIO_SAMPLE = {
    "sourceNumber": 1,
    "timing": {"sequenceNumber": 7},
    "static": {"tracker": {"make": "Make", "model": "Model", "serialNumber": "1"}},
    "tracker": {"recording": True, "slate": "4A", "status": "Good", "notes": "None"},
    "lens": {
        "focusDistance": 2.5,
        "pinholeFocalLength": 35.5,
        "fStop": 2.8,
        "tStop": 3.1,
        "entrancePupilOffset": 0.1,
        "encoders": {"focus": 0.25, "iris": 0.5, "zoom": 0.75},
        "rawEncoders": {"focus": 1, "iris": 2, "zoom": 3},
    },
    "transforms": [{"translation": {"x": 1, "y": 2, "z": 3}, "rotation": {"pan": 10, "tilt": 20, "roll": 30}}],
}


def read(release: Path) -> Names:
    found = set()
    for line in (release / "names.txt").read_text().splitlines():
        if line.startswith("## "):
            kind = line.removeprefix("## ")
        elif line:
            found.add((kind, line))
    return found


def write(release: Path, found: Names) -> None:
    # A field that is listed with its type needs no line without it.
    implied = {(kind, text.partition(": ")[0]) for kind, text in found if ": " in text}
    sections = []
    for kind, group in groupby(sorted(found - implied), key=lambda name: name[0]):
        sections.append("\n".join([f"## {kind}", *(text for _, text in group)]))
    (release / "names.txt").write_text("\n\n".join(sections) + "\n")


def _named(kind: str, texts: Iterable[str]) -> Names:
    return {(kind, text) for text in texts}


def of_command_line() -> Names:
    overview = mxfgw("-h").stdout
    listed = re.findall(r"^  ([a-z][\w-]*) ", overview, re.MULTILINE)
    found = {f"mxfgw {flag}" for flag in _flags(overview)}
    for command in {*listed, *HIDDEN_COMMANDS} - {"help"}:
        done = mxfgw(command, "-h", check=False)
        if done.returncode == 0:
            found |= {f"mxfgw {command}", *(f"mxfgw {command} {flag}" for flag in _flags(done.stdout))}
    for words, values in FLAG_VALUES.items():
        for value in values:
            if mxfgw(*words.split(), value, "-h", check=False).returncode == 0:
                found.add(f"mxfgw {words} {value}")
    return _named("command", found)


def _flags(help_text: str) -> list[str]:
    pairs = re.findall(r"^ {2,6}(?:(-\w), )?(--[\w-]+)", help_text, re.MULTILINE)
    return [flag for pair in pairs for flag in pair if flag]


def of_config(scratch: Path) -> Names:
    """The error for an unknown key or value lists those that are known, aliases included."""
    path = scratch / "probe.toml"

    def error_for(text: str) -> str:
        path.write_text(text)
        done = mxfgw("check-config", path, check=False)
        return f"{done.returncode}: {done.stderr}" if done.returncode else ""

    def offered(error: str) -> list[str]:
        return re.findall("`(.*?)`", error.partition("`~`, expected")[2])

    found = set()
    for section in offered(error_for("'~' = 0")):
        is_list = "expected a sequence" in error_for(f"{section} = 0")
        heading = f"[[{section}]]" if is_list else f"[{section}]"
        for key in offered(error_for(f"{heading}\n'~' = 0")):
            error = error_for(f"{heading}\n{key} = '~'")
            if "expected a sequence" in error:
                error = error_for(f"{heading}\n{key} = ['~']")
            found |= {f"{section}.{key}", *(f"{section}.{key} = {value}" for value in offered(error))}

    templates = {
        "input.url": "input = [{ name = 'cam', url = '%s' }]",
        "live.audio": "live.audio = ['%s']",
        "push.tracks": "push = [{ url = 'http://127.0.0.1', tracks = ['%s'] }]",
        "relay.url": "input = [{ name = 'cam', url = '-' }]\nrelay = [{ input = 'cam', url = '%s' }]",
    }
    for key, values in CONFIG_VALUES.items():
        found |= {f"{key} = {value}" for value in values if not error_for(templates[key] % value)}
    return _named("config", found)


def of_outputs(release: Path, scratch: Path) -> Names:
    """Routes, JSON fields, columns and metrics. `release`'s recordings are the media that bring them out."""
    (recording,) = release.glob("takes/*_cam_*.mxf")
    stream = scratch / "stream.live"
    mxfgw("send", recording, stream)
    return _of_files(release, stream, scratch) | _of_gateway(recording, stream, scratch)


def _fields(value: Any, path: str = "") -> Iterator[str]:
    """Each field, and again with its type unless it is null."""
    if isinstance(value, dict):
        for key, inner in value.items():
            yield from _fields(inner, f"{path}.{key}".removeprefix("."))
    elif isinstance(value, list):
        yield f"{path}[]"
        for inner in value:
            yield from _fields(inner, f"{path}[]")
    else:
        yield path
        if value is not None:
            yield f"{path}: {JSON_TYPES[type(value)]}"


def _schema_fields(schema: Any, schemas: Any, path: str = "") -> Iterator[str]:
    """As `_fields`, with enum values. Schemas' own names are left out, since no message holds them."""
    if "$ref" in schema:
        yield from _schema_fields(schemas[schema["$ref"].rpartition("/")[2]], schemas, path)
    for choice in [*schema.get("oneOf", []), *schema.get("anyOf", []), *schema.get("allOf", [])]:
        yield from _schema_fields(choice, schemas, path)
    for key, inner in schema.get("properties", {}).items():
        yield from _schema_fields(inner, schemas, f"{path}.{key}".removeprefix("."))
    if isinstance(schema.get("additionalProperties"), dict):
        yield from _schema_fields(schema["additionalProperties"], schemas, f"{path}.*")
    if schema.get("items"):
        yield from _schema_fields(schema["items"], schemas, f"{path}[]")
    types = schema.get("type", [])
    for name in [types] if isinstance(types, str) else types:
        if name not in ("null", "object", "array"):
            yield f"{path}: {name}"
    yield from (f"{path} = {value}" for value in schema.get("enum", []))


def _of_description(description: Any) -> Names:
    found = set()
    schemas = description["components"]["schemas"]
    for path, operations in description["paths"].items():
        for method, operation in operations.items():
            route = f"{method.upper()} {re.sub('{.*?}', '*', path)}"
            parts = {f"request of {route}": operation.get("requestBody", {})}
            for status, response in operation["responses"].items():
                if status.startswith("2"):
                    found.add(("route", f"{route} answers {status}"))
                parts[f"answer to {route}" if status.startswith("2") else "API error"] = response
            for kind, part in parts.items():
                schema = part.get("content", {}).get("application/json", {}).get("schema", {})
                found |= _named(kind, _schema_fields(schema, schemas))
    return found


def _acquisition_sets() -> bytes:
    """RDD 18's lens set and camera set, with a value under every tag of theirs that has a column."""
    label = bytes.fromhex("060e2b340401010b0510010101010000")
    ratio = (1).to_bytes(4) + (50).to_bytes(4)
    special = {0x8100: label, 0x8106: ratio, 0x8109: ratio, 0x8111: ratio, 0x8117: bytes(28)}
    sets = b""
    for number, tags in (1, range(0x8000, 0x8010)), (2, range(0x8100, 0x8120)):
        values = {tag: special.get(tag, b"AA") for tag in tags}
        items = b"".join(tag.to_bytes(2) + len(value).to_bytes(2) + value for tag, value in values.items())
        sets += wire.klv(bytes.fromhex(f"060e2b34025301010c0201010{number}010000"), items)
    return sets


def _of_files(release: Path, stream: Path, scratch: Path) -> Names:
    data = stream.read_bytes()
    first_end = damage.units(data)[0].end
    with_lens = scratch / "lens.live"
    with_lens.write_bytes(data[:first_end] + _acquisition_sets() + data[first_end:])
    script = clips.documents(scratch / "script.mxf", ["<a/>"])
    trackers = [*release.glob("takes/*_head_*.mxf"), *release.glob("takes/*_lens_*.mxf")]

    found = set()
    for path in with_lens, script, *trackers:
        found |= _named("export --format jsonl", (field for row in export(path) for field in _fields(row)))
        found |= _named("export --format csv", _columns(mxfgw("export", path).stdout))
    for path in trackers:
        found |= _named("export --samples", (field for row in export(path, "--samples") for field in _fields(row)))
        found |= _named("export --format opentrackio", _fields(export(path, form="opentrackio")[-1]))
    cut_short = scratch / "cut.live"
    cut_short.write_bytes(data[: damage.units(data)[-1].end - 100])
    for path in stream, cut_short, trackers[0]:
        found |= _named("inspect --json", _fields(inspect(path)))
    logged = mxfgw("--log-json", "verify", scratch / "none", check=False).stderr
    return found | _named("--log-json", _fields(json.loads(logged)))


def _columns(table: str) -> list[str]:
    return next(csv.reader(table.splitlines()))


def _of_gateway(recording: Path, stream: Path, scratch: Path) -> Names:
    """One take goes through a gateway with every output on, since a metric appears only once it is used."""
    with ExitStack() as stack:
        destination, webhook = Scripted(lambda _: 200), Scripted(lambda _: 200)
        stack.callback(destination.close)
        stack.callback(webhook.close)
        relayed = stack.enter_context(socket.socket(type=socket.SOCK_DGRAM))
        relayed.bind(("127.0.0.1", 0))
        legs = [f"rtp://127.0.0.1:{wire.free_port(socket.SOCK_DGRAM)}" for _ in range(2)]
        running = Gateway(
            "run",
            f"--input=cam={'+'.join(legs)}",
            f"--record={scratch}/takes",
            f"--package={scratch}/package",
            f"--push={destination.url}",
            f"--relay=cam=udp://127.0.0.1:{relayed.getsockname()[1]}",
            "--listen=127.0.0.1:0",
            "--set=live.segment=400ms",
            "--set=live.fill=0",
            "--set=ingest.enabled=true",
            f"--set=ingest.dir={scratch}/received",
            f"--set=webhook.url={webhook.url}",
        )
        stack.callback(running.kill)
        events = stack.enter_context(closing(http.client.HTTPConnection(running.origin[7:], timeout=PATIENCE)))
        events.request("GET", "/api/v1/events")
        lines = events.getresponse()

        # The sound of one frame is lost on both legs, so that the report has damage to list.
        link = damage.Transmission(stream.read_bytes(), "rtp")
        lost = link.covering(link.units[2].end - 1500, link.units[2].end - 1499)
        arriving = [datagram for number, datagram in enumerate(link.datagrams) if number not in lost]
        wire.transmit_each((leg, datagram) for datagram in arriving for leg in legs)

        (request, _), *_ = until(lambda: webhook.log, "the webhook's call")
        found = _named("webhook", _event_fields(json.loads(request.body)))
        found |= _of_events(lines)
        for track in "video", "audio":
            until(lambda own=track: running.metric("push_bytes_total", track=own), f"an upload of {track}")
        found |= _of_description(json.loads(fetch(f"{running.origin}/api/v1/openapi.json")))
        (take,) = json.loads(fetch(f"{running.origin}/api/v1/takes"))["recordings"]
        found |= _named("report in /api/v1/takes", _fields(take["report"]))
        found |= _of_undescribed_routes(running.origin, take["id"], scratch / "package/cam")
        found |= _named("columns of /api/v1/takes.csv", _columns(fetch(f"{running.origin}/api/v1/takes.csv").decode()))
        found |= _of_metrics(fetch(f"{running.origin}/metrics").decode())
        running.stop()
    return found | _of_record_folder(scratch / "takes")


def _event_fields(event: Any) -> list[str]:
    return [f"event = {event['event']}", *_fields(event)]


def _of_events(lines: Iterator[bytes]) -> Names:
    """Statuses come without end, so there is a limit to the wait for a take."""
    seen = {}
    deadline = time.monotonic() + PATIENCE
    for line in lines:
        if line.startswith(b"event: "):
            seen[line[7:].decode().strip()] = json.loads(next(lines)[6:])
        if seen.keys() >= {"status", "take"} or time.monotonic() > deadline:
            break
    return _named("server-sent event", seen) | _named("server-sent take", _fields(seen.get("take", {})))


def _of_undescribed_routes(origin: str, take_id: str, package: Path) -> Names:
    """Those that OpenAPI leaves out, or gives only as a pattern, are tried."""
    header = until(lambda: next(package.glob("video/init-*.mp4"), None), "a header")
    segment = until(lambda: min(package.glob("video/*.m4s"), default=None), "a segment")
    real = {"ID": take_id, "HASH": header.stem.removeprefix("init-"), "TIME": segment.stem}
    live = ["manifest.mpd", "master.m3u8", "video.m3u8", "audio.m3u8", "video/init-HASH.mp4", "video/TIME.m4s"]
    requests = [
        *(("GET", path, b"") for path in ("/", "/healthz", "/time", "/metrics", "/api/v1/openapi.json")),
        *(("GET", f"/api/v1/takes/ID/export/{form}", b"") for form in FLAG_VALUES["export --format"]),
        *(("GET", f"/live/cam/{name}", b"") for name in live),
        ("HEAD", "/live/cam/manifest.mpd", b""),
        ("OPTIONS", "/live/cam/manifest.mpd", b""),
        *((method, path, b"") for method in ("POST", "PUT") for path in ("/ingest/point", "/ingest/point/")),
        ("POST", "/ingest/point/Streams(video.cmfv)", header.read_bytes()),
        ("PUT", "/ingest/point/Streams(video.cmfv)", segment.read_bytes()),
        ("PUT", "/ingest/point/file.ts", b"x"),
        ("GET", "/live/point/file.ts", b""),
        ("DELETE", "/ingest/point/file.ts", b""),
        ("POST", "/ingest/point/file.html", b"x"),
    ]
    found = set()
    for method, path, body in requests:
        status, _ = ask(method, origin + re.sub("ID|HASH|TIME", lambda word: real[word[0]], path), body)
        found.add(f"{method} {path} answers {status}")
    for protocol in "mpeg-dash", "dash", "2016.serverpush.dash.mpeg.org":
        with connect(f"ws{origin[4:]}/live/cam/", subprotocols=[protocol], proxy=None) as link:
            found.add(f"WebSocket /live/cam/ speaks {link.subprotocol}")
    return _named("route", found)


def _of_metrics(text: str) -> Names:
    found = {f"{name}: {kind}" for name, kind in re.findall(r"^# TYPE (\w+) (\w+)", text, re.MULTILINE)}
    for name, labels in re.findall(r"^(\w+){(.*)}", text, re.MULTILINE):
        for label, value in re.findall(r'(\w+)="(.*?)"', labels):
            found.add(f"{name}{{{label}}}")
            if label in WORD_LABELS:
                found.add(f'{name}{{{label}="{value}"}}')
    return _named("metric", found)


def _of_record_folder(folder: Path) -> Names:
    (recording,), (shot_log,), (ale,) = (folder.glob(f"*.{suffix}") for suffix in ("mxf", "csv", "ale"))
    ale_lines = ale.read_text().splitlines()
    return (
        _named("report", _fields(json.loads(recording.with_suffix(".json").read_text())))
        | _named("columns of DATE.csv", _columns(shot_log.read_text()))
        | _named("columns of DATE.ale", ale_lines[ale_lines.index("Column") + 1].split("\t"))
    )
