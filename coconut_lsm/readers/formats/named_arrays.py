"""What HDF5 and MATLAB files share: pick one of several named arrays, and read it as batches."""

import copy
import math
import re
from collections.abc import Iterator, Mapping
from functools import partial
from typing import Any

import numpy as np

from ..assemble.array_labels import as_labels, label_array, usual_labels
from ..assemble.axes import NUMBER_KINDS, StoredArray, from_array
from ..batch import Array, Batch
from ..source.quoting import shown
from ..source.source import Source
from ..tables.cells import parse_any_number
from .lazy_array import LazyArray
from .orientation import time_runs_down_columns

RATE_NAME = re.compile(r"fs|srate|sfreq|sampl(e|ing)_?(rate|freq(uency)?)", re.IGNORECASE)
TIME_NAME = re.compile(r"t|(valid_|date_?)?times?|time_?(stamps?|steps?|counter)", re.IGNORECASE)

_ACCEPTED_OPTIONS = ("array", "channel", "channels", "label_column", "missing_value")
_TEXT_KINDS = "US"
_MAX_LABEL_SEARCHES = 100  # Each search goes through every array in the file.


def pick_values_array(source: Source, kind: str, arrays: Mapping[str, LazyArray]) -> str:
    """Return the name of the array that holds the values. `kind` is the format's word for arrays.

    The option `array` is needed unless all arrays but one are single values, text or labels.
    """
    candidates = [
        name
        for name, array in arrays.items()
        if array.size > 1 and array.dtype.kind not in _TEXT_KINDS
    ]
    labels = {usual_labels(arrays, name) for name in candidates[:_MAX_LABEL_SEARCHES]}
    likely = [name for name in candidates if name not in (*labels, source.options.label_column)]
    # An error suggests the first of these, which should be the largest that is not a time axis.
    likely.sort(key=lambda name: (_is_named_like_time(name), -arrays[name].size))
    return source.pick_array(kind, list(arrays), likely)


def from_named_array(source: Source, arrays: Mapping[str, LazyArray], name: str) -> Iterator[Batch]:
    """Read one of the arrays as batches. The others may supply its labels and its sample rate."""
    source.refuse_options_except(_ACCEPTED_OPTIONS, "an array")
    array = arrays[name]
    _require_numbers(source, name, array)
    markers = map(parse_any_number, source.options.missing_value)
    array = array.with_nan_for([marker for marker in markers if marker is not None])
    # The options are adjusted below, and other sources may share them.
    source.options = copy.copy(source.options)
    options = source.options

    time_axis = None if options.form == "wide" else array.time_axis
    if time_axis is not None:
        array = _with_time_last(source, array, time_axis)
    is_matrix = len(array.shape) == 2 and min(array.shape) > 1
    is_one_column = array.shape[1:] in ((), (1,))
    is_one_signal = len(array.shape) < 3 and (options.picks_channels or is_one_column)
    if is_matrix and time_axis is None and time_runs_down_columns(source, array):
        source.note("transposed")
        array = array.transposed()
    if is_matrix and options.picks_channels:
        _pick_rows_as_channels(source, array.shape[0])

    labels_name = None if is_one_signal else label_array(source, {**arrays, name: array}, name)
    labels = None
    if labels_name is not None:
        source.note(f"labels from {shown(labels_name)}")
        labels = as_labels(arrays[labels_name].blocks())

    wants_series = options.resample or options.length_in_file in array.shape
    may_be_recording = options.recordings or (is_one_signal and not wants_series)
    if may_be_recording and not options.rate:
        options.rate = array.rate or _rate_in_same_group(arrays, name)
        if options.rate:
            source.note(f"{options.rate:g} Hz")

    stored = StoredArray(
        array.shape,
        array.dtype,
        partial(_blocks_with_progress, source, array, axis=0),
        partial(_blocks_with_progress, source, array, axis=1),
        time_is_last=time_axis is not None,
    )
    return from_array(source, stored, labels)


def as_rate(value: Any) -> float | None:
    """Return a value as a sample rate, or None unless it is one positive, finite number."""
    array = np.asarray(value)
    is_rate = array.size == 1 and array.dtype.kind in "iuf" and 0 < array.item() < math.inf
    return float(array.item()) if is_rate else None


def _is_named_like_time(name: str) -> bool:
    last_component = re.split("[/.]", name)[-1]
    return bool(TIME_NAME.fullmatch(last_component))


def _require_numbers(source: Source, name: str, array: LazyArray) -> None:
    if array.unsupported:
        content = array.unsupported
    elif array.dtype.kind in _TEXT_KINDS:
        content = "text"
    elif array.dtype.kind not in NUMBER_KINDS:
        content = array.dtype.name
    else:
        return
    raise source.error(f"{shown(name)} holds {content}. Save a plain array of real numbers.")


def _with_time_last(source: Source, array: LazyArray, time_axis: int) -> LazyArray:
    """Move the time axis to the end. Each cell of a grid, such as a map, then becomes a row."""
    shape = array.shape
    if shape[time_axis] == 1:
        raise source.error(
            f"the array has shape {shape}, and axis {time_axis}, which the file calls time, has "
            "one step. Join several such files along time."
        )
    source.note(f"time on axis {time_axis}")
    array = array.with_axis_last(time_axis)
    is_grid = len(shape) > 3 or (len(shape) == 3 and time_axis == 0)
    if is_grid:
        source.note(f"a row for each cell of {' x '.join(map(str, array.shape[:-1]))}")
        array = array.as_matrix()
    return array.squeezed()


def _pick_rows_as_channels(source: Source, row_count: int) -> None:
    """Restate the picked channels as `channels`, since `channel` alone would pick a column."""
    picked = source.pick_numbered_channels(row_count)
    if len(picked) == 1:
        source.stem += f":{picked[0]}"
    source.options.channel = None
    source.options.channels = tuple(map(str, picked))


def _rate_in_same_group(arrays: Mapping[str, LazyArray], name: str) -> float | None:
    """Return the rate from a single number with a name such as `Fs`, in the same group or struct.

    The result is None if several such numbers disagree.
    """
    group = name[: max(name.rfind("/"), name.rfind(".")) + 1]
    rates = {
        as_rate(array.read_all())
        for other_name, array in arrays.items()
        if other_name.startswith(group)
        and RATE_NAME.fullmatch(other_name.removeprefix(group))
        and array.size == 1
        and not array.unsupported
    }
    return rates.pop() if len(rates) == 1 else None


def _blocks_with_progress(source: Source, array: LazyArray, axis: int) -> Iterator[Array]:
    done = 0
    for block in array.blocks(axis):
        done += block.shape[axis]
        source.report_fraction(done, array.shape[axis])
        yield block
