"""Checks the queries of a search of recordings, which may have any length and any channels."""

import functools
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from .. import inputs
from ..errors import InputError
from ..handles.queries import empty_query, prepare_search
from ..kernels.layout import OFFSET_MASK, Array
from ..readers import as_queries
from ..search.fan_out import Search
from ..search.options import SearchOptions
from ..shape import Shape
from .view import RecordingView

Rates = Mapping[str, float | None]  # The sample rate of each recording, by its name.

# A larger exclusion could reach from the ids of one recording into those of the next.
MAX_EXCLUSION = OFFSET_MASK >> 1


def prepare_window_search(
    view: RecordingView,
    queries: Any,
    options: SearchOptions,
    rates: Callable[[], Rates] | None = None,
) -> Search:
    """Check the caller's queries against a recording index, and pair them with their options.

    ObsPy queries are compared with the names and sample rates of the recordings that are searched.
    A client, whose `view` is empty, passes `rates` to fetch them.
    """
    channels = _checked_channels(options.channels, view.settings.channels)
    count = len(channels) if channels else view.settings.channels
    if type(queries) is not np.ndarray:
        rates = rates or functools.partial(_sample_rates, view, options.recordings)
        queries = as_queries(queries, channels, count, rates)
        _require_equal_shapes(queries)
    array = inputs.numbers(queries, "the query")
    _require_no_gaps(array)
    if count == 1 < view.settings.channels:
        array = _of_one_channel(array)
    shape = Shape(_checked_length(array.shape, count), count)
    # Queries in the shape of the index's own rows take a faster check.
    search = prepare_search(view, array, options, None if shape == view.summarizer.shape else shape)
    search.exclusion = min(exclusion_for(options.exclusion, shape.length), MAX_EXCLUSION)
    search.channels = channels
    return search


def exclusion_for(value: Any, length: int) -> int:
    """Return the caller's exclusion, or by default a quarter of the length, rounded up."""
    return -(-length // 4) if value is None else inputs.whole("exclusion", value, 0)


def _checked_channels(given: list[Any] | None, count: int) -> list[int] | None:
    """Return the positions of the chosen channels, or None for all `count` in their own order."""
    if given is None:
        return None
    if any(isinstance(channel, str) for channel in given):
        raise InputError(
            f"channels is {inputs.shown(given)}, but an index keeps no names of channels. Give "
            f"their positions, from 0 to {count - 1}, in the order in which they were loaded: "
            "channels=[0] is the first. A query that has them all needs no channels=."
        )
    chosen = [inputs.whole("each of channels", channel, 0, count - 1) for channel in given]
    if not chosen or len(set(chosen)) < len(chosen):
        raise InputError(f"channels is {inputs.shown(given)}. Name one or more, each once.")
    return None if chosen == list(range(count)) else chosen


def _sample_rates(view: RecordingView, names: list[Any] | None) -> Rates:
    """Return the rates of the named recordings, or of all. Unknown names are ignored."""
    numbers = list(view.recordings)
    if names is not None:
        known = (name for name in names if isinstance(name, str) and name in view.numbers)
        numbers = sorted(view.numbers[name] for name in known)
    recordings = (view.recordings[number] for number in numbers)
    return {one.name: one.rate.hertz if one.rate else None for one in recordings}


def _require_equal_shapes(queries: Any) -> None:
    if not isinstance(queries, list | tuple):
        return
    if len({query.shape for query in queries if isinstance(query, np.ndarray)}) <= 1:
        return
    row = next(row for row, query in enumerate(queries) if np.shape(query) != np.shape(queries[0]))
    odd = np.atleast_1d(queries[row]).shape
    first = np.atleast_1d(queries[0]).shape
    if odd[-1] == first[-1]:
        raise InputError(f"query row {row} has shape {odd}, but row 0 has shape {first}.")
    raise InputError(
        f"query row {row} has length {odd[-1]}, but row 0 has length {first[-1]}. "
        "Make one call for each length."
    )


def _require_no_gaps(array: Array) -> None:
    if array.ndim > 1 and len(array) > inputs.MAX_BATCH:
        return  # A later check refuses so many queries, without reading them.
    if array.dtype.kind == "f" and np.isnan(array).any():
        *rows, position = np.argwhere(np.isnan(np.atleast_1d(array)))[0].tolist()
        raise InputError(
            f"query row {rows[0] if rows else 0} has a NaN at position {position}. Cut the query "
            "from a stretch that has no gap, or fill it."
        )


def _of_one_channel(array: Array) -> Array:
    """Read (1, length) as a single query, when one of an index's several channels is searched."""
    if array.ndim != 2 or array.shape[1] == 1:
        return array
    if len(array) != 1:
        raise InputError(
            f"the query has shape {array.shape}, but channels names one. Pass (1, length), or "
            "for several queries, (queries, 1, length)."
        )
    return np.asarray(array[0])


def _checked_length(shape: tuple[int, ...], channels: int) -> int:
    """Return the length of the queries in an array of this shape."""
    length = inputs.length_of(shape, channels)
    if not length:
        raise empty_query("2 or more")
    if not 2 <= length <= inputs.MAX_LENGTH:
        raise InputError(
            f"the query has length {length:,}. Pass from 2 to {inputs.MAX_LENGTH:,} points."
        )
    if channels > 1 and (len(shape) < 2 or channels not in shape[-2:]):
        raise InputError(
            f"the query has shape {shape}, but needs {channels} channels. Pass ({channels}, "
            "length), or give the positions of those that it has with channels=[...]."
        )
    return length
