"""The receiver takes fragmented MP4 that is not CMAF as it comes, as FFmpeg and GStreamer send it."""

import json
import subprocess

import pytest

from harness import judges
from harness.gateway import ask, fetch, post, run, until

CMAF = "empty_moov+separate_moof+default_base_moof+cmaf+frag_keyframe"


@pytest.fixture(scope="session")
def movie(made_once):
    """Three seconds of reordered pictures, sound and timecode."""
    sources = "-f lavfi -i testsrc2=size=160x90:rate=25 -f lavfi -i sine=sample_rate=48000"
    options = "-t 3 -g 25 -pix_fmt yuv420p -timecode 10:00:00:00"
    return made_once("movie.mov", lambda path: run("ffmpeg", "-v", "error", *f"{sources} {options}".split(), path))


def ended(base):
    until(lambda: b'type="static"' in (fetch(f"{base}/manifest.mpd") or b""), "the end")
    return [f"{base}/manifest.mpd", f"{base}/master.m3u8"]


def samples(source):
    """A hash of each sample as it is stored, by the kind of its track."""
    options = "-v error -show_data_hash md5 -show_entries packet=codec_type,data_hash -of json"
    packets = json.loads(run("ffprobe", *options.split(), source).stdout)["packets"]
    return {kind: [own["data_hash"] for own in packets if own["codec_type"] == kind] for kind in ("video", "audio")}


def piped(movie, options):
    """What FFmpeg writes where it cannot seek."""
    return subprocess.check_output(["ffmpeg", "-nostdin", "-v", "error", "-i", movie, *options.split(), "-"])


def test_a_camera_s_clip_with_timecode_plays_in_sync(clip, cloud, tmp_path):
    receiver, source = cloud(), clip("avc-mono")
    for name, tracks in ("alone", "-an -c copy"), ("both", "-c:v copy -c:a aac"):
        url = f"{receiver.origin}/ingest/{name}/Streams(v.cmfv)"
        run("ffmpeg", "-v", "error", "-i", source, *tracks.split(), "-movflags", CMAF, "-f", "mp4", url)
        for manifest in ended(f"{receiver.origin}/live/{name}"):
            assert judges.pictures(manifest) == judges.source_pictures(source)
    # Without an edit list, FFmpeg's stream does not say that its sound starts 1,024 samples early.
    (tmp_path / "sent.mp4").write_bytes(piped(source, f"{tracks} -movflags {CMAF} -f mp4"))
    errors = [judges.lip_sync_error(own, own, tmp_path / "pcm") for own in (manifest, tmp_path / "sent.mp4")]
    assert errors[0] == pytest.approx(errors[1], abs=0.001)
    assert "the `tmcd` track that comes with v is left out" in receiver.log
    assert "WARN" not in receiver.log


@pytest.mark.parametrize(
    "options",
    [
        "-movflags frag_keyframe -f mp4",
        "-movflags frag_keyframe+empty_moov -an -write_tmcd 0 -f mp4",
        "-movflags frag_keyframe+empty_moov+omit_tfhd_offset -f mp4",
        "-movflags frag_keyframe+delay_moov+dash -f mp4",
        "-movflags frag_every_frame+empty_moov -write_prft pts -f mp4",
        "-movflags empty_moov+negative_cts_offsets -frag_duration 300000 -frag_interleave 3 -f mp4",
        "-movflags isml+frag_keyframe -f ismv",
        "-movflags frag_keyframe+empty_moov -f mov",
        "-movflags frag_keyframe+empty_moov -c:v libvpx-vp9 -deadline realtime -g 25 -c:a libopus -f mp4",
        "-movflags frag_keyframe+delay_moov -c:v libaom-av1 -usage realtime -g 25 -c:a flac -strict -2 -f mp4",
    ],
)
def test_every_sample_is_served_whatever_the_layout(options, movie, cloud, tmp_path):
    receiver, sent = cloud(), tmp_path / "sent.mp4"
    sent.write_bytes(piped(movie, f"-c copy {options}"))
    assert ask("POST", f"{receiver.origin}/ingest/a/Streams(v)", sent.read_bytes()) == (200, b"")
    dash, hls = ended(f"{receiver.origin}/live/a")
    assert samples(hls) == samples(sent)
    pictures = judges.pictures(dash)
    assert (len(pictures), pictures) == (75, judges.pictures(sent))
    assert fetch(f"{receiver.origin}/live/a/v.m3u8").count(b"EXTINF") == 3


def test_gstreamer_s_stream_ends_although_it_has_no_trailer(movie, cloud, tmp_path):
    receiver = cloud()
    muxing = f"""gst-launch-1.0 -q filesrc location={movie} ! qtdemux name=parts
        parts.video_0 ! queue ! h264parse ! muxer. parts.audio_0 ! queue ! aacparse ! muxer.
        mp4mux name=muxer fragment-duration=1000 streamable=true !""".split()
    run(*muxing, "curlhttpsink", f'location="{receiver.origin}/ingest/a/Streams(v)"', 'file-name=""', "sync=false")
    (tmp_path / "sent.mp4").write_bytes(subprocess.check_output([*muxing, "fdsink"]))
    dash, hls = ended(f"{receiver.origin}/live/a")
    assert judges.pictures(dash) == judges.pictures(movie)
    assert samples(hls) == samples(tmp_path / "sent.mp4")


def test_multiplexed_segments_with_paths_of_their_own_outlast_a_restart(movie, cloud, tmp_path):
    """The sender's playlist names them as they came, and ours name each track's share."""
    options = "-c copy -f hls -hls_segment_type fmp4 -hls_time 1 -hls_playlist_type vod -hls_segment_filename"
    run("ffmpeg", "-v", "error", "-i", movie, *options.split(), tmp_path / "seg%d.m4s", tmp_path / "own.m3u8")
    for names in ["init.mp4", "seg0.m4s"], ["seg1.m4s", "seg2.m4s", "own.m3u8"]:
        receiver = cloud()
        for name in names:
            assert post(f"{receiver.origin}/ingest/a/{name}", (tmp_path / name).read_bytes()) == 200
        receiver.kill()
    origin = cloud().origin
    assert post(f"{origin}/ingest/a/init.mp4", b"\0\0\0\x08mfra") == 200
    for playlist in f"{origin}/live/a/own.m3u8", ended(f"{origin}/live/a")[1]:
        assert samples(playlist) == samples(movie)


def test_what_cannot_be_served_whole_is_refused_by_name(movie, cloud):
    url = f"{cloud().origin}/ingest/a/Streams(v)"
    stream = piped(movie, "-c copy -movflags frag_keyframe+empty_moov -f mp4")
    run_at = stream.index(b"trun") + 4
    padding = (int.from_bytes(stream[run_at - 8 : run_at - 4]) - 16).to_bytes(4) + b"free"

    def patched(at, value):
        return stream[:at] + value + stream[at + len(value) :]

    for body, status, cause in [
        (piped(movie, "-c:v copy -c:a pcm_s16le -movflags frag_keyframe+empty_moov -f mov"), 415, b"`sowt`"),
        (stream.replace(b"mvex", b"free"), 415, b"not fragmented"),
        (patched(run_at + 8, b"\x7f\0\0\0"), 400, b"a sample of track 1 is not in its mdat"),
        (
            patched(run_at - 8, b"\0\0\0\x10trun\0\0\0\0\xff\xff\xff\xff" + padding),
            400,
            b"more samples than its mdat can hold",
        ),
        (patched(stream.index(b"tfhd") + 8, b"\0\0\0\x09"), 400, b"the header has no track 9"),
    ]:
        answered, answer = ask("POST", url, body)
        assert (answered, cause in answer) == (status, True), answer
