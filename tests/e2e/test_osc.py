"""Control by OSC, as liblo's oscsend speaks it."""

import json
import re
import signal
import socket
import subprocess

from harness import damage, wire
from harness.gateway import fetch, mxfgw, report, run, takes, until


def port_of(running):
    return int(running.wait_for(r"ready: .*OSC on 127.0.0.1:(\d+)")[0])


def press(running, *words):
    run("oscsend", "127.0.0.1", port_of(running), *words)


def message(*words):
    return subprocess.run(["oscsend", "-", *words], capture_output=True, check=True).stdout


def bundle(*elements):
    return b"#bundle\0" + (1).to_bytes(8) + b"".join(len(own).to_bytes(4) + own for own in elements)


def send(running, *datagrams, source="127.0.0.1"):
    with socket.socket(type=socket.SOCK_DGRAM) as sender:
        sender.bind((source, 0))
        for datagram in datagrams:
            sender.sendto(datagram, ("127.0.0.1", port_of(running)))


def test_a_day_from_a_deck(clip, stream, gateway, cleanup, tmp_path):
    flags = ["--input=cam=tcp://127.0.0.1:0", f"--record={tmp_path}", "--set=control.osc=127.0.0.1:0"]
    running = gateway(*flags, "--set=input.cam.group=a", "--set=record.when=manual", "--listen=127.0.0.1:0")

    def marks():
        path = tmp_path / "marks.json"
        kept = json.loads(path.read_text()) if path.exists() else {"circled": [], "notes": []}
        circled = sorted(report(tmp_path / name)["take"] for name in kept["circled"])
        return circled, [(note["take"], note["text"]) for note in kept["notes"]]

    def group():
        return json.loads(fetch(f"{running.origin}/api/v1/status"))["groups"][0]

    press(running, "/mxfgw/circle")
    running.wait_for("group a has no take to circle")
    for key in 1, 0, 1, 0:
        press(running, "/mxfgw/record", "f", key)
    press(running, "/mxfgw/stop", "i", 0)
    press(running, "/mxfgw/note", "s", "Slate is wrong")
    until(lambda: marks() == ([], [(None, "Slate is wrong")]), "a note for no take")
    assert (group()["is_rolling"], running.log.count("the operator says")) == (True, 1)
    mxfgw("send", clip("avc-mono"), running.url(), "--speed=0")
    running.wait_for("closed .*mxf")

    # A key that stops, notes and circles; and then comes up.
    keys = [message("/mxfgw/a/stop"), bundle(message("/mxfgw/note", "s", "Très bien"))]
    send(running, bundle(*keys), *(message("/mxfgw/circle", "i", key) for key in "10"))
    press(running, "/mxfgw/a/note", "s", "Wrap")
    until(lambda: len(marks()[1]) == 3, "three notes")
    assert (marks(), group()["is_rolling"]) == (([1], [(None, "Slate is wrong"), (1, "Très bien"), (1, "Wrap")]), False)
    press(running, "/mxfgw/circle", "i", 0)
    until(lambda: marks()[0] == [], "the circle to go")

    # The second take is circled while it rolls, and the gateway's own stop ends it.
    press(running, "/mxfgw/record")
    running.wait_for("the operator says record", 2)
    data = stream("avc").read_bytes()
    link = cleanup.enter_context(socket.create_connection(("127.0.0.1", running.url().split(":")[-1])))
    link.sendall(data[: damage.units(data)[60].start])
    until(lambda: group()["take"] == 2, "the second take")
    press(running, "/mxfgw/note", "s", "Boom")
    press(running, "/mxfgw/circle", "T")
    running.wait_for("the operator circles take 2")
    running.stop()
    assert (marks()[0], marks()[1][-1], len(takes(tmp_path))) == ([2], (2, "Boom"), 2)

    running = gateway(*flags, "--set=input.cam.group=a")
    press(running, "/mxfgw/circle", "i", 0)
    until(lambda: marks()[0] == [], "an earlier run's take to lose its circle")


def test_what_is_refused_gets_one_line_and_harms_nothing(gateway, tmp_path):
    config = tmp_path / "a.toml"

    def write(allow, port=0):
        config.write_text(f"""record.dir = '{tmp_path}/takes'
            spool.dir = ''
            http.listen = ''
            control = {{ osc = '127.0.0.1:{port}', allow = ['{allow}'] }}
            input = [
                {{ name = 'a', url = 'udp://127.0.0.1:0' }},
                {{ name = 'b', url = 'udp://127.0.0.1:0', group = 'b' }},
            ]
            """)

    def reload(*changes):
        write(*changes)
        count = running.log.count("is reloaded")
        running.process.send_signal(signal.SIGHUP)
        running.wait_for("is reloaded", count + 1)

    write("127.0.0.0/31")
    running = gateway(config)
    send(running, message("/mxfgw/b/record"), source="127.0.0.2")
    send(running, bundle(message("/mxfgw/b/record"))[:-4], b"", bytes(5000), *[b"#bundle\0" * 100] * 20)
    send(running, bundle(message("/mxfgw/roll\nERROR"), message("/mxfgw/c/record"), message("/mxfgw/record")))
    assert running.wait_for(r"group (\w+): the operator says record") == ["main"]
    lines = [re.sub(r":\d+", "", line) for line in re.findall("WARN OSC: (.*)", running.log) if "unlogged" not in line]
    assert [line.split(";")[0] for line in lines] == [
        "127.0.0.2 is refused: it is not in control.allow",
        "a datagram from 127.0.0.1 is ignored: a bundle is cut short",
        r'"/mxfgw/roll\nERROR" from 127.0.0.1 is ignored: there is no such address',
        '"/mxfgw/c/record" from 127.0.0.1 is ignored: there is no group "c"',
    ]

    reload("127.0.0.2")
    send(running, message("/mxfgw/b/record"), source="127.0.0.2")
    running.wait_for("group b: the operator says record")
    reload("127.0.0.2", wire.free_port(socket.SOCK_DGRAM))
    assert "the change to [control] takes effect at the next start" in running.log

    busy = mxfgw("run", "--input=a=udp://127.0.0.1:0", f"--set=control.osc=127.0.0.1:{port_of(running)}", check=False)
    assert (busy.returncode, "cannot listen for OSC" in busy.stderr, "ready:" in busy.stderr) == (1, True, False)
    config.write_text("access.operator = 'env:OPERATOR'\ncontrol.osc = '0.0.0.0:9000'")
    unguarded = mxfgw("check-config", config, check=False)
    assert (unguarded.returncode, bool(re.search("line 2: .*control.allow", unguarded.stderr))) == (2, True)
