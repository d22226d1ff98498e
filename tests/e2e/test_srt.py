"""SRT in both directions, against libsrt in FFmpeg, GStreamer and srt-live-transmit."""

import heapq
import random
import select
import signal
import socket
import subprocess
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from urllib.parse import urlsplit

import pytest

from harness import judges, wire
from harness.gateway import MXFGW, fetch, mxfgw, report, run, takes, until

PAYLOAD = 1316
NULL_PACKETS = (b"\x47\x1f\xff\x10" + b"\xff" * 184) * 7
# srt-live-transmit keeps the last few kilobytes of its input in a buffer.
FILLER = wire.klv(bytes.fromhex("060e2b34010101020301021001000000"), bytes(100)) * 150
RANDOM_INDEX = bytes.fromhex("060e2b34020501010d01020101110100")
KIND = "avc-cavlc"
FRAMES = 50


@pytest.fixture(autouse=True)
def own_working_folder(tmp_path, monkeypatch):
    """With a config file, the gateway makes its default folders there."""
    monkeypatch.chdir(tmp_path)


@pytest.fixture(scope="session")
def transport_stream(made_once):
    def make(path):
        sources = ["-f", "lavfi", "-i", "testsrc2=s=320x180:r=25", "-f", "lavfi", "-i", "sine=r=48000", "-t", 2]
        codecs = ["-c:v", "libx264", "-preset", "veryfast", "-g", 25, "-b:v", "1M", "-c:a", "aac"]
        run("ffmpeg", "-v", "error", *sources, *codecs, "-f", "mpegts", path)
        # libsrt neither sends nor repairs its last packets once it is told to close.
        path.write_bytes(path.read_bytes() + NULL_PACKETS * 30)

    return made_once("srt.ts", make)


@pytest.fixture
def transmitter(spawn):
    """srt-live-transmit, which sends what it is fed and calls only once."""

    def start(url):
        command = ["srt-live-transmit", "-a:no", f"-chunk:{PAYLOAD}", "file://con", url]
        return spawn(*command, stdin=subprocess.PIPE, stderr=subprocess.PIPE, bufsize=0)

    return start


def feed(sender, data, pause=0.002):
    # It throws away what it reads before it has heard that it is connected.
    if not getattr(sender, "is_connected", False):
        sender.is_connected = any(b"SRT target connect" in line for line in sender.stderr)
    for at in range(0, len(data), PAYLOAD):
        sender.stdin.write(data[at : at + PAYLOAD])
        time.sleep(pause)


def inputs(**urls):
    return [f"--input={name}={url}" for name, url in urls.items()]


def free_url():
    return f"srt://127.0.0.1:{wire.free_port(socket.SOCK_DGRAM)}"


def is_complete(received):
    """Whether the stream has its footer, and every byte of its last KLV."""
    data = received.read_bytes()
    *earlier, (_, key, value) = wire.triplets(data)
    has_footer = any(key.startswith(wire.PARTITION + b"\x04") for _, key, _ in earlier)
    return has_footer and key == RANDOM_INDEX and int.from_bytes(value[-4:]) == len(data) - data.rindex(key)


def assert_whole(recording, source):
    assert report(recording)["damaged"] == []
    assert judges.pictures(recording) == judges.source_pictures(source)


@pytest.fixture
def bad_path(cleanup):
    """A way to a listener that loses 5% of the datagrams each way, and delays the rest by 40 ms."""

    def start(url, seed):
        listener = ("127.0.0.1", urlsplit(url).port)
        port = cleanup.enter_context(socket.socket(type=socket.SOCK_DGRAM))
        port.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 4 << 20)
        port.bind(("127.0.0.1", 0))
        is_over = threading.Event()

        def carry():
            dice, under_way, caller = random.Random(seed), [], None
            while not is_over.is_set():
                wait = under_way[0][0] - time.monotonic() if under_way else 0.1
                if select.select([port], [], [], max(wait, 0))[0]:
                    datagram, sender = port.recvfrom(2000)
                    caller = caller if sender == listener else sender
                    if dice.random() >= 0.05:
                        target = caller if sender == listener else listener
                        heapq.heappush(under_way, (time.monotonic() + 0.04, datagram, target))
                while under_way and under_way[0][0] <= time.monotonic():
                    port.sendto(*heapq.heappop(under_way)[1:])

        thread = threading.Thread(target=carry)
        thread.start()
        cleanup.callback(thread.join)
        cleanup.callback(is_over.set)
        return f"srt://127.0.0.1:{port.getsockname()[1]}"

    return start


def test_a_ts_from_each_sender_records_on_one_port_and_through_loss(
    transport_stream, gateway, spawn, transmitter, bad_path, tmp_path
):
    url = free_url()
    own = {
        "ffmpeg": f"{url}?streamid=ff&passphrase=first-phrase&pbkeylen=32",
        "gstreamer": f"{url}?streamid=gst&passphrase=other-phrase",
        "lossy": url,
    }
    running = gateway(*inputs(**own), "--record", tmp_path)
    remux = ["ffmpeg", "-v", "error", "-readrate", 2, "-i", transport_stream, "-c", "copy", "-f", "mpegts"]
    spawn(*remux, f"{url}?streamid=#!::r=ff,m=publish&passphrase=first-phrase&pbkeylen=32&latency=200000&linger=5")
    source = ["filesrc", f"location={transport_stream}", f"blocksize={PAYLOAD}", "!", "identity", "sleep-time=4000"]
    spawn("gst-launch-1.0", "-q", *source, "!", "srtsink", f"uri={own['gstreamer']}", "sync=false")
    lossy = transmitter(bad_path(url, seed=1))
    running.wait_for("lossy: connected")
    feed(lossy, transport_stream.read_bytes())
    running.wait_for("has closed its connection", 2)
    running.stop()
    for name in own:
        (recording,) = takes(tmp_path, name)
        assert report(recording)["damaged"] == []
        assert judges.pictures(recording) == judges.pictures(transport_stream)
        assert judges.streams(recording, "a")[0]["codec_name"].startswith("pcm")


def test_five_percent_loss_and_40_ms_of_delay_damage_nothing(
    clip, stream, gateway, spawn, transmitter, bad_path, tmp_path
):
    url = "srt://127.0.0.1:0?passphrase=0123456789"
    running = gateway(*inputs(libsrt=url, ours=url), "--record", tmp_path, "--listen=127.0.0.1:0")
    ours = spawn(MXFGW, "send", clip(KIND), f"{bad_path(running.url('ours'), seed=2)}?passphrase=0123456789")
    libsrt = transmitter(f"{bad_path(running.url('libsrt'), seed=3)}?passphrase=0123456789")
    running.wait_for("libsrt: connected to .*, with a latency of 750 ms")
    feed(libsrt, stream(KIND).read_bytes() + FILLER)
    running.wait_for(rf"closed .*: {FRAMES} frames", 2)
    assert ours.wait() == 0
    for name in ("libsrt", "ours"):
        assert_whole(*takes(tmp_path, name), clip(KIND))
        assert running.metric("input_srt_packets_total", input=name, kind="lost") > 10
        assert running.metric("input_srt_packets_total", input=name, kind="retransmitted") > 10
        assert running.metric("input_srt_packets_total", input=name, kind="dropped") == 0
        assert running.metric("input_srt_rtt_seconds", input=name) >= 0.08


def test_keys_of_each_size_change_in_the_middle_of_a_take(clip, stream, gateway, transmitter, tmp_path):
    url, secret = free_url(), "passphrase=0123456789"
    refresh = f"{secret}&kmrefreshrate=60&kmpreannounce=25"
    own = {f"key{size}": f"srt://127.0.0.1:0?{secret}" for size in (16, 24)}
    senders = [transmitter(f"{url}?mode=listener&pbkeylen=32&{refresh}")]
    running = gateway(*inputs(**own, key32=f"{url}?mode=caller&{secret}"), "--record", tmp_path)
    senders += [transmitter(f"{running.url(f'key{size}')}?pbkeylen={size}&{refresh}") for size in (16, 24)]
    data = stream(KIND).read_bytes() + FILLER
    assert len(data) > 3 * 60 * PAYLOAD
    with ThreadPoolExecutor() as pool:
        list(pool.map(lambda sender: feed(sender, data, pause=0.005), senders))
    running.wait_for(rf"closed .*: {FRAMES} frames", 3)
    for size in (16, 24, 32):
        assert_whole(*takes(tmp_path, f"key{size}"), clip(KIND))


def test_what_srt_gives_up_on_is_reported_and_no_other_frame_is_touched(clip, gateway, bad_path, tmp_path):
    running = gateway("--input=cam=srt://127.0.0.1:0?latency=20", "--record", tmp_path)
    mxfgw("send", clip("avc-intra"), f"{bad_path(running.url(), seed=4)}?latency=20", "--speed", 4, check=False)
    running.wait_for("SRT gave up on")
    running.stop()
    sent, whole = judges.elements(clip("avc-intra")), 0
    for recording in takes(tmp_path):
        own = report(recording)
        damaged = {run["first"] + n for run in own["damaged"] for n in range(run["count"])}
        seconds, frames = map(int, own["start_timecode"].split(":")[2:])
        for position, element in enumerate(judges.elements(recording)):
            whole += position not in damaged
            assert position in damaged or element == sent[25 * seconds + frames + position]
    assert 0 < whole < len(sent)


def test_bad_callers_and_a_reload_leave_a_take_alone_and_a_restart_takes_over(
    clip, stream, gateway, transmitter, tmp_path
):
    url, config = free_url(), tmp_path / "mxfgw.toml"
    urls = {
        name: f"{url}?streamid={name}-secret&passphrase={name}-secret-phrase" for name in ("cam", "old", "new", "key")
    }

    def configure(**own):
        tables = [f'[[input]]\nname = "{name}"\ngroup = "{name}"\nurl = "{url}"\n' for name, url in own.items()]
        config.write_text("".join(tables))

    configure(cam=urls["cam"], old=urls["old"], key=f"{urls['key']}&pbkeylen=32")
    running = gateway(config, "--record", tmp_path / "takes", "--listen=127.0.0.1:0")
    data = stream(KIND).read_bytes()
    half = len(data) // 2 // PAYLOAD * PAYLOAD
    first = transmitter(urls["cam"])
    transmitter(f"{urls['key']}&pbkeylen=16")
    running.wait_for("cam: connected")
    feed(first, data[:half])

    transmitter(urls["cam"])
    transmitter(f"{url}?streamid=old-secret&passphrase=not-the-secret")
    transmitter(f"{url}?streamid=old-secret")
    transmitter(f"{url}?streamid=cam-secrets")
    wire.transmit(url, [random.Random(size).randbytes(size) for size in range(100)])
    refusals = [
        r"cam: \S+ is refused: the stream has a caller already",
        r"old: \S+ is refused: the passphrase is wrong",
        r"old: \S+ is refused: only one end has a passphrase",
        r"is refused: nothing on the port has that stream id",
        r"key: \S+ uses a key size of 16 bytes, though pbkeylen is 32",
    ]
    for refusal in refusals:
        running.wait_for(refusal)

    configure(cam=urls["cam"], new=urls["cam"], key=f"{urls['key']}&pbkeylen=32")
    running.process.send_signal(signal.SIGHUP)
    running.wait_for("not reloaded.*inputs cam and new share a port")
    configure(cam=urls["cam"], new=urls["new"], key=f"{urls['key']}&pbkeylen=32")
    running.process.send_signal(signal.SIGHUP)
    running.wait_for("the config is reloaded")
    new = transmitter(urls["new"])
    running.wait_for("new: connected")
    feed(new, data + FILLER)
    feed(first, data[half:] + FILLER)
    running.wait_for(rf"closed .*: {FRAMES} frames", 2)

    first.kill()
    second = transmitter(urls["cam"])
    running.wait_for("cam: .* takes over")
    feed(second, data + FILLER)
    running.wait_for(rf"closed .*: {FRAMES} frames", 3)
    running.wait_for(r"key: \S+ is connected but sends nothing")
    shown = [fetch(f"{running.origin}/{route}").decode() for route in ("metrics", "api/v1/status")]
    running.stop()
    for recording in takes(tmp_path / "takes"):
        assert_whole(recording, clip(KIND))
    assert running.log.count("WARN") == len(refusals) + 1
    assert "secret" not in running.log + "".join(shown)


def test_an_input_calls_until_it_is_answered_and_a_stop_loses_nothing_that_has_come(
    clip, stream, gateway, transmitter, tmp_path
):
    url, options = free_url(), "passphrase=0123456789&latency=15000"
    running = gateway(f"--input=cam={url}?mode=caller&{options}", "--record", tmp_path, "--listen=127.0.0.1:0")
    wrong = transmitter(f"{url}?mode=listener&passphrase=9876543210")
    running.wait_for("cannot connect to .*: the passphrase is wrong; retrying")
    wrong.kill()
    wrong.wait()
    right = transmitter(f"{url}?mode=listener&{options}")
    running.wait_for("cam: connected")
    data = stream(KIND).read_bytes()
    feed(right, data + FILLER)
    count = len(data) // PAYLOAD + 1
    until(lambda: running.metric("input_srt_packets_total", kind="received") >= count, "the packets")
    running.stop()
    assert_whole(*takes(tmp_path), clip(KIND))


def test_send_and_relays_deliver_their_last_bytes_to_each_receiver(clip, gateway, spawn, tmp_path):
    to_ffmpeg, secret = free_url(), "passphrase=secret-phrase"
    raw = ["-map", 0, "-c", "copy", "-f", "data", tmp_path / "ffmpeg"]
    spawn("ffmpeg", "-v", "fatal", "-f", "data", "-i", f"{to_ffmpeg}?mode=listener&{secret}", *raw)
    config = tmp_path / "mxfgw.toml"
    relays = [f"{to_ffmpeg}?{secret}", f"srt://127.0.0.1:0?mode=listener&{secret}"]
    config.write_text("".join(f'[[relay]]\ninput = "cam"\nurl = "{url}"\n' for url in relays))
    running = gateway(config, "--input=cam=srt://[::1]:0?latency=200", "--listen=127.0.0.1:0")
    (listening,) = running.wait_for(r"waiting for a receiver on (\S+)")
    with (tmp_path / "transmit").open("wb") as file:
        transmit = spawn("srt-live-transmit", "-q", "-a:no", f"{listening}?{secret}", "file://con", stdout=file)

    sender = gateway(clip(KIND), "srt://127.0.0.1:0?mode=listener", "--speed", 4, command="send")
    sink = ["filesink", f"location={tmp_path}/gstreamer", "buffer-mode=unbuffered"]
    spawn("gst-launch-1.0", "-q", "srtsrc", f"uri={sender.url('receiver')}", "!", *sink, stderr=subprocess.DEVNULL)

    running.wait_for_metric(2, "relay_srt_connected")
    mxfgw("send", clip(KIND), running.url(), "--speed", 4)
    running.wait_for("cam: \\S+ has closed its connection")
    until(lambda: running.metric("relay_srt_packets_total", relay="1", kind="sent") > 100, "statistics")
    running.stop()
    sender.wait()
    transmit.wait()
    for name in ("ffmpeg", "transmit", "gstreamer"):
        until(lambda name=name: is_complete(tmp_path / name), f"all of the stream at {name}")
        assert judges.pictures(tmp_path / name) == judges.source_pictures(clip(KIND))
    assert "secret" not in running.log
