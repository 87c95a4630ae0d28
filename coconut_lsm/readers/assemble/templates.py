"""Join seismic traces into a template: one query or series, with one channel per trace.

The channels are put in the order in which `load` stores them.
"""

from collections.abc import Collection, Iterable, Sequence
from itertools import pairwise

import numpy as np

from ...errors import InputError
from ...messages import Option, input_error, warn
from ...timestamps import same_rate
from ..batch import Array, Batch
from ..source.quoting import shown_list
from .sample_times import nanoseconds, sample_time
from .stations import Stations, sensors_in_name, sensors_of, sorted_ids

_HALF_A_SAMPLE = 0.5
_ROUNDING_ERROR = 1e-6  # in samples


def trace_ids(traces: Iterable[Batch]) -> list[str]:
    """Return the ids of the traces, each once, in order of appearance."""
    return list(dict.fromkeys(trace.recording or "" for trace in traces))


def join_as_template(traces: Sequence[Batch], sensors: Sequence[str] = ()) -> Batch:
    """Align traces in time, and join them as `(channels, n)`.

    `sensors` gives the order of the sensors. Without it, they are sorted by id.
    """
    ids = sorted_ids(trace_ids(traces), sensors)
    rate = _common_rate(traces)
    with Stations() as stations:
        for trace in traces:
            stations.add_trace(trace)
        chunks = list(stations.joined("", ids))
    if not all(_continues(chunk, following, rate) for chunk, following in pairwise(chunks)):
        raise InputError(
            f"the traces {shown_list(ids)} make several stretches. Select one span, with no gap "
            "or overlap."
        )
    _warn_of_staggered_samples(traces, rate)
    values = np.atleast_2d(np.concatenate([chunk.values for chunk in chunks], axis=-1))
    return Batch(without_ragged_ends(values), rate=rate)


def _common_rate(traces: Sequence[Batch]) -> float:
    rate = traces[0].rate
    assert rate
    if not all(trace.rate and same_rate(trace.rate, rate) for trace in traces):
        rates = dict.fromkeys(f"{trace.recording} at {trace.rate:g} Hz" for trace in traces)
        raise InputError(
            f"channels must have one rate, but there are {', '.join(rates)}. Resample them."
        )
    return rate


def _continues(chunk: Batch, following: Batch, rate: float) -> bool:
    """Return whether `following` starts where `chunk` ends."""
    if following.recording:  # The join has named it, because it overlaps earlier samples.
        return False
    end = sample_time(nanoseconds(chunk.start), chunk.values.shape[-1], rate)
    nanoseconds_apart = abs(nanoseconds(following.start) - nanoseconds(end))
    return nanoseconds_apart * rate <= _HALF_A_SAMPLE * 1e9


def without_ragged_ends(values: Array) -> Array:
    """Drop the first or last sample if only some of the channels have it.

    If traces are sampled at slightly different instants, slices of them over the same span of time
    can differ by one sample at either end.
    """
    missing_at_ends = np.isnan(values[:, [0, -1]]).T
    drop_first, drop_last = (int(end.any() and not end.all()) for end in missing_at_ends)
    return values[:, drop_first : values.shape[1] - drop_last]


def _warn_of_staggered_samples(traces: Sequence[Batch], rate: float) -> None:
    """Warn if the template's channels may be aligned differently from the stored ones.

    Samples are rounded to the time grid of the earliest trace. A different trace may be earliest in
    a slice than in the stored recording. The result is the same either way, as long as the sampling
    instants of all traces are less than half a sample apart.
    """
    starts = [nanoseconds(trace.start) for trace in traces]
    phases = sorted((start - starts[0]) * rate / 1e9 % 1 for start in starts)
    widest_gap = max(np.diff([*phases, phases[0] + 1]))
    if widest_gap <= _HALF_A_SAMPLE + _ROUNDING_ERROR:
        warn(
            f"the samples of {shown_list(trace_ids(traces))} are staggered by half a sample or "
            "more, so a channel may lie one sample off from how it was stored. Interpolate the "
            "data and the template to one grid of times first, or cut the template from the index."
        )


def stored_sensor_order(ids: Iterable[str], recordings: Collection[str]) -> list[str]:
    """Return the sensors of a query in the order in which the searched recordings store them.

    A recording of several sensors lists them, in that order, in its name.
    """
    sensors = sorted(sensors_of(ids))
    if len(sensors) < 2:
        return sensors
    recording_by_order = {}
    for name in recordings:
        stored = sensors_in_name(name)
        if set(sensors) <= set(stored):
            recording_by_order[tuple(sensor for sensor in stored if sensor in sensors)] = name
    if len(recording_by_order) > 1:
        one, other, *_ = recording_by_order.values()
        raise input_error(
            f"{one!r} and {other!r} have the query's stations in different orders. Search one at "
            "a time, with ",
            Option("among"),
            ".",
        )
    if not recording_by_order:
        warn(
            "the query has several sensors, and no recording is named after them, so they are "
            f"taken in order of id: {shown_list(sensors)}. Channels are matched by position. For "
            "another order, give the query as an array."
        )
        return sensors
    return list(next(iter(recording_by_order)))
