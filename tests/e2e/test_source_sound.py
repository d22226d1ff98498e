"""Each coding of sound in a transport stream is recorded as the PCM that FFmpeg decodes, to the sample."""

import re
import socket
from pathlib import Path
from urllib.parse import urlsplit

import numpy as np
import pytest

from harness import judges
from harness.gateway import mxfgw, report, run, until

RATE, FRAMES = 48000, 50
# A shift by one sample is off by about 0.1.
LOSSY = 2e-4
# Each decoder makes up its own noise where the encoder substitutes it.
AAC = "-c:a aac -aac_coder fast -aac_pns 0"
LATM = "-mpegts_flags latm"
# The channels, how FFmpeg makes it, and how far a sample may be off.
CODINGS = {
    "adts": (2, AAC, LOSSY),
    "latm": (1, f"{AAC} {LATM}", LOSSY),
    "mp2": (2, "-c:a mp2", LOSSY),
    "st302": (8, "-c:a s302m -strict -2", 0),
    "ac3": (6, "-c:a ac3", LOSSY),
    "eac3": (2, "-c:a eac3", LOSSY),
    "surround": (6, AAC, LOSSY),
    "quad": (4, f"{AAC} -channel_layout quad {LATM}", LOSSY),
}


def sweeps(channels, seconds):
    waves = "|".join(f"0.4*sin(2*PI*t*({100 * (channel + 1)}+{2000 / seconds}*t))" for channel in range(channels))
    return f"aevalsrc={waves}:s={RATE}:d={seconds}"


def mux(path, sound_input, coding, seconds=FRAMES / 25):
    picture = f"-f lavfi -i color=s=64x36:r=25:d={seconds}"
    options = f"{picture} {sound_input} -c:v libx264 -preset ultrafast -g 25 -threads 1 {coding} -f mpegts"
    run("ffmpeg", "-v", "error", *options.split(), path)


@pytest.fixture
def coded(made_once):
    def make(name, seconds=FRAMES / 25):
        channels, coding, _ = CODINGS[name]
        sound = f"-f lavfi -i {sweeps(channels, seconds)}"
        return made_once(f"sound-{name}-{seconds}.ts", lambda path: mux(path, sound, coding, seconds))

    return make


def edit_adts(folder, channels, rate, edit):
    """A stream in which `edit` has had each frame's number and its bytes after the header."""
    source = f"-f lavfi -i {sweeps(channels, FRAMES / 25)} -ar {rate} {AAC}"
    run("ffmpeg", "-v", "error", "-y", *source.split(), folder / "plain.aac")
    rest, frames = (folder / "plain.aac").read_bytes(), []
    while rest:
        header = int.from_bytes(rest[:7])
        length = header >> 13 & 0x1FFF
        body, rest = edit(len(frames), rest[7:length]), rest[length:]
        frames.append((header + (7 + len(body) - length << 13)).to_bytes(7) + body)
    (folder / "edited.aac").write_bytes(b"".join(frames))
    path = folder / f"edited{channels}.ts"
    mux(path, f"-i {folder}/edited.aac", "-c:a copy")
    return path


def with_sbr(_number, body):
    """FFmpeg has no HE-AAC encoder. An SBR element with no header makes a decoder double the rate, and no more."""
    bits = f"{int.from_bytes(body):0{8 * len(body)}b}".rstrip("0")
    bits = bits[:-3] + "110" + "0010" + "1101" + "0" * 12 + "111"
    bits += "0" * (-len(bits) % 8)
    return int(bits, 2).to_bytes(len(bits) // 8)


def heard(path, folder):
    """FFmpeg's decode from the first picture on, a row to a sample. A frame that it drops is left silent."""
    pcm = folder / "heard.pcm"
    outputs = f"-map 0:a -af asettb=1/{RATE},ashowinfo -f s32le -y {pcm} -map 0:v -c copy -frames:v 1 -f framecrc -"
    done = run("ffmpeg", "-copyts", "-i", path, *outputs.split())
    tick, first_picture = re.findall(r"#tb 0: 1/(\d+).*\n0, +\S+ +(\d+),", done.stdout, re.DOTALL)[0]
    frames = [[*map(int, row)] for row in re.findall(r" pts:(\d+) .*channels:(\d+) .*nb_samples:(\d+)", done.stderr)]
    samples = np.fromfile(pcm, "<i4").reshape(-1, frames[0][1]) / 2**31
    placed = np.zeros((frames[-1][0] + 2 * frames[-1][2], frames[0][1]))
    position = frames[0][0]
    for time, _, length in frames:
        # The stream's clock has no tick for every sample.
        position = time if abs(time - position) > 2 else position
        placed[position : position + length], samples = samples[:length], samples[length:]
        position += length
    return placed[round(int(first_picture) * RATE / int(tick)) : position]


def assert_sounds_as(recording, source, folder, tolerance=LOSSY, frames=FRAMES):
    recorded, expected = heard(recording, folder), heard(source, folder)
    length = frames * RATE // 25
    assert recorded.shape == (length, expected.shape[1]), source.name
    # The sound may end a little before the picture.
    assert len(expected) > length - 1920 and np.abs(expected).max() > 0.3
    error = np.abs(recorded[: len(expected)] - expected[:length]).max(axis=1)
    assert error.max() <= tolerance, f"{source.name} differs from sample {np.argmax(error > tolerance)}"


def record(folder, sources, *options):
    inputs = [f"--input={name}={path}" for name, path in sources.items()]
    log = mxfgw("run", *inputs, "--record", folder, "--set=record.merge=false", *options).stderr
    return [line for line in log.splitlines() if "WARN" in line or "ERROR" in line]


def only_take(folder, name):
    (take,) = [path for path in folder.rglob("*.mxf") if name in re.split(r"[^a-z0-9]", path.stem)]
    return take


def script(path, text):
    path.write_text(f"#!/bin/sh\n{text}\n")
    path.chmod(0o755)
    return f"--set=live.ffmpeg={path}"


def test_every_coding_lines_up_with_ffmpegs_decode(coded, tmp_path):
    sources = {name: coded(name) for name in CODINGS}
    sources["he"] = edit_adts(tmp_path, 2, RATE // 2, with_sbr)
    sources["bad"] = edit_adts(tmp_path, 3, RATE, lambda number, body: b"\x55" * len(body) if number == 30 else body)
    warnings = record(tmp_path / "takes", sources)
    assert all("input bad:" in line for line in warnings) and "could not be decoded" in warnings[0]
    assert report(only_take(tmp_path / "takes", "bad"))["damaged"]
    for name, source in sources.items():
        tolerance = CODINGS[name][2] if name in CODINGS else LOSSY
        assert_sounds_as(only_take(tmp_path / "takes", name), source, tmp_path, tolerance)
    (sound,) = judges.streams(only_take(tmp_path / "takes", "adts"), "a")
    assert (sound["codec_name"], sound["sample_rate"]) == ("pcm_s24le", "48000")


def test_without_ffmpeg_pictures_and_aac_are_recorded(coded, tmp_path):
    sources = {name: coded(name) for name in ("ac3", "adts")}
    (warning,) = record(tmp_path, sources, f"--set=live.ffmpeg={tmp_path}/absent")
    assert f"AC-3 sound cannot be decoded: cannot start {tmp_path}/absent" in warning
    assert judges.pictures(only_take(tmp_path, "ac3")) == judges.pictures(sources["ac3"])
    assert_sounds_as(only_take(tmp_path, "adts"), sources["adts"], tmp_path)


def test_a_decoder_that_dies_in_mid_take_loses_no_sound(coded, tmp_path):
    """The file is longer than its pictures can wait for their sound."""
    source = coded("eac3", 10)
    once = 'ffmpeg "$@" | { head -c 500000; kill $$; }'
    setting = script(tmp_path / "flaky", f'if mkdir {tmp_path}/once; then {once}; else exec ffmpeg "$@"; fi')
    (warning,) = record(tmp_path, {"cam": source}, setting)
    assert "the sound decoder ended" in warning
    # AC-3's dither depends on where the decoder started.
    assert_sounds_as(only_take(tmp_path, "cam"), source, tmp_path, 0.002, 250)


@pytest.mark.parametrize(("program", "symptom"), [("exec sleep 600", "hung"), ("exit 3", "ended")])
def test_a_decoder_that_never_works_does_not_hold_up_the_pictures(coded, tmp_path, program, symptom):
    setting = script(tmp_path / "broken", f"echo $$ >> {tmp_path}/started; {program}")
    warnings = record(tmp_path, {"cam": coded("eac3", 10)}, setting)
    assert len(warnings) <= 2 and f"the sound decoder {symptom}" in warnings[0]
    assert report(only_take(tmp_path, "cam"))["frames"] == 250
    started = (tmp_path / "started").read_text().split()
    assert 2 <= len(started) <= 8 and not any(Path(f"/proc/{pid}").exists() for pid in started)


def test_a_hung_decoder_ends_with_a_gateway_that_is_killed(coded, gateway, tmp_path):
    running = gateway(
        "--input=cam=tcp://127.0.0.1:0", "--record", tmp_path, script(tmp_path / "hung", "exec sleep 600")
    )
    with socket.create_connection(("127.0.0.1", urlsplit(running.url()).port)) as link:
        link.sendall(coded("eac3").read_bytes())
        (child,) = until(running.children, "the decoder to start")
        running.kill()
    until(lambda: not is_running(child), "the decoder to end")


def is_running(pid):
    try:
        return ") Z" not in Path(f"/proc/{pid}/stat").read_text()
    except OSError:
        return False
