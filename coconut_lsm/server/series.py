"""The routes under /series."""

import re
from typing import Annotated, Any

import numpy as np
from fastapi import FastAPI, Path, Query, Request, Response

from .. import Index, inputs, internal
from ..errors import InputError
from ..kernels.layout import HIGHEST, LOWEST, Array
from . import decoding, limits, messages, replies, uploads
from .metrics import Metrics
from .replies import Refusal, reply
from .stream import Stream
from .uploads import JSON, LINES, NPY
from .work import Work

Id = Annotated[int, Path(ge=LOWEST, le=HIGHEST)]

_OTHER_BODIES = {
    NPY: "A .npy file of shape (rows, length), or (rows, channels, length).",
    LINES: "A series a line: a list of numbers, or an object with values, id, time and label.",
}


def add_routes(app: FastAPI, index: Index, work: Work, metrics: Metrics) -> None:
    stored = internal.view_of(index).settings
    form = messages.with_channels(messages.NewSeries, stored.channels)

    def store(series: Any, ids: Any, times: Any, labels: Any) -> Response:
        added = index.add(series, ids, times=times, labels=labels)
        metrics.added.inc(len(added))
        return reply({"ids": added.tolist(), "kept": len(added)})

    def store_json(body: Array) -> Response:
        new = decoding.from_json(body.tobytes(), form)
        decoding.at_most(limits.ROWS, len(new.series), "rows")
        return store(new.series, new.ids, new.times, new.labels)

    def store_npy(body: Array, first_id: int | None, time: str | None, label: Any) -> Response:
        rows = inputs.rows(decoding.from_npy(body), stored.shape)[0]
        rows = rows.reshape(len(rows), *stored.shape.of_one)
        decoding.at_most(limits.ROWS, len(rows), "rows")
        if first_id is not None and first_id + len(rows) - 1 > HIGHEST:
            raise InputError("first_id is so large that the ids pass 64 bits. Use a smaller one.")
        ids = None if first_id is None else first_id + np.arange(len(rows))
        whole = time is not None and re.fullmatch(r"-?[0-9]{1,19}", time)
        return store(rows, ids, int(whole[0]) if whole else time, label)

    @app.post(
        "/series",
        response_model=messages.Added,
        openapi_extra=messages.described(form, stored, _OTHER_BODIES),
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
        media = uploads.accepted(request, JSON, NPY, LINES)
        uploads.check_url(request, *(("first_id", "time", "label") if media == NPY else ()))
        if media == LINES:
            return await Stream(index, work, metrics).add(request)
        body = await uploads.whole(request)
        if media == NPY:
            return await work.write(lambda: store_npy(body, first_id, time, label))
        return await work.write(lambda: store_json(body))

    @app.get("/series/{id}", response_model=messages.Series)
    async def get_series(request: Request, id: Id) -> Response:
        """One series as it was given, with its time and label."""
        uploads.check_url(request)
        return await work.look(lambda: _one(index, id))

    @app.delete("/series/{id}", response_model=messages.Deleted)
    async def delete_series(request: Request, id: Id) -> Response:
        """Delete a series. `deleted` is 0 if there was none, so repeating this is safe."""
        uploads.check_url(request)
        return reply({"deleted": await work.write(lambda: index.delete([id]))})


def _one(index: Index, id: int) -> Response:
    with index.snapshot() as snapshot:
        if id not in snapshot:
            raise Refusal(404, f"there is no series with the id {id}.")
        values = snapshot.get(id)
        hit = snapshot.search(values, among=[id])
    assert hit.times is not None
    time = replies.times(hit.times)[0]
    return reply({"id": id, "values": values.tolist(), "time": time, "label": hit.labels[0]})
