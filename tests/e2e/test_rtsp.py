"""rtsp:// inputs, against GStreamer's server."""

import re
import time
from urllib.parse import quote

import pytest

from harness import judges, wire
from harness.clips import RETIMED
from harness.gateway import report, run, until
from harness.rtsp import PASSWORD, RtspProxy, RtspServer

FRAMES = 90
X264 = "-c:v libx264 -preset veryfast -g 25 -bf 2"
# GStreamer's RTP-Info is right only if the tracks start together, so room is made for AAC's priming.
AAC = "-af atrim=start_sample=1024 -c:a aac"
# Matroska keeps parameter sets out of the stream, so they reach us only in the SDP.
ENCODINGS = {
    "aac.ts": f"{X264} {AAC}",
    "aac.mkv": f"{X264} {AAC}",
    "avc.mkv": f"{X264} -c:a pcm_s16le",
    "hevc.mkv": "-c:v libx265 -preset ultrafast -x265-params log-level=none:keyint=25:open-gop=0 -c:a pcm_s16le",
}
H264 = "h264parse ! rtph264pay"
RESAMPLED = "audioconvert ! audioresample"
PICTURE_CHANNEL = b"$\0"


@pytest.fixture
def footage(made_once):
    """Each has a white frame and a beep every second, from 0.6 s."""
    picture = "testsrc2=size=320x180:rate=25,drawbox=thickness=fill:color=white:enable='eq(mod(n,25),15)'"
    sound = "aevalsrc='if(lt(mod(t+0.4,1),0.04),0.6*sin(2*PI*800*t),0)':sample_rate=48000"
    sources = ["-f", "lavfi", "-i", picture, "-f", "lavfi", "-i", sound, "-t", FRAMES / 25, "-pix_fmt", "yuv420p"]

    def get(name):
        options = [*sources, *ENCODINGS[name].split()]
        return made_once(f"rtsp-{name}", lambda path: run("ffmpeg", "-v", "error", *options, path))

    return get


@pytest.fixture
def started(cleanup):
    def keep(server):
        cleanup.callback(server.close)
        return server

    return keep


def pipeline(source, picture, sound):
    return (
        f"filesrc location={source} ! matroskademux name=d "
        f"d.video_0 ! queue ! {picture} name=pay0 d.audio_0 ! queue ! {sound} name=pay1"
    )


def inputs(urls):
    return [f"--input={name}={url}" for name, url in urls.items()]


def first_take(running, name):
    return running.wait_for(rf"closed (\S+_{name}_\S+\.mxf)")[0]


def warnings(running, name):
    return re.findall(rf"WARN input {name}: (.*)", running.log)


def without_rtp_info(message):
    return message if message.startswith(b"$") else re.sub(rb"RTP-Info:.*\n", b"", message)


def losing_a_picture():
    """Drops the packets of the 31st picture in coding order, and of no other."""
    timestamps = []

    def change(message):
        if not message.startswith(PICTURE_CHANNEL):
            return message
        if message[8:12] not in timestamps:
            timestamps.append(message[8:12])
        return b"" if timestamps.index(message[8:12]) == 30 else message

    return change


def test_each_codec_is_recorded_frame_for_frame_and_in_step(gateway, footage, started, tmp_path):
    sources = {"aac": "aac.mkv", "latm": "aac.mkv", "ts": "aac.ts", "alaw": "avc.mkv", "hevc": "hevc.mkv"}
    sources = {name: footage(source) for name, source in sources.items()}
    pipelines = {
        "aac": pipeline(sources["aac"], H264, "aacparse ! rtpmp4gpay"),
        "latm": pipeline(sources["latm"], H264, "aacparse ! rtpmp4apay"),
        "ts": f"filesrc location={sources['ts']} ! tsparse set-timestamps=true ! rtpmp2tpay name=pay0",
        "alaw": pipeline(sources["alaw"], H264, f"{RESAMPLED} ! alawenc ! rtppcmapay"),
        "hevc": pipeline(sources["hevc"], "h265parse ! rtph265pay", f"{RESAMPLED} ! rtpL16pay"),
    }
    server = started(RtspServer(pipelines, "digest"))
    bare = started(RtspProxy(server.port, without_rtp_info))
    lossy = started(RtspProxy(server.port, losing_a_picture()))
    urls = {name: f"rtsp://admin:{PASSWORD}@127.0.0.1:{server.port}/{name}" for name in pipelines}
    urls["bare"] = f"rtsp://admin:{quote(PASSWORD)}@127.0.0.1:{bare.port}/aac"
    urls["lossy"] = f"rtsp://admin:{PASSWORD}@127.0.0.1:{lossy.port}/aac"
    running = gateway(*inputs(urls), "--record", tmp_path)
    recordings = {name: tmp_path / first_take(running, name) for name in urls}
    running.stop()

    for name, source in [*sources.items(), ("bare", sources["aac"])]:
        recording = recordings[name]
        assert report(recording)["damaged"] == [], name
        if name == "hevc":
            # FFmpeg does not know the label.
            run(
                "ffmpeg",
                "-v",
                "error",
                "-c:v",
                "hevc",
                "-i",
                recording,
                *RETIMED,
                "-c:v",
                "rawvideo",
                tmp_path / "h.nut",
            )
            pictures = tmp_path / "h.nut"
        else:
            pictures = recording
        assert judges.pictures(pictures) == judges.source_pictures(source), name
        # Where a track starts by its arrival depends on the machine's load.
        if name != "bare":
            assert judges.lip_sync_error(pictures, recording, tmp_path / "pcm") < 0.02, name
    assert report(recordings["lossy"])["frames"] == FRAMES
    assert report(recordings["lossy"])["damaged"] != []
    assert "the server has left out" in warnings(running, "lossy")[0]
    assert "sesame" not in running.log + "".join(path.read_text() for path in tmp_path.rglob("*.json"))


def test_each_fault_gets_one_line_and_a_restarted_server_is_called_again(gateway, footage, started):
    source = footage("avc.mkv")
    live = "videotestsrc is-live=true ! video/x-raw,format=I420,width=64,height=48,framerate=25/1"
    endless = f"{live} ! x264enc tune=zerolatency key-int-max=5 threads=1 ! rtph264pay name=pay0"
    pipelines = {
        "cam": endless,
        "jpeg": f"{live} ! jpegenc ! rtpjpegpay name=pay0",
        "opus": pipeline(source, H264, f"{RESAMPLED} ! opusenc complexity=0 ! rtpopuspay"),
    }
    server = started(RtspServer(pipelines, "basic"))
    mute = started(RtspProxy(server.port, lambda message: b""))
    frozen = started(RtspProxy(server.port, lambda message: b"" if message.startswith(PICTURE_CHANNEL) else message))
    # The library quotes the URL when it refuses this.
    odd = started(RtspProxy(server.port, lambda message: message.replace(b"application/sdp", b"text/html")))
    steady = started(RtspProxy(server.port, lambda message: message))
    late_port = wire.free_port()
    admin = f"rtsp://admin:{PASSWORD}@127.0.0.1"
    urls = {
        "wrong": f"rtsp://admin:not-sesame@127.0.0.1:{server.port}/cam",
        "nobody": f"rtsp://127.0.0.1:{server.port}/cam",
        "path": f"{admin}:{server.port}/other?token=sesame2",
        "jpeg": f"{admin}:{server.port}/jpeg",
        "opus": f"{admin}:{server.port}/opus",
        "mute": f"{admin}:{mute.port}/cam",
        "frozen": f"{admin}:{frozen.port}/cam",
        "odd": f"{admin}:{odd.port}/cam?token=sesame2",
        "steady": f"{admin}:{steady.port}/cam",
        "late": f"rtsp://127.0.0.1:{late_port}/cam",
    }
    running = gateway(*inputs(urls), "--listen=127.0.0.1:0", "--set=record.when=never")
    assert running.url("path") == f"rtsp://127.0.0.1:{server.port}/other?token=***"

    running.wait_for("input late: .* cannot connect: Connection refused")
    for _ in range(2):
        before = running.metric("input_bytes_total", input="late")
        late = started(RtspServer({"cam": endless}, port=late_port))
        until(lambda before=before: running.metric("input_bytes_total", input="late") > before + 20_000, "pictures")
        late.close()
    until(lambda: min(mute.calls, frozen.calls, odd.calls) >= 2, "second calls")
    expected = {
        "wrong": "the user or the password is wrong",
        "nobody": "the server wants a password",
        "path": "the server has no stream at this path",
        "jpeg": "cannot take the picture, which is JPEG",
        "opus": "cannot take the sound, which is OPUS",
        "mute": "no answer in 8s",
        "frozen": "nothing has come for 5s",
        "odd": "unexpected content type text/html",
        "late": "cannot connect",
    }
    for name, cause in expected.items():
        running.wait_for(f"input {name}: .*{cause}")

    # The call to the mute server is in its handshake, and would last 8 s.
    asked_at = time.monotonic()
    running.stop()
    assert time.monotonic() - asked_at < 6
    until(lambda: b"TEARDOWN" in steady.requests, "a TEARDOWN")
    for name, cause in expected.items():
        assert sum(cause in line for line in warnings(running, name)) == 1, name
    assert "sesame" not in running.log
