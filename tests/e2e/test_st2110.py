"""ST 2110 flows and MPEG-TS over RTP, from SDP files."""

import random
import re
import select
import socket
import struct
import subprocess
import time

import numpy as np
from mxfuse import TrackKind, open_mxf

from harness import judges, wire
from harness.gateway import export, mxfgw, report, run, takes, until

WIDTH, HEIGHT, FRAMES = 160, 90, 20
SIZE = f"{WIDTH}x{HEIGHT}"
L24 = "L24/48000/2"
ANC = "smpte291/90000"
TAI_LEAD = 37
LENS_SET = bytes.fromhex("060e2b34025301010c02010101010000")


def video(depth, more="exactframerate=25", size=(WIDTH, HEIGHT)):
    return f"raw/90000\na=fmtp:96 sampling=YCbCr-4:2:2; width={size[0]}; height={size[1]}; depth={depth}; {more}"


def describe(folder, name, *flows, session="", host="127.0.0.1", port=0):
    """The options of an input with these flows, in a group of its own."""
    text = f"v=0\no=- 1 1 IN IP4 127.0.0.1\ns=-\nc=IN IP4 {host}\nt=0 0\n{session}"
    for number, flow in enumerate(flows):
        kind = "audio" if flow.startswith("L") else "video"
        text += f"m={kind} {port} RTP/AVP 96\na=rtpmap:96 {flow}\na=mid:{number}\n"
    (folder / f"{name}.sdp").write_text(text)
    return [f"--input={name}={folder}/{name}.sdp", f"--set=input.{name}.group={name}"]


def ports(running, name):
    return [int(port) for port in re.findall(r":(\d+)", running.url(name))]


def decoded(recording, *options):
    command = ["ffmpeg", "-v", "error", "-xerror", "-i", recording, *options, "-"]
    return subprocess.run(command, capture_output=True, check=True).stdout


def pixels(recording, pixel_format):
    return decoded(recording, "-vsync", "0", "-pix_fmt", pixel_format, "-f", "rawvideo")


def samples(recording):
    return decoded(recording, "-f", "s24be")


def gstreamer(path, pixel_format, scan, sink):
    packed = "UYVY" if pixel_format == "uyvy" else "UYVP"
    return f"""gst-launch-1.0 -q filesrc location={path}
        ! rawvideoparse format={pixel_format} width={WIDTH} height={HEIGHT} framerate=25/1 {scan}
        ! videoconvert dither=none chroma-mode=none matrix-mode=none ! video/x-raw,format={packed}
        ! rtpvrawpay ! udpsink {sink}""".split()


def noise(folder):
    """Files of 8-bit and 10-bit pictures, and of stereo sound."""
    dice = np.random.default_rng(1)
    count = 2 * WIDTH * HEIGHT * FRAMES
    dice.integers(16, 235, count, np.uint8).tofile(folder / "8.yuv")
    dice.integers(64, 940, count, np.uint16).tofile(folder / "10.yuv")
    (folder / "sound.raw").write_bytes(dice.bytes(6 * 1920 * FRAMES))
    return folder / "8.yuv", folder / "10.yuv", folder / "sound.raw"


def test_ffmpeg_s_and_gstreamer_s_flows_are_recorded_bit_for_bit(gateway, spawn, tmp_path):
    eight, ten, sound = noise(tmp_path)
    running = gateway(
        *describe(tmp_path, "ff10", L24, video(10, "")),
        *describe(tmp_path, "ff8psf", video(8, "exactframerate=25; interlace; segmented")),
        *describe(tmp_path, "gst10i", video(10, "exactframerate=25; interlace")),
        *describe(tmp_path, "gst8", video(8)),
        *describe(tmp_path, "gst24", L24),
        *describe(tmp_path, "ff16", "L16/48000/2"),
        f"--record={tmp_path}",
    )

    def ffmpeg(name, place, source, coding):
        target = f"rtp://127.0.0.1:{ports(running, name)[place]}"
        return f"ffmpeg -nostdin -v error -re {source} {coding} -rtpflags skip_rtcp -f rtp {target}".split()

    def sink(name):
        return f"host=127.0.0.1 port={ports(running, name)[0]}"

    raw = f"-f rawvideo -s {SIZE} -r 25 -pix_fmt"
    commands = [
        ffmpeg("ff10", 0, f"{raw} yuv422p10le -i {ten}", "-c:v bitpacked -field_order progressive"),
        ffmpeg("ff10", 1, f"-f s24be -ar 48000 -ac 2 -i {sound}", "-c:a pcm_s24be"),
        ffmpeg("ff8psf", 0, f"{raw} uyvy422 -i {eight}", "-c:v rawvideo -field_order tt"),
        ffmpeg("ff16", 0, f"-f s16be -ar 48000 -ac 2 -i {sound}", "-c:a pcm_s16be"),
        gstreamer(ten, "i422-10le", "interlaced=true top-field-first=true", sink("gst10i")),
        gstreamer(eight, "uyvy", "", sink("gst8")),
        f"""gst-launch-1.0 -q filesrc location={sound} ! rawaudioparse pcm-format=s24be sample-rate=48000
            ! rtpL24pay min-ptime=1000000 max-ptime=1000000 ! udpsink {sink("gst24")}""".split(),
    ]
    senders = [spawn(*command) for command in commands]
    assert [sender.wait() for sender in senders] == [0] * len(senders)
    running.stop()

    for name, source, pixel_format, order in [
        ("ff10", ten, "yuv422p10le", ""),
        ("ff8psf", eight, "uyvy422", ""),
        ("gst10i", ten, "yuv422p10le", "TFF"),
        ("gst8", eight, "uyvy422", ""),
    ]:
        (recording,) = takes(tmp_path, f"_{name}_")
        assert judges.digest(pixels(recording, pixel_format)) == judges.digest(source.read_bytes()), name
        described = run("mediainfo", "--Inform=Video;%FrameRate% %ScanOrder%", recording).stdout
        assert described.strip() == f"25.000 {order}".strip(), name
    # The last frame may be cut short, or padded with silence.
    most = sound.read_bytes()[: 6 * 1920 * (FRAMES - 1)]
    assert samples(*takes(tmp_path, "_gst24_")).startswith(most)
    assert decoded(*takes(tmp_path, "_ff16_"), "-f", "s16be").startswith(most)
    assert judges.streams(*takes(tmp_path, "_ff10_"), "a")[0]["channels"] == 2
    assert "SDP file's" not in running.log


def anc_payload(*packets):
    """RFC 8331, from each packet's line, DID, SDID and user words."""
    body = b""
    for line, did, sdid, words in packets:
        words = [byte | byte.bit_count() % 2 << 8 for byte in (did, sdid, len(words), *words)]
        words.append(sum(words) % 512)
        bits = f"0{line:011b}{0:020b}" + "".join(f"{1 - word // 256}{word:09b}" for word in words)
        bits += "0" * (-len(bits) % 32)
        body += int(bits, 2).to_bytes(len(bits) // 8)
    return struct.pack(">HHB3x", 0, len(body), len(packets)) + body


def camera_data(frame):
    """The timecode counts from 14:30:00:00, and the focus from 1 m in centimetres."""
    digits = [frame % 10, frame // 10, 0, 0, 0, 3, 4, 1]
    timecode = [word for digit in digits for word in (digit << 4, 0)]
    lens = LENS_SET + struct.pack(">BHHH", 6, 0x8001, 2, 0xE000 + 100 + frame)
    return anc_payload((10, 0x60, 0x60, timecode), (11, 0x43, 0x05, b"\x01" + lens))


def as_flow(payloads, rate, start):
    """Each payload's time in seconds and its packet, with timestamps from PTP's epoch."""
    return [
        (at, struct.pack(">BBHII", 0x80, 96, (65530 + n) % 2**16, round((start + at) * rate) % 2**32, 7) + payload)
        for n, (at, payload) in enumerate(payloads)
    ]


def test_a_ptp_session_on_two_legs_keeps_its_timecode_lens_and_sync(gateway, tmp_path):
    dice = random.Random(1)
    frames = [[dice.randbytes(128) for _ in range(16)] for _ in range(FRAMES)]
    sound = [dice.randbytes(6 * 192) for _ in range(10 * FRAMES)]
    pictures = video(8, size=(64, 16))
    running = gateway(
        *describe(tmp_path, "cam", pictures, pictures, L24, ANC, session="a=group:DUP 0 1\n"),
        *describe(tmp_path, "lens", f"{ANC}\na=fmtp:96 exactframerate=25"),
        f"--record={tmp_path}",
    )
    first_leg, second_leg, sound_port, anc_port = ports(running, "cam")
    start = int(time.time() * 25) / 25 + TAI_LEAD
    rows = [
        (frame / 25, struct.pack(">4H", 0, len(row), number, 0) + row)
        for frame in range(FRAMES)
        for number, row in enumerate(frames[frame])
    ]
    rows = as_flow(rows, 90000, start)
    data = [(frame / 25, payload) for frame in range(FRAMES) for payload in (camera_data(frame), anc_payload())]
    data = as_flow(data, 90000, start)
    lost_on_both = 10 * 16 + 5
    flows = {
        first_leg: [packet for n, packet in enumerate(rows) if n % 7 != 3 and n != lost_on_both],
        second_leg: [packet for n, packet in enumerate(rows) if n % 7 != 4 and n != lost_on_both],
        sound_port: as_flow([(n / 250, block) for n, block in enumerate(sound)], 48000, start),
        anc_port: data,
        ports(running, "lens")[0]: data,
    }
    due = sorted(((at, port, packet) for port in flows for at, packet in flows[port]), key=lambda one: one[0])
    for at, port, packet in due:
        time.sleep(max(0, start - TAI_LEAD + at - time.time()))
        wire.transmit(f"udp://127.0.0.1:{port}", [packet])
    running.stop()

    (recording,) = takes(tmp_path, "_cam_")
    frames[10][5] = frames[9][5]
    assert pixels(recording, "uyvy422") == b"".join(row for frame in frames for row in frame)
    assert report(recording)["damaged"] == [{"first": 10, "count": 1}]
    assert samples(recording) == b"".join(sound)
    for own in (recording, *takes(tmp_path, "_lens_")):
        assert report(own)["start_timecode"] == "14:30:00:00"
        assert [round(100 * row["focus_distance_m"]) for row in export(own)] == list(range(100, 100 + FRAMES))
    assert judges.start_timecode(recording) == "14:30:00:00"
    with recording.open("rb") as file, open_mxf(file) as clip:
        clip.select([track for track in clip.tracks if track.kind is TrackKind.DATA])
        (package,) = clip.read(count=1)
        # Two packets, the first on line 10.
        assert package.frames[0].data[:4] == bytes([0, 2, 0, 10])


def test_a_multicast_flow_is_taken_from_its_source_alone(gateway, spawn, tmp_path):
    script = """ip link set lo up multicast on; ip route add 232.0.0.0/8 dev lo
                ip addr add 10.9.0.1/32 dev lo; ip addr add 10.9.0.2/32 dev lo; echo up; read _"""
    holder = spawn(
        "unshare", "--map-root-user", "--net", "sh", "-ec", script, stdin=subprocess.PIPE, stdout=subprocess.PIPE
    )
    assert holder.stdout.readline() == b"up\n"
    island = ["nsenter", "--target", str(holder.pid), "--user", "--net", "--preserve-credentials"]
    eight, ten, _ = noise(tmp_path)
    only = "a=source-filter: incl IN IP4 232.1.1.1 10.9.0.1\n"
    options = describe(tmp_path, "cam", video(8), session=only, host="232.1.1.1/1", port=5004)
    running = gateway(*options, f"--record={tmp_path}", within=island)
    sink = "host=232.1.1.1 port=5004 auto-multicast=false bind-address="
    senders = [
        spawn(*island, *gstreamer(path, "uyvy", "", sink + source))
        for path, source in [(ten, "10.9.0.2"), (eight, "10.9.0.1")]
    ]
    assert [sender.wait() for sender in senders] == [0, 0]
    running.stop()
    assert judges.digest(pixels(*takes(tmp_path), "uyvy422")) == judges.digest(eight.read_bytes())


def test_another_sampling_is_refused_by_name(tmp_path):
    options = describe(tmp_path, "cam", video(12).replace("YCbCr-4:2:2", "RGB"), port=5004)
    done = mxfgw("run", *options, f"--record={tmp_path}", check=False)
    assert done.returncode == 2
    assert "cam.sdp: the stream on port 5004: RGB at 12 bits is not supported" in done.stderr


def overhear_prompeg(source, spawn, cleanup):
    """What FFmpeg sends, in order, each packet with its port's distance from the media's."""
    port = wire.free_fec_port()
    steps = {cleanup.enter_context(socket.socket(type=socket.SOCK_DGRAM)): step for step in (0, 2, 4)}
    for listener, step in steps.items():
        listener.bind(("127.0.0.1", port + step))
    command = f"ffmpeg -nostdin -v error -readrate 4 -i {source} -c copy -f rtp_mpegts -fec prompeg=l=5:d=4"
    sender = spawn(*command.split(), f"rtp://127.0.0.1:{port}")
    heard = []
    while True:
        has_ended = sender.poll() is not None
        ready, _, _ = select.select(steps, [], [], 0.05)
        heard += [(steps[listener], listener.recv(2000)) for listener in ready]
        if has_ended and not ready:
            return heard


def test_ffmpeg_s_mpeg_ts_is_mended_by_parity_and_by_a_second_leg(gateway, spawn, cleanup, tmp_path):
    source = tmp_path / "source.ts"
    run(*f"ffmpeg -f lavfi -i testsrc2=s=320x180:r=25 -t 2 -c:v libx264 -preset ultrafast -g 10 {source}".split())
    heard = overhear_prompeg(source, spawn, cleanup)
    media = [packet for step, packet in heard if step == 0]
    port = wire.free_fec_port()
    running = gateway(
        f"--input=fec=rtp://127.0.0.1:{port}?fec",
        *describe(tmp_path, "legs", "MP2T/90000", "MP2T/90000", session="a=group:DUP 0 1\n"),
        f"--record={tmp_path}",
        "--listen=127.0.0.1:0",
    )
    # Two in one row take the columns' parity, and one alone that of its row.
    lost = [media[n] for n in (21, 22, 47)]
    wire.transmit_each((f"udp://127.0.0.1:{port + step}", packet) for step, packet in heard if packet not in lost)
    legs = list(enumerate(ports(running, "legs")))
    wire.transmit_each(
        (f"udp://127.0.0.1:{own}", packet) for n, packet in enumerate(media) for leg, own in legs if n % 5 != leg
    )
    size = sum(len(packet) - 12 for packet in media)
    until(lambda: running.metric("input_bytes_total") >= 2 * size, "all of both streams")
    assert running.metric("input_irregular_packets_total", kind="repaired") >= len(lost)
    assert running.metric("input_irregular_packets_total", kind="lost") == 0
    running.stop()
    # FFmpeg does not send the end of its last picture or two.
    expected = judges.pictures(source)[:45]
    for name in ("fec", "legs"):
        assert judges.pictures_despite_errors(*takes(tmp_path, f"_{name}_"))[:45] == expected
