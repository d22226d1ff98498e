"""The JSON API, its description, its events and the webhook."""

import http.client
import json
import re
import tomllib

import jsonschema
import openapi_spec_validator

from harness import wire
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
