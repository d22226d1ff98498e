""".mov and .mp4 files as inputs, and for `send` and `inspect`."""

import subprocess

import pytest

from harness import judges
from harness.clips import MPEG2, X264, Kind, make_clip
from harness.gateway import MXFGW, PATIENCE, mxfgw, run, takes

MOVIES = {
    "avc": f"{X264} -g 25 -bf 2 -c:a aac -f mp4",
    "fragments": f"{X264} -g 25 -bf 2 -c:a aac -movflags frag_keyframe+delay_moov -f mp4",
    "xdcam": f"{MPEG2} -tag:v xd5c -c:a pcm_s16be -movflags faststart -f mov",
    "prores": "-c:v prores -c:a pcm_s24le -f mov",
}


@pytest.fixture
def movie(made_once):
    """Two seconds of flashes and beeps. The name has no extension, since the content tells."""
    source = made_once("movie.mxf", lambda path: make_clip(Kind("-c:v mpeg2video -g 1", seconds=2), path))

    def make(kind, path):
        run("ffmpeg", "-v", "error", "-i", source, "-timecode", "07:08:09:10", *MOVIES[kind].split(), path)

    return lambda kind: made_once(f"movie-{kind}", lambda path: make(kind, path))


def test_each_movie_is_recorded_whole_in_step_and_at_its_timecode(movie, tmp_path):
    inputs = [f"--input={kind}={movie(kind)}" for kind in MOVIES]
    groups = [f"--set=input.{kind}.group={kind}" for kind in MOVIES]
    assert "WARN" not in mxfgw("run", *inputs, *groups, "--record", tmp_path).stderr
    for kind in MOVIES:
        (recording,) = takes(tmp_path, f"_{kind}_")
        assert judges.pictures(recording) == judges.pictures(movie(kind)), kind
        assert judges.lip_sync_error(recording, recording, tmp_path / "sound") < 0.002, kind
        assert judges.start_timecode(recording) == "07:08:09:10", kind


def test_send_and_inspect_read_a_movie(movie, tmp_path):
    mxfgw("send", movie("avc"), tmp_path / "sent")
    assert judges.pictures(tmp_path / "sent") == judges.pictures(movie("avc"))
    summary = mxfgw("inspect", movie("prores")).stdout
    assert "07:08:09:10" in summary
    assert "320x180" in summary


def test_a_movie_that_is_cut_short_gives_what_it_has(movie, tmp_path):
    whole, short = movie("xdcam").read_bytes(), tmp_path / "short.mov"
    short.write_bytes(whole[: len(whole) * 2 // 3])
    log = mxfgw("run", f"--input=cam={short}", "--record", tmp_path / "takes").stderr
    assert log.count("the file is cut short") == 1
    (recording,) = takes(tmp_path / "takes")
    assert judges.pictures(recording)[:25] == judges.pictures(movie("xdcam"))[:25]


def test_a_movie_that_cannot_be_read_gets_one_line(movie, tmp_path):
    (tmp_path / "unfinished").write_bytes(movie("avc").read_bytes()[:9000])
    run("ffmpeg", "-v", "error", "-i", movie("avc"), "-t", 0.1, "-c:v", "mjpeg", tmp_path / "a.mov")
    for name, cause in [("unfinished", "never finished"), ("a.mov", "Motion JPEG"), ("-", "from a pipe")]:
        piped = movie("fragments").read_bytes()
        done = subprocess.run(
            [MXFGW, "inspect", name], cwd=tmp_path, input=piped, capture_output=True, timeout=PATIENCE
        )
        (line,) = done.stderr.decode().splitlines()
        assert (done.returncode, cause in line) == (1, True), line
