"""The JSON API, its description, its events and the webhook."""

import http.client
import json
import re
import signal
import tomllib
from pathlib import Path

import jsonschema
import openapi_spec_validator
import pytest

from harness import judges, wire
from harness.gateway import ask, fetch, mxfgw, report, takes, until


class Api:
    """Holds each request and each answer against the OpenAPI description."""

    def __init__(self, origin):
        self.origin, self.description = origin, json.loads(fetch(f"{origin}/api/v1/openapi.json"))
        self.unused = {(method, path) for path, item in self.description["paths"].items() for method in item}
        for schema in self.description["components"]["schemas"].values():
            schema.setdefault("additionalProperties", "properties" not in schema)

    def check(self, value, part):
        schema = {**part["content"]["application/json"]["schema"], "components": self.description["components"]}
        jsonschema.validate(value, schema)

    def __call__(self, method, path, body=b"", status=200, **headers):
        described = next(
            own for own in self.description["paths"] if re.fullmatch(re.sub("{.*?}", "[^/]+", own), f"/api/v1/{path}")
        )
        operation = self.description["paths"][described][method]
        answered, answer = ask(method.upper(), f"{self.origin}/api/v1/{path}", body, **headers)
        assert answered == status, answer
        response = operation["responses"][str(status)]
        assert bool(answer) == ("content" in response)
        if status < 300:
            self.unused.discard((method, described))
            assert (body != b"") == ("requestBody" in operation)
            if body:
                self.check(body, operation["requestBody"])
        if "application/json" in response.get("content", {}):
            self.check(answer := json.loads(answer), response)
        return answer


def events(origin, cleanup):
    link = http.client.HTTPConnection(origin.removeprefix("http://"))
    cleanup.callback(link.close)
    link.request("GET", "/api/v1/events")
    lines = link.getresponse()
    assert lines.headers["Content-Type"] == "text/event-stream"
    return ((line[7:-1].decode(), json.loads(next(lines)[6:])) for line in lines if line.startswith(b"event: "))


def test_every_operation_is_as_described(gateway, camera, scripted, cleanup, tmp_path):
    config, hook = tmp_path / "a.toml", scripted(lambda _: 200)
    config.write_text(f"""# Stage 4
        record.dir = "{tmp_path}/takes"
        spool.dir = "{tmp_path}/spool"
        http.listen = "127.0.0.1:0"
        live = {{ segment = 1, metadata = ["events"] }}
        [[input]]
        name = "cam" # The A camera
        url = "rtp://127.0.0.1:0"
        """)
    running = gateway(config)
    api, news = Api(running.origin), events(running.origin, cleanup)
    openapi_spec_validator.validate(api.description)
    api.unused.remove(("get", "/api/v1/events"))
    api("get", "sign-in", status=204)
    assert api("get", "status")["inputs"][0]["signal"] == "waiting"
    assert api("put", "settings/inputs/head", {"url": "freed://127.0.0.1:0"}) == {"waiting": []}
    destination = {"url": f"{hook.url}/{{input}}?key=hush", "auth": "bearer", "password": "hush-hush"}
    api("put", "settings/destinations/cloud", destination)
    camera("avc", running.url(), "--idle")
    until(lambda: hook.log, "an upload")
    assert (hook.log[0][0].headers["Authorization"], hook.log[0][0].path[-9:]) == ("Bearer hush-hush", "?key=hush")

    api("post", "groups/main/record", status=204)
    tracker = api("get", "status")["inputs"][1]["url"]
    # The beep is at 0.6, and FFmpeg spread it over two channels.
    for pan in range(20):
        wire.transmit(tracker, [wire.freed(pan)])
        status = next(own for kind, own in news if kind == "status" and own["inputs"][0]["is_recording"])
        if pan > 3 and status["inputs"][0]["levels"] == [-7, -7]:
            break
    assert (status["groups"], status["inputs"][0]["levels"]) == (
        [{"name": "main", "take": 1, "is_rolling": True}],
        [-7, -7],
    )
    note = api("post", "groups/main/notes", {"text": "Good"}, 201)
    assert api("post", "inputs/cam/splices", {"duration": 3}, 201)["duration"] == 3
    api("post", "groups/main/stop", status=204)
    closed = {next(own for kind, own in news if kind == "take")["path"] for _ in range(2)}
    assert closed == set(map(str, takes(tmp_path)))

    listed = api("get", "takes")
    picture, values = (
        next(own for own in listed["recordings"] if own["report"]["input"] == name) for name in ("cam", "head")
    )
    whole = (tmp_path / "takes" / picture["path"]).read_bytes()
    assert (listed["notes"], picture["seconds"]) == ([note], picture["report"]["frames"] / 25)
    assert api("get", f"takes/{picture['id']}/file") == whole
    assert api("get", f"takes/{picture['id']}/file", status=206, Range="bytes=-100") == whole[-100:]
    assert api("get", f"takes/{picture['id']}/thumbnail").startswith(b"\xff\xd8")
    api("put", f"takes/{picture['id']}/circle", {"is_circled": True}, 204)
    assert re.search(rb"_cam_.*,yes,", api("get", "takes.csv"))
    exported = mxfgw("export", tmp_path / "takes" / values["path"]).stdout
    assert api("get", f"takes/{values['id']}/export/csv").decode().splitlines() == exported.splitlines()
    assert {1, 2, 3} <= set(api("get", f"takes/{values['id']}/curves")["values"]["pan_deg"])

    for method, path, body, status, cause in [
        ("post", "groups/none/record", b"", 404, "no such group"),
        ("post", "groups/main/notes", {"text": ""}, 400, "from 1 to 500"),
        ("post", "groups/main/notes", {"text": "x" * 20000}, 400, "length limit"),
        ("post", "inputs/cam/splices", {"length": 1}, 400, "unknown field"),
        ("get", "takes/..%2F..%2Fa.toml/file", b"", 404, "no such recording"),
        ("get", f"takes/{values['id']}/thumbnail", b"", 404, "no picture"),
        ("put", "settings/inputs/x", {"url": "/etc/passwd"}, 400, "must start with"),
        ("put", "settings/inputs/x", {"url": running.url()}, 400, "Address already in use"),
        ("put", "settings/inputs/..%2Fx", {"url": "udp://127.0.0.1:0"}, 400, "a name is"),
        ("put", "settings/destinations/x", {"url": hook.url, "profile": "ftp"}, 400, "unknown variant"),
    ]:
        assert cause in api(method, path, body, status)["error"]

    shown = api("get", "settings")
    assert "hush" not in json.dumps([shown, api("get", "status")]) + running.log
    api("put", "settings/destinations/cloud", {**shown["destinations"]["cloud"], "user": "dit"})
    (saved,) = tomllib.loads(config.read_text())["push"]
    assert (saved["url"], saved["user"], saved["secret"][:5]) == (destination["url"], "dit", "file:")
    api("put", "settings/destinations/cloud", {"url": "http://127.0.0.1:9"})
    assert "secret" not in config.read_text()
    api("delete", "settings/destinations/cloud")
    api("delete", "settings/inputs/head")
    running.wait_for("input head has been stopped")
    until(lambda: [own["name"] for own in api("get", "status")["inputs"]] == ["cam"], "it to go")
    assert [own["name"] for own in tomllib.loads(config.read_text())["input"]] == ["cam"]
    assert re.findall("# .*", config.read_text()) == ["# Stage 4", "# The A camera"]
    assert api.unused == set()


def test_the_webhook_gets_each_report_even_if_it_fails_at_first(clip, scripted, monkeypatch, tmp_path):
    monkeypatch.setenv("KEY", "s3cret")
    script = iter([503])
    hook = scripted(lambda _: next(script, 200))
    settings = [f"--set=webhook.url={hook.url}/takes?set=4", "--set=webhook.secret=env:KEY"]
    mxfgw("run", f"--input=cam={clip('avc-mono')}", "--record", tmp_path, *settings)
    (first, _), (second, _) = hook.log
    (recording,) = takes(tmp_path)
    assert (second.body, second.path, second.headers["Authorization"]) == (first.body, "/takes?set=4", "Bearer s3cret")
    told = json.loads(second.body)
    assert (told["path"], told["report"] | {"xxh64": None}) == (str(recording), report(recording) | {"xxh64": None})


@pytest.mark.parametrize(("spool", "folder"), [("spool", "spool"), (None, "takes")])
def test_events_outlast_a_crash_and_keep_their_order(spool, folder, clip, gateway, scripted, tmp_path):
    status = [503]
    hook, waiting = scripted(lambda _: status[0]), tmp_path / folder / ".webhook"
    flags = ["--input=cam=tcp://127.0.0.1:0", f"--record={tmp_path}/takes", f"--set=webhook.url={hook.url}"]
    flags += [f"--set=spool.dir={tmp_path / spool}"] if spool else []
    running = gateway(*flags)
    mxfgw("send", clip("avc-mono"), running.url(), "--speed=0", "--mode=1", "--take=12-36", "--take=60-84")
    until(lambda: hook.log and len(list(waiting.glob("*.event"))) == 2, "both events on the disk")
    running.kill()
    closed = running.wait_for(r"closed (\S+mxf)", 2)
    first = json.loads(min(waiting.iterdir()).read_text())
    assert first == {"format_version": 1, "event": json.loads(hook.log[0][0].body)}
    unreadable = {waiting / "1.event": '{"format_version": 2}', waiting / "2.event": '{"format_v'}
    for path, text in unreadable.items():
        path.write_text(text)

    # As if the crash had come before the checksum, which makes the next run look at the file again.
    unsummed = Path(closed[0]).with_suffix(".json")
    unsummed.write_text(json.dumps(json.loads(unsummed.read_text()) | {"xxh64": None}))

    status[0] = 200
    running = gateway(*flags)
    mxfgw("send", clip("avc-large"), running.url(), "--speed", 0)
    closed += running.wait_for(r"closed (\S+mxf)")
    running.stop()
    told = [json.loads(request.body) for request, answer in hook.log if answer == 200]
    assert ([event["path"] for event in told], told[0]) == (closed, first["event"])
    assert "new file .webhook" not in judges.mhl_verdict(tmp_path / "takes").stderr
    assert (set(waiting.iterdir()), "in format 2, from a later version" in running.log) == (set(unreadable), True)


def test_the_webhook_hears_of_a_take_that_a_crash_left_open(camera, gateway, scripted, tmp_path):
    hook = scripted(lambda _: 200)
    flags = ["--input=cam=udp://127.0.0.1:0", f"--record={tmp_path}", f"--set=webhook.url={hook.url}"]
    running = gateway(*flags)
    sender = camera("avc-mono", running.url(), "--speed=4")
    until(lambda: sum(path.stat().st_size for path in tmp_path.glob("*.mxf")) > 200_000, "some frames")
    running.kill()
    sender.kill()
    gateway(*flags)
    told = json.loads(until(lambda: hook.log, "the event")[0][0].body)
    assert (told["path"], told["report"]["recovered"]) == (str(*tmp_path.glob("*.mxf")), True)


def test_a_label_is_set_every_way_and_restarts_nothing(gateway, tmp_path):
    config = tmp_path / "a.toml"
    config.write_text(f"""record.dir = " {tmp_path}/takes "
        spool.dir = ""
        http.listen = "127.0.0.1:0"
        [[input]]
        name = " cam "
        label = "A Cam"
        url = "udp://127.0.0.1:0"
        """)
    running = gateway(config, "--input=b=udp://127.0.0.1:0", "--set", " input.b.label = Kamera B, „Kran“ ")
    api = Api(running.origin)

    def labels():
        return [own["label"] for own in api("get", "status")["inputs"]]

    assert (labels(), f"cam on {running.url()} (A Cam)" in running.log) == (["A Cam", "Kamera B, „Kran“"], True)
    api("put", "settings/inputs/cam", {"url": " udp://127.0.0.1:0\n", "group": " main "})
    assert api("get", "settings")["inputs"]["cam"] == {"url": "udp://127.0.0.1:0", "group": "main", "label": "A Cam"}
    api("put", "settings/inputs/cam", {"url": "udp://127.0.0.1:0", "label": ' "A"=1 '})
    assert (labels()[0], tomllib.loads(config.read_text())["input"][0]["label"]) == ('"A"=1', '"A"=1')
    wire.transmit(running.url(), [b"no MXF"])
    (alarm,) = until(lambda: api("get", "status")["alarms"], "an alarm")
    assert alarm["text"] == '"A"=1 (cam) brings data, but no frames yet'
    config.write_text(re.sub("label = .*", "", config.read_text()))
    running.process.send_signal(signal.SIGHUP)
    running.wait_for("the config is reloaded")
    assert (labels()[0], "has been stopped" in running.log) == (None, False)

    for name, body, cause in [
        ("A%20Cam", {"url": "udp://127.0.0.1:0"}, "goes in `label`"),
        ("cam", {"url": "udp://127.0.0.1:0", "label": "A\nCam"}, "the label must be one line"),
        ("x", {"url": f" FILE://{config}"}, "must start with"),
    ]:
        assert cause in api("put", f"settings/inputs/{name}", body, 400)["error"]
    refused = mxfgw("run", "--input", "A Cam=udp://127.0.0.1:0", check=False)
    assert (refused.returncode, "goes in input.label" in refused.stderr) == (2, True)


def bare_config(folder, inputs):
    (folder / "a.toml").write_text(f"record.dir = ''\nspool.dir = ''\nhttp.listen = '127.0.0.1:0'\n{inputs}")
    return folder / "a.toml"


def saved_inputs(config):
    return {own.pop("name"): own for own in tomllib.loads(config.read_text())["input"]}


def test_a_put_changes_only_the_keys_that_it_names(gateway, tmp_path):
    url = "udp://127.0.0.1:0"
    config = bare_config(tmp_path, f"[[input]]\nname = 'cam'\nurl = '{url}'\nrate = 29.97 # As it is\n")
    api = Api(gateway(config).origin)
    keys = {"timecode": "ltc:2", "trigger": "timecode", "primary": False}
    api("put", "settings/inputs/cam", {"url": url, **keys})
    api("put", "settings/inputs/cam", {"url": url})
    shown = api("get", "settings")["inputs"]["cam"]
    assert shown == {"url": url, "group": "main", "label": "", "rate": "30000/1001", **keys}
    api("put", "settings/inputs/cam", shown)
    assert saved_inputs(config)["cam"] == {"url": url, "group": "main", "rate": 29.97, **keys}
    assert "# As it is" in config.read_text()
    for body, cause in [
        ({"url": url, "timecode": "ltc:0"}, "from 1 to 64"),
        ({"url": url, "rate": "fast"}, "is not a rate"),
        ({"url": "freed://127.0.0.1:0"}, "a tracker follows its group"),
    ]:
        assert cause in api("put", "settings/inputs/cam", body, 400)["error"]
    unset = {"timecode": "auto", "trigger": "", "primary": None, "rate": ""}
    api("put", "settings/inputs/cam", {"url": "freed://127.0.0.1:0", **unset})
    assert set(api("get", "settings")["inputs"]["cam"]) == {"url", "group", "label"}


def test_a_secret_is_kept_and_never_shown_or_moved(gateway, scripted, cleanup, tmp_path):
    config = bare_config(tmp_path, "")
    port, other_port = (scripted(lambda _: 404).url.split(":")[-1] for _ in range(2))
    running = gateway(config, "--log=debug")
    api, said = Api(running.origin), []
    for name, url, hidden in [
        ("a", "srt://127.0.0.1:0?passphrase=hush-hush-hush&streamid=hush", "?passphrase=***&streamid=***"),
        ("b", "rtmp://127.0.0.1:0/live/hush", "/live/***"),
        ("c", f"rtsp://admin:hush@hush@127.0.0.1:{port}/1?token=hush", f"admin:***@127.0.0.1:{port}/1?token=***"),
    ]:
        api("put", f"settings/inputs/{name}", {"url": url})
        shown = api("get", "settings")["inputs"][name]
        assert shown["url"].endswith(hidden)
        api("put", f"settings/inputs/{name}", shown | {"label": "Cam", "trigger": "none"})
        moved = {"url": shown["url"].replace("127.0.0.1:0", "127.0.0.2:0").replace(port, other_port)}
        for target, body in (name, moved), ("other", shown):
            assert "type its secrets again" in api("put", f"settings/inputs/{target}", body, 400)["error"]
        said.append(api("put", "settings/inputs/other", {"url": f"x{url}"}, 400))
        assert saved_inputs(config)[name]["url"] == url
    running.wait_for("(WARN|ERROR) input c")
    config.write_text(config.read_text().replace("passphrase=", "passphrase:").replace("rtmp:", "rtmp"))
    running.process.send_signal(signal.SIGHUP)
    running.wait_for("is reloaded|the old one stays")
    said += [api("get", "settings"), api("get", "status"), next(events(running.origin, cleanup))]
    said.append(fetch(f"{running.origin}/metrics"))
    running.stop()
    assert re.findall(".{0,80}hush", f"{said}{running.log}") == []


def test_no_route_makes_changes_or_reads_a_command(gateway, tmp_path):
    url, witness = "udp://127.0.0.1:0", tmp_path / "ran"
    config = bare_config(tmp_path, "[[input]]\nname = 'card'\ncommand = 'sleep 987'\n")
    running = gateway(config, "--set=input.flag.command=sleep 987")
    api, before = Api(running.origin), config.read_text()
    shown = api("get", "settings")["inputs"]
    assert shown["card"] == shown["flag"] == {"url": "", "group": "main", "label": "", "is_command": True}
    for name in "card", "flag", "%20card":
        for method, body in ("put", shown["card"]), ("put", {"url": url}), ("delete", b""):
            assert "runs a command" in api(method, f"settings/inputs/{name}", body, 400)["error"]
    injected = f'x"\ncommand = "touch {witness}"\n#'
    for name, body in [
        ("CARD", {"url": url}),
        ("x.command", {"url": url}),
        ("x", {"url": "", "command": ["touch", str(witness)]}),
        ("x", {"url": "", "is_command": True}),
        *(("x", {"url": own}) for own in (f"touch {witness}", f"command://touch {witness}", f"pipe:touch {witness}")),
        *(("x", {"url": url, key: injected}) for key in ("url", "group", "label", "timecode", "trigger", "rate")),
    ]:
        api("put", f"settings/inputs/{name}", body, 400)
    assert config.read_text() == before

    label = "'''\"\"\", command = 'id' #"
    api("put", "settings/inputs/x", {"url": url, "label": label})
    api("put", "settings/destinations/card", {"url": running.origin, "user": injected})
    assert saved_inputs(config) == {"card": {"command": "sleep 987"}, "x": {"url": url, "label": label}}
    # The file has a command that the gateway has yet to be told of.
    config.write_text(config.read_text().replace(f'url = "{url}"', "command = 'sleep 987'"))
    assert "runs a command" in api("delete", "settings/inputs/x", status=400)["error"]
    said = f"{api('get', 'settings')}{api('get', 'status')}{fetch(f'{running.origin}/metrics')}"
    running.stop()
    # The status names the program, but its arguments may be secret.
    assert (re.findall("sleep.{1,4}987", said), witness.exists()) == ([], False)
