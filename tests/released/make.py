"""Fills a release's folder from that release's binary. README.md has the command."""

import json
import os
import sys
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from subprocess import Popen

import cbor2

from harness import damage, judges, wire
from harness.clips import X264, Kind, make_clip
from harness.gateway import MXFGW, Gateway, ask, fetch, mxfgw, post, run, until

from . import FOLDER, OWN_NETWORK, names

CLIP = Kind(f"{X264} -pix_fmt yuv420p -g 10 -bf 2", size="64x36", seconds=2, sound="-c:a pcm_s16le -ac 1")
LIVE = ["--set=live.segment=1.2", "--set=live.audio=1", "--set=live.audio_bitrate=16000"]
# An MHL manifest names the host that wrote it.
NEUTRAL_HOST = ["unshare", "--map-root-user", "--uts", "sh", "-c", 'hostname cart && exec "$@"', "-"]
FREED = [wire.freed(pan) for pan in (-1.5, 0, 12.25)]
OPENTRACKIO = [json.dumps(names.OPENTRACKIO_SAMPLE).encode(), cbor2.dumps(names.OPENTRACKIO_SAMPLE)]


@contextmanager
def gateway(*arguments: str) -> Iterator[Gateway]:
    running = Gateway("run", *arguments, within=NEUTRAL_HOST)
    try:
        yield running
    finally:
        running.kill()


def record_a_take(clip: Path) -> None:
    inputs = ["cam=rtp://127.0.0.1:0", "head=freed://127.0.0.1:0", "lens=opentrackio://127.0.0.1:0"]
    with gateway(*(f"--input={own}" for own in inputs), "--record=takes", "--listen=127.0.0.1:0") as running:
        api = f"{running.origin}/api/v1"
        with Popen([MXFGW, "send", clip, running.url(), "--take=10-30", "--speed=0.25"]):
            running.wait_for("input cam: recording")
            wire.transmit(running.url("head"), FREED)
            for number, payload in enumerate(OPENTRACKIO):
                wire.transmit(running.url("lens"), wire.opentrackio(payload, encoding=1 + number, sequence=number))
            assert post(f"{api}/groups/main/notes", {"text": "Boom in shot, „Tür“"}) == 201
        running.wait_for("closed", 3)
        (picture,) = (own for own in json.loads(fetch(f"{api}/takes"))["recordings"] if "_cam_" in own["path"])
        assert ask("PUT", f"{api}/takes/{picture['id']}/circle", {"is_circled": True})[0] == 204
        running.stop()


def crash_in_a_take(stream: bytes) -> None:
    """One datagram of sound is lost, so that the journal lists damage."""
    link = damage.Transmission(stream[: damage.units(stream)[20].end], "rtp")
    end_of_sound = link.units[12].end
    with gateway("--input=cam=rtp://127.0.0.1:0", "--record=unfinished") as running:
        link.send(running.url(), lost=link.covering(end_of_sound - 1500, end_of_sound - 1499))
        recording = until(lambda: next(Path("unfinished").glob("*.mxf"), None), "a file")
        until(lambda: len(damage.units(recording.read_bytes())) >= 20, "its frames")


def spool_without_a_receiver(clip: Path) -> None:
    run(*OWN_NETWORK, MXFGW, "run", "spool.toml", f"--input=cam={clip}", *LIVE)


def receive(clip: Path) -> None:
    """The journal has other lines for `Streams()` than for the names from an MPD."""
    with gateway("--listen=127.0.0.1:0", "--set=ingest.enabled=true", "--set=ingest.dir=received") as receiver:
        for profile in "cmaf", "cmaf-mpd":
            push = [f"--push={receiver.origin}/ingest/{profile}", f"--set=push.profile={profile}"]
            mxfgw("run", f"--input=cam={clip}", *push, *LIVE)
        receiver.stop()


def write_expected(clip: Path) -> None:
    """What went in, as FFmpeg reads it; and what the release itself made of what it stored."""
    with gateway("--record=takes", "--input=cam=udp://127.0.0.1:0", "--listen=127.0.0.1:0") as running:
        listed = json.loads(fetch(f"{running.origin}/api/v1/takes"))
        running.stop()
    samples = {}
    for name, sent in ("head", FREED), ("lens", OPENTRACKIO):
        (recording,) = Path("takes").glob(f"*_{name}_*.mxf")
        rows = mxfgw("export", recording, "--format=jsonl", "--samples").stdout.splitlines()
        samples[name] = [json.loads(row) for row in rows]
        assert [bytes.fromhex(row["raw"]) for row in samples[name]] == sent
    expected = {
        "pictures": judges.source_pictures(clip),
        "picture_elements": judges.elements(clip),
        "sound_elements": judges.elements(clip, "a:0"),
        "samples": samples,
        "takes": listed,
    }
    Path("expected.json").write_text(json.dumps(expected, indent=1, ensure_ascii=False) + "\n")


def main(version: str) -> None:
    assert mxfgw("--version").stdout.split() == ["mxfgw", version]
    release = FOLDER.resolve() / version
    with tempfile.TemporaryDirectory() as folder:
        scratch = Path(folder)
        os.environ.update(TZ="UTC", XDG_STATE_HOME=str(scratch))
        # With relative paths, nothing stored can name this machine's folders.
        os.chdir(release)
        clip = scratch / "clip.mxf"
        make_clip(CLIP, clip)
        mxfgw("send", clip, scratch / "clip.live")
        record_a_take(clip)
        crash_in_a_take((scratch / "clip.live").read_bytes())
        spool_without_a_receiver(clip)
        receive(clip)
        write_expected(clip)
        found = names.of_command_line() | names.of_config(scratch) | names.of_outputs(release, scratch)
        names.write(release, found)


if __name__ == "__main__":
    main(*sys.argv[1:])
