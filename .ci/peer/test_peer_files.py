"""Files by other products."""

from collections import Counter

import pytest

from harness import judges, wire
from harness.gateway import fetch, mxfgw, post, report, takes

FRAMES = {
    "bmx_avc_open_header": 1,
    "dolby_atmos_private_keys": 2,
    "ffmpeg_mpeg2_aes3": 2,
    "mrx_all_types": 6,
    "mrx_gps": 15,
    "opencube_j2k": 1,
    "resolve_isxd_multipartition": 2880,
    "sandflow_j2k_24f": 24,
}
REFUSALS = {"opencube_pcm": "clip-wrapped", "bmx_header_only_text_dm": "no essence"}


def contents(path):
    """Essence elements under any key, and what generic streams hold."""
    triplets = wire.triplets(path.read_bytes())
    return Counter((key, value) for _, key, value in triplets if key[4] == 1 and key[8:12] != bytes([3, 1, 2, 0x10]))


def test_every_file_is_covered(peer):
    assert {path.stem for path in (peer.data / "mxf").iterdir()} == {*FRAMES, *REFUSALS}


@pytest.mark.parametrize("name", FRAMES)
def test_every_element_is_recorded(name, peer, tmp_path):
    source = peer.data / f"mxf/{name}.mxf"
    mxfgw("run", "--input", f"cam={source}", "--record", tmp_path)
    (recording,) = takes(tmp_path)
    assert report(recording)["frames"] == FRAMES[name]
    assert contents(recording) == contents(source) != Counter()
    mxfgw("verify", tmp_path)


@pytest.mark.parametrize("name", REFUSALS)
def test_what_cannot_be_streamed_is_refused_by_name(name, peer, tmp_path):
    refused = mxfgw("run", "--input", f"cam={peer.data}/mxf/{name}.mxf", "--record", tmp_path, check=False)
    assert refused.returncode == 1
    assert name in refused.stderr
    assert REFUSALS[name] in refused.stderr


def test_the_receiver_plays_back_medialive(peer, cloud, tmp_path):
    receiver, tracks = cloud(), {}
    for folder in (peer.data / "cmaf/medialive").iterdir():
        header, *segments = sorted(folder.iterdir(), key=lambda path: (path.stem != "init", path))
        tracks[folder.name] = tmp_path / f"{folder.name}.mp4"
        tracks[folder.name].write_bytes(b"".join(path.read_bytes() for path in (header, *segments)))
        for path in header, *segments:
            assert post(f"{receiver.origin}/ingest/ml/{folder.name}/{path.name}", path.read_bytes()) == 200
    base = f"{receiver.origin}/live/ml"
    assert [len(starts) for starts in judges.timelines(fetch(f"{base}/manifest.mpd").decode())] == [4, 4, 4]
    # The capture has no end of its own.
    for name in tracks:
        assert post(f"{receiver.origin}/ingest/ml/Streams({name})", b"\0\0\0\x08mfra") == 200
    for manifest in f"{base}/manifest.mpd", f"{base}/master.m3u8":
        assert judges.pictures(manifest) == judges.pictures(tracks["video"])
        assert judges.elements(manifest, "a:0") == judges.elements(tracks["audio"], "a:0")
