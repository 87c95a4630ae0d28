"""Read a pandas Series or DataFrame as recordings. An index of dates gives the samples' times."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np

from ... import inputs, timestamps
from ..batch import Array, Batch
from ..source.source import Source
from .batches import from_signal
from .decoded import SignalChunk, stacked
from .library_objects import is_instance
from .recordings import own_dates_error


def from_pandas(source: Source, item: Any, *, name_given: bool) -> Iterator[Batch]:
    """Yield each column as a recording. With the `channels` option, columns are joined as one.

    A recording is named after its column. `name_given` says that the caller will rename it.
    """
    return from_signal(source, _chunks(source, item, name_given), recording=True)


def _chunks(source: Source, item: Any, name_given: bool) -> Iterator[SignalChunk]:
    columns = [item] if item.ndim == 1 else [column for _, column in item.items()]
    if source.options.picks_channels:
        picked = source.pick_channels([str(column.name) for column in columns])
        columns = [columns[position] for position in picked]
    times = _dates_of(item.index)
    if times is not None and (times[1:] < times[:-1]).any():  # Sort by date, as for a file.
        order = np.argsort(times, kind="stable")
        times = times[order]
        columns = [column.iloc[order] for column in columns]

    if source.options.channels is not None and len(columns) > 1:
        groups = [columns]
        names = [None]
    else:
        groups = [[column] for column in columns]
        names = [column.name for column in columns]
    if not name_given and any(name is None or str(name) == "" for name in names):
        raise source.error('it has no name. Give the recording one: load(..., name="bed-4").')
    if len(set(map(str, names))) < len(names):
        raise source.error("two columns have one name, and would be one recording. Rename one.")

    for name, group in zip(names, groups, strict=True):
        values = stacked([_numbers(source, column) for column in group])
        if times is not None and source.options.has_rate_or_start:
            raise own_dates_error(source, "reset_index(drop=True)")
        yield replace(SignalChunk.counted(str(name), values, 0), times=times)


def _dates_of(index: Any) -> Array | None:
    """Return an index of dates as `datetime64[ns]` in UTC, or None for any other index."""
    if not is_instance(index, "pandas", "DatetimeIndex"):
        return None
    if index.tz is not None:
        index = index.tz_convert(None)
    return timestamps.parse_dates(index, "the index").view("datetime64[ns]")


def _numbers(source: Source, column: Any) -> Array:
    """Return a column as an array of numbers, with NaN for its missing values."""
    dtype = column.dtype
    if isinstance(dtype, np.dtype) and dtype.kind in "biuf":
        return np.asarray(column)
    if dtype.kind in "biuf" or (isinstance(dtype, np.dtype) and dtype.kind == "O"):
        with suppress(TypeError, ValueError):
            return np.asarray(column.to_numpy(np.float64, na_value=np.nan))
    if dtype.kind == "M":
        advice = "Make it the index with set_index()"
    else:
        advice = "Drop it; or, if it holds times, apply pandas.to_datetime() and then set_index()"
    raise source.error(f"{inputs.shown(column.name)} holds {dtype}, not numbers. {advice}.")
