"""Computes what an index keeps about each series: its summary, key, sketch and checksum.

Each kind of summary is a projection on an orthonormal basis. Such a projection never lengthens the
difference between two series, so the same lower bounds, keys and kernels serve every kind.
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

_MAX_SUMMARY_NUMBERS = 64
_MAX_GROUPS = 16  # With more channels than this, neighbouring channels are summarised together.

# These allowances cover the columns that are not summaries, such as ids and times.
_OTHER_BYTES_PER_ROW = 64
_OTHER_BYTES_PER_UNINDEXED_SAMPLE = 16


def segment_basis(length: int, segments: int) -> Array:
    """Return one unit vector per segment, which is constant inside it and zero outside."""
    edges = segment_edges(length, segments)[:, None]
    points = np.arange(length)
    inside = (edges[:-1] <= points) & (points < edges[1:])
    return np.asarray(inside / np.sqrt(np.diff(edges, axis=0)))


def fourier_basis(length: int, segments: int) -> Array:
    """Return the cosines and sines of the lowest frequencies, as unit vectors.

    The constant term is left out, since it is zero for a normalised series.
    """
    rank = np.arange(min(segments, length - 1))[:, None]
    frequency = rank // 2 + 1
    angles = 2 * np.pi * (frequency * np.arange(length) % length) / length
    waves = np.where(rank % 2, np.sin(angles), np.cos(angles))
    return np.asarray(waves / np.linalg.norm(waves, axis=1, keepdims=True))


BASES: dict[str, Callable[[int, int], Array]] = {"sax": segment_basis, "dft": fourier_basis}


class Summarizer:
    """The kernels of one index, and the facts about its rows that follow from its settings.

    Attributes:
        step: the spacing of the grid on which codes lie.
        materialized: whether runs hold the series themselves, and not only their locations.
        max_magnitude: the greatest magnitude that a value may have.
        row_bytes: an upper estimate of the bytes that a run needs per row, or for recordings, per
            sample.
    """

    def __init__(self, settings: dict[str, Any], threads: int) -> None:
        self.settings = settings
        self.threads = threads
        self.normalize = bool(settings["normalize"])
        self.leaf_size: int = settings["leaf_size"]
        self.materialized = settings["layout"] == "full"
        self.max_magnitude = inputs.MAX_FLOAT if self.normalize else inputs.MAX_RAW

        # Recordings without an index of windows have no length and summarise nothing. They still
        # need the other kernels, so they get the shortest length that is allowed.
        length = settings["length"] or 2
        channels = settings["channels"]
        self.shape = Shape(length, channels)
        groups = min(channels, _MAX_GROUPS)
        terms_per_group = min(settings["segments"], _MAX_SUMMARY_NUMBERS // groups)
        basis = BASES[settings["summary"]](length, terms_per_group)
        segments = len(basis) * groups
        self.step = grid_step(length, len(basis))
        self._basis = basis
        self._groups = groups

        key_table = InvSaxKey.table(segments)
        self.kernels, storage = kernels.load(basis, channels, groups, self.normalize, key_table)
        self.key = InvSaxKey(self.kernels)
        self.read_log = storage.read_log
        self.new_secondary_index = storage.Order
        self._checksums = storage.checksums

        self._columns = {"codes": (segments, "u1")}  # The width and the dtype of each column.
        if settings["layout"] != "summary":
            half_sketch_bytes = SKETCH_HEADER_BYTES + plane_bytes(self.shape.points)
            self._columns["coarse"] = (half_sketch_bytes, "u1")
            self._columns["fine"] = (half_sketch_bytes, "u1")
        if not self.normalize:
            self._columns["moments"] = (2, "f8")
        self.row_bytes = self._estimate_row_bytes()

    def _estimate_row_bytes(self) -> int:
        total = _OTHER_BYTES_PER_ROW
        total += sum(width * np.dtype(dtype).itemsize for width, dtype in self._columns.values())
        if self.materialized:
            total += 8 * self.shape.points
        if self.settings["kind"] == "recordings":
            if not self.settings["length"]:
                total = _OTHER_BYTES_PER_UNINDEXED_SAMPLE
            total += 8 * self.shape.channels
        return total

    def summary_vectors(self) -> Array:
        """Return the orthonormal vectors that give a whole row's summary, as (segments, points)."""
        channels = self.shape.channels
        edges = np.arange(self._groups + 1)[:, None] * channels // self._groups
        members = (edges[:-1] <= np.arange(channels)) & (np.arange(channels) < edges[1:])
        return np.kron(members / np.sqrt(np.diff(edges, axis=0)), self._basis)

    def validate_and_checksum(self, series: Array, first_row: int = 0) -> bytearray:
        """Check the values of each series, and return its uint32 checksum, in one pass.

        Raises InputError if a value cannot be stored. The error numbers the rows from `first_row`.
        """
        code = DTYPE_CODES[series.dtype]
        checks, bounded = self.kernels.check_rows(series, code, self.max_magnitude, self.threads)
        if not bounded:
            raise inputs.unbounded(series, self.max_magnitude, first_row, length=self.shape.length)
        return checks

    def checksums(self, rows: Array) -> bytearray:
        """Return the uint32 checksum of each row. The rows may have any width and any values."""
        return bytearray(self._checksums(rows, len(rows)) if len(rows) else b"")

    def intact(self, rows: Array, checks: Array) -> Array:
        """Return, for each row, whether it still matches its checksum."""
        return np.asarray(np.frombuffer(self.checksums(rows), np.uint32) == checks)

    def empty_columns(self, rows: int) -> Columns:
        """Allocate the columns that summarising this many rows fills."""
        return {
            name: np.empty((rows, width), dtype) for name, (width, dtype) in self._columns.items()
        }

    def of_stored(self, data: Array, locations: Array) -> Columns:
        """Return the summaries and sketches of the series that lie at `locations` in `data`."""
        columns = self.empty_columns(len(locations))
        self.kernels.summarize(data, locations, columns, self.threads)
        return columns

    def of_series(self, series: Array) -> Columns:
        """Summarise contiguous series. If runs hold the series, they are included as a column."""
        offsets = np.arange(0, series.nbytes, self.shape.points * series.itemsize)
        columns = self.of_stored(series, location(0, offsets, DTYPE_CODES[series.dtype]))
        return {**columns, "series": series} if self.materialized else columns
