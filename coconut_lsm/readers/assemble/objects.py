"""ObsPy and pandas objects where arrays are expected. NumPy would misread their channels."""

import sys
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from ... import inputs
from ...errors import InputError
from ..batch import Array, Batch
from ..source.channel_order import ChannelOrder
from ..source.file import listed
from ..source.options import checked_rate, checked_start
from .templates import ids_of, template

Join = Callable[[list[Batch]], Array]  # from the traces of one series to `(channels, n)`


def is_a(item: Any, module: str, *classes: str) -> bool:
    """Nothing is imported: an object of a library's class has loaded that library already."""
    library = sys.modules.get(module)
    return isinstance(item, tuple(getattr(library, name, ()) for name in classes))


def is_seismic(item: Any) -> bool:
    return is_a(item, "obspy", "Stream", "Trace")


def is_pandas(item: Any) -> bool:
    return is_a(item, "pandas", "Series", "DataFrame")


def has_dates(item: Any) -> bool:
    return is_seismic(item) or (is_pandas(item) and item.index.dtype.kind == "M")


def _is_plain(values: Any) -> bool:
    """An array or a list of numbers. They are the usual input, so this must cost little."""
    kind = type(values)
    return kind is np.ndarray or (kind is list and bool(values) and type(values[0]) in (float, int))


def members(values: Any) -> list[Any]:
    """The ObsPy and pandas objects in a list or tuple. A list in it is judged by its first item."""
    if _is_plain(values) or not isinstance(values, list | tuple):
        return []
    if set(map(type, values)) == {np.ndarray}:
        return []
    firsts = (item[0] if isinstance(item, list | tuple) and item else item for item in values)
    plain = (float, int, np.generic, np.ndarray)
    return [
        item
        for item in firsts
        if not isinstance(item, plain) and (is_seismic(item) or is_pandas(item))
    ]


def unmasked(values: Any, name: str = "samples") -> Array:
    """Real numbers, with NaN in place of whatever NumPy masks, behind a Dask array too."""
    if is_a(values, "dask.array", "Array"):
        values = values.compute()  # np.asarray would drop the mask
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
        isinstance(values, np.ma.MaskedArray) or is_a(values, "dask.array", "Array")
    )


def traces_of(item: Any) -> Iterator[Batch]:
    """Those that have samples, of a Trace, a Stream or a list of Traces, in the order given."""
    for trace in filter(len, [item] if is_a(item, "obspy", "Trace") else item):
        yield Batch(
            unmasked(trace.data, f"the trace {trace.id}"),
            recording=trace.id,
            start=checked_start(trace.stats.starttime, f"the start of {trace.id}"),
            rate=checked_rate(trace.stats.sampling_rate, f"the rate of {trace.id}"),
        )


def as_series(values: Any, channels: int, name: str = "series") -> Any:
    """The values for an index of series. With one channel, each trace of a Stream is a series."""
    if _is_plain(values):
        return values
    if channels == 1:
        return _samples(values) if any(map(is_seismic, [values, *members(values)])) else values

    def join(traces: list[Batch]) -> Array:
        if len(ids := ids_of(traces)) != channels:
            raise InputError(
                f"{name} has the traces {listed(ids)}, but the index has {channels} channels. "
                "Select one trace for each, with an id of its own."
            )
        return template(traces).values

    return as_arrays(values, channels, name, join)


def _samples(values: Any) -> Any:
    """A trace's own array keeps its mask."""
    if is_a(values, "obspy", "Trace"):
        return values.data
    if not (isinstance(values, list | tuple) or is_seismic(values)):
        return values
    rows = [_samples(item) for item in values]
    return [np.ma.array(row) if isinstance(row, list) else row for row in rows]


def as_arrays(values: Any, channels: int, name: str, join: Join) -> Any:
    """Put an array in place of each object, alone or in a list. Other values pass unchanged.

    Where there are several channels, a list of Traces stands for a Stream.
    """
    if _is_plain(values):
        return values
    order = ChannelOrder()

    def is_one(item: Any) -> bool:
        several = channels > 1 and isinstance(item, list | tuple) and len(item) > 0
        return is_seismic(item) or (several and all(is_a(t, "obspy", "Trace") for t in item))

    def array(item: Any, title: str, mended: str) -> Any:
        if is_one(item):
            if not (traces := list(traces_of(item))):
                raise InputError(
                    f"{title} is empty: the {type(item).__name__} has no samples. If it is a "
                    "slice, its times lie outside the data."
                )
            return join(traces)
        if isinstance(item, list | tuple) and any(map(is_seismic, item)):
            if len(item) == 1:
                return array(item[0], title, mended)
            raise InputError(f"{title} nests ObsPy objects. Pass a flat list of Streams.")
        return channels_first(item, channels, title, order, mended)

    if is_one(values) or not members(values):
        return array(values, name, "its .T") if is_one(values) or is_pandas(values) else values
    mended = "[frame.T for frame in frames]"
    return [array(item, f"item {at} of {name}", mended) for at, item in enumerate(values)]


def channels_first(
    item: Any, channels: int, name: str, order: ChannelOrder, mended: str = "its .T"
) -> Any:
    """A frame with a row for each channel, as an array with the rows in `order`.

    Dates down the side show that channels come last, even where the shape would fit.
    """
    if channels == 1 or not is_a(item, "pandas", "DataFrame"):
        return item
    rows, columns = item.shape
    if columns == channels and (rows != channels or has_dates(item)):
        raise InputError(
            f"{name} has shape {item.shape}, with a column for each channel. Channels come first: "
            f"pass {mended}."
        )
    if rows == channels and all(isinstance(label, str) for label in item.index):
        item = item.iloc[order.arranged(name, list(item.index))]
    return np.asarray(item)
