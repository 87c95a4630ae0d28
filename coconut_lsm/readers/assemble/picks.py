"""Each column or array of a file gives a recording of one name. These checks keep them apart."""

import warnings
import zipfile
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from ...errors import InputError
from ..advice import refusal
from ..batch import Array, Batch
from ..reading import read_with
from ..source.content import shown
from ..source.options import Options

_COMPARED = 64  # samples


def is_of_another_pick(
    path: str, options: Options, own: Array, stored: Callable[[int, int], Array], end: int
) -> bool:
    """Say whether a recording of `end` samples begins or ends with another signal of the file.

    `own` is the first piece of the signal that the options pick. The answer is yes, too, if the
    others cannot be read.
    """

    def is_stored(values: Array) -> bool:
        count = min(len(values), end, _COMPARED)
        return any(
            np.allclose(stored(start, start + count), values[:count], 1e-6, 0, equal_nan=True)
            for start in (0, max(end - len(values), 0))
        )

    try:
        return own.ndim > 1 or (not is_stored(own) and any(map(is_stored, _signals(path, options))))
    except (InputError, zipfile.BadZipFile):
        return True


def _signals(path: str, options: Options) -> list[Array]:
    """Give the first piece of each column, or of each array of a .npz."""
    each = [replace(options, channel=None, channels="all")]
    if options.channel is None:
        with zipfile.ZipFile(path) as archive:
            names = [name[:-4] for name in archive.namelist() if name.endswith(".npy")]
        each = [replace(options, array=name) for name in names]
    found: list[Array] = []
    for other in each:
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")
                found += list(np.atleast_2d(next(read_with(path, other, None, None)).values))
        except InputError:  # an array of text, say, was never stored as samples
            if other.channels:
                raise
    if not found:
        raise InputError(f"{path}: no signal of it can be read.")
    return found


class Spans:
    """The dates that each file of one load covers, for the recordings that a column names."""

    def __init__(self) -> None:
        self._spans: dict[str, dict[str, tuple[np.datetime64, np.datetime64]]] = {}

    def refuse_overlap(self, path: str, batch: Batch) -> None:
        if batch.times is None or not len(batch.times):
            return
        spans = self._spans.setdefault(name := batch.recording or "", {})
        first, last = spans[path] = spans.get(path, batch.times)[0], batch.times[-1]
        for other, (start, stop) in spans.items():
            if other != path and max(first, start) < min(last, stop):
                raise refusal(
                    f"it gives {shown(name)} for the same dates as {other} does. If they are two "
                    "signals, name the column that tells them apart with --label-column.",
                    f"{path}: ",
                )
