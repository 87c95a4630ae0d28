"""ObsPy traces as queries, checked against the names and rates of the recordings searched."""

import functools
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from .. import inputs
from ..errors import InputError
from ..kernels.layout import Array
from ..messages import warn
from ..readers.assemble.objects import as_arrays, is_a, is_seismic, members
from ..readers.assemble.stations import in_order
from ..readers.assemble.templates import ids_of, stored_order, template
from ..readers.batch import Batch
from ..readers.source.file import listed
from ..timestamps import same_rate

Rates = Mapping[str, float | None]  # of each recording, by its name


def rates_among(rates: Rates, names: list[Any] | None) -> Rates:
    """A watch may name recordings that have yet to start."""
    return rates if names is None else {name: rates[name] for name in rates if name in names}


def as_queries(
    queries: Any, channels: list[int] | None, count: int, rates: Callable[[], Rates]
) -> Any:
    """`count` is the channels of a query, and `channels` which of the index's they are."""
    stored = functools.cache(rates)  # a client has to ask for them

    def join(traces: list[Batch]) -> Array:
        if len(ids := ids_of(traces)) != count:
            raise _wrong_count(ids, count, channels is not None)
        sensors = stored_order(ids, stored())
        if channels and channels != sorted(channels) and ids != (usual := in_order(ids, sensors)):
            raise InputError(
                f"channels is {channels}, which may follow the traces as given, {listed(ids)}, or "
                f"as they are taken, {listed(usual)}. Put the traces in the second order, and "
                "give channels to match."
            )
        query = template(traces, sensors)
        _warn_of_other_rate(query, stored())
        return query.values if count > 1 else query.values[0]

    if count == 1 and not channels and is_a(queries, "obspy", "Stream") and len(queries):
        queries = list(queries)  # a query for each trace, as NumPy reads a Stream
    arrays = as_arrays(queries, count, "the query", join)
    if channels and count == 1 and any(map(is_seismic, members(queries))):
        return [np.atleast_2d(query) for query in arrays]  # or they would read as channels
    return arrays


def _wrong_count(ids: list[str], count: int, chosen: bool) -> InputError:
    if len(ids) > count:
        advice = f"Pick {count} with select(); for several queries, pass a list of Streams."
    else:
        example = list(range(len(ids)))
        advice = f"Say which of the index's channels it has, by position: channels={example}."
    return InputError(
        f"the query has {len(ids)} channel{'s' * (len(ids) > 1)}, {listed(ids)}, but "
        f"{'channels names' if chosen else 'the index has'} {count}. {advice}"
    )


def _warn_of_other_rate(query: Batch, rates: Rates) -> None:
    assert query.rate
    for name, rate in rates.items():
        if rate and not same_rate(rate, query.rate):
            warn(
                f"the query has a rate of {query.rate:g} Hz, but {inputs.shown(name)} has "
                f"{rate:g} Hz. They are compared sample by sample: resample it."
            )
            return
