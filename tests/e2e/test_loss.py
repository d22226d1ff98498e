"""Lost datagrams, and senders that misbehave."""

import csv
import itertools
import signal

import pytest

from harness import damage, judges, wire
from harness.gateway import mxfgw, report, takes

SCHEMES = pytest.mark.parametrize("scheme", ["udp", "rtp"])


@pytest.fixture
def recorder(gateway, tmp_path):
    return lambda scheme, *more: gateway("--input", f"cam={scheme}://127.0.0.1:0", "--record", tmp_path, *more)


@SCHEMES
@pytest.mark.parametrize("kind", ["avc", "mpeg2", "avc-intra"])
def test_a_lost_picture_spoils_nothing_beyond_its_gop(kind, scheme, clip, stream, recorder, tmp_path):
    sent, running = damage.Transmission(stream(kind).read_bytes(), scheme), recorder(scheme)
    assert sent.send(running.url(), sent.covering(sent.units[60].start + 200, sent.units[60].start + 201)) == {60}
    running.wait_for("damaged frames")

    (recording,) = takes(tmp_path)
    assert sent.replaced(recording) == {60}
    assert damage.listed(recording) <= ({60} if scheme == "rtp" else {59, 60})
    shown, source = judges.pictures_despite_errors(recording), judges.source_pictures(clip(kind))
    assert (shown[:48], shown[-60:]) == (source[:48], source[-60:])


@SCHEMES
@pytest.mark.parametrize("what", ["pack", "header", "index", "footer", "frames"])
def test_a_lost_part_of_the_structure_moves_no_frame(what, scheme, stream, recorder, tmp_path):
    data = stream("avc").read_bytes()
    sent, running = damage.Transmission(data, scheme), recorder(scheme)
    keys = [(at, key) for at, key, _ in wire.triplets(data) if at > sent.units[70].end]
    pack = next(at for at, key in keys if key.startswith(wire.PARTITION + b"\x03"))
    index = next(at for at, key in keys if key.startswith(wire.INDEX))
    start, end = {
        "pack": (pack, pack + 1),
        "header": (pack, sent.units[75].start - damage.PAYLOAD),
        "index": (index, index + 1),
        "footer": (sent.units[-1].end + damage.PAYLOAD, len(data)),
        "frames": (sent.units[90].start, sent.units[129].end),
    }[what]
    hit = sent.send(running.url(), sent.covering(start, end))
    running.stop()

    assert len(hit) == 40 * (what == "frames")
    assert sent.replaced(*takes(tmp_path)) == hit


@SCHEMES
@pytest.mark.parametrize("successor", ["avc", "avc-large"])
def test_a_sender_that_reboots_starts_a_new_file(successor, scheme, clip, stream, recorder, tmp_path):
    """It goes back in timecode, or comes back in another format."""
    running, first = recorder(scheme), stream("avc").read_bytes()
    for sender, data in enumerate([first[: len(first) // 2], stream(successor).read_bytes()]):
        pieces = wire.cut(data)
        wire.transmit(running.url(), wire.as_rtp(pieces, ssrc=sender) if scheme == "rtp" else pieces, sender)
    running.wait_for("closed .*mxf", 2)

    before, after = sorted(takes(tmp_path), key=lambda path: report(path)["started"])
    assert report(before)["frames"] > 140
    assert damage.listed(before) <= {report(before)["frames"] - 1}
    damage.Transmission(first, scheme).replaced(before)
    judges.assert_part_of(after, clip(successor), 0)


def test_a_second_sender_is_refused_and_named(clip, stream, recorder, tmp_path):
    running = recorder("udp")
    pieces, intruder = wire.cut(stream("avc").read_bytes()), itertools.cycle(wire.cut(stream("mpeg2").read_bytes()))
    for piece in pieces:
        wire.transmit(running.url(), [piece])
        wire.transmit(
            running.url(), [next(intruder)] * (piece is not pieces[-1] and running.log.count("second") < 1), 1
        )
    running.wait_for(r"a second sender, 127.0.0.1:\d+, is refused")
    running.wait_for("closed .*mxf")
    judges.assert_part_of(*takes(tmp_path), clip("avc"), 0)


def test_an_input_can_be_kept_to_one_source(stream, gateway, tmp_path):
    running = gateway("--input", "cam=udp://127.0.0.1:0?source=127.0.0.9", "--record", tmp_path)
    wire.transmit(running.url(), wire.cut(stream("avc").read_bytes())[:200])
    running.wait_for(r"127.0.0.1:\d+ is refused: this input takes only 127.0.0.9")
    running.stop()
    assert takes(tmp_path) == []


def test_kernel_drops_are_told_from_network_loss(recorder):
    running = recorder("udp", "--listen", "127.0.0.1:0")
    running.process.send_signal(signal.SIGSTOP)
    wire.transmit(running.url(), [bytes(60000)] * 2000)
    running.process.send_signal(signal.SIGCONT)
    (dropped,) = running.wait_for(r"the kernel dropped (\d+) datagrams")
    assert running.metric("input_irregular_packets_total", kind="kernel_dropped") == int(dropped)
    assert running.metric("input_irregular_packets_total", kind="lost") == 0


@SCHEMES
def test_a_timecode_jump_starts_a_new_file_at_the_new_timecode(scheme, clip, stream, recorder, tmp_path):
    """Twenty minutes go missing at a repeated header, in a stream without system items."""
    triplets = wire.triplets(stream("avc-intra").read_bytes())
    data = b"".join(wire.klv(key, value) for _, key, value in triplets if key[8:13] != damage.CONTAINER + b"\x04")
    at, start_timecode = damage.units(data)[49].end, bytes.fromhex("15010008")
    before, after = data[:at], data[at:]
    for frames in range(900000, 900150, 25):
        after = after.replace(start_timecode + frames.to_bytes(8), start_timecode + (frames + 30000).to_bytes(8))
    running = recorder(scheme)
    damage.Transmission(before + after, scheme).send(running.url())
    running.wait_for("timecode jumps from 10:00:02:00 to 10:20:02:00")
    running.wait_for("closed .*mxf", 2)
    first, second = takes(tmp_path)
    assert judges.start_timecode(second) == "10:20:02:00"
    judges.assert_part_of(first, clip("avc-intra"), 0, 50)
    judges.assert_part_of(second, clip("avc-intra"), 50)


@pytest.mark.parametrize("kind", ["avc", "avc-open", "mpeg2", "mpeg2-open"])
@pytest.mark.parametrize("burst", [1, 5, 20, 40, 60])
def test_unlisted_pictures_keep_their_display_position(kind, burst, stream, recorder, tmp_path):
    """Also when the index is made again by recovery."""

    def shown_at(recording):
        return {shown + offset: shown for shown, offset in enumerate(wire.temporal_offsets(recording.read_bytes()))}

    sent, running = damage.Transmission(stream(kind).read_bytes(), "rtp"), recorder("rtp")
    sent.send(running.url(), damage.bursts(len(sent.datagrams) - 200, 0.004 * burst**0.7, burst, kind))
    running.stop()
    (recording,) = takes(tmp_path)
    mxfgw("run", "--input", f"cam={stream(kind)}", "--record", tmp_path / "whole")
    true, found = shown_at(*takes(tmp_path / "whole")), shown_at(recording)
    assert {unit for unit in found if found[unit] != true[unit]} <= damage.listed(recording)

    data = recording.read_bytes()
    (tmp_path / "copy.mxf").write_bytes(data[: damage.units(data)[-1].end])
    mxfgw("recover", tmp_path)
    assert shown_at(tmp_path / "copy.mxf") == found


def test_a_loss_that_shows_after_its_file_has_closed_amends_the_report(stream, recorder, tmp_path):
    """Without system items, only the next header shows that plain UDP has lost whole units."""
    triplets = wire.triplets(stream("avc-intra", "--seconds", 4).read_bytes())
    data = b"".join(wire.klv(key, value) for _, key, value in triplets if key[8:13] != damage.CONTAINER + b"\x04")
    sent, running = damage.Transmission(data, "udp"), recorder("udp", "--set=record.max_duration=2s")
    sent.send(running.url(), sent.covering(sent.units[20].start, sent.units[21].end))
    running.wait_for("the report of .*_10000000.mxf is amended")
    running.stop()

    first = takes(tmp_path)[0]
    assert sent.units[20].elements != damage.units(first.read_bytes())[20].elements
    assert damage.listed(first) == set(range(50))
    with next(tmp_path.glob("*.csv")).open() as log:
        assert [row["damaged_frames"] for row in csv.DictReader(log) if row["file"] == first.name] == ["50"]
    (row,) = [row for row in next(tmp_path.glob("*.ale")).read_text().splitlines() if first.name in row]
    assert row.endswith("\t50")
    mxfgw("verify", tmp_path)
