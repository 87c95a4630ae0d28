"""Seismic traces as one query or series, with its channels in the order that `load` stores."""

from collections.abc import Collection, Iterable, Sequence
from itertools import pairwise

import numpy as np

from ...errors import InputError
from ...messages import warn
from ...timestamps import same_rate
from ..advice import refusal
from ..batch import Array, Batch
from ..source.file import listed
from .stations import Stations, in_order, sensors_in, sensors_of
from .timeline import nanoseconds, sample_time


def ids_of(traces: Iterable[Batch]) -> list[str]:
    return list(dict.fromkeys(trace.recording or "" for trace in traces))


def template(traces: Sequence[Batch], sensors: Sequence[str] = ()) -> Batch:
    """Join traces as `(channels, n)`, aligned in time. `sensors` is their order, if not by id."""
    ids, rate = in_order(ids_of(traces), sensors), traces[0].rate
    assert rate
    if not all(trace.rate and same_rate(trace.rate, rate) for trace in traces):
        each = ", ".join(dict.fromkeys(f"{t.recording} at {t.rate:g} Hz" for t in traces))
        raise InputError(f"channels must have one rate, but there are {each}. Resample them.")
    with Stations() as stations:
        for trace in traces:
            stations.take(trace)
        parts = list(stations.joined("", ids))
    for part, after in pairwise(parts):
        end = sample_time(nanoseconds(part.start), part.values.shape[-1], rate)
        if after.recording or abs(nanoseconds(after.start) - nanoseconds(end)) * rate > 5e8:
            raise InputError(
                f"the traces {listed(ids)} make several stretches. Select one span, with no gap "
                "or overlap."
            )
    _warn_of_staggered_samples(traces, rate)
    values = np.atleast_2d(np.concatenate([part.values for part in parts], axis=-1))
    return Batch(without_ragged_ends(values), rate=rate)


def without_ragged_ends(values: Array) -> Array:
    """Slices of traces whose samples fall at other instants may differ by one at either end."""
    lacking = np.isnan(values[:, [0, -1]])
    first, last = (int(end.any() and not end.all()) for end in lacking.T)
    return values[:, first : values.shape[1] - last]


def _warn_of_staggered_samples(traces: Sequence[Batch], rate: float) -> None:
    """Samples are paired on the grid of the earliest trace, which in a slice may be another one.

    That makes no difference as long as the instants of all lie within under half a sample.
    """
    starts = [nanoseconds(trace.start) for trace in traces]
    phases = sorted((start - starts[0]) * rate / 1e9 % 1 for start in starts)
    if max(np.diff([*phases, phases[0] + 1])) <= 0.5 + 1e-6:
        warn(
            f"the samples of {listed(ids_of(traces))} are staggered by half a sample or more, so "
            "a channel may lie one sample off from how it was stored. Interpolate the data and "
            "the template to one grid of times first, or cut the template from the index."
        )


def stored_order(ids: Iterable[str], recordings: Collection[str]) -> list[str]:
    """The order of a query's sensors. A recording of several lists them in its name."""
    own = sorted(sensors_of(ids))
    if len(own) < 2:
        return own
    orders = {
        tuple(sensor for sensor in sensors if sensor in own): name
        for name in recordings
        if set(own) <= set(sensors := sensors_in(name))
    }
    if len(orders) > 1:
        one, other, *_ = orders.values()
        raise refusal(
            f"{one!r} and {other!r} have the query's stations in different orders. Search one at "
            "a time, with --among."
        )
    if not orders:
        warn(
            f"the query has several sensors, and no recording is named after them, so they are "
            f"taken in order of id: {listed(own)}. Channels go by position: for another order, "
            "give the query as an array."
        )
    return list(next(iter(orders), own))
