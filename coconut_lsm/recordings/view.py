"""A view of recordings: their names and samples, beside the runs of windows."""

import functools
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from .. import inputs, plot
from ..errors import InputError
from ..kernels.layout import OFFSET_BITS, Array, Columns
from ..search.hits import cell_text
from ..search.view import View
from .strips import Recording, read_samples


class UnknownRecording(InputError, KeyError):
    __str__ = InputError.__str__


@dataclass(frozen=True)
class RecordingView(View):
    recordings: Mapping[int, Recording] = field(default_factory=dict)

    @functools.cached_property
    def numbers(self) -> dict[str, int]:
        return {recording.name: number for number, recording in self.recordings.items()}

    def number(self, name: Any) -> int:
        if not isinstance(name, str) or name not in self.numbers:
            raise UnknownRecording(
                f"there is no recording named {inputs.shown(name)}. recordings() lists them."
            )
        return self.numbers[name]

    def samples(self, number: int, start: int, stop: int) -> Array:
        recording, base = self.recordings[number], number << OFFSET_BITS
        stop = min(stop, recording.size)
        pieces = read_samples(
            [live.run for live in self.runs], base + min(start, stop), base + stop
        )
        return np.concatenate(
            [np.empty(0, recording.dtype), *(p.astype(recording.dtype) for p in pieces)]
        )

    def matches(self, hits: Columns) -> list[Array]:
        places = zip((hits["id"] >> OFFSET_BITS).tolist(), hits["offset"].tolist(), strict=True)
        return [self.samples(number, at, at + self.settings.length) for number, at in places]

    def tracks(self, hits: Columns) -> list[plot.Track]:
        offsets: dict[int, dict[int, int]] = {}
        for rank, (id_, offset) in enumerate(zip(hits["id"], hits["offset"], strict=True)):
            offsets.setdefault(int(id_ >> OFFSET_BITS), {})[rank] = int(offset)
        tracks = []
        for number in list(offsets)[: plot.MOST_RECORDINGS]:
            recording = self.recordings[number]
            outline = plot.outline(functools.partial(self.samples, number), recording.size)
            title = f"{cell_text(recording.name)}, {recording.size:,} samples"
            tracks.append(plot.Track(title, *outline, offsets[number]))
        return tracks

    def counts(self) -> dict[str, int]:
        samples = sum(recording.size for recording in self.recordings.values())
        return {"windows": self.rows, "recordings": len(self.recordings), "samples": samples}
