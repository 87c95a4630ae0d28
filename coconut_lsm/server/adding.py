"""The route that stores series."""

import itertools
from collections.abc import Hashable, Sequence
from typing import Annotated, Any, NamedTuple

import numpy as np
from fastapi import FastAPI, Query, Request, Response

from .. import Index, inputs, internal
from ..errors import InputError
from ..internal import Rows
from ..kernels.layout import HIGHEST, LOWEST
from ..wire import PACKED, Body
from . import decoding, limits, messages, results, uploads
from .replies import reply
from .served import Served
from .stream import Stream
from .uploads import JSON, LINES, NPY
from .work import Groups

_OTHER_BODIES = {
    NPY: "A .npy file of shape (rows, length), or (rows, channels, length).",
    LINES: "A series a line: a list of numbers, or an object with values, id, time and label.",
}


class _Add(NamedTuple):
    rows: Rows

    @property
    def key(self) -> Hashable:
        rows = self.rows
        return rows.values.dtype, rows.ids is None, rows.times is None, rows.clock


def add_routes(app: FastAPI, served: Served[Index]) -> None:
    shape = served.stored.shape
    form = messages.with_channels(messages.NewSeries, shape.channels)

    def checked(series: Any, ids: Any, times: Any, labels: Any) -> _Add:
        rows = Rows.checked(shape, series, ids, times, labels)
        decoding.at_most(limits.ROWS, len(rows.values), "rows")
        if served.keep:
            served.keep.require_dates(rows.clock)
        return _Add(rows)

    def from_fields(body: Body, media: str) -> _Add:
        new = decoding.parsed(body, media, form)
        return checked(new.series, new.ids, new.times, new.labels)

    def from_npy(body: Body, first_id: int | None, time: str | None, label: Any) -> _Add:
        series = decoding.from_npy(body)
        decoding.at_most(limits.ROWS, count := len(inputs.rows(series, shape)[0]), "rows")
        if first_id is not None and first_id + count - 1 > HIGHEST:
            raise InputError("first_id is so large that the ids pass 64 bits. Use a smaller one.")
        ids = None if first_id is None else first_id + np.arange(count)
        return checked(series, ids, uploads.time_in_url(time), label)

    def store(adds: Sequence[_Add]) -> list[Response]:
        batches = [add.rows for add in adds]
        ids = internal.add_checked(served.index, _joined(batches)).tolist()
        served.metrics.added.inc(len(ids))
        ends = itertools.accumulate((len(rows.values) for rows in batches), initial=0)
        return [reply({"ids": ids[a:b], "kept": b - a}) for a, b in itertools.pairwise(ends)]

    groups = Groups(served.work.write, store)

    @app.post(
        "/series",
        response_model=results.Added,
        openapi_extra=messages.described(form, served.stored, _OTHER_BODIES),
    )
    async def add_series(
        request: Request,
        first_id: Annotated[int | None, Query(ge=LOWEST, le=HIGHEST)] = None,
        time: str | None = None,
        label: Annotated[str | None, Query(max_length=limits.TEXT)] = None,
    ) -> Response:
        """Store series, and return their ids once they are durable.

        The parameters are for a .npy body: its ids count up from `first_id`, and `time` and
        `label` hold for every row.
        """
        media = uploads.accepted(request, JSON, NPY, LINES, PACKED)
        uploads.check_url(request, *(("first_id", "time", "label") if media == NPY else ()))
        if media == LINES:
            return await Stream(served).add(request)
        body = await uploads.whole(request)
        if media == NPY:
            return await groups.answer(len(body), lambda: from_npy(body, first_id, time, label))
        return await groups.answer(len(body), lambda: from_fields(body, media))


def _joined(batches: Sequence[Rows]) -> Rows:
    """Of batches with one key."""
    if len(batches) == 1:
        return batches[0]
    joined = Rows(np.concatenate([rows.values for rows in batches]), clock=batches[0].clock)
    for name in "ids", "times":
        if getattr(batches[0], name) is not None:
            setattr(joined, name, np.concatenate([getattr(rows, name) for rows in batches]))
    if any(rows.labels for rows in batches):
        each = (rows.labels or [None] * len(rows.values) for rows in batches)
        joined.labels = list(itertools.chain.from_iterable(each))
    return joined
