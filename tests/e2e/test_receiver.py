"""The receiving entity."""

import gzip
import re
import resource

import pytest

from harness import judges, wire
from harness.gateway import ask, fetch, mxfgw, package, post, run, until
from harness.receivers import certify

SOURCES = ["-f", "lavfi", "-i", "testsrc2=size=320x180:rate=25", "-f", "lavfi", "-i", "sine", "-t", 16, "-g", 48]


def ended(base):
    until(lambda: b'type="static"' in (fetch(f"{base}/manifest.mpd") or b""), "the end")
    return [f"{base}/manifest.mpd", f"{base}/master.m3u8"]


@pytest.mark.parametrize("profile", ["cmaf", "cmaf-mpd", "cmaf-legacy", "dash-hls", "akamai"])
def test_a_second_gateway_is_a_whole_cloud_end(profile, clip, cloud, tmp_path):
    receiver = cloud()
    settings = [f"--set=push.profile={profile}", "--set=push.gzip=true", "--set=live.chunk=500ms"]
    done = mxfgw("run", f"--input=cam={clip('avc')}", f"--push={receiver.origin}/ingest/{{input}}", *settings)
    assert "WARN" not in done.stderr
    receiver.kill()
    for manifest in ended(f"{cloud().origin}/live/cam"):
        assert judges.pictures(manifest) == judges.source_pictures(clip("avc"))
        assert judges.lip_sync_error(manifest, manifest, tmp_path / "pcm") < 0.005


def test_a_track_from_ffmpeg_in_one_request(cloud, tmp_path):
    """The first example in section 9.1 of the spec. FFmpeg's time starts again, and so then does the presentation."""
    receiver = cloud()
    flags = "-c copy -write_prft pts -movflags empty_moov+separate_moof+default_base_moof+cmaf -f mp4"
    url = f"{receiver.origin}/ingest/live//Streams(video-700k.cmfv)"
    for session in "testsrc2", "smptehdbars":
        source = tmp_path / f"{session}.mp4"
        run("ffmpeg", "-v", "error", "-f", "lavfi", "-i", f"{session}=size=320x180:rate=25", "-t", 6, "-g", 48, source)
        run("ffmpeg", "-v", "error", "-i", source, *flags.split(), url)
        until(
            lambda count=1 + (session != "testsrc2"): receiver.metric("ingest_segments_total") == 4 * count,
            "the segments",
        )
        for manifest in ended(f"{receiver.origin}/live/live"):
            assert judges.pictures(manifest) == judges.pictures(tmp_path / f"{session}.mp4")
    assert len(list((tmp_path / "received/live.1").rglob("*.m4s"))) == 4


def test_low_latency_dash_from_ffmpeg(cloud, tmp_path):
    """The second example, with its clock on loopback. FFmpeg 5.1's own MPD misnames its first audio segment."""
    receiver, sets = (
        cloud(),
        "id=0,seg_duration=7.68,frag_duration=1.92,streams=0,1 id=1,seg_duration=1,frag_type=none,streams=2",
    )
    options = f"""-pix_fmt yuv420p -c:v libx264 -b:v:0 500K -b:v:1 200K -s:v:1 160x90 -map 0:v:0 -map 0:v:0 -c:a aac
        -ac 2 -map 1:a:0 -use_timeline 1 -media_seg_name chunk-stream$RepresentationID$-$Time$.$ext$
        -mpd_profile dvb_dash -utc_timing_url {receiver.origin}/time -format_options movflags=cmaf -frag_type duration
        -sc_threshold:v 0 -streaming 1 -ldash 1 -tune zerolatency -export_side_data prft -write_prft 1
        -target_latency 3.5 -f dash"""
    run(
        "ffmpeg",
        "-v",
        "error",
        *SOURCES,
        *options.split(),
        "-adaptation_sets",
        sets,
        f"{receiver.origin}/ingest/live/live.mpd",
    )
    base = f"{receiver.origin}/live/live"
    until(lambda: b'type="static"' in fetch(f"{base}/live.mpd"), "its last MPD")
    until(lambda: receiver.metric("ingest_segments_total") >= 2 * 3 + 16, "its last segments")
    played = [[judges.pictures(manifest, rung) for rung in (0, 1)] for manifest in ended(base)]
    assert [len(pictures) for pictures in played[0]] == [400, 400]
    assert played[0] == played[1]
    assert len(judges.elements(f"{base}/master.m3u8", "a:0")) >= 16 * 44100 // 1024
    for name in "master", "stream0", "stream2":
        (tmp_path / "list.m3u8").write_bytes(fetch(f"{base}/{name}.m3u8"))
        judges.assert_strict_hls(tmp_path / "list.m3u8")


@pytest.fixture
def track(clip, tmp_path):
    """A video header and six segments."""
    package(clip("avc"), tmp_path / "made")
    header, *segments = sorted((tmp_path / "made/cam/video").iterdir(), key=lambda path: (path.suffix != ".mp4", path))
    return header.read_bytes(), [path.read_bytes() for path in segments]


def test_late_segments_fill_their_places_and_real_ones_replace_filler(track, cloud, tmp_path):
    (header, segments), receiver = track, cloud()
    url, base = f"{receiver.origin}/ingest/a/Streams(v.cmfv)", f"{receiver.origin}/live/a"
    filler = segments[1].replace(b"msdh", b"slat", 1)[:-1] + b"?"
    assert [post(url, body) for body in (header, segments[0], filler, segments[4], segments[0][:-1] + b"?")] == [
        200
    ] * 5
    before = fetch(f"{base}/v.m3u8").decode()
    assert before.count("#EXT-X-GAP") == 2
    assert post(url, gzip.compress(segments[1]), Content_Encoding="gzip") == 200
    assert [post(url, body) for body in (segments[3], filler, segments[2])] == [200] * 3
    after = fetch(f"{base}/v.m3u8").decode()
    assert after == before.replace("#EXT-X-GAP\n", "")
    assert [fetch(f"{base}/{name}") for name in re.findall(r"v/\d+\.m4s", after)] == segments[:5]
    assert (
        fetch(f"{base}/manifest.mpd").count(b"<S "),
        receiver.metric("ingest_segments_total", result="duplicate"),
    ) == (1, 2)
    (tmp_path / "list.m3u8").write_text(before)
    judges.assert_strict_hls(tmp_path / "list.m3u8")


@pytest.mark.parametrize(
    "names", [("Streams(a.cmfv)", "Streams(a.cmfa)"), ("Switching(v)/Streams(a)", "Switching(s)/Streams(a)")]
)
def test_streams_with_nearly_one_name_stay_apart(names, clip, cloud, tmp_path):
    package(clip("avc-large"), tmp_path / "made")
    files = [
        sorted((tmp_path / "made/cam" / track).iterdir(), key=lambda path: (path.suffix != ".mp4", path))
        for track in ("video", "audio")
    ]
    for pair in zip(*files, strict=True):
        receiver = cloud()
        for name, path in zip(names, pair, strict=True):
            assert post(f"{receiver.origin}/ingest/a/{name}", path.read_bytes()) == 200
        receiver.kill()
    assert [len(starts) for starts in judges.timelines(fetch(f"{cloud().origin}/live/a/manifest.mpd").decode())] == [
        3,
        3,
    ]


def test_segments_that_go_while_they_grow_still_end_the_presentation(gateway, camera, cloud):
    receiver = cloud()
    running = gateway(
        "--input=cam=rtp://127.0.0.1:0",
        f"--push={receiver.origin}/ingest/a",
        "--set=live.chunk=200ms",
        "--set=push.chunked=true",
    )
    camera("avc", running.url())
    until(lambda: receiver.metric("ingest_segments_total") >= 4, "some segments")
    running.stop()
    ended(f"{receiver.origin}/live/a")


def at_time(segment, seconds):
    at = segment.index(b"tfdt") + 8
    return segment[:at] + (90000 * seconds).to_bytes(8) + segment[at + 8 :]


def test_one_segment_from_the_future_hides_no_other(track, cloud):
    (header, segments), receiver = track, cloud("--set=ingest.keep=60")
    stray = at_time(segments[1], wire.segment_place(segments[1])[1] // 90000 + 86400)
    bodies = header, segments[0], stray, *segments[1:]
    assert {post(f"{receiver.origin}/ingest/a/Streams(v.cmfv)", body) for body in bodies} == {200}
    assert fetch(f"{receiver.origin}/live/a/v.m3u8").count(b"EXTINF") == 6
    receiver.wait_for("is not listed, since it is 86... s ahead")


def test_a_sender_that_starts_again_at_once_starts_a_session(track, cloud, tmp_path):
    (header, segments), receiver = track, cloud()
    first, second = ([at_time(segments[pick], 2 * n) for n in range(count)] for pick, count in ((0, 8), (1, 2)))
    bodies = header, *first, header, first[0], header, *second
    assert {post(f"{receiver.origin}/ingest/a/Streams(v.cmfv)", body) for body in bodies} == {200}
    names = re.findall(r"v/\d+\.m4s", fetch(f"{receiver.origin}/live/a/v.m3u8").decode())
    assert [fetch(f"{receiver.origin}/live/a/{name}") for name in names] == second
    assert len(list((tmp_path / "received/a.1").rglob("*.m4s"))) == 8


def test_a_new_header_starts_a_period(clip, stream, cloud, tmp_path):
    (tmp_path / "day").write_bytes(stream("avc").read_bytes() + stream("avc-large").read_bytes())
    receiver = cloud()
    mxfgw("run", f"--input=cam={tmp_path}/day", f"--push={receiver.origin}/ingest/cam")
    mpd = fetch(ended(f"{receiver.origin}/live/cam")[0]).decode()
    assert re.findall(r' width="(\d+)"', mpd) == ["320", "640"]
    assert [len(starts) for starts in judges.timelines(mpd)] == [6, 6, 3, 3]


def test_each_refusal_has_the_spec_s_status(track, cloud, tmp_path, monkeypatch):
    monkeypatch.setenv("KEY", "s3cret")
    limits = ["names=a", "max_object_mib=1", "max_mib=2"]
    receiver, (header, segments) = (
        cloud("--set=access.ingest=env:KEY", *(f"--set=ingest.{own}" for own in limits)),
        track,
    )

    def put(path, body, method="PUT", **headers):
        return ask(method, f"{receiver.origin}/ingest/{path}", body, **{"Authorization": "Bearer s3cret", **headers})[0]

    assert post(f"{receiver.origin}/ingest/a/", b"") == 401
    assert put("a/", b"", Authorization="Bearer wrong") == 403
    assert (put("a", b""), put("a/Streams(v.cmfv)", b"", "POST"), put("b/x.m4s", header)) == (200, 200, 404)
    for path in "a/../b/x.m4s", "a/%2e%2e/x.m4s", "a/..%2fx.m4s", "a/.journal-1.jsonl", "a/x%00.m4s", "a/x%5c..m4s":
        assert put(path, header) == 403, path
    assert put("a/Streams(v.cmfv)", segments[0]) == 412
    assert (put("a/x.html", b"<script>"), put("a/Streams(v.cmfv)", header.replace(b"avc1", b"dvh9"))) == (415, 415)
    assert put("a/Streams(v.cmfv)", header.replace(b"avc1", b"raw ")) == 415
    assert put("a/Streams(v.cmfv)", header) == 200
    for body in b"not a box at all", segments[0][:-9], segments[0].replace(b"tfdt", b"free"):
        assert put("a/Streams(v.cmfv)", body) == 400
    moof, mdat = (wire.boxes(segments[0])[kind] for kind in ("moof", "mdat"))
    moof, mdat = (segments[0][segments[0].index(own) - 8 :][: 8 + len(own)] for own in (moof, mdat))
    padding = (300 << 10).to_bytes(4) + b"free" + bytes((300 << 10) - 8)
    for body in moof, moof + moof + mdat, header[: int.from_bytes(header[:4])], padding + header:
        assert put("a/Streams(v.cmfv)", body) == 400
    assert (put("a/x.mpd", b"<a></b>"), put("a/x.m3u8", b"x", Content_Encoding="gzip")) == (400, 400)
    assert put("a/Streams(v.cmfv)", b"\x7f\0\0\0mdat") == 413
    assert put("a/x.ts", gzip.compress(bytes(30 << 20)), Content_Encoding="gzip") == 413
    assert [put(f"a/sub/{name}.ts", bytes(1000 << 10)) for name in "xyz"] == [200, 200, 507]
    assert [put(f"a/sub/{name}.ts", b"", "DELETE") for name in "xyz"] == [200, 200, 404]
    assert [put("a/x.ts", body) for body in (b"old", b"new")] == [200, 200]
    assert fetch(f"{receiver.origin}/live/a/x.ts") == b"new"
    assert fetch(f"{receiver.origin}/live/a/.journal-1.jsonl") is None
    assert sorted(path.name for path in (tmp_path / "received").glob("*/[!.]*")) == ["v", "x.ts"]
    assert "s3cret" not in receiver.log


def with_child(data, parents, child):
    """`child` becomes the first box in the last of `parents`, each of which holds the next."""
    for parent in parents:
        at = data.index(parent) - 4
        data = data[:at] + (int.from_bytes(data[at : at + 4]) + len(child)).to_bytes(4) + data[at + 4 :]
    return data[: at + 8] + child + data[at + 8 :]


@pytest.mark.parametrize(
    "box",
    [
        (24).to_bytes(4) + b"sgpd" + bytes(4) + b"abcd" + b"\xff" * 4 + bytes(4),
        b"".join((8 * depth).to_bytes(4) + b"traf" for depth in range(20_000, 0, -1)),
    ],
    ids=["four billion empty entries", "nested deeply"],
)
def test_boxes_that_we_do_not_need_cost_nothing(box, track, cloud):
    (header, segments), receiver = track, cloud()
    resource.prlimit(receiver.process.pid, resource.RLIMIT_DATA, (1 << 30, 1 << 30))
    header = with_child(header, [b"moov", b"trak", b"mdia", b"minf", b"stbl"], box)
    segment = with_child(segments[0], [b"moof", b"traf"], box)
    assert [post(f"{receiver.origin}/ingest/a/Streams(v.cmfv)", body) for body in (header, segment)] == [200, 200]
    assert fetch(f"{receiver.origin}/live/a/v.m3u8").count(b"EXTINF") == 1


def test_old_segments_go_only_if_asked(track, cloud, tmp_path):
    (header, segments), receiver = track, cloud("--set=ingest.keep=5")
    assert {post(f"{receiver.origin}/ingest/a/Streams(v.cmfv)", body) for body in (header, *segments)} == {200}
    assert [path.read_bytes() for path in sorted((tmp_path / "received").rglob("*.m4s"))] == segments[3:]
    assert fetch(f"{receiver.origin}/live/a/v.m3u8").count(b"EXTINF") == 3


def test_it_can_ask_for_tls_and_a_certificate(clip, cloud, tmp_path):
    (ca, _), server, client = certify(tmp_path, "ca"), certify(tmp_path, "cloud", "ca"), certify(tmp_path, "set", "ca")
    receiver = cloud(
        f"--set=http.cert_file={server[0]}", f"--set=http.key_file={server[1]}", f"--set=http.client_ca_file={ca}"
    )
    push = [
        "run",
        f"--input=cam={clip('avc-large')}",
        f"--push={receiver.origin}/ingest/cam",
        f"--set=push.ca_file={ca}",
    ]
    assert "segments were not delivered" in mxfgw(*push).stderr
    assert "WARN" not in mxfgw(*push, f"--set=push.cert_file={client[0]}", f"--set=push.key_file={client[1]}").stderr
    listed = run("nghttp", f"--cert={client[0]}", f"--key={client[1]}", f"{receiver.origin}/live/cam/video.m3u8").stdout
    assert listed.count("EXTINF") == 3
    assert wire.segment_place(min((tmp_path / "received/cam/video").glob("*.m4s")).read_bytes())[0] > 0
