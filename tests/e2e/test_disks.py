"""Disks that fill up, stall or go away. Each is a real file system, in a mount namespace that the test makes."""

import shutil
import subprocess
from pathlib import Path

import pytest

from harness import damage, judges, wire
from harness.gateway import fetch, mxfgw, report, run, takes, until


class Disk:
    def __init__(self, spawn, path):
        self.path = path
        path.mkdir()
        script = "echo up; read _"
        holder = spawn(
            "unshare", "--map-root-user", "--mount", "sh", "-c", script, stdin=subprocess.PIPE, stdout=subprocess.PIPE
        )
        assert holder.stdout.readline() == b"up\n"
        self.within = ["nsenter", "--target", str(holder.pid), "--user", "--mount", "--preserve-credentials"]
        self.from_outside = Path(f"/proc/{holder.pid}/root{path}")
        self.mount()

    def mount(self):
        run(*self.within, "mount", "-t", "tmpfs", "-o", "size=8m", "small", self.path)

    def fill(self, leave):
        free = shutil.disk_usage(self.from_outside).free
        (self.from_outside / "filler").write_bytes(bytes(free - leave))

    def takes(self, copy):
        shutil.copytree(self.from_outside, copy, ignore=shutil.ignore_patterns(".*"))
        return takes(copy)


@pytest.fixture
def disk(spawn, tmp_path):
    return Disk(spawn, tmp_path / "disk")


@pytest.fixture
def recorder(gateway, disk):
    fixed = ["--input=cam=udp://127.0.0.1:0", "--listen=127.0.0.1:0", "--set=record.max_gap=5m", "--record", disk.path]
    return lambda *more: gateway(*fixed, *more, within=disk.within)


def assert_valid(recording, clip):
    *_, seconds, frames = map(int, report(recording)["start_timecode"].split(":"))
    first = 25 * seconds + frames
    judges.assert_part_of(recording, clip, first, first + report(recording)["frames"])


@pytest.mark.parametrize("by", ["us", "another program"])
def test_a_full_disk_closes_the_file_and_recording_resumes(by, clip, stream, disk, recorder, tmp_path):
    sent = damage.Transmission(stream("avc").read_bytes(), "udp")
    thirds = [sent.datagrams[len(sent.datagrams) * n // 3 : len(sent.datagrams) * (n + 1) // 3] for n in range(3)]
    disk.fill(leave=(2 if by == "us" else 6) << 20)
    running = recorder("--record", tmp_path / "mirror")
    wire.transmit(running.url(), thirds[0])
    running.wait_for("recording .*disk")
    if by != "us":
        run("dd", "if=/dev/zero", f"of={disk.from_outside}/filler", "oflag=append", "conv=notrunc", check=False)
    wire.transmit(running.url(), thirds[1])
    running.wait_for("ERROR input cam is not being recorded: .*(the disk is full|No space left)")
    running.wait_for_metric(0, "record_folder_ok", folder="1")
    (closed,) = disk.takes(tmp_path / "when full")
    assert_valid(closed, clip("avc"))

    (disk.from_outside / "filler").unlink()
    wire.transmit(running.url(), thirds[2])
    running.wait_for("closed .*mxf", 3)
    running.wait_for_metric(1, "record_folder_ok", folder="1")
    until(lambda: fetch(f"{running.origin}/live/cam/manifest.mpd"), "live output")
    running.wait_for_metric(6, "live_segments_total", track="video")
    running.stop()
    _, resumed = disk.takes(tmp_path / "at the end")
    assert_valid(resumed, clip("avc"))
    assert report(resumed)["start_timecode"] <= report(closed)["end_timecode"]
    assert report(resumed)["end_timecode"] == "10:00:12:00"
    judges.assert_part_of(*takes(tmp_path / "mirror"), clip("avc"), 0)


def test_an_unmounted_drive_is_noticed(clip, disk, recorder, tmp_path):
    running = recorder()
    run(*disk.within, "umount", "--lazy", disk.path)
    mxfgw("send", clip("avc-mono"), running.url(), "--speed", 10)
    running.wait_for("is not being recorded: .*its drive is not mounted")
    assert list(disk.path.iterdir()) == []

    disk.mount()
    mxfgw("send", clip("avc-large"), running.url(), "--speed", 10)
    running.wait_for("closed .*_1100.*mxf")
    running.stop()
    judges.assert_part_of(disk.takes(tmp_path / "copy")[-1], clip("avc-large"), 0)


def test_mirrors_hold_the_same_bytes(clip, tmp_path):
    mxfgw("run", "--input", f"cam={clip('avc')}", "--record", tmp_path / "a", "--record", tmp_path / "b")
    (first,), (second,) = takes(tmp_path / "a"), takes(tmp_path / "b")
    assert (first.name, first.read_bytes()) == (second.name, second.read_bytes())
    judges.assert_part_of(second, clip("avc"), 0)


def test_a_stalled_mirror_holds_up_nothing(clip, gateway, tmp_path):
    """A library makes each write below `stalled` wait for ever, as on a dead network share."""
    (tmp_path / "stall.c").write_text("""
        #define _GNU_SOURCE
        #include <stdio.h>
        #include <string.h>
        #include <sys/syscall.h>
        #include <unistd.h>
        ssize_t writev(int fd, const void *parts, int count) {
            char link[40], path[4096] = {0};
            sprintf(link, "/proc/self/fd/%d", fd);
            if (readlink(link, path, sizeof path - 1) > 0 && strstr(path, "/stalled/"))
                for (;;) pause();
            return syscall(SYS_writev, fd, parts, count);
        }""")
    run("cc", "-shared", "-fPIC", "-o", tmp_path / "stall.so", tmp_path / "stall.c")
    folders = [
        "--record",
        tmp_path / "stalled",
        "--record",
        tmp_path / "good",
        "--set=record.buffer_mib=64",
        "--listen=127.0.0.1:0",
    ]
    running = gateway("--input=cam=tcp://127.0.0.1:0", *folders, within=["env", f"LD_PRELOAD={tmp_path}/stall.so"])
    mxfgw("send", clip("dnxhd-185"), running.url(), "--speed", 2)
    running.wait_for("closed .*good/.*mxf")
    assert next((tmp_path / "stalled").glob("*.mxf")).stat().st_size == 0
    assert judges.elements(*takes(tmp_path / "good")) == judges.elements(clip("dnxhd-185"))
    running.wait_for("frames of cam are being lost in .*stalled: the disk is not keeping up")
    assert [running.metric("record_folder_ok", folder=number) for number in "12"] == [0, 1]
