"""A recording that was never closed can be read, and finished."""

import json
import os
import random
import re
import shutil
import subprocess

import pytest

from harness import damage, judges, wire
from harness.gateway import MXFGW, mxfgw, report, run, takes, until

KILLS = int(os.environ.get("KILLS", 12))


def whole_units(data, sent):
    """How many of the sender's units an unfinished file holds."""
    stored = damage.units(data)
    return next((n for n, unit in enumerate(stored) if unit.elements != sent[n].elements), len(stored))


def assert_recovered(recording, clip, whole):
    """Every whole frame is kept, and stand-ins complete the last run of B-pictures."""
    frames = report(recording)["frames"]
    assert whole <= frames <= whole + 2
    stored = judges.elements(recording)
    assert stored[:whole] == judges.source_elements(clip)[:whole]
    assert set(range(whole, frames)) <= damage.listed(recording) <= set(range(whole - 1, frames))
    assert (
        sum(
            own == source for own, source in zip(judges.pictures(recording), judges.source_pictures(clip), strict=False)
        )
        >= whole
    )
    judges.assert_bmx_seeks(recording, stored)
    assert not recording.with_suffix(".open").exists()


@pytest.fixture
def start_recording(spawn):
    """Feeds so many bytes through a pipe, so that the gateway is still at work on them on return."""

    def start(folder, data):
        command = [MXFGW, "run", "--input=cam=-", "--record", folder]
        process = spawn(*command, stdin=subprocess.PIPE, stderr=subprocess.DEVNULL, bufsize=0)
        process.stdin.write(data)
        return process, until(
            lambda: next((path for path in folder.glob("*.mxf") if path.stat().st_size), None), "a file"
        )

    return start


@pytest.fixture
def unfinished(stream, start_recording, tmp_path):
    """The bytes and the journal of a recording that lacks only its last frames."""

    def make(kind):
        data = stream(kind).read_bytes()
        count = len(damage.units(data))
        process, recording = start_recording(tmp_path / "crash", data[: damage.units(data)[-10].end])
        until(lambda: len(damage.units(recording.read_bytes())) > count - 15, "it to grow")
        process.kill()
        process.wait()
        return recording.read_bytes(), recording.with_suffix(".open").read_bytes()

    return make


@pytest.mark.parametrize("kind", ["avc", "prores"])
def test_sigkill_at_any_point(kind, clip, stream, start_recording, tmp_path):
    data, dice = stream(kind).read_bytes(), random.Random(kind)
    sent = damage.units(data)
    for number in range(KILLS // 2):
        folder = tmp_path / str(number)
        process, recording = start_recording(folder, data[: sent[5].end])
        process.stdin.write(data[sent[5].end : dice.randrange(sent[5].end, len(data))])
        process.kill()
        process.wait()
        whole = whole_units(recording.read_bytes(), sent)
        mxfgw("recover", folder)
        assert_recovered(recording, clip(kind), whole)
        mxfgw("verify", folder)


@pytest.mark.parametrize("zeros", [0, 70000])
@pytest.mark.parametrize("kind", ["avc", "prores"])
def test_a_cut_at_every_kind_of_boundary(kind, zeros, clip, stream, unfinished, tmp_path):
    (data, journal), sent = unfinished(kind), damage.units(stream(kind).read_bytes())
    starts = {key[:14]: at for at, key, _ in wire.triplets(data) if at > damage.units(data)[3].end}
    assert len(starts) >= 5
    cuts = {at + step for at in starts.values() for step in (-1, 0, 7, 16, 18, 21)}
    for cut in cuts:
        (tmp_path / f"cuts/{cut}").mkdir(parents=True)
        (tmp_path / f"cuts/{cut}/take.mxf").write_bytes(data[:cut] + bytes(zeros))
        (tmp_path / f"cuts/{cut}/take.open").write_bytes(journal)
    mxfgw("recover", tmp_path / "cuts")

    judged = set()
    for cut in cuts:
        recording = tmp_path / f"cuts/{cut}/take.mxf"
        whole, kept = whole_units(data[:cut], sent), damage.units(recording.read_bytes())
        assert whole <= len(kept) == report(recording)["frames"]
        assert {n for n, unit in enumerate(kept) if unit.elements != sent[n].elements} <= damage.listed(recording)
        if (size := recording.stat().st_size) not in judged:
            judged.add(size)
            assert_recovered(recording, clip(kind), whole_units(recording.read_bytes(), sent))


def test_recovery_can_be_interrupted_at_any_byte(clip, unfinished, tmp_path):
    data, journal = unfinished("avc")
    folder, recording = tmp_path / "again", tmp_path / "again/take.mxf"

    def recover(content):
        shutil.rmtree(folder, ignore_errors=True)
        folder.mkdir()
        recording.write_bytes(content)
        recording.with_suffix(".open").write_bytes(journal)
        mxfgw("recover", folder)
        return recording.read_bytes()

    finished = recover(data)
    frames, last = report(recording)["frames"], damage.units(finished)
    header, dice = last[0].start, random.Random(1)
    footer_torn = [data[:header] + finished[header : dice.randrange(last[-1].end, len(finished))] for _ in range(6)]
    header_torn = [finished[:at] + data[at:header] + finished[header:] for at in range(0, header + 1, 512)]
    for content in [*footer_torn, *header_torn[:12], finished]:
        assert [unit.elements for unit in damage.units(recover(content))] == [unit.elements for unit in last]
        assert report(recording)["frames"] == frames
        judges.assert_bmx_seeks(recording, judges.source_elements(clip("avc"))[:frames])


def test_run_recovers_at_start_up_but_not_what_is_being_written(clip, stream, start_recording, gateway, tmp_path):
    data = stream("avc").read_bytes()
    writer, recording = start_recording(tmp_path, data[: len(data) // 2])
    assert "another process is writing it" in mxfgw("recover", tmp_path).stderr
    writer.kill()
    writer.wait()
    before = recording.read_bytes()
    with recording.open("ab"):
        assert "another process is writing it" in mxfgw("recover", tmp_path).stderr
    assert recording.read_bytes() == before

    gateway("--input=cam=udp://127.0.0.1:0", "--record", tmp_path).wait_for("recovered .*mxf")
    assert report(*takes(tmp_path))["recovered"]
    judges.assert_part_of(recording, clip("avc"), 0, report(recording)["frames"])


@pytest.mark.parametrize("kind", ["avc-df", "mpeg2", "prores"])
def test_a_copy_of_a_growing_file_opens_in_ffmpeg(kind, clip, unfinished, tmp_path):
    """The file only grows, so every copy is one of its beginnings."""

    def format_of(path):
        fields = "stream=codec_name,width,height,pix_fmt,sample_rate,channels,r_frame_rate:format_tags=timecode"
        probe = json.loads(run("ffprobe", "-v", "error", "-show_entries", fields, "-of", "json", path).stdout)
        return probe["streams"], probe["format"]

    data, _ = unfinished(kind)
    first = damage.units(data)[0].end
    for size in [first, first + 9, *random.Random(kind).sample(range(first, len(data)), 6)]:
        (tmp_path / "copy.mxf").write_bytes(data[:size])
        assert format_of(tmp_path / "copy.mxf") == format_of(clip(kind)), size
        assert judges.elements(tmp_path / "copy.mxf")[0] == judges.source_elements(clip(kind))[0]


def test_the_order_of_writes_and_syncs(stream, gateway, tmp_path):
    """As docs/design/durability.md has it. The take is held open until it has been synced twice."""
    calls, log = "trace=write,writev,pwrite64,fsync,fdatasync,/^rename,/^unlink", tmp_path / "calls"
    strace = ["strace", "-DDD", "-f", "-y", "-s0", "-e", calls, "-o", log]
    running = gateway("--input=cam=udp://127.0.0.1:0", "--record", tmp_path / "takes", within=strace)
    data = stream("avc").read_bytes()
    wire.transmit(running.url(), wire.cut(data[: len(data) // 2]))
    until(lambda: len(re.findall(r"fdatasync\(\d+<.*mxf>", log.read_text())) >= 2, "syncs")
    running.stop()

    steps = re.findall(r"^(\d+) +(\w+?)(?:at2?)?\(.*\.(mxf|open|json)\b", log.read_text(), re.MULTILINE)
    writer = steps[0][0]
    own = " ".join(f"{call}:{file}" for thread, call, file in steps if thread == writer)
    assert re.fullmatch(
        "write:open (writev:mxf )+fdatasync:mxf pwrite64:mxf fdatasync:mxf (\\w+:json )*rename:json unlink:open", own
    )


@pytest.mark.parametrize("unit", [0, 1, 50, -1])
def test_nothing_behind_a_break_is_destroyed(unit, unfinished, tmp_path):
    data, journal = unfinished("avc")
    at = damage.units(data)[unit].start
    broken = data[:at] + bytes(512) + data[at + 512 :]
    (tmp_path / "take.mxf").write_bytes(broken)
    (tmp_path / "take.open").write_bytes(journal)
    mxfgw("recover", tmp_path)
    if (tmp_path / "take.unusable").exists():
        assert (unit, (tmp_path / "take.unusable").read_bytes()) in [(0, broken), (1, broken)]
    else:
        kept = damage.units((tmp_path / "take.mxf").read_bytes())[-1].end
        assert (tmp_path / "take.tail").read_bytes() == broken[kept:]


def test_a_last_unit_that_ends_in_zeroed_sectors_is_listed(unfinished, tmp_path):
    data, journal = unfinished("prores")
    (tmp_path / "take.mxf").write_bytes(data[: damage.units(data)[24].end - 4096] + bytes(4096))
    (tmp_path / "take.open").write_bytes(journal)
    mxfgw("recover", tmp_path)
    assert damage.listed(tmp_path / "take.mxf") == {24}
