"""Changes the timecode in a stream that FFmpeg's clips make, as a camera's would change."""

from . import wire

SYSTEM_PACK = bytes.fromhex("060e2b34020501010d01030104010100")
START_TIMECODE = bytes.fromhex("15010008")
STAMP_AT = 41


def _bcd(number: int) -> int:
    return number // 10 << 4 | number % 10


def _stamp(frames: int, base: int, has_field_bit: bool) -> bytes:
    """Non-drop-frame, as FFmpeg writes it; without the field bit, as bmx does."""
    seconds, frame = divmod(frames, base)
    count = frame // 2 % 40 if base > 30 else frame
    stamp = bytearray(map(_bcd, [count, seconds % 60, seconds // 60 % 60, seconds // 3600]))
    if has_field_bit and base > 30 and frame % 2:
        stamp[3 if base == 50 else 1] |= 0x80
    return bytes(stamp)


def jam(stream: bytes, at: int, by: int, base: int = 25, has_field_bit: bool = True) -> bytes:
    """From unit `at` of a stream that starts at 10:00:00:00, its system items and its headers are `by` frames on."""
    data, units = bytearray(stream), 0
    for offset, key, value in wire.triplets(stream):
        start = stream.index(value, offset + 17) if value else offset
        if key == SYSTEM_PACK:
            frames = 36000 * base + units + by * (units >= at)
            data[start + STAMP_AT : start + STAMP_AT + 4] = _stamp(frames, base, has_field_bit)
            units += 1
        elif key[4:6] == b"\x02\x53" and key[13:15] == b"\x01\x14" and units >= at:
            place = start + value.index(START_TIMECODE) + 4
            data[place : place + 8] = (int.from_bytes(data[place : place + 8]) + by).to_bytes(8)
    return bytes(data)


def label(frames: int, base: int = 25) -> str:
    """The timecode so many frames after 10:00:00:00."""
    seconds, frame = divmod(36000 * base + frames, base)
    return f"{seconds // 3600:02}:{seconds // 60 % 60:02}:{seconds % 60:02}:{frame:02}"
