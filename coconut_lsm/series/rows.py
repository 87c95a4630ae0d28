"""A batch of series whose input has been checked, on its way to a log, a service or a shard."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from .. import columns, inputs
from ..columns import BY_NAME, TIMES, Checked
from ..kernels.layout import Array
from ..readers import as_series
from ..shape import Shape
from ..storage.record import Record
from ..summary._summarizer import Summarizer
from ..timestamps import TimeKind


@dataclass(slots=True)
class Rows:
    """Some series, and the columns that were given with them.

    The shape of `values` has been checked. The values themselves are checked by `record`, which
    converts them and computes their checksums in the same pass.
    """

    values: Array  # The shape is (rows, points).
    columns: Checked  # Rows on their way to a shard also have the column "sequences".
    time_kind: TimeKind = TimeKind.ARRIVAL  # The kind of the times that were given.

    @classmethod
    def checked(cls, shape: Shape, series: Any, given: Mapping[str, Any]) -> "Rows":
        """Check a user's series and columns. A column that is None in `given` was not given."""
        if type(series) is not np.ndarray:
            series = as_series(series, shape.channels)
        values, _ = inputs.rows(series, shape)
        rows = cls(values, {})
        count = len(rows.values)
        for name, value in given.items():
            if value is None:
                continue
            if name == TIMES.name:
                rows.columns[name], rows.time_kind = TIMES.check(value, count)
            else:
                rows.columns[name] = BY_NAME[name].check(value, count)
        return rows

    @classmethod
    def concatenate(cls, batches: Sequence["Rows"]) -> "Rows":
        """Join batches that have the same dtype, kind of time and integer columns."""
        if len(batches) == 1:
            return batches[0]
        values = np.concatenate([rows.values for rows in batches])
        counts = [len(rows.values) for rows in batches]
        joined = columns.concatenate([rows.columns for rows in batches], counts)
        return cls(values, joined, batches[0].time_kind)

    @property
    def ids(self) -> Array | None:
        return self.columns.get("ids")

    def take(self, rows: slice | Array) -> "Rows":
        """Return the rows that a slice or an array of row numbers selects."""
        return Rows(self.values[rows], columns.take(self.columns, rows), self.time_kind)

    def part(self, start: int, stop: int) -> "Rows":
        return self.take(slice(start, stop))

    def record(self, summarizer: Summarizer, first_row: int = 0) -> Record:
        """Check the values, and return a log record. Errors number the rows from `first_row`."""
        values = inputs.stored(self.values)
        checks = summarizer.validate_and_checksum(values, first_row)
        return Record.of_rows(values, self.columns, checks, self.time_kind)


def consecutive_ids(first: int, count: int) -> bytes:
    """Return `count` ids from `first` upward, as a `Record` holds them."""
    return first.to_bytes(8, "little") if count == 1 else (first + np.arange(count)).tobytes()
