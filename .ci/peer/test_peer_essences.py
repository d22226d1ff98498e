"""The live output of files by other products. They hold no bars, so FFmpeg's own reading of each is the measure."""

from fractions import Fraction

import numpy as np
import pytest

from harness import bars
from harness.gateway import mxfgw, package

# The height and the shape that the descriptor gives, and the filters that make FFmpeg show the picture by it.
PICTURES = {
    "bmx_avc_open_header": (720, Fraction(16, 9), "setparams=range=tv"),
    "ffmpeg_mpeg2_aes3": (576, Fraction(4, 3), "crop=720:576:0:32,yadif"),
    "opencube_j2k": (720, Fraction(16, 9), "null"),
    "sandflow_j2k_24f": (360, Fraction(16, 9), "null"),
}
WITH_SOUND = {"ffmpeg_mpeg2_aes3"}
# And the status that each ends with. The last two are refused.
WITHOUT_PICTURES = {
    "dolby_atmos_private_keys": 0,
    "mrx_all_types": 0,
    "mrx_gps": 0,
    "resolve_isxd_multipartition": 0,
    "bmx_header_only_text_dm": 1,
    "opencube_pcm": 1,
}


def test_every_file_is_covered(peer):
    assert {path.stem for path in (peer.data / "mxf").iterdir()} == {*PICTURES, *WITHOUT_PICTURES}


@pytest.mark.parametrize("name", PICTURES)
def test_picture_and_sound_are_as_described(name, peer, tmp_path):
    height, aspect, filters = PICTURES[name]
    source = peer.data / f"mxf/{name}.mxf"
    expected = bars.measure(source, tmp_path, name in WITH_SOUND, filters)
    live = bars.measure(package(source, tmp_path), tmp_path, name in WITH_SOUND)
    assert (live.height, live.aspect, live.tags[0], len(live.times)) == (height, aspect, "tv", len(expected.times))
    error = 255 * np.abs(live.pictures - expected.pictures)
    print(f"{name}: within {error.mean():.2f} of 255 on average, and {error.max():.0f} at most")
    assert (error.mean() < 1.5, error.max() < 12) == (True, True)
    if name in WITH_SOUND:
        start = round((live.times[0] - live.sound_start) * live.sample_rate)
        # FFmpeg stops reading the sound when the picture ends.
        wanted = expected.sound[:2, :3072]
        noise = np.std(live.sound[:, start : start + wanted.shape[1]] - wanted) / np.std(wanted)
        print(f"{name}: sound in sync to the sample, with noise at {20 * np.log10(noise):.0f} dB")
        assert noise < 0.2


@pytest.mark.parametrize("name", WITHOUT_PICTURES)
def test_a_file_without_a_picture_gives_no_presentation(name, peer, tmp_path):
    done = mxfgw("run", f"--input=cam={peer.data}/mxf/{name}.mxf", "--package", tmp_path, check=False)
    assert (done.returncode, list(tmp_path.iterdir())) == (WITHOUT_PICTURES[name], [])
