"""The way out: proxies that the environment names, and certificates that people make themselves."""

import tempfile
from pathlib import Path

import pytest

from harness import judges
from harness.gateway import MXFGW, run
from harness.receivers import ApacheProxy, Socks, self_signed

PASSWORD, ESCAPED = "p@ss:word", "p%40ss%3Aword"


@pytest.fixture
def proxy(cleanup):
    server = ApacheProxy(Path(cleanup.enter_context(tempfile.TemporaryDirectory())), PASSWORD)
    cleanup.callback(server.close)
    return server


@pytest.fixture
def push(clip):
    """Pushes a clip's pictures with these variables set, and gives the log."""

    def start(url, *settings, **variables):
        environment = (f"{name}={value}" for name, value in variables.items())
        options = (f"--set={own}" for own in ["live.audio=[]", *settings])
        return run("env", *environment, MXFGW, "run", f"--input=cam={clip('avc-mono')}", "--push", url, *options).stderr

    return start


@pytest.fixture
def secure_cloud(cloud):
    return lambda cert, key, *more: cloud(f"--set=http.cert_file={cert}", f"--set=http.key_file={key}", *more)


def test_plain_pushes_and_the_webhook_are_forwarded(proxy, push, clip, cloud, scripted, tmp_path):
    receiver, hook = cloud(), scripted(lambda _: 200)
    settings = [f"record.dir={tmp_path}/takes", f"webhook.url={hook.url}/takes"]
    log = push(f"{receiver.origin}/ingest/a", *settings, HTTP_PROXY=f"dit:{ESCAPED}@{proxy.address}")
    assert "WARN" not in log
    assert judges.pictures(f"{receiver.origin}/live/a/manifest.mpd") == judges.source_pictures(clip("avc-mono"))
    ((request, _),) = hook.log
    assert (request.path, "Proxy-Authorization" in request.headers) == ("/takes", False)
    assert proxy.answers() == ["POST 200"] * int(2 + receiver.metric("ingest_segments_total"))


@pytest.mark.parametrize(("variable", "scheme"), [("HTTPS_PROXY", "http"), ("all_proxy", "https")])
def test_tls_goes_through_a_tunnel(variable, scheme, proxy, push, secure_cloud, tmp_path):
    cert, key = self_signed(tmp_path, "cloud", "127.0.0.1")
    (tmp_path / "both.pem").write_text(cert.read_text() + proxy.certificate.read_text())
    url, trust = f"{secure_cloud(cert, key).origin}/ingest/a", f"push.ca_file={tmp_path}/both.pem"
    address = proxy.address if scheme == "http" else proxy.secure_address
    refused = push(url, trust, **{variable: f"{scheme}://dit:wrong-word@{address}"})
    assert f"the proxy {address} in {variable}: it answered 407 Proxy Authentication Required; check" in refused
    assert ("wrong-word" in refused, list(tmp_path.rglob("*.m4s"))) == (False, [])
    assert "WARN" not in push(url, trust, **{variable: f"{scheme}://dit:{ESCAPED}@{address}/"})
    assert len(list(tmp_path.rglob("*.m4s"))) == 3


def test_exceptions_pass_the_proxy_by(proxy, push, scripted):
    receiver = scripted(lambda _: 200)
    assert "WARN" not in push(receiver.url, http_proxy=proxy.address, NO_PROXY="set.example, 127.0.0.0/8")
    assert "WARN" not in push(receiver.url, "push.direct=true", ALL_PROXY=proxy.address)
    assert (proxy.answers(), len(receiver.log)) == ([], 8)
    assert "in http_proxy: it answered 407" in push(receiver.url, http_proxy=proxy.address, no_proxy="127.0.0.2")


def test_a_socks_proxy_is_given_the_name(push, scripted, cleanup):
    receiver, socks = scripted(lambda _: 200), Socks()
    cleanup.callback(socks.close)
    log = push(receiver.url.replace("127.0.0.1", "localhost"), ALL_PROXY=f"socks5://dit:{ESCAPED}@{socks.address}")
    assert ("WARN" in log, socks.log, len(receiver.log)) == (False, [(b"dit", PASSWORD.encode(), b"localhost")], 4)


def test_plain_certificates_serve_at_both_ends(push, secure_cloud, tmp_path):
    server, client = self_signed(tmp_path, "cloud", "localhost"), self_signed(tmp_path, "set", "Cart 1")
    receiver = secure_cloud(*server, f"--set=http.client_ca_file={client[0]}")
    url = f"{receiver.origin.replace('127.0.0.1', 'localhost')}/ingest/a"

    def push_as(cert, key):
        return push(url, f"push.ca_file={server[0]}", f"push.cert_file={cert}", f"push.key_file={key}")

    assert "segments were not delivered" in push_as(*self_signed(tmp_path, "impostor", "Cart 1"))
    assert "WARN" not in push_as(*client)
    assert len(list(tmp_path.rglob("*.m4s"))) == 3


@pytest.mark.parametrize(
    ("name", "extension", "cause"),
    [
        ("other.test", "keyUsage=digitalSignature", "not valid for name"),
        ("127.0.0.1", "subjectAltName=DNS:other.test", "not valid for name"),
        ("127.0.0.1", "extendedKeyUsage=clientAuth", "certificate is not valid: InvalidPurpose"),
        ("other.test", "subjectAltName=IP:127.0.0.1", None),
    ],
)
def test_a_trusted_certificate_must_still_fit(name, extension, cause, push, secure_cloud, tmp_path):
    cert, key = self_signed(tmp_path, "cloud", name, "-addext", extension)
    log = push(f"{secure_cloud(cert, key).origin}/ingest/a", f"push.ca_file={cert}")
    assert cause in log if cause else "WARN" not in log
    assert len(list(tmp_path.rglob("*.m4s"))) == (0 if cause else 3)


def test_a_trusted_certificate_needs_its_dates_and_its_very_bytes(push, secure_cloud, tmp_path):
    cert, key = self_signed(tmp_path, "cloud", "127.0.0.1")
    expired = tmp_path / "expired.pem"
    run("openssl", "x509", "-in", cert, "-key", key, "-days", -1, "-out", expired)
    receiver = secure_cloud(expired, key)
    assert "certificate expired" in push(f"{receiver.origin}/ingest/a", f"push.ca_file={expired}")
    receiver = secure_cloud(*self_signed(tmp_path, "impostor", "127.0.0.1"))
    assert "TLS: the receiver's certificate is not" in push(f"{receiver.origin}/ingest/a", f"push.ca_file={cert}")
    assert list(tmp_path.rglob("*.m4s")) == []
