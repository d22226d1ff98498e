"""Who may ask for what."""

import json
import re
import socket

import pytest

from harness import browser
from harness.gateway import ROOT, ask, mxfgw, post, run, until

ROLES = ["operator", "viewer", "ingest"]
METHODS = ["GET", "HEAD", "OPTIONS", "POST", "PUT", "DELETE"]


def key(role):
    return {"Authorization": f"Bearer {role}-password"}


@pytest.fixture
def guarded(gateway, monkeypatch, tmp_path):
    """Starts a gateway with a password for each of these roles."""

    def start(roles, *more, **options):
        for role in ROLES:
            monkeypatch.setenv(role.upper(), f"{role}-password")
        settings = [
            "ingest.enabled=true",
            f"ingest.dir={tmp_path}/received",
            *(f"access.{role}=env:{role.upper()}" for role in roles),
        ]
        flags = ["--input=cam=tcp://127.0.0.1:0", f"--record={tmp_path}", "--listen=127.0.0.1:0"]
        return gateway(*flags, *(f"--set={own}" for own in settings), *more, **options)

    return start


def test_no_route_but_two_answers_without_a_password(guarded, clip):
    running = guarded(ROLES)
    mxfgw("send", clip("avc-large"), running.url(), "--speed", 0)
    running.wait_for("closed .*mxf")
    until(lambda: ask("GET", f"{running.origin}/live/cam/manifest.mpd", **key("viewer"))[0] == 200, "live output")

    def read(path):
        return json.loads(ask("GET", f"{running.origin}/api/v1/{path}", **key("viewer"))[1])

    sources = "".join(path.read_text() for path in (ROOT / "gateway/src").rglob("*.rs"))
    routes = {
        *read("openapi.json")["paths"],
        *re.findall(r'\.route\(\s*"([^"]+)"', sources),
        "/",
        "/unknown",
        "/time/../metrics",
    }
    routes |= {f"/page/{path.name}" for path in (ROOT / "gateway/page").iterdir() if path.name != "index.html"}
    assert len(routes) > 38
    parts = {"id": read("takes")["recordings"][0]["id"], "name": "cam", "format": "csv", "*path": "manifest.mpd"}
    paths = {re.sub("{(.*?)}", lambda part: parts[part[1]], route) for route in routes}

    def answered(methods, **headers):
        tries = ((method, path) for path in paths - {"/api/v1/events" if headers else ""} for method in methods)
        return {
            (method, path): status
            for method, path in tries
            if (status := ask(method, running.origin + path, **headers)[0]) not in (401, 403)
        }

    assert {path for _, path in answered(METHODS)} == {"/healthz", "/time"}
    assert {path.split("/")[1] for _, path in answered(METHODS, **key("ingest"))} == {"healthz", "time", "ingest"}
    assert {path for _, path in answered(METHODS[3:], **key("viewer"))} == {
        "/healthz",
        "/time",
        "/live/cam/",
        "/live/cam/manifest.mpd",
    }
    seen = {path for (_, path), status in answered(["GET"], **key("viewer")).items() if status == 200}
    assert {"/", "/metrics", "/live/cam/manifest.mpd", *(path for path in paths if path.startswith("/page/"))} <= seen
    more = {path for (_, path), status in answered(["GET"], **key("operator")).items() if status == 200} - seen
    assert more == {"/api/v1/settings", f"/api/v1/takes/{parts['id']}/file"}
    signing = [ask("GET", f"{running.origin}/api/v1/sign-in", **key(role))[0] for role in ("viewer", "operator")]
    socket_from = {"Upgrade": "websocket", "Connection": "upgrade", "Origin": "http://other.test", **key("viewer")}
    assert (signing, ask("GET", f"{running.origin}/live/cam/", **socket_from)[0]) == ([401, 204], 403)
    assert ":status: 401" in run("nghttp", "-v", f"{running.origin}/live/cam/manifest.mpd").stdout


@pytest.mark.parametrize(
    ("roles", "opened", "address", "statuses"),
    [
        ([], "", "127.0.0.1", [200, 204, 200]),
        (["viewer"], "", "127.0.0.1", [401, 401, 200]),
        (["ingest"], "", "127.0.0.1", [200, 204, 401]),
        ([], "", "0.0.0.0", [401, 401, 401]),
        (["operator"], "viewing", "0.0.0.0", [200, 401, 401]),
        ([], "control", "0.0.0.0", [200, 204, 401]),
    ],
)
def test_what_is_open(roles, opened, address, statuses, guarded):
    """Viewing, control and ingest. The gateway has a network of its own, with only loopback in it."""
    alone = ["unshare", "--map-root-user", "--net", "sh", "-c", 'ip link set lo up && exec "$@"', "-"]
    running = guarded(roles, f"--set=http.listen={address}:80", f"--set=access.open={opened}", within=alone)
    curl = ["nsenter", "-t", running.process.pid, "-U", "-n", "--preserve-credentials", "curl", "--noproxy", "*"]
    requests = [["/api/v1/status"], ["/api/v1/groups/main/stop", "-XPOST"], ["/ingest/a/", "-XPOST"]]
    answers = (
        run(*curl, "-so", "/dev/null", "-w", "%{http_code}", f"http://127.0.0.1{path}", *more)
        for path, *more in requests
    )
    assert [int(answer.stdout) for answer in answers] == statuses
    assert ("needs passwords, and there are none" in running.log) == (statuses == [401] * 3)


def test_other_sites_and_rebound_names_are_refused(guarded):
    origin = guarded([], "--set=access.hosts=cart.test").origin
    stop = f"{origin}/api/v1/groups/main/stop"
    assert [post(stop, Sec_Fetch_Site=site) for site in ("cross-site", "same-site", "same-origin")] == [403, 403, 204]
    assert [post(stop, Origin=page) for page in ("http://other.test", "null", origin)] == [403, 403, 204]
    names = [
        "rebound.test:8080",
        "cart.test.rebound.test",
        "cart.test:8080",
        "localhost",
        "[::1]:80",
        socket.gethostname(),
    ]
    assert [ask("GET", f"{origin}/api/v1/takes", Host=name)[0] for name in names] == [403, 403, 200, 200, 200, 200]


def test_what_a_browser_lets_pages_of_other_sites_do(guarded, gateway, clip):
    """Two more gateways only lend their origins. Each request with a password has a preflight."""
    stranger, friend = (gateway("--input=a=tcp://127.0.0.1:0", "--listen=127.0.0.1:0").origin for _ in range(2))
    running, unguarded = guarded(ROLES, f"--set=access.origins={friend}/"), guarded([])
    mxfgw("send", clip("avc-mono"), running.url(), "--speed", 0)
    until(lambda: ask("GET", f"{running.origin}/live/cam/manifest.mpd", **key("viewer"))[0] == 200, "live output")
    attempt = "([url, options]) => fetch(url, options).then(answer => answer.status, () => 'blocked')"
    cases = [
        (running, "GET /live/cam/manifest.mpd", key("viewer") | {"Range": "bytes=0-,9-"}, 200, 200),
        (running, "GET /live/cam/manifest.mpd", {"CMCD-Request": "bl=0"}, 401, 401),
        (running, "GET /live/none/manifest.mpd", key("viewer"), 404, 404),
        (running, "HEAD /time", key("viewer"), 200, 200),
        (running, "GET /api/v1/status", key("viewer"), 200, 200),
        (running, "GET /metrics", key("viewer"), 200, 200),
        (running, "GET /api/v1/settings", key("operator"), "blocked", 200),
        (running, "POST /api/v1/groups/main/stop", key("operator"), "blocked", 204),
        (running, "POST /api/v1/groups/main/stop", key("viewer"), "blocked", 403),
        (running, "PUT /ingest/a/", key("ingest"), "blocked", 200),
        (unguarded, "GET /api/v1/status", {}, "blocked", "blocked"),
        (unguarded, "GET /api/v1/status", key("any"), "blocked", "blocked"),
    ]
    with browser.page() as page:
        for column, site in enumerate([stranger, friend]):
            page.goto(f"{site}/healthz")
            for server, request, headers, *expected in cases:
                method, path = request.split()
                options = {"method": method, "headers": headers, "credentials": "omit"}
                assert page.evaluate(attempt, [server.origin + path, options]) == expected[column], (column, request)
            with_credentials = [f"{running.origin}/time", {"credentials": "include"}]
            assert page.evaluate(attempt, with_credentials) == ["blocked", 200][column]


def test_guessing_is_stopped(guarded):
    running = guarded(["operator"])
    tries = [ask("GET", running.origin + "/", **key(role))[0] for role in ["operator", *["wrong"] * 11, "operator"]]
    assert tries == [200, *[401] * 10, 429, 429]
    assert (running.wait_for("a wrong password from 127.0.0.1") != [], "-password" in running.log) == (True, False)


def test_a_connection_that_never_says_anything_gives_its_place_up(guarded):
    running = guarded([], "--set=http.max_connections=1")
    with socket.create_connection(("127.0.0.1", int(running.origin.rsplit(":", 1)[1]))) as idle:
        idle.sendall(b"PR")
        assert ask("GET", f"{running.origin}/healthz") == (200, b"ok\n")
