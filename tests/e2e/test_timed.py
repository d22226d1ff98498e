"""Events, notes, captions and splices."""

import base64
import json
import re
import struct
from xml.etree import ElementTree

import pytest
import threefive

from harness import browser, judges, wire
from harness.clips import documents
from harness.gateway import MXFGW, ask, fetch, package, post, run, until

SPLICE = "urn:scte:scte35:2013:bin"


def read(folder):
    """The track as MP4Box.js sees it. Its samples must leave no gap."""
    seen = judges.mp4box(*folder.glob("init*"), *sorted(folder.glob("*.m4s")))
    assert all(
        a["time"] + a["duration"] == b["time"] for a, b in zip(seen["samples"], seen["samples"][1:], strict=False)
    )
    return seen["tracks"][0], seen["samples"]


def events(data, time=0):
    """The start, scheme, value and payload of each `emib` and `emsg` among the boxes in `data`."""
    while data:
        size, name = struct.unpack_from(">I4s", data)
        body, data = data[12:size], data[size:]
        if name in (b"emib", b"emsg"):
            scheme, value, payload = body[20:].split(b"\0", 2)
            yield (
                int.from_bytes(body[4:12], signed=True) + time * (name == b"emib"),
                scheme.decode(),
                value.decode(),
                payload,
            )


def events_in(folder):
    return sorted(
        {event for sample in read(folder)[1] for event in events(bytes.fromhex(sample["data"]), sample["time"])}
    )


@pytest.mark.parametrize(("kind", "take"), [("avc", "75-200"), ("prores", "31-77")])
def test_a_take_s_events_have_its_frames_media_time(kind, take, stream, tmp_path):
    package(stream(kind, "--take", take), tmp_path, "metadata=events,urim,inband")
    video = sorted((tmp_path / "cam/video").glob("*.m4s"))
    zero, step = wire.segment_place(video[0].read_bytes())[1], {"avc": 3600, "prores": 1001}[kind]
    assert [read(tmp_path / "cam" / name)[0]["codec"] for name in ("events", "urim")] == ["evte", "urim"]
    found = events_in(tmp_path / "cam/events")
    takes = [
        ((time - zero) / step, value, json.loads(payload)["take"])
        for time, scheme, value, payload in found
        if "take" in scheme
    ]
    assert takes == [(int(frame), value, 1) for frame, value in zip(take.split("-"), ["start", "stop"], strict=True)]
    stamps = [(time, payload) for time, scheme, _, payload in found if "timecode" in scheme]
    assert [time for time, _ in stamps] == [wire.segment_place(path.read_bytes())[1] for path in video]
    assert stamps[1][1] == {"avc": b"10:00:02:00", "prores": b"23:59:59:00"}[kind]
    assert (
        events_in(tmp_path / "cam/urim")
        == found
        == sorted(event for path in video for event in events(path.read_bytes()))
    )
    assert '<InbandEventStream schemeIdUri="urn:mxfgw:take"/>' in (tmp_path / "cam/manifest.mpd").read_text()
    assert (
        len(judges.pictures(tmp_path / "cam/manifest.mpd")) == len(judges.pictures(tmp_path / "cam/master.m3u8")) > 280
    )


def test_a_group_s_feeds_become_values_comments_and_captions(gateway, camera, spawn, tmp_path):
    caption = '<tt xmlns="http://www.w3.org/ns/ttml"><body><div><p begin="0s" end="1s">{}</p></div></body></tt>'
    feeds = {
        "script": ["<note/>"] * 60 + ["<note><by>AD</by> Boom &lt;in&gt; shot</note>"] * 90,
        "subs": [caption.format("One")] * 75 + [caption.format("Two")] * 75,
    }
    inputs = [
        "--input=cam=rtp://127.0.0.1:0",
        "--input=crane=freed://127.0.0.1:0",
        *(f"--input={name}=tcp://127.0.0.1:0" for name in feeds),
    ]
    running = gateway(
        *inputs, "--package", tmp_path, "--listen=127.0.0.1:0", "--set=live.metadata=events,notes,captions"
    )
    files = {name: documents(tmp_path / f"{name}.mxf", texts) for name, texts in feeds.items()}
    camera("avc", running.url())
    for name, path in files.items():
        spawn(MXFGW, "send", path, running.url(name), "--secondary")

    def pan():
        wire.transmit(running.url("crane"), [wire.freed(12.5)])
        return running.metric("live_segments_total", track="video") >= 3

    until(pan, "three segments")
    running.stop()
    values = [
        json.loads(payload)
        for _, scheme, value, payload in events_in(tmp_path / "cam/events")
        if (scheme, value) == ("urn:mxfgw:values", "crane")
    ]
    assert {(abs(own["pan_deg"]), own["z_m"]) for own in values} == {(12.5, 1.5)}

    track, samples = read(tmp_path / "cam/notes")
    shown = [(own["time"] - samples[0]["time"], bytes.fromhex(own["data"])[16:]) for own in samples]
    assert (track["codec"], next(own for own in shown if own[1])) == ("wvtt", (60 * 3600, b"AD Boom &lt;in&gt; shot"))
    track, samples = read(tmp_path / "cam/captions")
    lines = [(own["time"], ElementTree.fromstring(bytes.fromhex(own["data"])).find(".//{*}p")) for own in samples]
    time, line = next((time, line) for time, line in lines if line is not None and line.text == "Two")
    assert (track["codec"][:4], time - samples[0]["time"], line.get("begin")) == (
        "stpp",
        75 * 3600,
        f"{time / 90000:.6f}s",
    )
    assert 'TYPE=SUBTITLES,GROUP-ID="text",NAME="captions"' in (tmp_path / "cam/master.m3u8").read_text()
    judges.assert_strict_hls(tmp_path / "cam/master.m3u8")


def test_a_note_shows_as_a_subtitle(gateway, camera):
    settings = ["--set=live.metadata=notes,events", "--set=live.segment=1"]
    running = gateway("--input=cam=rtp://127.0.0.1:0", "--listen=127.0.0.1:0", *settings)
    camera("avc", running.url())
    until(lambda: running.metric("live_segments_total", track="audio") >= 5, "some segments")
    with browser.playing("dash.js", f"{running.origin}/live/cam/manifest.mpd") as page:
        assert browser.seen_after(page, 1)["errors"] == []
        assert post(f"{running.origin}/api/v1/groups/main/notes", {"text": "<b>Soft</b> & wide"}) == 201
        shown = """[...document.querySelector('video').textTracks].filter(track => track.mode == 'showing')
                   .flatMap(track => [...track.activeCues]).map(cue => cue.getCueAsHTML().textContent)[0]"""
        assert page.wait_for_function(shown).json_value() == "<b>Soft</b> & wide"


@pytest.mark.parametrize("kind", ["avc", "prores"])
def test_a_splice_is_announced_and_starts_with_a_key_frame(kind, gateway, camera, cloud, tmp_path):
    receiver = cloud()
    settings = ["--set=live.metadata=events", f"--push={receiver.origin}/ingest/cam", "--package", tmp_path]
    running = gateway("--input=cam=rtp://127.0.0.1:0", "--listen=127.0.0.1:0", *settings)
    url = f"{running.origin}/api/v1/inputs/cam/splices"
    assert post(url, {"duration": 4}) == 409
    camera(kind, running.url())
    running.wait_for("live segments last")
    splice = json.loads(ask("POST", url, {"duration": 4})[1])
    assert [post(url, {"duration": seconds}) for seconds in (4, -1)] == [409, 400]

    for origin in running.origin, receiver.origin:
        until(lambda own=origin: b"<Event " in (fetch(f"{own}/live/cam/manifest.mpd") or b""), "the announcement")
        mpd, playlist = (fetch(f"{origin}/live/cam/{name}").decode() for name in ("manifest.mpd", "video.m3u8"))
        (section,) = re.findall("<Binary>(.*)</Binary>", mpd)
        assert f"SCTE35-OUT=0x{base64.b64decode(section).hex().upper()}\n" in playlist
        (tmp_path / "list.m3u8").write_text(playlist)
        judges.assert_strict_hls(tmp_path / "list.m3u8")
    until(
        lambda: (
            judges.timelines(fetch(f"{running.origin}/live/cam/manifest.mpd").decode())[0][-1]
            >= splice["start"] - 0.001
        ),
        "the splice",
    )
    running.stop()

    track, samples = read(tmp_path / "cam/events")
    carrying = [own for own in samples if SPLICE.encode() in bytes.fromhex(own["data"])]
    (start, _, _, payload), *_ = (
        own for own in events(bytes.fromhex(carrying[0]["data"]), carrying[0]["time"]) if own[1] == SPLICE
    )
    assert (start / track["timescale"], payload) == (
        pytest.approx(splice["start"], abs=1e-5),
        base64.b64decode(section),
    )
    assert (start - carrying[0]["time"]) / track["timescale"] >= 2 + 4
    header = next((tmp_path / "cam/video").glob("init*")).read_bytes()
    (tmp_path / "one.mp4").write_bytes(header + (tmp_path / f"cam/video/{start}.m4s").read_bytes())
    assert run(
        "ffprobe", "-v", "error", "-show_entries", "frame=key_frame", "-of", "csv", tmp_path / "one.mp4"
    ).stdout.startswith("frame,1")
    cue = threefive.Cue(payload)
    cue.decode()
    assert (cue.command.out_of_network_indicator, cue.command.break_duration) == (
        True,
        pytest.approx(splice["duration"]),
    )


def test_headers_and_segments_carry_what_the_ingest_spec_asks(clip, tmp_path):
    package(clip("avc-large"), tmp_path, "metadata=events,urim,notes,captions")
    for name, handler in {
        "video": b"vide",
        "audio": b"soun",
        "events": b"meta",
        "urim": b"meta",
        "notes": b"text",
        "captions": b"subt",
    }.items():
        header = next((tmp_path / "cam" / name).glob("init*")).read_bytes()
        assert (header.split(b"hdlr")[1][8:12], b"btrt" in header, b"cmfc" in wire.boxes(header)["ftyp"]) == (
            handler,
            True,
            True,
        )
        assert (b"stss" in header) == (name == "video")
        assert (b"nmhd" in header) == (handler in (b"meta", b"text"))
        layouts = {tuple(wire.boxes(path.read_bytes())) for path in (tmp_path / "cam" / name).glob("*.m4s")}
        assert layouts == {("styp", *["prft"] * (name in ("video", "audio")), "moof", "mdat")}
        assert name == "video" or all(sample["is_sync"] for sample in read(tmp_path / "cam" / name)[1])
