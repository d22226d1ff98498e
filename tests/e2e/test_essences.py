"""Bars and a tone in every essence that FFmpeg or GStreamer puts into MXF, and under every item of a descriptor."""

import re
import struct
from dataclasses import replace
from fractions import Fraction

import numpy as np
import pytest

from harness import bars, damage, judges, wire
from harness.bars import Essence
from harness.clips import with_pictures
from harness.gateway import mxfgw, package, run

NTSC, TV = Fraction(30000, 1001), Fraction(4, 3)
STORED_HEIGHT, FRAME_LAYOUT, LINE_MAP, ASPECT, DOMINANCE = 0x3202, 0x320C, 0x320D, 0x320E, 0x3212
SAMPLED_X, SAMPLED_Y, DISPLAY_HEIGHT, DISPLAY_WIDTH, DISPLAY_X, DISPLAY_Y = range(0x3206, 0x320C)
TRANSFER, START_OFFSET, PRIMARIES, MATRIX = 0x3210, 0x3213, 0x3219, 0x321A
BLACK, WHITE, LAYOUT, DIRECTION, MAXIMUM, MINIMUM = 0x3304, 0x3305, 0x3401, 0x3405, 0x3406, 0x3407
QUANTIZATION, BLOCK_ALIGN = 0x3D01, 0x3D0A


def numbers(*values):
    return struct.pack(f">{len(values)}i", *values)


def colour_label(kind, code):
    return bytes.fromhex(f"060e2b340401010d04010101{kind:02x}{code:02x}0000")


def hevc_pictures(file, folder):
    """Neither muxer takes HEVC, so the H.264 pictures are coded anew. They keep their tags."""
    tags = judges.streams(folder / "bars.mxf")[0]
    colours = f"-color_primaries {tags.get('color_primaries', 2)} -color_trc {tags.get('color_transfer', 2)}"
    coding = f"{colours} -c:v libx265 -preset ultrafast -crf 6 -x265-params log-level=none:scaling-list=default"
    run("ffmpeg", "-v", "error", "-i", folder / "bars.mxf", *coding.split(), "-f", "image2", folder / "%d.hevc")
    file = with_pictures(file, [path.read_bytes() for path in sorted(folder.glob("*.hevc"))])
    return file.replace(bytes.fromhex("0d01030102106001"), bytes.fromhex("0d01030102206001"))


def fields_apart(file, _folder):
    """Each field after 64 bytes of padding."""
    frames = [np.frombuffer(value, "u1") for _, key, value in wire.triplets(file) if key.startswith(wire.PICTURE)]
    fields = [[frame.reshape(144, -1)[parity::2].tobytes() for parity in (0, 1)] for frame in frames]
    return with_pictures(file, [bytes(64) + upper + bytes(64) + lower for upper, lower in fields])


def raw(layout, pixels="yuv444p", **more):
    """GStreamer makes `layout` of FFmpeg's planar `pixels`."""
    width, height = more.get("size", (256, 144))
    left, top, right, bottom = more.get("margins", (0, 0, 0, 0))
    planar = {"yuv444p": "y444", "gbrp": "gbr"}[pixels]
    steps = f"! rawvideoparse format={planar} width={left + width + right} height={top + height + bottom}"
    steps += f" ! videoconvert ! video/x-raw,format={layout} {more.pop('then', '')}"
    return Essence(f"-pix_fmt {pixels} -f rawvideo", "-an", steps, **more)


def parsed(coding, parser, **more):
    return Essence(f"{coding} -f mpegts", "-an", f"! tsdemux ! {parser}", **more)


def d10(megabits, rate, **more):
    size = round(megabits * 10**6 / rate)
    coding = f"-b:v {megabits}M -minrate {megabits}M -maxrate {megabits}M -bufsize {size} -rc_init_occupancy {size}"
    options = f"-c:v mpeg2video -pix_fmt yuv422p -g 1 -flags +ildct+low_delay -top 1 {coding} -aspect 4:3 -f mxf_d10"
    return Essence(options, rate=rate, aspect=TV, first_field="top", **more)


def dv(pixels, size, aspect, **more):
    return Essence(f"-c:v dvvideo -pix_fmt {pixels} -aspect {aspect}", size=size, aspect=aspect, **more)


def dv_with_sound(pixels, size, rate, frame_bytes, **more):
    caps = (
        f"video/x-dv,systemstream=true,width={size[0]},height={size[1]},framerate={rate.numerator}/{rate.denominator}"
    )
    steps = f"blocksize={frame_bytes} ! {caps},pixel-aspect-ratio={4 * size[1]}/{3 * size[0]}"
    options = f"-pix_fmt {pixels} -f dv"
    return Essence(options, "", steps, "", size=size, rate=rate, aspect=TV, first_field="bottom", **more)


AVC = Essence(is_rewrapped=True)
AVC_10 = "-c:v libx264 -crf 6 -bf 0 -pix_fmt yuv420p10le"
DNXHR = "-c:v dnxhd -profile:v dnxhr_"
PRORES = "-c:v prores -pix_fmt yuv422p10le"
AAC = "voaacenc ! audio/mpeg,stream-format={} ! capssetter caps=audio/mpeg,mpegversion=2"
JPEG_2000 = "! openjpegenc ! jpeg2000parse"
SAYS_709 = "setparams=color_primaries=bt709:color_trc=bt709:colorspace=bt709"
SAYS_PQ = "setparams=color_primaries=bt2020:color_trc=smpte2084:colorspace=bt2020nc"
SAYS_HLG = "setparams=color_primaries=bt2020:color_trc=arib-std-b67:colorspace=bt2020nc"
BT_709 = {"matrix": "bt709", "filters": SAYS_709}
PQ = {"matrix": "bt2020", "transfer": "pq", "filters": SAYS_PQ}
HLG = {"matrix": "bt2020", "transfer": "hlg", "filters": SAYS_HLG}
UNDESCRIBED = {TRANSFER: None, PRIMARIES: None, MATRIX: None}
DESCRIBED_PQ = {TRANSFER: colour_label(1, 10), MATRIX: colour_label(2, 6), PRIMARIES: colour_label(3, 4)}
REWRAP = {"settings": ("video=rewrap",), "is_rewrapped": True, "warning": "browsers may not play"}
TRANSCODE = {"settings": ("video=transcode",), "is_rewrapped": False}
# Streams whose bitstream says one thing, and whose descriptor says what is true.
SAID_FULL = {"filters": "setparams=range=pc", "picture_items": {BLACK: numbers(16), WHITE: numbers(235)}}
SAID_LIMITED = {
    "range": "pc",
    "filters": "setparams=range=tv",
    "picture_items": {BLACK: numbers(0), WHITE: numbers(255)},
}
SAID_601 = {"matrix": "bt709", "filters": "setparams=colorspace=bt470bg", "picture_items": {MATRIX: colour_label(2, 2)}}
SAID_SQUARE = {"aspect": Fraction(239, 100), "picture_items": {ASPECT: numbers(239, 100)}}
WINDOW = {DISPLAY_WIDTH: numbers(256), DISPLAY_HEIGHT: numbers(144), ASPECT: numbers(16, 9)}
CROPPED = {"margins": (0, 12, 16, 20), "picture_items": {**WINDOW, SAMPLED_Y: numbers(4), DISPLAY_Y: numbers(8)}}
CROPPED_LEFT = {"margins": (10, 0, 6, 0), "picture_items": {**WINDOW, SAMPLED_X: numbers(4), DISPLAY_X: numbers(6)}}
AVC_INTRA = "-c:v libx264 -preset ultrafast -avcintra-class "

TABLE = {
    # What FFmpeg writes.
    "h264": replace(AVC, **BT_709),
    "h264-full-range": replace(AVC, picture="-c:v libx264 -pix_fmt yuvj420p", range="pc"),
    "h264-422-fields": Essence("-c:v libx264 -pix_fmt yuv422p10le -flags +ildct -top 0", first_field="bottom"),
    "h264-rgb": Essence("-c:v libx264rgb -pix_fmt rgb24", range="pc"),
    "avc-intra-50": Essence(f"{AVC_INTRA}50 -pix_fmt yuv420p10le -aspect 16:9", size=(960, 720), rate=50, **BT_709),
    "mpeg2-420": Essence("-c:v mpeg2video -pix_fmt yuv420p -q:v 2 -bf 2 -aspect 4:3", aspect=TV),
    "mpeg2-422-fields": Essence("-c:v mpeg2video -pix_fmt yuv422p -q:v 2 -flags +ildct -top 0", first_field="bottom"),
    "d10-625": d10(30, 25, size=(720, 576), margins=(0, 32, 0, 0), channels=8, heard=(8, 3), settings=("audio=8+3",)),
    "d10-525": d10(30, NTSC, sound="-c:a pcm_s16le", size=(720, 486), margins=(0, 26, 0, 0)),
    "dv-625": dv("yuv420p", (720, 576), Fraction(16, 9), first_field="bottom"),
    "dv-525": dv("yuv411p", (720, 480), TV, rate=NTSC, first_field="bottom"),
    "dvcpro-625": dv("yuv411p", (720, 576), TV),
    "dvcpro-50": dv("yuv422p", (720, 576), TV),
    "dvcpro-hd-720": dv("yuv422p", (960, 720), Fraction(16, 9), rate=50, matrix="bt709"),
    "dvcpro-hd-1080": dv("yuv422p", (1440, 1080), Fraction(16, 9), matrix="bt709", settings=("ladder=180p@900k",)),
    "dnxhd": Essence("-c:v dnxhd -pix_fmt yuv422p -b:v 60M", size=(1280, 720), **BT_709),
    "dnxhr-full-range": Essence(f"{DNXHR}lb -pix_fmt yuv422p", range="pc", **BT_709),
    "dnxhr-10-full-range": Essence(f"{DNXHR}hqx -pix_fmt yuv422p10le", range="pc", matrix="bt709"),
    "dnxhr-444": Essence(f"{DNXHR}444 -pix_fmt yuv444p10le", **BT_709),
    "dnxhr-rgb": Essence(f"{DNXHR}444 -pix_fmt gbrp10le", range="pc"),
    "prores-fields": Essence(f"{PRORES} -flags +ildct -top 1", first_field="top"),
    "prores-4444": Essence("-c:v prores -profile:v 4 -pix_fmt yuva444p10le", **BT_709),
    "jpeg2000-422": Essence("-c:v jpeg2000 -pix_fmt yuv422p", **BT_709),
    "jpeg2000-444": Essence("-c:v libopenjpeg -pix_fmt yuv444p10le -format j2k", **BT_709),
    "jpeg2000-rgb": Essence("-c:v jpeg2000 -pix_fmt rgb24", range="pc"),
    "mono": replace(AVC, sound="-c:a pcm_s16le", channels=1, heard=(1,)),
    # What GStreamer writes. Each row has another picture and another sound.
    "rgb-s16be": raw("RGB", "gbrp", range="pc", sound_steps="audio/x-raw,format=S16BE"),
    "bgr-s24be": raw("BGR", "gbrp", range="pc", sound_steps="audio/x-raw,format=S24BE"),
    "rgbx-s32be": raw("RGBx", "gbrp", range="pc", sound_steps="audio/x-raw,format=S32BE"),
    "xrgb-s24le": raw("xRGB", "gbrp", range="pc", sound_steps="audio/x-raw,format=S24LE", sample_rate=44100),
    "bgrx-s32le": raw("BGRx", "gbrp", range="pc", sound_steps="audio/x-raw,format=S32LE", sample_rate=96000),
    "xbgr-u8": raw("xBGR", "gbrp", range="pc", sound_steps="audio/x-raw,format=U8"),
    # The muxer lists ARGB, but fails on it.
    "argb-192-khz": raw("xRGB", "gbrp", range="pc", sample_rate=192_000, picture_items={LAYOUT: b"A\10R\10G\10B\10"}),
    "rgba-48048-hz": raw("RGBA", "gbrp", range="pc", sample_rate=48_048),
    "abgr-a-law": raw("ABGR", "gbrp", range="pc", sound_steps="alawenc", sample_rate=8000),
    "bgra-mp2": raw("BGRA", "gbrp", range="pc", sound_steps="avenc_mp2 ! mpegaudioparse", priming=481),
    "ayuv-mp3": raw(
        "AYUV", sound_steps="lamemp3enc target=bitrate cbr=true ! mpegaudioparse", priming=1105, frames=50, flash=45
    ),
    # GStreamer stores AC-3 six times as fast as the picture, so it is far ahead in a longer clip.
    "v308-ac3": raw("v308", sound_steps="avenc_ac3 ! ac3parse", priming=256, frames=75, flash=70),
    "uyvy-aac": raw("UYVY", sound_steps=AAC.format("raw"), priming=1600),
    "yuy2-adts": raw("YUY2", sound_steps=AAC.format("adts"), priming=1600, frames=50, flash=45),
    "gstreamer-jpeg2000-rgb": raw("ARGB", "gbrp", range="pc", then=JPEG_2000),
    "gstreamer-jpeg2000-420": raw("I420", then=JPEG_2000),
    "gstreamer-jpeg2000-444": raw("Y444", then=JPEG_2000),
    "gstreamer-mpeg1": parsed("-c:v mpeg1video -q:v 2 -bf 2", "mpegvideoparse"),
    "gstreamer-mpeg2-fields": parsed(
        "-c:v mpeg2video -q:v 2 -flags +ildct -top 0", "mpegvideoparse", first_field="bottom"
    ),
    "gstreamer-h264": parsed("-c:v libx264 -pix_fmt yuv420p", "h264parse", is_rewrapped=True, **BT_709),
    "gstreamer-dnxhr": Essence(
        f"{DNXHR}lb -pix_fmt yuv422p -f dnxhd",
        "-an",
        "blocksize=8192 ! video/x-dnxhd,width=256,height=144,framerate=25/1",
        matrix="bt709",
    ),
    "dv-625-with-sound": dv_with_sound("yuv420p", (720, 576), Fraction(25), 144_000, sample_rate=32000),
    "dv-525-with-sound": dv_with_sound("yuv411p", (720, 480), NTSC, 120_000),
    # The descriptor against the bitstream: in a rewrap, in a transcode, and in a rewrap of HEVC.
    **{
        f"{name}-{way}": replace(AVC, **{"picture": "-c:v libx264 -crf 6 -bf 0 -pix_fmt yuv420p", **case, **more})
        for name, case in {
            "said-full": SAID_FULL,
            "said-limited": SAID_LIMITED,
            "said-601": SAID_601,
            "said-square": SAID_SQUARE,
            "cropped": CROPPED,
        }.items()
        for way, more in {"rewrap": {}, "transcode": TRANSCODE, "hevc": {**REWRAP, "edit": hevc_pictures}}.items()
    },
    "said-full-in-band": replace(AVC, settings=("inband_parameters=true",), **SAID_FULL),
    "cropped-left": Essence(**CROPPED_LEFT),
    "limited-rgb": raw(
        "RGB",
        "gbrp",
        range="pc",
        filters="lutrgb=r=16+val*219/255:g=16+val*219/255:b=16+val*219/255",
        picture_items={MINIMUM: numbers(16), MAXIMUM: numbers(235)},
    ),
    "scanned-backwards": raw("RGB", "gbrp", range="pc", filters="hflip", picture_items={DIRECTION: b"\1"}),
    "scanned-upwards": raw("RGB", "gbrp", range="pc", filters="vflip", picture_items={DIRECTION: b"\2"}),
    "mixed-fields-lower-first": raw(
        "UYVY", first_field="bottom", picture_items={FRAME_LAYOUT: b"\3", LINE_MAP: numbers(2, 4, 23, 335)}
    ),
    "separate-fields-second-dominant": raw(
        "UYVY",
        first_field="bottom",
        picture_items={FRAME_LAYOUT: b"\1", STORED_HEIGHT: numbers(72), DOMINANCE: b"\2", START_OFFSET: numbers(64)},
        edit=fields_apart,
    ),
    "20-bits-in-4-bytes": raw("UYVY", sound_steps="audio/x-raw,format=S32LE", sound_items={QUANTIZATION: numbers(20)}),
    "block-align-of-one-channel": replace(AVC, sound_items={BLOCK_ALIGN: b"\0\3"}),
    # HDR, by the descriptor, by the bitstream, or by both.
    "pq": Essence(AVC_10, **PQ),
    "pq-8-bits": Essence(**PQ),
    "pq-described": Essence(
        f"{DNXHR}hqx -pix_fmt yuv422p10le", matrix="bt2020", transfer="pq", picture_items=DESCRIBED_PQ
    ),
    "pq-hevc-undescribed": Essence(AVC_10, picture_items=UNDESCRIBED, edit=hevc_pictures, **PQ),
    "hlg-prores-undescribed": Essence(PRORES, picture_items=UNDESCRIBED, **HLG),
    "pq-kept": Essence(PRORES, settings=("tone_map=false",), **PQ),
    "pq-described-rewrap": Essence(AVC_10, matrix="bt2020", transfer="pq", picture_items=DESCRIBED_PQ, **REWRAP),
    "hlg-hevc-rewrap": Essence(AVC_10, picture_items=UNDESCRIBED, edit=hevc_pictures, **HLG, **REWRAP),
}


def decoded(source, stream, folder):
    run("ffmpeg", "-v", "error", "-i", source, "-map", stream, "-f", "f32le", "-y", folder / "pcm")
    return np.fromfile(folder / "pcm", "<f4")


def assert_picture(essence, measured, folder):
    height = 180 if "ladder=180p@900k" in essence.settings else essence.size[1]
    assert (measured.height, float(measured.aspect)) == (height, pytest.approx(essence.aspect, rel=0.005))
    assert measured.times == [measured.times[0] + number / Fraction(essence.rate) for number in range(essence.frames)]
    declared = (
        re.findall(r"VIDEO-RANGE=(\w+)", (folder / "master.m3u8").read_text()),
        re.findall(r'"urn:mpeg:mpegB:cicp:(\w+)" value="(\d+)"', (folder / "manifest.mpd").read_text()),
    )
    values, gamma, tolerance = bars.BARS, 1, 5
    if essence.transfer and (essence.is_rewrapped or "tone_map=false" in essence.settings):
        code, name = {"pq": ("16", "smpte2084"), "hlg": ("18", "arib-std-b67")}[essence.transfer]
        cicp = [("ColourPrimaries", "9"), ("TransferCharacteristics", code), ("MatrixCoefficients", "9")]
        assert declared == ([essence.transfer.upper()], cicp)
        assert (measured.pixel_format, *measured.tags) == ("yuv420p10le", "tv", "bt2020nc", "bt2020", name)
        values = bars.bar_values(essence.transfer)
    elif essence.transfer:
        assert (declared, measured.pixel_format, *measured.tags) == (([], []), "yuv420p", "tv", *["bt709"] * 3)
        # The colours are below the knee. White is above it, and leaves room for highlights.
        values = np.array([[0.91] * 3, *bars.BARS[1:]])
        # Where a primary is off, a trace of light is a large step in signal, so it is light that is compared.
        gamma, tolerance = 2.4, 8
    else:
        assert declared == ([], [])
        assert essence.is_rewrapped or (measured.pixel_format, measured.tags[0]) == ("yuv420p", "tv")
    error = max(bars.bar_error(measured.pictures[number] ** gamma, values**gamma) for number in (0, -1))
    print(f"bars within {error:.1f} of 255")
    assert error <= tolerance
    black_bar = measured.pictures[:, 4:12, -3].mean(axis=(1, 2))
    assert list(np.flatnonzero(black_bar > 0.9 * values[0, 0])) == [essence.flash]


def assert_sound(essence, measured, slack=0.002):
    rate = measured.sample_rate
    due = measured.times[essence.flash] - measured.sound_start + Fraction(essence.priming, essence.sample_rate)
    assert len(measured.sound) == len(essence.heard)
    for channel, samples in zip(essence.heard, measured.sound, strict=True):
        onset = int(np.argmax(np.abs(samples) > bars.LEVEL / 2))
        frequency, level, noise = bars.tone(samples[round(due * rate) :], rate)
        print(f"{frequency} Hz at {level:.3f}, with {noise:.3f} of noise, {1000 * float(onset / rate - due):+.2f} ms")
        assert (frequency, level) == (bars.frequency(channel), pytest.approx(bars.LEVEL, rel=0.06))
        assert noise < bars.LEVEL / 10
        assert abs(onset / rate - due) < slack


@pytest.mark.parametrize("name", TABLE)
def test_bars_and_a_tone_come_out_as_they_went_in(name, tmp_path):
    essence = TABLE[name]
    settings = [f"--set=live.{own}" for own in essence.settings]
    log = mxfgw("run", f"--input=cam={bars.make(essence, tmp_path)}", "--package", tmp_path, *settings).stderr
    assert (log.count("WARN"), essence.warning in log) == (bool(essence.warning), True), log
    assert ("transcoding" not in log) == essence.is_rewrapped
    measured = bars.measure(tmp_path / "cam/manifest.mpd", tmp_path)
    assert_picture(essence, measured, tmp_path / "cam")
    assert_sound(essence, measured)


def test_dv_s_four_channels_of_twelve_bits(tmp_path):
    """Nothing here writes them, so a tone's 16 bits are declared to be such. FFmpeg says what noise that makes."""
    source = bars.make(TABLE["dv-625-with-sound"], tmp_path)
    for path in source, tmp_path / "picture":
        path.write_bytes(re.sub(rb"(?s)(\x50.[\0\1]\xe0)\x90", b"\\1\x91", path.read_bytes()))
    manifest = package(source, tmp_path, "audio=1,2,3,4", "audio_bitrate=192000")
    assert [track["channels"] for track in judges.streams(tmp_path / "picture", "a")] == [2, 2]
    for channel in range(4):
        expected = decoded(tmp_path / "picture", f"0:a:{channel // 2}", tmp_path)[channel % 2 :: 2]
        # AAC starts with a frame of priming.
        heard = decoded(manifest, f"0:a:{channel}", tmp_path)[1024:][: len(expected)]
        assert np.std(heard - expected) < np.std(expected) / 5


@pytest.mark.parametrize("name", ["d10-525", "dv-525-with-sound", "xbgr-u8", "abgr-a-law", "argb-192-khz", "bgra-mp2"])
def test_a_lost_frame_is_silent_and_costs_no_sync(name, gateway, tmp_path):
    """One is lost before the tone starts, and one in it."""
    essence = replace(TABLE[name], frames=24, flash=12)
    mxfgw("send", bars.make(essence, tmp_path), tmp_path / "bars.live")
    sent = damage.Transmission((tmp_path / "bars.live").read_bytes(), "rtp", essence.rate)
    lost = {number for number, (_, _, unit) in enumerate(sent.spans) if unit in (6, 19)}
    running = gateway("--input=cam=rtp://127.0.0.1:0", "--package", tmp_path, "--listen=127.0.0.1:0")
    sent.send(running.url(), lost)
    running.wait_for_metric(24, "input_units_total")
    running.stop()
    measured = bars.measure(tmp_path / "cam/manifest.mpd", tmp_path)
    # Nothing says where in its unit a frame of compressed sound starts.
    assert_sound(essence, measured, slack=1152 / 48000 if essence.priming else 0.002)
    middle = round((measured.times[19] + 1 / essence.rate * 5 / 8 - measured.sound_start) * measured.sample_rate)
    assert np.abs(measured.sound[:, middle : middle + measured.sample_rate // 200]).max() < bars.LEVEL / 10


def test_colours_that_change_under_one_descriptor(tmp_path):
    """It is the same picture throughout: in BT.601 and limited range, and then in BT.709 and full range."""
    coding = "-c:v libx264 -crf 6 -g 4 -bf 0 -pix_fmt yuv422p"
    silent = {**UNDESCRIBED, BLACK: None, WHITE: None}
    halves = []
    for essence in Essence(coding, picture_items=silent), Essence(coding, range="pc", picture_items=silent, **BT_709):
        file = bars.make(essence, tmp_path).read_bytes()
        halves.append([value for _, key, value in wire.triplets(file) if key.startswith(wire.PICTURE)])
        (tmp_path / "bars.mxf").unlink()
    (tmp_path / "both").write_bytes(with_pictures(file, halves[0][:4] + halves[1][4:]))
    package(tmp_path / "both", tmp_path)
    periods = (tmp_path / "cam/video.m3u8").read_text().split("#EXT-X-DISCONTINUITY\n")
    assert len(periods) == 2
    for period in periods:
        parts = [(tmp_path / "cam" / name).read_bytes() for name in re.findall(r"video/[\w-]+\.\w+", period)]
        (tmp_path / "period.mp4").write_bytes(b"".join(parts))
        pictures = bars.measure(tmp_path / "period.mp4", tmp_path, has_sound=False).pictures
        assert (len(pictures), bars.bar_error(pictures[0], bars.BARS) <= 5) == (4, True)
