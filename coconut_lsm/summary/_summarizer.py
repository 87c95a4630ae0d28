"""What an index keeps about each series: its summary, key, sketch and checksum.

A kind of summary is an orthonormal basis. Projecting on one never lengthens a difference, so the
same lower bounds, keys and kernels serve every kind.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from .. import inputs, kernels
from ..kernels.layout import (
    DTYPE_CODES,
    SKETCH_HEADER_BYTES,
    Array,
    Columns,
    grid_step,
    location,
    plane_bytes,
)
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
# A summary has at most 64 numbers. With more channels than this, neighbours share theirs.
_MOST_GROUPS = 16


class Summarizer:
    def __init__(self, settings: dict[str, Any], threads: int) -> None:
        self.settings = settings
        # Recordings with no index of windows summarise nothing, but use the other kernels.
        length, channels = settings["length"] or 2, settings["channels"]
        normalize, layout = bool(settings["normalize"]), str(settings["layout"])
        groups = min(channels, _MOST_GROUPS)
        terms = BASES[settings["summary"]](length, min(settings["segments"], 64 // groups))
        self.shape, segments = Shape(length, channels), len(terms) * groups
        table, points = InvSaxKey.table(segments), self.shape.points
        self.kernels, storage = kernels.load(terms, channels, groups, normalize, table)
        self.read_log, self.new_order = storage.read_log, storage.Order
        self._checksums = storage.checksums
        self.step = grid_step(length, len(terms))
        self.key = InvSaxKey(self.kernels)
        self.threads, self.normalize = threads, normalize
        self.leaf_size: int = settings["leaf_size"]
        self.materialized = layout == "full"
        self.most = inputs.MAX_FLOAT if normalize else inputs.MAX_RAW
        self._columns = {"codes": (segments, "u1")}
        if layout != "summary":
            self._columns["coarse"] = self._columns["fine"] = (
                SKETCH_HEADER_BYTES + plane_bytes(points),
                "u1",
            )
        if not normalize:
            self._columns["moments"] = (2, "f8")
        summaries = sum(width * np.dtype(kind).itemsize for width, kind in self._columns.values())
        self.row_bytes = 64 + summaries + 8 * points * self.materialized  # at most, in a run
        if settings["kind"] == "recordings":  # for each sample
            self.row_bytes = (self.row_bytes if settings["length"] else 16) + 8 * channels

    def checks(self, series: Array, first_row: int = 0) -> bytearray:
        """The uint32 checksum of each row. Raises InputError for a value that cannot be stored."""
        code = DTYPE_CODES[series.dtype]
        checks, bounded = self.kernels.check_rows(series, code, self.most, self.threads)
        if not bounded:
            raise inputs.unbounded(series, self.most, first_row, length=self.shape.length)
        return checks

    def checksums(self, rows: Array) -> bytearray:
        """As `checks`, for rows of any width and values."""
        return bytearray(self._checksums(rows, len(rows)) if len(rows) else b"")

    def intact(self, rows: Array, checks: Array) -> Array:
        """Which rows still have their checksum."""
        return np.asarray(np.frombuffer(self.checksums(rows), np.uint32) == checks)

    def empty_columns(self, rows: int) -> Columns:
        return {
            name: np.empty((rows, width), kind) for name, (width, kind) in self._columns.items()
        }

    def of_stored(self, data: Array, locations: Array) -> Columns:
        """The summaries and sketches of the series that lie at `locations` in `data`."""
        columns = self.empty_columns(len(locations))
        self.kernels.summarize(data, locations, columns, self.threads)
        return columns

    def of_series(self, series: Array) -> Columns:
        offsets = np.arange(0, series.nbytes, self.shape.points * series.itemsize)
        columns = self.of_stored(series, location(0, offsets, DTYPE_CODES[series.dtype]))
        return {**columns, "series": series} if self.materialized else columns
