"""What an index keeps about each series: its summary, key, sketch and checksum.

A kind of summary is an orthonormal basis. Projecting on one never lengthens a difference, so the
same lower bounds, keys and kernels serve every kind.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from .. import inputs, kernels
from ..kernels.layout import DTYPE_CODES, TERMS, Array, Columns, location, plane_bytes
from ..shape import Shape
from ._keys import InvSaxKey
from ._sax import segment_edges


def segment_basis(length: int, segments: int) -> Array:
    edges, points = segment_edges(length, segments)[:, None], np.arange(length)
    return np.asarray(
        ((edges[:-1] <= points) & (points < edges[1:])) / np.sqrt(np.diff(edges, axis=0))
    )


def fourier_basis(length: int, segments: int) -> Array:
    """The cosine and sine of each lowest frequency. A normalised series has no constant term."""
    rank = np.arange(min(segments, length - 1))[:, None]
    angles = 2 * np.pi * ((rank // 2 + 1) * np.arange(length) % length) / length
    waves = np.where(rank % 2, np.sin(angles), np.cos(angles))
    return np.asarray(waves / np.linalg.norm(waves, axis=1, keepdims=True))


BASES: dict[str, Callable[[int, int], Array]] = {"sax": segment_basis, "dft": fourier_basis}


class Summarizer:
    def __init__(self, settings: dict[str, Any], threads: int) -> None:
        self.settings = settings
        length: int = settings["length"]
        normalize, layout = bool(settings["normalize"]), str(settings["layout"])
        basis = BASES[settings["summary"]](length, settings["segments"])
        self.kernels, storage = kernels.load(basis, normalize, InvSaxKey.table(len(basis)))
        self.read_log, self.new_order = storage.read_log, storage.Order
        self.key = InvSaxKey(self.kernels)
        self.shape, self.threads, self.normalize = Shape(length), threads, normalize
        self.leaf_size: int = settings["leaf_size"]
        self.materialized = layout == "full"
        self.most = inputs.MAX_FLOAT if normalize else inputs.MAX_RAW
        self._columns = {"codes": (len(basis), "u1")}
        if layout != "summary":
            self._columns["coarse"] = self._columns["fine"] = (TERMS + plane_bytes(length), "u1")
        if not normalize:
            self._columns["moments"] = (2, "f8")
        summaries = sum(width * np.dtype(kind).itemsize for width, kind in self._columns.values())
        self.row_bytes = 64 + summaries + 8 * length * self.materialized  # at most, in a run

    def checks(self, series: Array, first_row: int = 0) -> bytearray:
        """The uint32 checksum of each row. Raises InputError for a value that cannot be stored."""
        code = DTYPE_CODES[series.dtype]
        checks, bounded = self.kernels.check_rows(series, code, self.most, self.threads)
        if not bounded:
            raise inputs.unbounded(series, self.most, first_row)
        return checks

    def intact(self, series: Array, checks: Array) -> Array:
        """Which rows still have their checksum."""
        found, _ = self.kernels.check_rows(
            series, DTYPE_CODES[series.dtype], self.most, self.threads
        )
        return np.asarray(np.frombuffer(found, np.uint32) == checks)

    def empty_columns(self, rows: int) -> Columns:
        return {
            name: np.empty((rows, width), kind) for name, (width, kind) in self._columns.items()
        }

    def of_stored(self, data: Array, locations: Array) -> Columns:
        """The summaries and sketches of the series that lie at `locations` in `data`."""
        columns = self.empty_columns(len(locations))
        self.kernels.summarize(data, locations, columns, self.threads)
        return columns

    def of_windows(self, samples: Array, starts: Array) -> Columns:
        offsets = starts * samples.itemsize
        return self.of_stored(samples, location(0, offsets, DTYPE_CODES[samples.dtype]))

    def of_series(self, series: Array) -> Columns:
        columns = self.of_windows(series, np.arange(0, series.size, self.shape.points))
        return {**columns, "series": series} if self.materialized else columns
