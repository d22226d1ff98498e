"""Timecode and takes for sources that have no MXF Live flags."""

import time
from fractions import Fraction
from itertools import zip_longest

import pytest

from harness import ts, wire
from harness.gateway import export, mxfgw, report, run, takes, until
from harness.judges import assert_bmx_seeks, elements, pictures, start_timecode
from harness.ltc import write_ltc

TEN = 10 * 3600 * 25
# Both takes start and end inside a GOP, and inside a run of B-pictures.
TAKES = [range(32, 107), range(139, 214)]


@pytest.fixture(scope="session")
def source(made_once):
    return made_once("b3.ts", lambda path: ts.make_ts(path, f"{ts.H264}:b-adapt=0 -bf 3", seconds=10))


def record_run(count, rolling, first=TEN):
    """The frames since midnight that a camera shows, which count only while it rolls."""
    return [first + sum(earlier in take for take in rolling for earlier in range(frame + 1)) for frame in range(count)]


def record(stream, folder, *settings):
    (folder / "in.ts").write_bytes(stream)
    chosen = [f"--set=input.cam.{setting}" for setting in settings]
    mxfgw("run", f"--input=cam={folder}/in.ts", f"--record={folder}", *chosen)
    return takes(folder)


def assert_shows(recording, source, frames, first_label):
    """It shows those frames of `source`, and stores no more than they need."""
    own = report(recording)
    precharge, rollout = own["precharge"], own["rollout"]
    assert (own["frames"] - precharge - rollout, precharge, own["damaged"]) == (len(frames), frames.start % 25, [])
    assert rollout < 4
    assert own["start_timecode"] == start_timecode(recording) == ts.text_of(ts.label_of(first_label))
    assert own["last_timecode"] == ts.text_of(ts.label_of(first_label + len(frames) - 1))
    assert pictures(recording) == pictures(source)[frames.start - precharge : frames.stop + rollout]
    stored = elements(recording)
    assert_bmx_seeks(recording, stored[: len(stored) - rollout], precharge)
    mxfgw("verify", recording)


@pytest.mark.parametrize(("rate", "start"), [("25/1", "10:00:00:00"), ("50/1", "23:59:59:00"), ("24/1", "00:00:58:00")])
def test_the_sei_gives_the_timecode_of_a_late_join(tmp_path, rate, start):
    pipeline = f"""videotestsrc num-buffers=100 pattern=ball ! video/x-raw,format=I420,framerate={rate}
        ! timecodestamper set-internal-timecode={start} ! x264enc option-string=pic-struct=1:scenecut=0
        key-int-max=25 bframes=2 ! video/x-h264,stream-format=avc ! h264parse update-timecode=true
        ! matroskamux ! filesink location={tmp_path}/a.mkv"""
    run("gst-launch-1.0", "-q", *pipeline.split())
    run("ffmpeg", "-v", "error", "-i", tmp_path / "a.mkv", "-c", "copy", tmp_path / "a.ts")
    (recording,) = record((tmp_path / "a.ts").read_bytes()[188 * 12 :], tmp_path)
    own = report(recording)
    expected = {
        "25/1": ("10:00:01:00", "10:00:03:24"),
        "50/1": ("23:59:59:25", "00:00:00:49"),
        "24/1": ("00:00:59:01", "00:01:02:03"),
    }[rate]
    assert (own["start_timecode"], own["last_timecode"], own["timecode_source"]) == (*expected, "SEI")
    assert pictures(recording) == pictures(tmp_path / "a.ts")[25:]


def test_record_run_timecode_cuts_takes_that_a_tracker_and_a_relay_follow(gateway, source, tmp_path):
    labels = [ts.label_of(frame) for frame in record_run(250, TAKES)]
    stream = ts.with_timecodes(ts.demux(source.read_bytes()), labels)
    (tmp_path / "in.ts").write_bytes(ts.mux(stream))
    probe = ["-select_streams", "v", "-show_entries", "frame_tags=timecode", "-of", "default=nw=1:nk=1"]
    assert run("ffprobe", "-v", "error", *probe, tmp_path / "in.ts").stdout.split() == list(map(ts.text_of, labels))

    second = gateway("--input=cam=udp://127.0.0.1:0", "--input=brief=udp://127.0.0.1:0", f"--record={tmp_path}/second")
    (tmp_path / "set.toml").write_text(f"""
        input = [
          {{ name = "cam", url = "udp://127.0.0.1:0", trigger = "timecode", primary = true }},
          {{ name = "near", url = "udp://127.0.0.1:0", trigger = "timecode" }},
          {{ name = "crane", url = "freed://127.0.0.1:0" }},
        ]
        relay = [
          {{ input = "cam", url = "{second.url()}" }},
          {{ input = "cam", url = "{second.url("brief")}", interest_only = true }},
        ]
        record = {{ dir = "{tmp_path}/first", merge = true }}
        http.listen = ""
    """)
    running = gateway(tmp_path / "set.toml")
    # Each picture goes at its time, and half a frame later a pose whose pan counts the frames.
    sent, began = 0, time.monotonic()
    # The second camera's counter is 40 frames ahead, as two record-run counters soon are.
    ahead = [ts.label_of(frame) for frame in record_run(250, TAKES, TEN + 40)]
    near = ts.packets(ts.mux(ts.with_timecodes(ts.demux(source.read_bytes()), ahead)))
    for packet, nears in zip_longest(ts.packets((tmp_path / "in.ts").read_bytes()), near, fillvalue=bytes(188)):
        if ts.pid_of(packet) == ts.VIDEO and packet[1] & 0x40:
            time.sleep(max(0, began + (sent - 0.5) / 25 - time.monotonic()))
            wire.transmit(running.url("crane"), [wire.freed((sent - 1) / 2)])
            time.sleep(max(0, began + sent / 25 - time.monotonic()))
            sent += 1
        wire.send(running.url(), packet)
        wire.send(running.url("near"), nears)
    until(lambda: len(list((tmp_path / "first").rglob("*merged*.json"))) == 2, "both takes to close")
    running.stop()
    second.stop()

    for name in ("cam", "merged"):
        recordings = takes(tmp_path / "first", name)
        assert len(recordings) == 2
        for number, recording in enumerate(recordings):
            assert_shows(recording, source, TAKES[number], TEN + 1 + 75 * number)
    for take, merged in zip(TAKES, takes(tmp_path / "first", "merged"), strict=True):
        rows = export(merged)[report(merged)["precharge"] :][:75]
        errors = [2 * row["pan_deg"] - frame for row, frame in zip(rows, take, strict=True) if "pan_deg" in row]
        assert len(errors) > 50
        assert abs(sorted(errors)[len(errors) // 2]) <= 1
    assert [report(path)["frames"] for path in takes(tmp_path / "first", "crane")] == [75, 75]

    shown = pictures(source)
    kept = {picture for path in takes(tmp_path / "first", "near") for picture in pictures(path)}
    assert {shown[frame] for take in TAKES for frame in take[2:-2]} <= kept
    for name in ("cam", "brief"):
        relayed = {}
        for path in takes(tmp_path / "second", name):
            own = report(path)
            hours, minutes, seconds, frames = map(int, own["start_timecode"].split(":"))
            first = ((hours * 60 + minutes) * 60 + seconds) * 25 + frames - own["precharge"]
            relayed.setdefault(own["take"], {}).update(enumerate(pictures(path), first))
        for number, take in enumerate(TAKES):
            wanted = {TEN + 1 + 75 * number + index: shown[frame] for index, frame in enumerate(take)}
            assert any(wanted.items() <= got.items() for got in relayed.values()), (name, number)


def test_a_false_reading_or_a_repeated_frame_does_not_end_a_take(source, tmp_path):
    frames = [TEN + frame - (frame >= 150) for frame in range(250)]
    frames[60] += 1000
    stream = ts.with_timecodes(ts.demux(source.read_bytes()), [ts.label_of(frame) for frame in frames])
    reports = [report(path) for path in record(ts.mux(stream), tmp_path, "trigger=timecode")]
    assert [(own["take"], own["part"]) for own in reports] == [(1, 1), (1, 2)]
    assert sum(own["frames"] - own["precharge"] for own in reports) == 250
    assert (reports[0]["start_timecode"], reports[1]["last_timecode"]) == ("10:00:00:00", "10:00:09:23")


def test_a_camera_s_record_flag_cuts_takes_at_its_rp_188(source, tmp_path):
    lens = bytes.fromhex("01 060e2b34025301010c02010101010000 83000006 8005 0002 c352")

    def ancillary(frame):
        flag = bytes(10) + bytes([2 * any(frame in take for take in TAKES)])
        return ts.rp188(ts.label_of(TEN + frame)) + ts.st2038(0x52, 0x4D, flag) + ts.st2038(0x43, 5, lens, 11)

    stream = ts.mux(ts.with_data(ts.demux(source.read_bytes()), [ancillary(frame) for frame in range(250)]), b"VANC")
    recordings = record(stream, tmp_path)
    assert len(recordings) == 2
    for recording, take in zip(recordings, TAKES, strict=True):
        assert_shows(recording, source, take, TEN + take.start)
        assert report(recording)["timecode_source"] == "RP 188"
    assert export(recordings[0])[-1]["focal_length_mm"] == 85
    assert "85" in run("mediainfo", "--Full", recordings[0]).stdout.split("LensZoomActualFocalLength")[1][:80]

    # The same flag cuts plain MXF, such as a capture card's, and the settings can overrule it.
    everything = tmp_path / "everything"
    everything.mkdir()
    (whole,) = record(stream, everything, "trigger=none")
    plain = whole.read_bytes().replace(bytes.fromhex("0e17010403010101"), bytes.fromhex("0e17010403017f7f"))
    (tmp_path / "mxf").mkdir()
    for recording, take in zip(record(plain, tmp_path / "mxf"), TAKES, strict=True):
        assert_shows(recording, source, take, TEN + take.start)


@pytest.mark.parametrize("rate", [25, 50])
def test_ltc_gives_the_timecode_and_the_takes(tmp_path, rate):
    rolling = [range(30, 70)]
    write_ltc(tmp_path / "ltc.wav", [ts.text_of(ts.label_of(frame)) for frame in record_run(100, rolling)], 25)
    silent = ts.make_ts(tmp_path / "a.ts", sound="-an", rate=Fraction(rate))
    sound = ["-af", "pan=stereo|c0=0*c0|c1=c0", "-c:a", "aac", "-b:a", "128k"]
    run("ffmpeg", "-v", "error", "-i", silent, "-i", tmp_path / "ltc.wav", "-c:v", "copy", *sound, tmp_path / "b.ts")
    (recording,) = record((tmp_path / "b.ts").read_bytes(), tmp_path, "timecode=ltc:2", "trigger=timecode")
    own = report(recording)
    step = rate // 25
    assert (own["timecode_source"], own["start_timecode"]) == ("LTC", f"10:00:00:0{step}")
    assert own["frames"] - own["precharge"] - own["rollout"] == 40 * step
    assert pictures(recording)[own["precharge"]] == pictures(silent)[30 * step]


def test_a_flag_that_leads_record_run_timecode_gives_one_file(source, tmp_path):
    frames = record_run(250, [range(50, 100)])
    flags = [bytes(10) + bytes([2 * (frame in range(33, 103))]) for frame in range(250)]
    data = [ts.rp188(ts.label_of(own)) + ts.st2038(0x52, 0x4D, flag) for own, flag in zip(frames, flags, strict=True)]
    (recording,) = record(ts.mux(ts.with_data(ts.demux(source.read_bytes()), data), b"VANC"), tmp_path)
    assert_shows(recording, source, range(33, 103), TEN + 1 - 17)


def test_rp_188_on_every_second_frame_counts_at_50p(tmp_path):
    source = ts.make_ts(tmp_path / "a.ts", rate=Fraction(50), seconds=3)
    data = [part for frame in record_run(75, [range(20, 50)]) for part in (ts.rp188(ts.label_of(frame)), b"")]
    stream = ts.mux(ts.with_data(ts.demux(source.read_bytes()), data), b"VANC")
    (own,) = map(report, record(stream, tmp_path, "trigger=timecode"))
    assert (own["start_timecode"], own["last_timecode"]) == ("10:00:00:02", "10:00:01:11")


def test_the_settings_name_the_primary(source, stream, tmp_path):
    labels = [ts.label_of(TEN + frame) for frame in range(250)]
    (tmp_path / "c.ts").write_bytes(ts.mux(ts.with_timecodes(ts.demux(source.read_bytes()), labels)))
    paths = [stream("avc-intra"), stream("avc-intra", "--secondary", "--take=50-125"), tmp_path / "c.ts"]
    inputs = [f"--input={name}={path}" for name, path in zip("abc", paths, strict=True)]
    mxfgw("run", *inputs, "--set=input.a.primary=false", "--set=input.b.primary=true", f"--record={tmp_path}/takes")
    spans = [(own["input"], own["start_timecode"], own["last_timecode"]) for own in map(report, takes(tmp_path))]
    assert spans == [(name, "10:00:02:00", "10:00:04:24") for name in "abc"]
