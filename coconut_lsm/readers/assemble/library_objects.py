"""Recognise and unpack the objects of ObsPy, pandas and Dask, without importing those libraries."""

import sys
from collections.abc import Iterator
from typing import Any

import numpy as np

from ... import inputs
from ..batch import Array, Batch
from ..source.options import checked_rate, checked_start


def is_instance(item: Any, module: str, *classes: str) -> bool:
    """Return whether the item belongs to one of a module's classes.

    The module is never imported. If the item does belong to it, it has been imported already.
    """
    library = sys.modules.get(module)
    return isinstance(item, tuple(getattr(library, name, ()) for name in classes))


def is_obspy(item: Any) -> bool:
    return is_instance(item, "obspy", "Stream", "Trace")


def is_pandas(item: Any) -> bool:
    return is_instance(item, "pandas", "Series", "DataFrame")


def has_dates(item: Any) -> bool:
    return is_obspy(item) or (is_pandas(item) and item.index.dtype.kind == "M")


def is_plain(values: Any) -> bool:
    """Return whether this is an array or a list of numbers. It runs on every write and search."""
    kind = type(values)
    return kind is np.ndarray or (kind is list and bool(values) and type(values[0]) in (float, int))


def objects_in(values: Any) -> list[Any]:
    """Return the ObsPy and pandas objects in a list or tuple.

    Only the first item of a nested list is examined.
    """
    if is_plain(values) or not isinstance(values, list | tuple):
        return []
    if set(map(type, values)) == {np.ndarray}:
        return []
    firsts = (item[0] if isinstance(item, list | tuple) and item else item for item in values)
    plain_types = (float, int, np.generic, np.ndarray)
    return [
        item
        for item in firsts
        if not isinstance(item, plain_types) and (is_obspy(item) or is_pandas(item))
    ]


def unmasked(values: Any, name: str = "samples") -> Array:
    """Return an array of real numbers, with NaN in place of masked values.

    A Dask array is computed, and may be masked too. `name` is what errors call the values.
    """
    if is_instance(values, "dask.array", "Array"):
        values = values.compute()  # np.asarray would drop the mask.
    if isinstance(values, list | tuple) and any(map(_may_be_masked, values)):
        values = [unmasked(row, name) for row in values]
    if not isinstance(values, np.ma.MaskedArray):
        return inputs.numbers(values, name)
    array = inputs.numbers(values.filled(0), name)
    if np.ma.is_masked(values):
        gap = np.array(np.nan, np.promote_types(array.dtype, np.float32))
        array = np.where(values.mask, gap, array)
    return array


def _may_be_masked(values: Any) -> bool:
    return not isinstance(values, float | int) and (
        isinstance(values, np.ma.MaskedArray) or is_instance(values, "dask.array", "Array")
    )


def traces_of(item: Any) -> Iterator[Batch]:
    """Yield a batch for each non-empty trace of a Trace, a Stream or a list of Traces, in order."""
    traces = [item] if is_instance(item, "obspy", "Trace") else item
    for trace in filter(len, traces):
        yield Batch(
            unmasked(trace.data, f"the trace {trace.id}"),
            recording=trace.id,
            start=checked_start(trace.stats.starttime, f"the start of {trace.id}"),
            rate=checked_rate(trace.stats.sampling_rate, f"the rate of {trace.id}"),
        )
