"""Read WAV files through soundfile. Integer samples are kept as counts, and are not scaled."""

import re
from collections.abc import Iterator
from fractions import Fraction
from typing import Any

import numpy as np

from ..assemble.parallel_signals import Frames, ParallelSignals, from_parallel_signals
from ..batch import BATCH_BYTES, Batch
from ..source.source import Source

BLOCK_SAMPLES = BATCH_BYTES // 8

# Each of soundfile's subtypes maps to the dtype to read it as, and to the number of bits by which
# soundfile shifts its samples up to fill that dtype. Other subtypes are read as float32.
_DTYPE_AND_SHIFT = {
    "PCM_U8": ("int16", 8),
    "PCM_16": ("int16", 0),
    "PCM_24": ("int32", 8),
    "PCM_32": ("int32", 0),
    "DOUBLE": ("float64", 0),
}
# A writer that cannot seek back to the header leaves a placeholder size of at least this.
_MIN_PLACEHOLDER_SIZE = 0x7FFF0000
_SIZE_MISMATCH = re.compile(r"^data : (?P<stated>\d+) \(should be (?P<actual>\d+)\)", re.MULTILINE)


def read_wav(source: Source) -> Iterator[Batch]:
    soundfile = source.import_library("soundfile", "wav")
    with source.translating_errors("soundfile"):
        sound = soundfile.SoundFile(source.path_on_disk().encode(errors="surrogateescape"))
    dtype, shift = _DTYPE_AND_SHIFT.get(sound.subtype, ("float32", 0))

    def read_frames(channels: list[int]) -> Iterator[Frames]:
        frames_read = 0
        with source.translating_errors("soundfile"):
            while len(block := sound.read(BLOCK_SAMPLES // sound.channels, dtype, always_2d=True)):
                if shift:
                    block = block >> shift
                samples = {channel: np.array(block[:, channel]) for channel in channels}
                yield Frames(frames_read, len(block), samples)
                frames_read += len(block)
                source.report_fraction(frames_read, sound.frames)

    with sound:
        if _is_truncated(sound):
            raise source.error("it is shorter than its header says. Copy or save it again.")
        source.note(sound.subtype_info)
        names = [str(channel) for channel in range(sound.channels)]
        yield from from_parallel_signals(
            source, ParallelSignals(names, read_frames, Fraction(sound.samplerate))
        )


def _is_truncated(sound: Any) -> bool:
    """Return whether data is missing at the end, which soundfile mentions only in its log."""
    sizes = _SIZE_MISMATCH.search(sound.extra_info)
    return sizes is not None and int(sizes["actual"]) < int(sizes["stated"]) < _MIN_PLACEHOLDER_SIZE
