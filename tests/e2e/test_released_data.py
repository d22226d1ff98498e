"""What a release stored opens whole in this build. tests/released/README.md describes the data."""

import csv
import gzip
import json
import re
import shutil
import socket
import ssl
import tomllib
from base64 import b64decode
from contextlib import closing
from datetime import UTC, datetime, timedelta
from http.client import HTTPSConnection
from pathlib import Path

import pytest

from harness import damage, judges, wire
from harness.gateway import PATIENCE, ask, export, fetch, mxfgw, post, report, takes, until
from harness.receivers import certify
from released import OWN_NETWORK, RELEASES


@pytest.fixture(params=RELEASES, ids=lambda release: release.name)
def expected(request, tmp_path, monkeypatch):
    """Makes a copy of the release's folder the working one, and gives its expected.json."""
    monkeypatch.chdir(shutil.copytree(request.param, tmp_path / "copy"))
    return json.loads(Path("expected.json").read_text())


def without_additions(today, released):
    """`today`, less the fields that have been added since `released`."""
    if isinstance(today, dict) and isinstance(released, dict):
        return {key: without_additions(value, released[key]) for key, value in today.items() if key in released}
    if isinstance(today, list) and isinstance(released, list) and len(today) == len(released):
        return [without_additions(*pair) for pair in zip(today, released, strict=True)]
    return today


def contents(folder):
    return {path: path.read_bytes() for path in Path(folder).rglob("*") if path.is_file()}


def test_closed_takes_are_verified_listed_and_left_as_they_are(expected, gateway):
    before = contents("takes")
    assert mxfgw("verify", "takes").stdout.count("ok ") == 3

    running = gateway("--input=cam=udp://127.0.0.1:0", "--record=takes", "--listen=127.0.0.1:0")
    listed = json.loads(fetch(f"{running.origin}/api/v1/takes"))
    assert without_additions(listed, expected["takes"]) == expected["takes"]
    (circled,) = (own for own in listed["recordings"] if own["is_circled"])
    assert [note["text"] for note in listed["notes"]] == ["Boom in shot, „Tür“"]
    recording = Path("takes", circled["path"])
    assert fetch(f"{running.origin}/api/v1/takes/{circled['id']}/file") == before[recording]
    running.stop()
    assert contents("takes") == before
    assert "WARN" not in running.log


def test_a_closed_take_is_read_to_its_last_frame(expected):
    (recording,) = takes(Path("takes"), "_cam_")
    mxfgw("run", f"--input=cam={recording}", "--record=again", "--set=record.when=always")
    (again,) = takes(Path("again"))
    assert judges.pictures(again) == expected["pictures"][10:30]
    assert judges.elements(again, "a:0") == expected["sound_elements"][10:30]
    assert report(again)["start_timecode"] == report(recording)["start_timecode"]


def test_tracker_samples_are_exported_as_they_were(expected):
    for name, rows in expected["samples"].items():
        (recording,) = takes(Path("takes"), f"_{name}_")
        assert without_additions(export(recording, "--samples"), rows) == rows
        frames = export(recording)
        assert len(frames) == report(recording)["frames"]
        assert frames[-1]["pan_deg"] == rows[-1]["pan_deg"]


def move_to_today(folder, monkeypatch):
    """Take numbers and shot logs go by the day. The zone is one where it is noon, so no day ends in the test."""
    now = datetime.now(UTC)
    monkeypatch.setenv("TZ", f"NOON{now.hour - 12:+}")
    for path in (recording.with_suffix(".json") for recording in takes(folder)):
        path.write_text(re.sub(r'(?<="started": ")[^"]*', f"{now:%FT%T}.000Z", path.read_text()))
    today = (now + timedelta(hours=12 - now.hour)).date()
    return [path.rename(folder / f"{today}{path.suffix}") for path in [*folder.glob("*.csv"), *folder.glob("*.ale")]]


def test_the_day_goes_on_in_a_released_record_folder(expected, gateway, monkeypatch):
    folder = Path("takes")
    (source,) = takes(folder, "_cam_")
    shot_log, ale = move_to_today(folder, monkeypatch)
    before = contents(folder)

    running = gateway("--input=cam=tcp://127.0.0.1:0", "--record=takes", "--listen=127.0.0.1:0")
    api = f"{running.origin}/api/v1"
    mxfgw("send", source, running.url(), "--speed=0")

    def added():
        recordings = json.loads(fetch(f"{api}/takes"))["recordings"]
        return [own for own in recordings if folder / own["path"] not in before]

    (new,) = until(added, "the new take")
    assert new["report"]["take"] == 2
    assert ask("PUT", f"{api}/takes/{new['id']}/circle", {"is_circled": True})[0] == 204
    assert post(f"{api}/groups/main/notes", {"text": "Better"}) == 201
    listed = json.loads(fetch(f"{api}/takes"))
    assert {own["path"] for own in listed["recordings"] if own["is_circled"]} == {source.name, new["path"]}
    assert without_additions(listed["notes"][1:], expected["takes"]["notes"]) == expected["takes"]["notes"]
    running.stop()

    rows = list(csv.DictReader(shot_log.read_text().splitlines(), strict=True))
    assert [(row["take"], None in row) for row in rows] == [("1", False)] * 3 + [("2", False)]
    assert (rows[-1]["file"], rows[-1]["xxh64"]) == (new["path"], report(folder / new["path"])["xxh64"])
    columns, *clips = (
        line.split("\t") for line in ale.read_text().partition("Column\n")[2].splitlines() if "\t" in line
    )
    assert [dict(zip(columns, clip, strict=True))["Source File"] for clip in clips] == [source.name, new["path"]]

    manifests = sorted(folder.glob("ascmhl/*.mhl"))
    assert [path.name[:4] for path in manifests] == [f"{number + 1:04}" for number in range(len(manifests))]
    assert all(path.read_bytes() == before[path] for path in manifests[:-1])
    assert new["path"] in manifests[-1].read_text()
    assert re.findall(r"<path>(.*?)<", (folder / "ascmhl/ascmhl_chain.xml").read_text()) == [
        path.name for path in manifests
    ]
    verdict = judges.mhl_verdict(folder)
    assert verdict.returncode == 0, verdict.stdout + verdict.stderr


def test_an_unfinished_take_is_recovered_with_every_frame(expected):
    (recording,) = Path("unfinished").glob("*.mxf")
    started = json.loads(recording.with_suffix(".open").read_text().splitlines()[0])
    whole = len(damage.units(recording.read_bytes()))

    mxfgw("recover", "unfinished")
    recovered = report(recording)
    assert (recovered["frames"], recovered["recovered"]) == (whole, True)
    # The journal lists frame 12. The last one ends in silence, which recovery cannot tell from a tail of zeros.
    assert damage.listed(recording) - {whole - 1} == {12}
    for key in "input", "group", "take", "umid", "started", "start_timecode":
        assert recovered[key] == started[key]
    assert not recording.with_suffix(".open").exists()
    assert judges.pictures(recording) == expected["pictures"][:whole]
    assert judges.elements(recording, "a:0") == expected["sound_elements"][:whole]
    judges.assert_bmx_seeks(recording, expected["picture_elements"][:whole])
    mxfgw("verify", "unfinished")


def media_of(segment):
    """The profiles differ in the boxes before the `moof`."""
    boxes = wire.boxes(segment)
    return boxes["moof"], boxes["mdat"]


def test_every_spooled_segment_is_delivered(expected, gateway):
    """The gateway is its own receiver, at the address that the release pushed to."""
    points = [own["url"].rpartition("/")[2] for own in tomllib.loads(Path("spool.toml").read_text())["push"]]
    assert len(list(Path("spool").iterdir())) == len(points)
    spooled = [path.read_bytes().split(b"\n", 1) for path in Path("spool/cloud").rglob("*.segment")]
    headers = {b64decode(header) for label, _ in spooled for _, header in json.loads(label)["tracks"]}

    receiving = ["--listen=127.0.0.1:8080", "--set=ingest.enabled=true", "--set=ingest.dir=delivered"]
    running = gateway("spool.toml", "--input=cam=udp://127.0.0.1:0", *receiving, within=OWN_NETWORK)
    assert running.log.count("4 segments are waiting in the spool") == len(points)
    until(lambda: len(list(Path("delivered").rglob("*.m4s"))) == 4 * len(points), "the segments")
    running.stop()
    assert list(Path("spool").rglob("*.segment")) == []

    for point in points:
        delivered = contents(Path("delivered", point.format(input="cam")))
        segments = [data for path, data in delivered.items() if path.suffix == ".m4s"]
        assert sorted(map(media_of, segments)) == sorted(media_of(segment) for _, segment in spooled), point
        assert headers <= set(delivered.values()), point
    for track in "video", "audio":
        folder = Path("delivered/cmaf-cam", track)
        files = [*folder.glob("init-*"), *sorted(folder.glob("*.m4s"))]
        Path(f"{track}.mp4").write_bytes(b"".join(path.read_bytes() for path in files))
    assert judges.pictures("video.mp4") == expected["pictures"]
    assert len(judges.beeps("audio.mp4", Path("pcm"))) == 2


def test_a_receiver_serves_its_presentations_again(expected, gateway):
    running = gateway("--listen=127.0.0.1:0", "--set=ingest.enabled=true", "--set=ingest.dir=received")
    for point, manifest in ("cmaf", "manifest.mpd"), ("cmaf", "master.m3u8"), ("cmaf-mpd", "manifest.mpd"):
        assert judges.pictures(f"{running.origin}/live/{point}/{manifest}") == expected["pictures"]
    mpd = fetch(f"{running.origin}/live/cmaf/manifest.mpd").decode()
    assert 'type="static"' in mpd
    assert [len(starts) for starts in judges.timelines(mpd)] == [2, 2]
    for path in Path("received").rglob("*.m4s"):
        assert fetch(f"{running.origin}/live/{path.relative_to('received')}") == path.read_bytes()

    # Only the journal says which track a name stands for, and that its header and this segment have come.
    for point, name in ("cmaf", "Streams(video.cmfv)"), ("cmaf-mpd", "video/{}"):
        last = max(Path("received", point).glob("video/*.m4s"))
        assert post(f"{running.origin}/ingest/{point}/{name.format(last.name)}", last.read_bytes()) == 200
        assert running.metric("ingest_segments_total", input=point, result="duplicate") == 1
    assert "WARN" not in running.log


@pytest.fixture
def named_files(expected, monkeypatch):
    """What full.toml refers to. Each password is the name of its use."""
    certify(Path(), "ca")
    for name in "server", "client":
        certify(Path(), name, "ca")
    for name in "operator", "ingest", "push", "webhook":
        Path(f"{name}.password").write_text(name)
    monkeypatch.setenv("VIEWER_PASSWORD", "viewer")
    corners = (f"{red} {green} {blue}\n" for blue in (0, 1) for green in (0, 1) for red in (0, 1))
    Path("look.cube").write_text("LUT_3D_SIZE 2\n" + "".join(corners))
    Path("encoder").symlink_to(shutil.which("ffmpeg"))


def status_over_tls(origin, path, password):
    context = ssl.create_default_context(cafile="ca.pem")
    context.verify_flags &= ~ssl.VERIFY_X509_STRICT
    context.load_cert_chain("client.pem", "client.key")
    with closing(HTTPSConnection(origin.removeprefix("https://"), context=context, timeout=PATIENCE)) as link:
        link.request("GET", path, headers={"Authorization": f"Bearer {password}"})
        return link.getresponse().status


def test_a_full_config_passes_and_runs(named_files, gateway, scripted, cleanup):
    assert mxfgw("check-config", "full.toml").stdout == "full.toml: ok\n"

    (source,) = takes(Path("takes").rename("source"), "_cam_")
    destination, webhook = scripted(lambda _: 200), scripted(lambda _: 200)
    village = cleanup.enter_context(socket.socket(type=socket.SOCK_DGRAM))
    village.bind(("127.0.0.1", 0))
    village.settimeout(PATIENCE)
    running = gateway(
        "full.toml",
        f"--set=push.url={destination.url}/{{input}}",
        f"--set=relay.url=udp://127.0.0.1:{village.getsockname()[1]}",
        f"--set=webhook.url={webhook.url}",
    )
    passwords = "operator", "viewer", "wrong"
    assert [status_over_tls(running.origin, "/api/v1/settings", own) for own in passwords] == [200, 403, 401]
    wire.transmit(running.url("head"), [wire.freed(5)])
    mxfgw("send", source, running.url(), "--speed=0")
    assert village.recv(1 << 16).startswith(wire.PARTITION)
    until(lambda: any(request.path.endswith(".m4s") for request, _ in destination.log), "an upload")
    running.stop()

    for folder in "takes", "mirror":
        recorded = {report(path)["input"]: path for path in Path(folder).glob("stage/*/T001_*.mxf")}
        assert recorded.keys() == {"cam", "head", "merged"}
        assert report(recorded["cam"])["frames"] == 20
    assert {request.headers["Authorization"] for request, _ in webhook.log} == {"Bearer webhook"}
    assert {(request.method, request.headers["X-Key"]) for request, _ in destination.log} == {("POST", "push")}
    *_, manifest = (request.body for request, _ in destination.log if request.path.endswith(".mpd"))
    assert b"https://viewers.example/live/" in gzip.decompress(manifest)
    mpd = Path("package/cam/manifest.mpd").read_text()
    for word in 'lang="deu"', '"commentary"', '"avc3.', '"evte"', '"urim"', '"wvtt"':
        assert word in mpd
    assert judges.pictures("package/cam/video.m3u8")
