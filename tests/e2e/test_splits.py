"""Whatever splits a take into files, each picture can be decoded from one of them, under its own timecode."""

import json
from fractions import Fraction

import pytest

from harness import damage, judges, timecode, wire
from harness.clips import X264, Kind, make_clip
from harness.gateway import mxfgw, package, report, takes

HOUR = 90000


def record(data, folder, *settings):
    (folder / "sent").write_bytes(data)
    mxfgw("run", f"--input=cam={folder}/sent", "--record", folder, *(f"--set=record.{own}" for own in settings))
    return in_order(folder)


def in_order(folder):
    return sorted(takes(folder), key=lambda path: (report(path)["take"], report(path)["part"]))


def assert_whole(recordings, clip):
    """Together they show each of the clip's pictures once. Gives the frame at which each starts."""
    starts, first = [], 0
    for recording in recordings:
        own = report(recording)
        shown = own["frames"] - own["precharge"]
        # FFmpeg pays no heed to precharge, and shows as much of it as it can decode.
        assert judges.pictures(recording)[-shown:] == judges.source_pictures(clip)[first : first + shown]
        stored = judges.source_elements(clip)[first - own["precharge"] : first + shown]
        judges.assert_bmx_seeks(recording, stored, own["precharge"])
        assert (own["damaged"], judges.start_timecode(recording)) == ([], own["start_timecode"])
        starts.append(first)
        first += shown
    assert first == len(judges.source_pictures(clip))
    mxfgw("verify", recordings[0].parent)
    return starts


@pytest.mark.parametrize(
    ("kind", "at", "by"),
    [("avc", 28, HOUR), ("avc", 50, -HOUR), ("avc-open", 46, HOUR), ("mpeg2-open", 29, -1), ("avc-intra", 28, 3)],
)
def test_a_jam(kind, at, by, clip, stream, tmp_path):
    recordings = record(timecode.jam(stream(kind).read_bytes(), at, by), tmp_path)
    _, split = assert_whole(recordings, clip(kind))
    # Inside a run of B-pictures, it takes effect at the run's end.
    assert at <= split <= at + 2 * (kind != "avc-intra")
    assert [report(path)["start_timecode"] for path in recordings] == [timecode.label(0), timecode.label(split + by)]
    assert [(report(path)["take"], report(path)["part"]) for path in recordings] == [(1, 1), (1, 2)]


def test_a_small_jam_over_plain_udp_is_no_loss_and_is_relayed_whole(clip, stream, gateway, tmp_path):
    second = gateway("--input=cam=udp://127.0.0.1:0", "--record", tmp_path / "second")
    first = gateway("--input=cam=udp://127.0.0.1:0", "--record", tmp_path / "first", f"--relay=cam={second.url()}")
    wire.transmit(first.url(), wire.cut(timecode.jam(stream("avc-open").read_bytes(), 28, 50)))
    for running, name in [(first, "first"), (second, "second")]:
        running.wait_for("closed .*mxf", 2)
        running.stop()
        _, split = assert_whole(in_order(tmp_path / name), clip("avc-open"))
        assert report(in_order(tmp_path / name)[1])["start_timecode"] == timecode.label(split + 50)


@pytest.mark.parametrize("kind", ["avc-open", "mpeg2-open"])
@pytest.mark.parametrize("cause", ["roll-over", "segment", "format"])
def test_a_split_at_an_open_gop(cause, kind, clip, stream, tmp_path):
    data = stream(kind, *["--mode", 1, "--take", "46-94"] * (cause == "segment")).read_bytes()
    if cause == "format":
        at, bits = damage.units(data)[30].end, bytes.fromhex("3d010004000000")
        data = data[:at] + data[at:].replace(bits + b"\x18", bits + b"\x14")
    recordings = record(data, tmp_path, "when=always", *["max_duration=2s"] * (cause == "roll-over"))
    starts = assert_whole(recordings, clip(kind))
    assert len(starts) == (2 if cause == "format" else 3)
    assert [report(path)["start_timecode"] for path in recordings] == [timecode.label(start) for start in starts]


@pytest.fixture(scope="session")
def fast_clip(made_once):
    def get(rate, start="10:00:00:00"):
        kind = Kind(f"{X264} -pix_fmt yuv420p -g 1", Fraction(rate), start, size="64x48", seconds=4)
        return made_once(f"fast-{float(kind.rate)}-{start}.mxf", lambda path: make_clip(kind, path))

    return get


def joined_at(data, frame):
    """A plain OP1a stream that repeats its header unchanged, from the repetition before `frame` on."""
    units = damage.units(data)
    return data[:13] + b"\x03" + data[14 : units[0].start] + data[units[frame].start :]


@pytest.mark.parametrize("rate", ["48000/1001", "50", "60", "100", "120"])
@pytest.mark.parametrize("writer", ["FFmpeg", "bmx"])
def test_system_items_give_the_timecode_at_high_rates(writer, rate, fast_clip, tmp_path):
    base, data = round(Fraction(rate)), fast_clip(rate).read_bytes()
    assert timecode.jam(data, 0, 0, base) == data
    # In the last part of a second, where the count wraps above 80 a second. The jam is by one frame.
    first, jam = 3 * base - 9, 3 * base + 10
    jammed = timecode.jam(data, jam, 3600 * base + 1, base, has_field_bit=writer == "FFmpeg")
    recordings = record(joined_at(jammed, first), tmp_path)
    expected = [timecode.label(first, base), timecode.label(jam + 3600 * base + 1, base)]
    assert [report(path)["start_timecode"] for path in recordings] == expected
    # FFmpeg gives the frames of a timecode three digits above 100 a second.
    assert [int(judges.start_timecode(path)[9:]) for path in recordings] == [int(own[9:]) for own in expected]
    stored = judges.source_elements(fast_clip(rate))
    assert [judges.elements(path) for path in recordings] == [stored[first:jam], stored[jam:]]
    mxfgw("verify", tmp_path)


def test_a_late_join_at_59_94_drop_frame(fast_clip, tmp_path):
    (recording,) = record(joined_at(fast_clip("60000/1001", "00:00:58;00").read_bytes(), 121), tmp_path)
    assert judges.start_timecode(recording) == "00:01:00;05"


@pytest.mark.parametrize("rate", ["50", "120"])
def test_stand_ins_at_high_rates_are_stamped_as_the_sender_would(rate, fast_clip, gateway, tmp_path):
    sent = damage.Transmission(fast_clip(rate).read_bytes(), "udp", Fraction(rate))
    running = gateway("--input=cam=udp://127.0.0.1:0", "--record", tmp_path)
    sent.send(running.url(), sent.covering(sent.units[85].start, sent.units[89].end))
    running.wait_for("closed .*mxf")
    running.stop()
    (recording,) = takes(tmp_path)

    def stamps(path):
        return [value[40:45] for _, key, value in wire.triplets(path.read_bytes()) if key == timecode.SYSTEM_PACK]

    assert sent.replaced(recording) <= set(range(85, 90)) <= damage.listed(recording)
    assert stamps(recording) == stamps(fast_clip(rate))


def test_verify_fails_pictures_that_cannot_be_decoded_and_are_not_listed(stream, tmp_path):
    data = stream("avc").read_bytes()
    units = damage.units(data)
    # The sender itself leaves the first key frame out.
    (recording,) = record(data[: units[0].start] + timecode.jam(data, 0, -4)[units[4].start :], tmp_path)[:1]
    assert report(recording)["damaged"] == [{"first": 0, "count": 21}]
    mxfgw("verify", recording)

    recording.with_suffix(".json").write_text(json.dumps({**report(recording), "damaged": []}))
    failed = mxfgw("verify", recording, check=False)
    assert (failed.returncode, "21 pictures cannot be decoded, from frame 0 on" in failed.stdout) == (1, True)


@pytest.mark.parametrize("by", [HOUR, -HOUR])
def test_a_jam_costs_the_live_output_no_picture(by, clip, stream, tmp_path):
    (tmp_path / "sent").write_bytes(timecode.jam(stream("avc").read_bytes(), 28, by))
    manifest = package(tmp_path / "sent", tmp_path, warns="timecode jumps")
    assert judges.pictures(manifest) == judges.source_pictures(clip("avc"))
