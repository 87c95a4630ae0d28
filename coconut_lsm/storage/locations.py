"""Following the locations in a run's columns to the series and texts in its stores.

A location packs the number of a store, an offset in that store, and a dtype code into an int64.
"""

from collections.abc import Iterator, Sequence

import numpy as np

from ..columns import TEXT_COLUMNS
from ..kernels.layout import DTYPES, Array, Columns, location, split_location, windows_of
from ..summary._summarizer import Summarizer
from . import files, texts
from .log import Store

_DTYPE_CODE_LIMIT = 16  # A location has four bits for the dtype code.


def read_texts(entries: Array, stores: Sequence[Store]) -> list[bytes | None]:
    """Return the text of each of a run's entries, after checking it against the entry's hash."""
    locations, first_rows, distinct_of_row = np.unique(
        entries[:, texts.LOCATION], return_index=True, return_inverse=True
    )
    numbers, offsets, _ = split_location(locations)
    distinct = [
        texts.text_at(stores[number].data.data, offset) if offset else None
        for number, offset in zip(numbers.tolist(), offsets.tolist(), strict=True)
    ]
    wrong = np.flatnonzero((texts.hashes(distinct) != entries[first_rows, texts.HASH]).any(axis=1))
    if len(wrong):
        raise stores[int(numbers[wrong[0]])].damaged()
    return [distinct[place] for place in distinct_of_row.tolist()]


def read_unchecked_series(
    locations: Array, stores: Sequence[Store], points: int
) -> Iterator[tuple[Store, Array, Array]]:
    """Yield (store, places in `locations`, values) for each combination of store and dtype."""
    numbers, offsets, dtype_codes = split_location(locations)
    groups = numbers * _DTYPE_CODE_LIMIT + dtype_codes
    for group in np.unique(groups).tolist():
        number, dtype_code = divmod(group, _DTYPE_CODE_LIMIT)
        store = stores[number]
        dtype = DTYPES[dtype_code]
        places = np.flatnonzero(groups == group)
        row_at_offset = windows_of(store.data, points * dtype.itemsize)
        if offsets[places].max() >= len(row_at_offset):
            raise store.damaged()
        yield store, places, files.gather(row_at_offset, offsets[places]).view(dtype)


def read_series(
    columns: Columns, stores: Sequence[Store], summarizer: Summarizer
) -> Iterator[tuple[Array, Array]]:
    """Yield (row numbers, checked values) for each group of rows of one store and dtype.

    `columns` must have the rows' "locations" and "checks".
    """
    groups = read_unchecked_series(columns["locations"], stores, summarizer.shape.points)
    for store, rows, values in groups:
        if not summarizer.intact(values, columns["checks"][rows]).all():
            raise store.damaged()
        yield rows, values


def renumber_stores(columns: Columns, shifts: Array) -> Columns:
    """Return the columns with every location in store number n moved to number n + shifts[n]."""
    steps = location(shifts, 0)

    def shifted(locations: Array) -> Array:
        return np.asarray(locations + steps[split_location(locations)[0]])

    renumbered = columns | {"locations": shifted(columns["locations"])}
    for column in TEXT_COLUMNS:
        if column.name in columns:
            entries = columns[column.name].copy()
            old = entries[:, texts.LOCATION]
            entries[:, texts.LOCATION] = np.where(old, shifted(old), 0)
            renumbered[column.name] = entries
    return renumbered
