"""Fill the gaps in a recording, with NaN or by linear interpolation."""

from collections import defaultdict, deque
from collections.abc import Iterable, Iterator
from dataclasses import replace

import numpy as np

from ..batch import BATCH_BYTES, Array, Batch
from .spool import Spool

MAX_GAP = 10_000_000  # A gap of more samples than this is not filled with NaN.

_SAMPLES_PER_BLOCK = BATCH_BYTES // 8


def nan_blocks(channel_axis: tuple[int, ...], count: int) -> Iterator[Array]:
    """Yield `count` samples of NaN, in blocks of bounded size.

    `channel_axis` is `(channels,)`, or is empty for one channel.
    """
    step = max(_SAMPLES_PER_BLOCK // max((1, *channel_axis)), 1)
    for done in range(0, count, step):
        yield np.full((*channel_axis, min(step, count - done)), np.nan, np.float32)


def interpolate_gaps(batches: Iterable[Batch]) -> Iterator[Batch]:
    """Replace NaN by linear interpolation, also across the chunks of a recording.

    A gap at either end of a recording repeats the nearest value. A gap in one channel can span any
    number of chunks, so the chunks wait in a temporary file and are filled in a second pass.
    """
    sizes: dict[str | None, int] = {}
    fillers: dict[tuple[str | None, int], _ChannelFiller] = defaultdict(_ChannelFiller)
    spooled = []  # for each chunk, its position in the spool and its offset in its recording
    with Spool() as spool:
        for batch in batches:
            offset = sizes.get(batch.recording, 0)
            sizes[batch.recording] = offset + batch.values.shape[-1]
            for channel, samples in enumerate(np.atleast_2d(batch.values)):
                fillers[batch.recording, channel].preview(samples, offset)
            spooled.append((spool.put(batch), offset))
        for position, offset in spooled:
            batch = spool.get(position)
            values = batch.values.astype(np.float64)
            for channel, samples in enumerate(np.atleast_2d(values)):
                fillers[batch.recording, channel].fill(samples, offset)
            if not np.isnan(values).all():
                yield replace(batch, values=values)


class _ChannelFiller:
    """Interpolates one channel. Its chunks go through `preview`, and then through `fill`, in order.

    A point is the offset and the value of a sample that is not NaN.
    """

    def __init__(self) -> None:
        self._first_points: deque[tuple[int, float]] = deque()  # of the chunks not yet filled
        self._last_point: Array | None = None  # of the chunks that have been filled

    def preview(self, samples: Array, offset: int) -> None:
        first_known = int(np.isnan(samples).argmin())
        if not np.isnan(samples[first_known]):
            self._first_points.append((offset + first_known, float(samples[first_known])))

    def fill(self, samples: Array, offset: int) -> None:
        """Overwrite the NaN in `samples`."""
        gaps = np.isnan(samples)
        known = np.flatnonzero(~gaps)
        points = np.c_[offset + known, samples[known]]
        if self._last_point is not None:
            points = np.r_[[self._last_point], points]
        if len(known):
            self._first_points.popleft()
            self._last_point = points[-1].copy()
        if self._first_points:
            points = np.r_[points, [self._first_points[0]]]
        if len(points):
            samples[gaps] = np.interp(offset + np.flatnonzero(gaps), *points.T)
