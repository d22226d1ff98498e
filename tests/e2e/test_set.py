"""Several inputs, one take: groups, merging, pre-roll, the record switch and relays."""

import signal

import pytest

from harness import damage, judges, wire
from harness.gateway import MXFGW, inspect, mxfgw, post, report, run, takes, until

TAKES = ("--take", "50-125", "--take", "200-275")


def spans(folder, name):
    return [(report(path)["start_timecode"], report(path)["frames"]) for path in takes(folder, name)]


def test_a_second_camera_is_cut_and_merged_at_the_primary_s_takes(clip, stream, tmp_path):
    inputs = [
        f"--input=b={stream('avc-intra', '--secondary', '--idle')}",
        f"--input=a={stream('avc', '--mode', 1, '--take', '50-125')}",
    ]
    mxfgw("run", *inputs, "--record", tmp_path, "--set", "record.merge=true")
    assert spans(tmp_path, "_a_") == spans(tmp_path, "_b_") == spans(tmp_path, "merged") == [("10:00:02:00", 75)]
    judges.assert_part_of(*takes(tmp_path, "_b_"), clip("avc-intra"), 50, 125)

    (merged,) = takes(tmp_path, "merged")
    for stream_name, kind, own in [
        ("v:0", "avc", "v:0"),
        ("a:0", "avc", "a:0"),
        ("a:1", "avc-intra", "a:0"),
    ]:
        assert judges.elements(merged, stream_name) == judges.elements(clip(kind), own)[50:125]
    assert judges.pictures(merged) == judges.source_pictures(clip("avc"))[50:125]
    judges.assert_bmx_seeks(merged, judges.elements(clip("avc"))[50:125])
    names = run("ffprobe", "-v", "error", "-show_entries", "stream_tags=track_name", "-of", "csv=p=0", merged).stdout
    assert names.split() == ["a", "a", "b"]


def test_a_long_gop_secondary_starts_at_the_key_frame_before_the_cut(clip, stream, tmp_path):
    inputs = [f"--input=a={stream('avc-intra', '--take', '37-88')}", f"--input=b={stream('avc', '--secondary')}"]
    mxfgw("run", *inputs, "--record", tmp_path)
    ((start, frames),) = spans(tmp_path, "_b_")
    assert (spans(tmp_path, "_a_"), start) == ([("10:00:01:12", 51)], "10:00:01:00")
    assert 88 <= 25 + frames <= 90
    judges.assert_part_of(*takes(tmp_path, "_b_"), clip("avc"), 25, 25 + frames)


def test_another_rate_is_named_with_both_values(stream, tmp_path):
    done = mxfgw(
        "run", f"--input=a={stream('avc')}", f"--input=b={stream('avc-df', '--secondary')}", "--record", tmp_path
    )
    assert "input b runs at 30000/1001 fps, but a at 25 fps" in done.stderr
    assert "input b is at timecode 00:01:08;01 while a is at 10:00:11:24" in done.stderr


def test_a_take_rolls_over_with_no_frame_lost_or_doubled(clip, tmp_path):
    template = "--set=record.name={group}/{date}/{input}-{take}-{timecode}"
    mxfgw("run", "--input", f"cam={clip('avc-df')}", "--record", tmp_path, "--set=record.max_duration=4s", template)
    assert [path.name for path in sorted(tmp_path.glob("main/20*/*.mxf"))] == [
        f"cam-001-{at}.mxf" for at in ("00005600", "00010002", "00010402")
    ]
    assert [picture for path in takes(tmp_path) for picture in judges.pictures(path)] == judges.source_pictures(
        clip("avc-df")
    )


def test_ignoring_segments_gives_one_file(stream, tmp_path):
    always = ["--set=record.when=always", "--set=record.ignore_segments=true"]
    mxfgw("run", "--input", f"cam={stream('avc', '--mode', 1, *TAKES)}", "--record", tmp_path, *always)
    assert spans(tmp_path, "cam") == [("10:00:00:00", 300)]


@pytest.mark.parametrize(("preroll", "first"), [("0", 125), ("2s", 75), ("30s", 50)])
def test_pre_roll_keeps_what_came_before_the_first_header(preroll, first, clip, stream, gateway, tmp_path):
    data = stream("avc", "--seconds", 5).read_bytes()
    skip = [at for at, key, _ in wire.triplets(data) if key.startswith(wire.PICTURE)][30] + 99
    running = gateway("--input", "cam=udp://127.0.0.1:0", "--record", tmp_path, "--set", f"record.preroll={preroll}")
    wire.transmit(running.url(), wire.cut(data[skip:]))
    running.wait_for("closed .*mxf")
    judges.assert_part_of(*takes(tmp_path), clip("avc"), first)
    assert judges.start_timecode(*takes(tmp_path)) == f"10:00:0{first // 25}:00"


def test_the_operator_starts_and_stops_a_take(clip, stream, gateway, tmp_path):
    data = stream("avc-intra").read_bytes()
    starts = [at for at, key, _ in wire.triplets(data) if key.startswith(bytes.fromhex("060e2b34020501010d010301"))]
    running = gateway(
        "--input", "cam=udp://127.0.0.1:0", "--record", tmp_path, "--listen", "127.0.0.1:0", "--set=record.when=manual"
    )
    group = f"{running.origin}/api/v1/groups/main"
    assert [post(f"{group}/record", Origin="http://elsewhere.example"), post(f"{group}x/record")] == [403, 404]
    for first, end, switch in [(0, 40, "record"), (40, 90, "stop")]:
        wire.transmit(running.url(), wire.cut(data[starts[first] if first else 0 : starts[end]]))
        until(lambda end=end: running.metric("input_units_total") == end, "the frames")
        assert post(f"{group}/{switch}") == 204
    wire.transmit(running.url(), wire.cut(data[starts[90] :]))
    running.wait_for("closed .*mxf")
    judges.assert_part_of(*takes(tmp_path), clip("avc-intra"), 40, 90)


@pytest.mark.parametrize(("scheme", "interest_only"), [("udp", "false"), ("rtp", "true"), ("tcp", "false")])
def test_a_second_gateway_that_joins_a_relay_records_the_same_takes(
    scheme, interest_only, clip, stream, gateway, tmp_path
):
    data = stream("avc", *TAKES).read_bytes()
    address = f"{scheme}://127.0.0.1:{wire.free_port()}"
    relay = [f"--relay=cam={address}", f"--set=relay.interest_only={interest_only}", "--listen=127.0.0.1:0"]
    first = gateway("--input", "cam=udp://127.0.0.1:0", "--record", tmp_path / "first", *relay)
    cut = [at for at, key, _ in wire.triplets(data) if key.startswith(wire.PICTURE)][12]
    wire.transmit(first.url(), wire.cut(data[:cut]))
    until(lambda: first.metric("input_units_total") > 5, "the stream to be under way")
    second = gateway("--input", f"cam={address}", "--record", tmp_path / "second", "--listen=127.0.0.1:0")
    if scheme == "tcp":
        second.wait_for("has connected")
    wire.transmit(first.url(), wire.cut(data[cut:]))
    second.wait_for("closed .*mxf", 2)
    first.stop()
    second.stop()
    assert (
        spans(tmp_path / "first", "cam")
        == spans(tmp_path / "second", "cam")
        == [("10:00:02:00", 75), ("10:00:08:00", 75)]
    )
    for own, relayed in zip(takes(tmp_path / "first"), takes(tmp_path / "second"), strict=True):
        essence = [
            [(key, value) for _, key, value in wire.triplets(path.read_bytes()) if key[8:12] == b"\x0d\x01\x03\x01"]
            for path in (own, relayed)
        ]
        assert essence[0] == essence[1]
        assert [inspect(path)["live"]["generation"] for path in (own, relayed)] == [1, 2]


def test_a_merged_group_is_relayed_as_conformant_mxf_live(clip, gateway, spawn, tmp_path):
    address = f"127.0.0.1:{wire.free_port()}"
    listener = spawn(
        "gst-launch-1.0",
        "tcpserversrc",
        "host=127.0.0.1",
        f"port={address.split(':')[1]}",
        "!",
        "filesink",
        f"location={tmp_path}/relayed",
    )
    until(lambda: address in run("ss", "-Hltn").stdout, "GStreamer to listen")
    running = gateway("--input=a=tcp://127.0.0.1:0", "--input=b=tcp://127.0.0.1:0", f"--relay=merged=tcp://{address}")
    senders = [
        spawn(MXFGW, "send", clip("avc-intra"), running.url(name), "--speed", 6, *flags)
        for name, flags in [("a", []), ("b", ["--secondary"])]
    ]
    assert [sender.wait() for sender in senders] == [0, 0]
    running.wait_for("closed its connection", 2)
    running.stop()
    assert listener.wait() == 0
    survey = inspect(tmp_path / "relayed")
    assert (survey["departures"], survey["live"]["generation"], len(survey["tracks"])) == ([], 2, 4)
    assert judges.pictures(tmp_path / "relayed", 1) == judges.source_pictures(clip("avc-intra"))


def test_a_primary_that_comes_and_goes_ends_no_take(clip, stream, gateway, tmp_path):
    inputs = ["--input=a=udp://127.0.0.1:0", "--input=b=udp://127.0.0.1:0"]
    running = gateway(*inputs, "--record", tmp_path, "--set=record.max_skew=5s", "--set=record.merge=true")
    primary, secondary = (stream("avc", flag).read_bytes() for flag in ("--idle", "--secondary"))
    units, cut = damage.units(primary), damage.units(secondary)[125].start
    wire.transmit(running.url("b"), wire.cut(secondary[:cut]))
    running.wait_for("input b: recording")
    wire.transmit(running.url("a"), wire.cut(primary[units[124].end : units[200].start]))
    running.wait_for("input b is in a take of its own, and follows a once")
    wire.transmit(running.url("b"), wire.cut(secondary[cut:]))
    running.wait_for("input (b|merged): closed", 2)
    running.stop()
    assert spans(tmp_path, "_b_") == spans(tmp_path, "merged") == [("10:00:00:00", 300)]
    judges.assert_part_of(*takes(tmp_path, "_b_"), clip("avc"), 0)


@pytest.mark.parametrize(
    ("first", "second", "is_kept"),
    [
        ("avc", "avc", True),
        ("avc", "avc-gop-17", False),
        ("avc", "avc-intra", False),
        ("avc-intra", "avc", False),
        ("avc-intra", "j2k", True),
    ],
)
def test_a_second_picture_is_merged_only_if_the_index_is_true_of_it(first, second, is_kept, clip, stream, tmp_path):
    inputs = [f"--input=a={stream(first, '--take', '25-75')}", f"--input=b={stream(second, '--secondary')}"]
    done = mxfgw("run", *inputs, "--record", tmp_path, "--set=record.merge=true")
    (merged,) = takes(tmp_path, "merged")
    kinds = [first, second][: 1 + is_kept]
    assert len(judges.streams(merged)) == len(kinds)
    for number, kind in enumerate(kinds):
        assert judges.timed_pictures(merged, number) == list(enumerate(judges.source_pictures(clip(kind))[25:75]))
    judges.assert_bmx_seeks(merged, judges.elements(clip(first))[25:75])
    assert judges.elements(merged, "a:1") == judges.elements(clip(second), "a:0")[25:75]
    assert report(merged)["damaged"] == []
    assert report(merged)["left_out"] == ["b: H.264 320x180p"] * (not is_kept)
    assert done.stderr.count("the picture of input b is left out of the merged file") == (not is_kept)


def test_a_signal_in_a_take_damages_no_file(clip, camera, gateway, tmp_path):
    running = gateway(
        *(f"--input={name}=rtp://127.0.0.1:0" for name in "ab"), "--record", tmp_path, "--set=record.merge=true"
    )
    camera("avc", running.url("a"))
    running.wait_for("input a: recording")
    camera("avc", running.url("b"), "--secondary")
    running.wait_for("input merged: recording")
    running.stop()
    assert [report(path)["damaged"] for path in takes(tmp_path)] == [[]] * 3
    (merged,) = takes(tmp_path, "merged")
    frames = report(merged)["frames"]
    assert 0 < frames <= min(report(path)["frames"] for path in takes(tmp_path))
    assert judges.pictures(merged, 0) == judges.pictures(merged, 1) == judges.source_pictures(clip("avc"))[:frames]


def test_under_always_the_primary_leads_the_merged_file_although_it_is_heard_last(stream, gateway, tmp_path):
    inputs = ["--input=a=udp://127.0.0.1:0", "--input=b=udp://127.0.0.1:0", "--listen=127.0.0.1:0"]
    running = gateway(*inputs, "--record", tmp_path, "--set=record.when=always", "--set=record.merge=true")
    primary, secondary = stream("avc").read_bytes(), stream("avc", "--secondary").read_bytes()
    wire.transmit(running.url("a"), wire.cut(primary[:100]))
    cut = damage.units(secondary)[100].start
    wire.transmit(running.url("b"), wire.cut(secondary[:cut]))
    running.wait_for_metric(100, "input_units_total", input="b")
    wire.transmit(running.url("a"), wire.cut(primary[100 : damage.units(primary)[200].start]))
    running.wait_for_metric(200, "input_units_total", input="a")
    wire.transmit(running.url("b"), wire.cut(secondary[cut:]))
    running.wait_for("input b: closed")
    running.stop()
    assert [spans(tmp_path, name) for name in ("_b_", "merged")] == [[("10:00:00:00", 300)], [("10:00:00:00", 200)]]


def test_a_primary_that_changes_its_protocol_still_leads(clip, gateway, tmp_path):
    config = tmp_path / "a.toml"

    def write(scheme):
        inputs = f"{{name = 'a', url = '{scheme}://127.0.0.1:0'}}, {{name = 'b', url = 'udp://127.0.0.1:0'}}"
        config.write_text(f"input = [{inputs}]\nhttp.listen = ''\nspool.dir = ''\nrecord.dir = '{tmp_path}'")

    write("udp")
    running = gateway(config)
    mxfgw("send", clip("avc"), running.url("a"), "--mode=2", "--take=0-50", "--speed=8")
    running.wait_for("input a: closed")
    write("rtp")
    running.process.send_signal(signal.SIGHUP)
    (url,) = running.wait_for(r"input a on (rtp\S+)")
    mxfgw("send", clip("avc"), url, "--mode=2", "--take=200-275", "--speed=8")
    mxfgw("send", clip("avc"), running.url("b"), "--secondary", "--idle", "--speed=8")
    running.stop()
    assert ("10:00:08:00", 75) in spans(tmp_path, "_b_")
