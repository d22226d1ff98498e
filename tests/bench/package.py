"""From a file to DASH and HLS, beside FFmpeg."""

from functools import partial
from pathlib import Path

from harness.gateway import MXFGW, run

from .measure import cached, compare, cpu_seconds, start

DASH = "-f dash -seg_duration 2 -hls_playlist 1"
AAC = "-map 0:a -c:a aac -b:a 128k"
FAST_AAC = f"{AAC} -aac_coder fast"


def make_noisy(seconds: int, coding: str, path: Path) -> None:
    """Noise in picture and sound, since a test pattern and silence cost an encoder next to nothing."""
    picture = "testsrc2=size=1920x1080:rate=25,noise=alls=12:allf=t:all_seed=1"
    sound = "anoisesrc=color=pink:seed=1:r=48000[l];anoisesrc=color=pink:seed=2:r=48000[r];[l][r]amerge"
    inputs = ["-f", "lavfi", "-i", picture, "-f", "lavfi", "-i", sound, "-t", seconds]
    run("ffmpeg", "-v", "error", *inputs, *coding.split(), "-c:a", "pcm_s24le", "-f", "mxf", path)


def cost(folder: Path, *command: object) -> float:
    process = start(*command)
    seconds = cpu_seconds(process)
    assert process.returncode == 0 and list(folder.rglob("master.m3u8"))
    return seconds


def ffmpeg(clip: Path, options: str, folder: Path) -> float:
    return cost(
        folder, "ffmpeg", "-v", "error", "-i", clip, "-map", "0:v", *f"{options} {DASH}".split(), folder / "a.mpd"
    )


def ours(clip: Path, setting: str, folder: Path) -> float:
    return cost(folder, MXFGW, "run", "--log=warn", f"--input=cam={clip}", "--package", folder, f"--set=live.{setting}")


def rewrap(scratch: Path) -> None:
    """CPU-seconds to package 30 s of 50 Mbit/s H.264."""
    coding = "-c:v libx264 -preset ultrafast -pix_fmt yuv420p -g 25 -sc_threshold 0 -b:v 50M -maxrate 50M -bufsize 25M"
    clip = cached("avc-50.mxf", partial(make_noisy, 30, coding))
    print(" with stereo")
    runs = {
        "FFmpeg": partial(ffmpeg, clip, f"-c:v copy {AAC}"),
        "FFmpeg, -aac_coder fast": partial(ffmpeg, clip, f"-c:v copy {FAST_AAC}"),
        "mxfgw": partial(ours, clip, "audio=1+2"),
    }
    compare(scratch, "s", runs)
    print(" without sound")
    compare(scratch, "s", {"FFmpeg": partial(ffmpeg, clip, "-c:v copy"), "mxfgw": partial(ours, clip, "audio=")})


def transcode(scratch: Path) -> None:
    """CPU-seconds to make 720p of 10 s of 1080p ProRes 422, with the same encoder settings."""
    clip = cached("prores.mxf", partial(make_noisy, 10, "-c:v prores -profile:v 2 -pix_fmt yuv422p10le"))
    x264 = "-c:v libx264 -preset veryfast -tune zerolatency -sc_threshold 0 -bf 0 -g 50 -b:v 3M -maxrate 3M -bufsize 3M"
    options = f"-vf scale=1280:720,format=yuv420p {x264} {FAST_AAC}"
    compare(scratch, "s", {"FFmpeg": partial(ffmpeg, clip, options), "mxfgw": partial(ours, clip, "audio=1+2")})
