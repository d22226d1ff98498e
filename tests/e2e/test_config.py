"""The config file: reading it, and reading it again."""

import json
import signal
import socket
from itertools import pairwise

import pytest

from harness import damage, judges, wire
from harness.gateway import ROOT, fetch, mxfgw, post, report, takes, until


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-be"])
def test_a_file_from_windows_loads(encoding, clip, tmp_path):
    text = f"record.dir = '{tmp_path}/Tournée'\r\nhttp.listen = ''\r\n"
    text += f"[[input]]\r\nname = 'cam'\r\nurl = '{clip('avc-mono')}'\r\n"
    (tmp_path / "a.toml").write_bytes(("\ufeff" * (encoding == "utf-16-be") + text).encode(encoding))
    mxfgw("run", tmp_path / "a.toml")
    assert len(takes(tmp_path / "Tournée")) == 1


@pytest.mark.parametrize(
    ("text", "error"),
    [
        ("[record]\n\npre_roll = 2", "line 3: unknown field `pre_roll`; did you mean `preroll`?"),
        ("[recording]", "line 1: unknown field `recording`; did you mean `record`?"),
        ("[record]\nwhen = 'alway'", "line 2: unknown variant `alway`; did you mean `always`?"),
        ("\n[live]\nsegment = '0s'", "line 3: live.segment must be from"),
        ("[[input]]\nname = 'a'\nurl = 'udp://127.0.0.1'", "line 3: "),
        ("[record]\ndir = takes", "line 2: "),
    ],
)
def test_a_mistake_has_its_file_and_line(text, error, tmp_path):
    (tmp_path / "a.toml").write_text(text)
    done = mxfgw("check-config", tmp_path / "a.toml", check=False)
    assert (done.returncode, f"{tmp_path}/a.toml, {error}" in done.stderr) == (2, True), done.stderr


def test_the_sample_passes():
    assert mxfgw("check-config", ROOT / "deploy/mxfgw.toml").stdout.endswith(": ok\n")


def test_logs_can_be_json(clip, tmp_path):
    done = mxfgw(
        "run", "--log-json", f"--input=a={clip('avc-mono')}", "--input=b=/dev/null", "--record", tmp_path, check=False
    )
    lines = [json.loads(line) for line in done.stderr.splitlines()]
    assert (lines[0]["message"][:5], lines[-1]["level"], "is empty" in lines[-1]["message"]) == ("ready", "ERROR", True)


def test_no_reload_cuts_a_take(clip, stream, gateway, scripted, tmp_path):
    config, receiver = tmp_path / "a.toml", scripted(lambda _: 200)
    first, second = (f"udp://127.0.0.1:{wire.free_port(socket.SOCK_DGRAM)}" for _ in range(2))

    def write(more="", url=first, folder="one"):
        common = f"http.listen = '127.0.0.1:0'\nspool.dir = ''\nrecord.dir = '{tmp_path}/{folder}'\n"
        config.write_text(f"{common}{more}\n[[input]]\nname = 'cam'\nurl = '{url}'\n")

    write()
    running, data = gateway(config), stream("avc").read_bytes()
    cuts = [0, *(unit.start + 999 for unit in damage.units(data)[30:300:45]), len(data)]
    pieces = iter(data[start:end] for start, end in pairwise(cuts))

    def reload(outcome="the config is reloaded"):
        wire.transmit(first, wire.cut(next(pieces)))
        running.wait_for_metric(1, "record_active")
        count = running.log.count(outcome)
        running.process.send_signal(signal.SIGHUP)
        running.wait_for(outcome, count + 1)

    reload()
    write("live.segment = 'soon'")
    reload("the old one stays")
    assert (b"mxfgw_config_ok 0" in fetch(f"{running.origin}/metrics"), "a.toml, line 4" in running.log) == (True, True)
    write(f"live.segment = 1\n[[push]]\nurl = '{receiver.url}'\n[[input]]\nname = 'b'\nurl = 'rtp://127.0.0.1:0'")
    reload()
    write(url=second)
    reload()
    write("record.preroll = 1", second, "two")
    reload()
    status = json.loads(fetch(f"{running.origin}/api/v1/status"))
    assert [alarm["text"] for alarm in status["alarms"] if alarm["level"] == "notice"] == [
        "the change to cam waits for the end of the take"
    ]
    assert [(own["name"], own["url"]) for own in status["inputs"]] == [("cam", first)]
    wire.transmit(first, wire.cut(b"".join(pieces)))
    running.wait_for(f"input cam on {second}")
    mxfgw("send", clip("avc-large"), second, "--speed", 6)
    until(lambda: list((tmp_path / "two").glob("*.json")), "the next take")
    running.stop()

    (recording,) = takes(tmp_path / "one")
    judges.assert_part_of(recording, clip("avc"), 0)
    assert judges.elements(recording) == judges.elements(clip("avc"))
    judges.assert_part_of(*takes(tmp_path / "two", "_cam_"), clip("avc-large"), 0)


def test_a_reload_that_cannot_work_changes_nothing_and_one_that_can_keeps_the_switch(clip, gateway, tmp_path):
    config, port = tmp_path / "a.toml", wire.free_port(socket.SOCK_DGRAM)
    url = f"udp://127.0.0.1:{port}"

    def reload(outcome, more="", own=url):
        config.write_text(
            f"http.listen = '127.0.0.1:0'\nrecord.dir = '{tmp_path}/takes'\nrecord.when = 'manual'\n{more}"
        )
        config.write_text(f"{config.read_text()}\n[[input]]\nname = 'cam'\nurl = '{own}'")
        if outcome:
            running.process.send_signal(signal.SIGHUP)
            running.wait_for(outcome)

    reload("")
    running = gateway(config)
    assert post(f"{running.origin}/api/v1/groups/main/record") == 204
    mxfgw("send", clip("avc-large"), url, "--speed", 6)
    reload("old one stays: input cam: .*none0", own=f"udp://239.1.1.1:{port}?iface=none0")
    reload("old one stays: .*relay to .*none1", "relay = [{ input = 'cam', url = 'udp://239.1.1.1:9?iface=none1' }]")
    reload("old one stays: cannot record to /proc", "record.mirrors = ['/proc']")
    reload("old one stays: input b: .*in use", f"[[input]]\nname = 'b'\nurl = '{url}'")
    assert "stopped" not in running.log
    reload(f"input cam on {url}", "record.name = 'T{take}_{input}'")
    mxfgw("send", clip("avc-large"), url, "--speed", 6)
    running.stop()
    assert sorted(report(take)["take"] for take in takes(tmp_path)) == [1, 2]
    assert len(next((tmp_path / "takes").glob("*.csv")).read_text().splitlines()) == 3
