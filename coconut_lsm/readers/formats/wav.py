"""WAV, through soundfile."""

import re
from collections.abc import Iterator
from fractions import Fraction

import numpy as np

from ..assemble.parallel_signals import Frames, ParallelSignals, from_parallel_signals
from ..batch import BATCH_BYTES, Batch
from ..source.file import Source

PIECE_SAMPLES = BATCH_BYTES // 8

# For each kind of integer: the dtype that holds it, and the bits by which soundfile shifts it up.
_COUNTS = {
    "PCM_U8": ("int16", 8),
    "PCM_16": ("int16", 0),
    "PCM_24": ("int32", 8),
    "PCM_32": ("int32", 0),
}
_STREAMED = 0x7FFF0000  # a writer that cannot seek back leaves a size of at least this


def read_wav(source: Source) -> Iterator[Batch]:
    soundfile = source.library("soundfile", "wav")
    with source.blaming("soundfile"):
        sound = soundfile.SoundFile(source.on_disk().encode(errors="surrogateescape"))
    dtype, shift = _COUNTS.get(
        sound.subtype, (f"float{64 if sound.subtype == 'DOUBLE' else 32}", 0)
    )

    def frames(channels: list[int]) -> Iterator[Frames]:
        done = 0
        with source.blaming("soundfile"):
            while len(block := sound.read(PIECE_SAMPLES // sound.channels, dtype, always_2d=True)):
                block = block >> shift if shift else block
                yield Frames(done, len(block), {c: np.array(block[:, c]) for c in channels})
                done += len(block)
                source.advance_share(done, sound.frames)

    with sound:
        sizes = re.search(r"^data : (\d+) \(should be (\d+)\)", sound.extra_info, re.MULTILINE)
        if sizes and int(sizes[2]) < int(sizes[1]) < _STREAMED:
            raise source.error("it is shorter than its header says. Copy or save it again.")
        source.note(sound.subtype_info)
        names = [str(channel) for channel in range(sound.channels)]
        yield from from_parallel_signals(
            source, ParallelSignals(names, frames, Fraction(sound.samplerate))
        )
