"""Shot logs, ASC MHL and `mxfgw verify`."""

import csv

import pytest

from harness import judges
from harness.gateway import mxfgw, report, takes


@pytest.fixture
def day(clip, stream, tmp_path):
    """Two runs of the gateway, at two rates."""
    for source in stream("avc", "--take", "50-125", "--take", "200-275"), clip("avc-df"):
        mxfgw("run", "--input", f"cam={source}", "--record", tmp_path, "--set", "record.name=R&D {date}/{take}_{input}")
    return tmp_path


def test_the_shot_logs_list_each_take(day):
    (log,) = day.glob("*.csv")
    rows = [(row["take"], row["start_timecode"], row["frames"], row["fps"]) for row in csv.DictReader(log.open())]
    assert rows == [
        ("1", "10:00:02:00", "75", "25"),
        ("2", "10:00:08:00", "75", "25"),
        ("3", "00:00:56;00", "360", "29.97"),
    ]

    heading, columns, data = log.with_suffix(".ale").read_text().split("\n\n")
    assert "FPS\t25" in heading.splitlines()
    clips = csv.DictReader([columns.splitlines()[1], *data.splitlines()[1:]], delimiter="\t")
    assert [(row["Name"], row["Tracks"], row["End"]) for row in clips] == [
        ("001_cam", "VA1A2", "10:00:05:00"),
        ("002_cam", "VA1A2", "10:00:11:00"),
    ]
    assert "003_cam\tVA1A2\t00:00:56;00\t00:01:08;02" in (day / f"{log.stem}_29.97.ale").read_text()


def test_one_flipped_byte_is_found_and_named(day):
    assert judges.mhl_verdict(day).returncode == 0
    assert mxfgw("verify", day).stdout.count("ok ") == 3

    victim = takes(day)[1]
    data = bytearray(victim.read_bytes())
    data[len(data) // 2] ^= 1
    victim.write_bytes(data)
    done = mxfgw("verify", day, check=False)
    assert (done.returncode, done.stderr) == (1, f"mxfgw: 1 of 3 recordings failed: {victim}\n")
    assert f"FAILED  {victim}: it has changed: its checksum is" in done.stdout
    verdict = judges.mhl_verdict(day)
    assert verdict.returncode != 0
    assert victim.name in verdict.stdout + verdict.stderr


def test_a_missing_or_unfinished_file_fails(day):
    missing, unfinished, _ = takes(day)
    missing.unlink()
    unfinished.write_bytes(unfinished.read_bytes()[: report(unfinished)["bytes"] // 2])
    unfinished.with_suffix(".json").unlink()
    said = mxfgw("verify", day, check=False).stdout
    assert f"FAILED  {missing}: cannot read" in said
    assert f"FAILED  {unfinished}: at byte" in said


def test_another_writer_s_file_is_checked_for_structure(clip, stream):
    assert "300 frames; structure only" in mxfgw("verify", clip("avc")).stdout
    assert "closed, complete header" in mxfgw("verify", stream("avc"), check=False).stdout
