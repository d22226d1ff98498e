"""URLs that are copied from other programs' commands, and values with spaces round them."""

import re
import socket
from urllib.parse import urlsplit

from harness import judges, wire
from harness.gateway import mxfgw, run, takes


def ignored(log):
    return re.findall(r"WARN (.*?)these parts of the URL do not apply here, and are ignored: (.*)", log)


def test_one_ffmpeg_url_serves_both_ends(clip, gateway, tmp_path):
    options = "?pkt_size=1316&fifo_size=1000000&overrun_nonfatal=1&buffer_size=65536&localaddr=127.0.0.1"
    running = gateway(f"--input= cam = UDP://@:0{options}\N{NO-BREAK SPACE}", "--record", f" {tmp_path} ")
    assert running.url().startswith("udp://127.0.0.1:")
    sent = mxfgw("send", f"{clip('avc-mono')} ", f" {running.url()}{options}", "--speed= 12 ")
    running.wait_for("closed .*mxf")
    assert judges.pictures(*takes(tmp_path)) == judges.source_pictures(clip("avc-mono"))
    assert ignored(running.log) == [("input cam: ", "pkt_size, fifo_size, overrun_nonfatal")]
    assert ignored(sent.stderr) == [("", "fifo_size, overrun_nonfatal")]
    inspecting = gateway(f"rtp://@127.0.0.1:0{options}", command="inspect")
    assert ignored(inspecting.log) == [("", "pkt_size, fifo_size, overrun_nonfatal")]


def test_a_relay_sends_as_its_url_says(clip, gateway):
    with socket.socket(type=socket.SOCK_DGRAM) as listener:
        listener.bind(("127.0.0.1", 0))
        listener.setsockopt(socket.IPPROTO_IP, socket.IP_RECVTOS, 1)
        listener.settimeout(60)
        port = wire.free_port(socket.SOCK_DGRAM)
        options = f"pkt_size=188&localaddr=127.0.0.2&localport={port}&dscp=46&connect=1"
        relay = f"--relay=cam=udp://127.0.0.1:{listener.getsockname()[1]}?{options}"
        running = gateway(f"--input=cam=file:{clip('avc-mono')}", relay)
        datagram, [(_, _, service)], _, sender = listener.recvmsg(2000, 100)
    assert (len(datagram), sender, service[0] >> 2) == (188, ("127.0.0.2", port), 46)
    assert ignored(running.log) == [("relay 1: ", "connect")]


def test_senders_are_let_in_and_kept_out(gateway):
    running = gateway(
        "--input=vlc=udp://127.0.0.2@127.0.0.1:0",
        "--input=listed=udp://127.0.0.1:0?sources=127.0.0.9,127.0.0.2",
        "--input=blocking=udp://127.0.0.1:0?block=127.0.0.3",
    )
    for name in "vlc", "listed", "blocking":
        for address in "127.0.0.3", "127.0.0.2":
            with socket.socket(type=socket.SOCK_DGRAM) as sender:
                sender.bind((address, 0))
                sender.sendto(b"x", ("127.0.0.1", urlsplit(running.url(name)).port))
        assert running.wait_for(rf"input {name}: receiving from ([\d.]+)") == ["127.0.0.2"]
        running.wait_for(f"input {name}: 127.0.0.3:.* is refused")


def test_ffmpeg_can_call_a_sender_and_a_relay_that_listen(clip, gateway, camera):
    sending = gateway(clip("avc-mono"), "tcp://127.0.0.1:0?listen", "--speed=0", command="send")
    assert judges.elements(*sending.wait_for(r"tcp://\S+")) == judges.source_elements(clip("avc-mono"))
    sending.wait()

    running = gateway("--input=cam=tcp://127.0.0.1:0?listen=1", "--relay=cam=tcp://127.0.0.1:0?listen")
    camera("avc-mono", f"{running.url()}?tcp_nodelay=1", "--speed=4")
    (url,) = running.wait_for(r"waiting for a receiver on (\S+)")
    listing = run(*f"ffmpeg -v error -i {url} -an -c copy -frames:v 24 -f framemd5 -".split()).stdout
    hashes = re.findall(r"^0,.* (\w{32})$", listing, re.MULTILINE)
    assert (len(hashes), set(hashes) <= set(judges.source_elements(clip("avc-mono")))) == (24, True)
    assert ignored(running.log) == []


def test_no_mistake_on_the_command_line_shows_a_secret(tmp_path):
    srt, rtmp = "srt://127.0.0.1:0?passphrase=hush-hush-hush", "rtmp://127.0.0.1:0/live/hush"
    (tmp_path / "a.toml").write_text(f"[[input]]\nname = 'a'\nurl = \"{srt}\n")
    (tmp_path / "b.toml").write_text(f"[[input]]\nname = 'a'\nurl = '{rtmp}'\nrate = '{rtmp}'")
    for arguments, cause in [
        (["run", "--input", srt], "expected NAME=URL"),
        (["run", f"a={srt}"], "cannot read a=srt://127.0.0.1:0?passphrase=***"),
        (["run", "a.toml", f"a={rtmp}"], "unexpected argument 'a=rtmp://127.0.0.1:0/live/***'"),
        (["run", f"--log={srt}"], "invalid value"),
        (["run", f"--input=a={srt.replace('srt', 'str')}"], "the scheme is not"),
        (["run", f"--input=a={rtmp.replace('//', '/')}"], "expected SCHEME://HOST:PORT"),
        (["run", "--input=a=rtp://admin:hush@hush@127.0.0.1:0"], "is not an IP address"),
        (["run", f"--set=input.a.url={srt}"], "no such entry"),
        (["run", "--input=a=-", f"--relay=a={rtmp}"], "relay 1: rtmp://127.0.0.1:0/live/***"),
        (["inspect", srt.replace("://", ":")], "expected SCHEME://HOST:PORT"),
        (["check-config", tmp_path / "a.toml"], "line 3"),
        (["check-config", tmp_path / "b.toml"], "line 4"),
    ]:
        done = mxfgw(*arguments, check=False)
        assert (done.returncode != 0, cause in done.stderr, "hush" in done.stderr) == (True, True, False), done.stderr
