"""Convert ObsPy and pandas objects where arrays are expected.

NumPy could convert them too, but it would misread their channels and drop their masks.
"""

import functools
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from .. import inputs
from ..errors import InputError
from ..messages import warn
from ..timestamps import same_rate
from .assemble.library_objects import (
    has_dates,
    is_instance,
    is_obspy,
    is_pandas,
    is_plain,
    objects_in,
    traces_of,
    unmasked,
)
from .assemble.stations import sorted_ids
from .assemble.templates import join_as_template, stored_sensor_order, trace_ids
from .batch import Array, Batch
from .source.channel_order import ChannelOrder
from .source.quoting import shown_list

_JoinTraces = Callable[[list[Batch]], Array]  # Joins the traces of one series as `(channels, n)`.


def as_series(values: Any, channels: int, name: str = "series") -> Any:
    """Replace the objects in `values` with arrays, for an index of series.

    With one channel, each trace of a Stream is a series. With several, a Stream is one series.
    Anything else is returned unchanged. `name` is what errors call the values.
    """
    if is_plain(values):
        return values
    if channels == 1:
        has_traces = any(map(is_obspy, [values, *objects_in(values)]))
        return _trace_arrays(values) if has_traces else values

    def join(traces: list[Batch]) -> Array:
        ids = trace_ids(traces)
        if len(ids) != channels:
            raise InputError(
                f"{name} has the traces {shown_list(ids)}, but the index has {channels} channels. "
                "Select one trace per channel, each with an id of its own."
            )
        return join_as_template(traces).values

    return _as_arrays(values, channels, name, join)


def _trace_arrays(values: Any) -> Any:
    """Replace each Trace with its own array, which keeps its mask."""
    if is_instance(values, "obspy", "Trace"):
        return values.data
    if not (isinstance(values, list | tuple) or is_obspy(values)):
        return values
    rows = [_trace_arrays(item) for item in values]
    return [np.ma.array(row) if isinstance(row, list) else row for row in rows]


def as_samples(
    samples: Any, channels: int, recording: str, order: ChannelOrder | None, times_given: bool
) -> Array:
    """Convert what a caller appends to a recording into an array of `(samples, channels)`.

    Masked samples become NaN. The chunks of one write share an `order`. If the caller has not
    given times, this warns about an object whose own times are dropped.
    """
    if type(samples) is not np.ndarray and (type(samples) is not list or objects_in(samples)):
        _check_own_times(samples, times_given)
        if is_obspy(samples):
            samples = samples.data
        name = f"the frame for {inputs.shown(recording)}"
        samples = channels_first(samples, channels, name, order or ChannelOrder())
    try:
        return _one_row_per_sample(unmasked(samples), channels)
    except InputError as error:
        advice = " Use NaN for a gap." if "None" in str(error) else ""
        raise InputError(f"for {inputs.shown(recording)}, {error}{advice}") from None


def _check_own_times(samples: Any, times_given: bool) -> None:
    """Refuse several traces, and warn if the times of any other object are dropped."""
    objects = objects_in(samples)
    if is_instance(samples, "obspy", "Stream") or any(map(is_obspy, objects)):
        raise InputError(
            "append takes arrays, and a Stream or a list of Traces has its own times and its own "
            "order of components. Use load(stream), with name= if it should have another name."
        )
    if not times_given and (dated := list(filter(has_dates, [samples, *objects]))):
        warn(
            f"append takes only the values of a {type(dated[0]).__name__}. To keep its times, use "
            "load, or pass them as start and rate, or times."
        )


def _one_row_per_sample(array: Array, channels: int) -> Array:
    if array.shape == (0,) or (channels == 1 and (array.ndim < 2 or array.shape[1:] == (1,))):
        return array.reshape(-1, channels)
    if array.ndim == 2 and len(array) == channels:
        return array.T
    if channels == 1:
        expected = "1 channel. Pass one channel, as a flat array."
    elif array.shape[1:] == (channels,):
        expected = f"{channels} channels. Channels come first: pass its .T."
    else:
        expected = f"{channels} channels. Pass ({channels}, samples)."
    raise InputError(f"samples has shape {array.shape}, but the index has {expected}")


def as_queries(
    queries: Any,
    chosen_channels: list[int] | None,
    channel_count: int,
    get_rates: Callable[[], Mapping[str, float | None]],
) -> Any:
    """Replace the objects in `queries` with arrays, for an index of recordings.

    Each query has `channel_count` channels. `chosen_channels` says which of the index's channels
    they are, or is None for all. `get_rates` returns the sample rate of each searched recording, by
    name. A client has to ask the server for them, so it is called only for traces, and only once.
    """
    get_rates = functools.cache(get_rates)

    def join(traces: list[Batch]) -> Array:
        ids = trace_ids(traces)
        if len(ids) != channel_count:
            raise _wrong_trace_count(ids, channel_count, chosen_channels is not None)
        sensors = stored_sensor_order(ids, get_rates())
        if chosen_channels:
            _refuse_ambiguous_channels(chosen_channels, ids, sorted_ids(ids, sensors))
        query = join_as_template(traces, sensors)
        _warn_of_other_rate(query, get_rates())
        return query.values if channel_count > 1 else query.values[0]

    index_has_one_channel = channel_count == 1 and not chosen_channels
    if index_has_one_channel and is_instance(queries, "obspy", "Stream") and len(queries):
        queries = list(queries)  # Each trace is a query, which is how NumPy reads a Stream.
    arrays = _as_arrays(queries, channel_count, "the query", join)
    if chosen_channels and channel_count == 1 and any(map(is_obspy, objects_in(queries))):
        # A list of flat arrays would be read as the channels of one query.
        return [np.atleast_2d(query) for query in arrays]
    return arrays


def _wrong_trace_count(ids: list[str], wanted: int, channels_chosen: bool) -> InputError:
    if len(ids) > wanted:
        advice = f"Pick {wanted} with select(); for several queries, pass a list of Streams."
    else:
        example = list(range(len(ids)))
        advice = f"Say which of the index's channels it has, by position: channels={example}."
    noun = "channels" if len(ids) > 1 else "channel"
    expected = "channels names" if channels_chosen else "the index has"
    return InputError(
        f"the query has {len(ids)} {noun}, {shown_list(ids)}, but {expected} {wanted}. {advice}"
    )


def _refuse_ambiguous_channels(chosen: list[int], given: list[str], taken: list[str]) -> None:
    """Refuse a choice of channels that could refer to the traces before or after sorting."""
    if chosen != sorted(chosen) and given != taken:
        raise InputError(
            f"channels is {chosen}, which may follow the traces as given, {shown_list(given)}, or "
            f"as they are taken, {shown_list(taken)}. Put the traces in the second order, and "
            "give channels to match."
        )


def _warn_of_other_rate(query: Batch, rates: Mapping[str, float | None]) -> None:
    assert query.rate
    for name, rate in rates.items():
        if rate and not same_rate(rate, query.rate):
            warn(
                f"the query has a rate of {query.rate:g} Hz, but {inputs.shown(name)} has "
                f"{rate:g} Hz. They are compared sample by sample: resample it."
            )
            return


def _as_arrays(values: Any, channels: int, name: str, join: _JoinTraces) -> Any:
    """Replace one object, or each object in a list, with an array. Other values are unchanged."""
    if is_plain(values):
        return values
    order = ChannelOrder()

    def convert(item: Any, item_name: str, how_to_transpose: str) -> Any:
        if _is_one_series_of_traces(item, channels):
            traces = list(traces_of(item))
            if not traces:
                raise InputError(
                    f"{item_name} is empty: the {type(item).__name__} has no samples. If it is a "
                    "slice, its times lie outside the data."
                )
            return join(traces)
        if isinstance(item, list | tuple) and any(map(is_obspy, item)):
            if len(item) == 1:
                return convert(item[0], item_name, how_to_transpose)
            raise InputError(f"{item_name} nests ObsPy objects. Pass a flat list of Streams.")
        return channels_first(item, channels, item_name, order, how_to_transpose)

    if _is_one_series_of_traces(values, channels) or is_pandas(values):
        return convert(values, name, "its .T")
    if not objects_in(values):
        return values
    return [
        convert(item, f"item {position} of {name}", "[frame.T for frame in frames]")
        for position, item in enumerate(values)
    ]


def _is_one_series_of_traces(item: Any, channels: int) -> bool:
    """Return whether this is a Trace, a Stream or, with several channels, a list of Traces."""
    if is_obspy(item):
        return True
    if channels == 1 or not isinstance(item, list | tuple) or not item:
        return False
    return all(is_instance(trace, "obspy", "Trace") for trace in item)


def channels_first(
    item: Any, channels: int, name: str, order: ChannelOrder, how_to_transpose: str = "its .T"
) -> Any:
    """Convert a pandas frame that has one row per channel into an array, with its rows in `order`.

    A frame with one column per channel is refused. If a frame is square, an index of dates shows
    that its channels are the columns. Anything that is not a frame is returned unchanged.
    """
    if channels == 1 or not is_instance(item, "pandas", "DataFrame"):
        return item
    rows, columns = item.shape
    if columns == channels and (rows != channels or has_dates(item)):
        raise InputError(
            f"{name} has shape {item.shape}, with a column for each channel. Channels come first: "
            f"pass {how_to_transpose}."
        )
    if rows == channels and all(isinstance(label, str) for label in item.index):
        item = item.iloc[order.align_channels(name, list(item.index))]
    return np.asarray(item)
