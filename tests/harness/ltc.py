"""Linear timecode as libltc makes it."""

import ctypes
import re
import wave
from collections.abc import Sequence
from fractions import Fraction
from pathlib import Path

SAMPLE_RATE = 48000
# libltc's names for where the parity bit goes.
_TV_525_60, _TV_625_50 = 0, 1
_DROP_FRAME = 1 << 10
_WORD_BYTES = 10


class _Timecode(ctypes.Structure):
    _fields_ = (("zone", ctypes.c_char * 6), ("date", ctypes.c_ubyte * 3), ("time", ctypes.c_ubyte * 4))


def write_ltc(path: Path, labels: Sequence[str], rate: Fraction | int, sample_rate: int = SAMPLE_RATE) -> Path:
    """A mono WAV at -3 dBFS with one frame for each label, the first at sample 0. A `;` makes a label drop-frame."""
    library = ctypes.CDLL("libltc.so.11")
    library.ltc_encoder_create.restype = ctypes.c_void_p
    standard = _TV_625_50 if rate == 25 else _TV_525_60
    encoder = ctypes.c_void_p(
        library.ltc_encoder_create(ctypes.c_double(sample_rate), ctypes.c_double(float(rate)), standard, 0)
    )
    samples = bytearray()
    buffer = ctypes.create_string_buffer(sample_rate)
    for label in labels:
        time = (ctypes.c_ubyte * 4)(*map(int, re.split("[:;]", label)))
        # The struct is longer than the word, by its padding.
        word = ctypes.create_string_buffer(16)
        library.ltc_time_to_frame(word, ctypes.byref(_Timecode(b"+0000", time=time)), standard, 0)
        bits = int.from_bytes(word.raw[:8], "little") | _DROP_FRAME * (";" in label) | 0xBFFC << 64
        word.raw = bits.to_bytes(_WORD_BYTES, "little")
        library.ltc_frame_set_parity(word, standard)
        library.ltc_encoder_set_frame(encoder, word)
        library.ltc_encoder_encode_frame(encoder)
        length = library.ltc_encoder_copy_buffer(encoder, buffer)
        samples += buffer.raw[:length]
    library.ltc_encoder_free(encoder)
    with wave.open(str(path), "wb") as file:
        file.setparams((1, 1, sample_rate, 0, "NONE", ""))
        file.writeframes(samples)
    return path
