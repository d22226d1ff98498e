"""Pictures as the camera coded them, whatever it does with its GOPs and parameter sets; and its sound."""

import os
import re
import subprocess
from fractions import Fraction

import numpy as np
import pytest

from harness import judges
from harness.clips import as_hevc, coded_pictures, with_pictures
from harness.gateway import MXFGW, mxfgw, package, run


@pytest.mark.parametrize(("inband", "entry"), [("false", "hvc1"), ("true", "hev1")])
def test_hevc(inband, entry, clip, stream, tmp_path):
    source = as_hevc(clip("avc-intra"), stream("avc-intra"), tmp_path)
    manifest = package(source, tmp_path, "video=rewrap", f"inband_parameters={inband}", warns="browsers may not play")
    assert judges.pictures(manifest) == judges.pictures(tmp_path / "x.ts")
    assert judges.lip_sync_error(manifest, manifest, tmp_path / "pcm") < 0.005
    (header,) = (tmp_path / "cam/video").glob("init*")
    (track,) = judges.mp4box(header)["tracks"]
    assert (track["codec"][:4], track["video"]) == (entry, {"width": 320, "height": 180})
    assert f'codecs="{track["codec"]}"' in manifest.read_text()


@pytest.mark.parametrize("kind", ["avc-422", "avc-open"])
def test_any_h264_on_request(kind, clip, tmp_path):
    manifest = package(clip(kind), tmp_path, "video=rewrap", "inband_parameters=true", warns="browsers may not play")
    assert judges.pictures(manifest) == judges.source_pictures(clip(kind))
    assert 'codecs="avc3.' in manifest.read_text()
    assert all(b"\0\0\0\x04\x68" in path.read_bytes() for path in (tmp_path / "cam/video").glob("*.m4s"))


def test_picture_parameter_sets_that_change_and_change_back(clip, stream, tmp_path):
    encoding = ["-c:v", "libx264", "-g", "25", "-sc_threshold", "0", "-qp"]
    fine, coarse = (coded_pictures(clip("avc-large"), tmp_path / qp, *encoding, qp) for qp in ("20", "35"))
    mixed = fine[:50] + coarse[50:75] + fine[75:125] + coarse[125:]
    (tmp_path / "mixed").write_bytes(with_pictures(stream("avc-large").read_bytes(), mixed))
    (tmp_path / "mixed.h264").write_bytes(b"".join(mixed))
    assert re.findall(r'codecs="(avc.)', package(tmp_path / "mixed", tmp_path).read_text()) == ["avc1", "avc3"]
    shown = []
    for part in (tmp_path / "cam/video.m3u8").read_text().split("#EXT-X-DISCONTINUITY\n"):
        files = (tmp_path / "cam" / name for name in re.findall(r"video/[\w-]+\.\w+", part))
        (tmp_path / "part.mp4").write_bytes(b"".join(path.read_bytes() for path in files))
        shown += judges.pictures(tmp_path / "part.mp4")
    assert shown == judges.pictures(tmp_path / "mixed.h264")


def test_sequence_parameter_sets_that_keep_changing_cost_one_header(clip, stream, tmp_path):
    encoding = ["-c:v", "libx264", "-g", "25", "-sc_threshold", "0", "-bf", "0", "-refs"]
    both = [coded_pictures(clip("avc-large"), tmp_path / refs, *encoding, refs) for refs in "12"]
    mixed = [both[number // 25 % 2][number] for number in range(150)]
    (tmp_path / "mixed").write_bytes(with_pictures(stream("avc-large").read_bytes(), mixed))
    (tmp_path / "mixed.h264").write_bytes(b"".join(mixed))
    manifest = package(tmp_path / "mixed", tmp_path)
    assert re.findall(r'codecs="(avc.)', manifest.read_text()) == ["avc3"]
    assert judges.pictures(manifest) == judges.pictures(tmp_path / "mixed.h264")


@pytest.mark.parametrize(
    ("kind", "target", "lengths"),
    [
        ("avc-gop-75", 3, [3] * 4),
        ("avc-gop-17", 2, [2.04] * 5 + [1.8]),
        ("avc-gop-grows", 2, [2, 2, 2.48, 2.48, 2.04, 1, 2]),
    ],
)
def test_no_gop_takes_a_playlist_over_its_target(kind, target, lengths, clip, tmp_path):
    manifest = package(clip(kind), tmp_path)
    for track in "audio", "video":
        playlist = (tmp_path / f"cam/{track}.m3u8").read_text()
        listed = [float(length) for length in re.findall(r"EXTINF:([\d.]+)", playlist)]
        assert f"TARGETDURATION:{target}\n" in playlist
        assert max(listed) < target + 0.5
        judges.assert_strict_hls(tmp_path / f"cam/{track}.m3u8")
    assert listed == lengths
    for played in manifest, tmp_path / "cam/master.m3u8":
        assert judges.pictures(played) == judges.source_pictures(clip(kind))
        assert judges.lip_sync_error(played, played, tmp_path / "pcm") < 0.005


@pytest.mark.parametrize(("coding", "mapping"), [("pcm_s16le", "0300"), ("pcm_s24le", "0100")])
def test_audio_tracks_have_their_channels_languages_and_roles(coding, mapping, clip, tmp_path):
    """A stereo track and two mono ones, under the AES3 or the BWF label; channel N is a tone of N times 300 Hz."""
    tones = ["sin(600*PI*t)/2|sin(1200*PI*t)/2", "sin(1800*PI*t)/2", "sin(2400*PI*t)/2"]
    inputs = [word for tone in tones for word in ("-f", "lavfi", "-i", f"aevalsrc={tone}:sample_rate=48000")]
    tracks = f"-t 3 -map 0:v -map 1 -map 2 -map 3 -pix_fmt yuv420p -c:v libx264 -g 25 -c:a {coding}"
    run("ffmpeg", "-v", "error", "-i", clip("avc"), *inputs, *tracks.split(), tmp_path / "a.mxf")
    labels = (bytes.fromhex(f"0d0103010206{own}") for own in ("0300", mapping))
    (tmp_path / "a.mxf").write_bytes((tmp_path / "a.mxf").read_bytes().replace(*labels))
    manifest = package(tmp_path / "a.mxf", tmp_path, "audio=4+1:eng,3:deu:commentary,2")

    heard = []
    for number, track in enumerate(judges.streams(manifest, "a")):
        run(
            "ffmpeg",
            "-v",
            "error",
            "-i",
            manifest,
            "-map",
            f"0:a:{number}",
            "-t",
            1,
            "-f",
            "f32le",
            "-y",
            tmp_path / "pcm",
        )
        channels = np.fromfile(tmp_path / "pcm", "<f4").reshape(-1, track["channels"]).T
        heard.append(
            ([round(np.abs(np.fft.rfft(own, 48000)).argmax() / 300) for own in channels], track["tags"].get("language"))
        )
    assert heard == [([4, 1], "eng"), ([3], "deu"), ([2], None)]
    assert re.findall(r'<Role .* value="(\w+)"', manifest.read_text()) == ["main", "main", "commentary", "alternate"]
    assert [track["tags"].get("language") for track in judges.streams(tmp_path / "cam/master.m3u8", "a")] == [
        "eng",
        "deu",
        None,
    ]
    (track,) = judges.mp4box(*(tmp_path / "cam/audio2").glob("init*"))["tracks"]
    assert (track["language"], track["kind"]["value"]) == ("deu", "commentary")
    judges.assert_strict_hls(tmp_path / "cam/master.m3u8")


@pytest.mark.parametrize("base", [24, 30])
def test_sound_keeps_to_the_picture_all_day(base, spawn, tmp_path):
    """As fast as it goes. HOURS=24 runs all of it."""
    seconds = 3600 * float(os.environ.get("HOURS", 0.05))
    inputs = [
        "-f",
        "lavfi",
        "-i",
        f"color=size=32x32:rate={base}000/1001",
        "-f",
        "lavfi",
        "-i",
        "anullsrc=r=48000:cl=mono",
    ]
    run(
        "ffmpeg",
        "-v",
        "error",
        *inputs,
        "-t",
        5.005,
        "-c:v",
        "libx264",
        "-g",
        base,
        "-c:a",
        "pcm_s16le",
        tmp_path / "a.mxf",
    )
    mxfgw("send", tmp_path / "a.mxf", tmp_path / "once")
    size = round(1.01 * (tmp_path / "once").stat().st_size * seconds / 5.005)
    sender = spawn(MXFGW, "send", tmp_path / "a.mxf", "-", "--loop", "--speed", 0, stdout=subprocess.PIPE)
    day = spawn("head", "-c", size, stdin=sender.stdout, stdout=subprocess.PIPE)
    assert spawn(MXFGW, "run", "--input=cam=-", "--package", tmp_path, stdin=day.stdout).wait() == 0

    video, audio = judges.timelines((tmp_path / "cam/manifest.mpd").read_text())
    assert video[-1] - video[0] >= seconds - 3
    assert video == [video[0] + number * Fraction(2002, 1000) for number in range(len(video))]
    apart = max(abs(sound - picture) for picture, sound in zip(video, audio, strict=True)) * 48000
    print(f"{len(video)} segments; the sound starts at most {apart} samples from the picture")
    assert apart <= 1024
    for playlist in "master", "video", "audio":
        judges.assert_strict_hls(tmp_path / f"cam/{playlist}.m3u8")
