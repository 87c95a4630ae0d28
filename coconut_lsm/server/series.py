"""The routes that list, read and delete series."""

from typing import Annotated, Any

import numpy as np
from fastapi import Depends, FastAPI, Path, Query, Request, Response

from .. import Batch, Index, Snapshot, columns, inputs, internal, wire
from ..errors import InputError
from ..kernels.layout import HIGHEST, LOWEST, Array
from ..timestamps import TimeKind
from . import decoding, limits, messages, replies, results, uploads
from .replies import Refusal, TooLarge, reply
from .served import Served

Id = Annotated[int, Path(ge=LOWEST, le=HIGHEST)]
_FILTERS = ("label", "since", "until", "last")


async def _filters(
    label: Annotated[list[str] | None, Query(description="May be repeated.")] = None,
    since: str | None = None,
    until: str | None = None,
    last: Annotated[int | None, Query(ge=0, le=HIGHEST)] = None,
) -> dict[str, Any]:
    given = label, uploads.time_in_url(since), uploads.time_in_url(until), last
    return {name: value for name, value in zip(_FILTERS, given, strict=True) if value is not None}


Filters = Annotated[dict[str, Any], Depends(_filters)]


def add_routes(app: FastAPI, served: Served[Index]) -> None:
    index = served.index
    work = served.work

    @app.get("/series", response_model=results.Ids)
    async def list_series(
        request: Request,
        filters: Filters,
        first_id: Annotated[int, Query(ge=LOWEST, le=HIGHEST)] = LOWEST,
    ) -> Response:
        """List the ids that pass the filters, in ascending order, from `first_id` on."""
        uploads.check_url(request, *_FILTERS, "first_id", repeatable="label")

        def listing() -> Response:
            ids = index.ids(**filters)
            ids = ids[ids.searchsorted(first_id) :]
            most = limits.VALUES
            next_id = int(ids[most]) if len(ids) > most else None
            return replies.with_arrays(request, {"next": next_id}, ids=ids[:most])

        return await work.read(listing)

    @app.delete("/series", response_model=results.Deleted)
    async def delete_by_filter(request: Request, filters: Filters) -> Response:
        """Delete the series that pass the filters. At least one filter must be given."""
        uploads.check_url(request, *_FILTERS, repeatable="label")
        if not filters:
            raise InputError(f"say which series to delete, with one of {', '.join(_FILTERS)}.")
        return reply({"deleted": await work.write(lambda: index.delete(index.ids(**filters)))})

    @app.get("/series/{id}", response_model=results.Series)
    async def get_series(request: Request, id: Id) -> Response:
        """Read one series as it was given, with its time and label."""
        uploads.check_url(request)

        def read_one() -> Response:
            with index.snapshot() as snapshot:
                batch = next(snapshot.scan(_stored_ids(snapshot, np.array([id]))))
            content = {"id": id, "values": batch.values[0].tolist()}
            for name, values in columns.fields_of(batch).items():
                column = columns.BY_NAME[name]
                listed = values if column.is_text else replies.to_json_list(values)
                content[column.singular] = listed[0]
            return reply(content)

        return await work.read(read_one)

    @app.delete("/series/{id}", response_model=results.Deleted)
    async def delete_series(request: Request, id: Id) -> Response:
        """Delete a series. `deleted` is 0 if there was none, so repeating this is safe."""
        uploads.check_url(request)
        return reply({"deleted": await work.write(lambda: index.delete([id]))})

    @app.post(
        "/get",
        response_model=results.ManySeries,
        openapi_extra=messages.openapi_body(messages.Get, served.settings),
    )
    async def get_many(request: Request) -> Response:
        """Read series with their times and labels, in order of id, as many as fit in a reply."""
        sent = await decoding.receive_body(request)
        return await work.read(
            lambda: _read_many(request, served, decoding.parse_body(*sent, messages.Get))
        )

    @app.post(
        "/delete",
        response_model=results.Deleted,
        openapi_extra=messages.openapi_body(messages.Ids, served.settings),
    )
    async def delete_many(request: Request) -> Response:
        """Delete series by id, atomically. Unknown ids are ignored."""
        sent = await decoding.receive_body(request)
        deleted = await work.write(
            lambda: index.delete(_ids(decoding.parse_body(*sent, messages.Ids)))
        )
        return reply({"deleted": deleted})


def _ids(message: messages.Ids) -> Array:
    decoding.require_at_most(limits.VALUES, np.size(message.ids), "ids")
    return inputs.integers(message.ids, "ids")


def _stored_ids(snapshot: Snapshot, ids: Array, skip_missing: bool = False) -> Array:
    """Return the ids that are stored. Without `skip_missing`, any other raises Refusal."""
    stored = internal.stored_ids(snapshot, ids)
    if len(stored) < len(ids) and not skip_missing:
        unknown = f"there is no series with the id {np.setdiff1d(ids, stored)[0]}."
        raise Refusal(404, unknown, {wire.KIND_HEADER: "KeyError"})
    return stored


def _read_many(request: Request, served: Served[Index], message: messages.Get) -> Response:
    shape = served.settings.shape
    most = min(limits.ROWS, max(1, limits.VALUES // shape.points))
    with served.index.snapshot() as snapshot:
        ids = _stored_ids(snapshot, np.unique(_ids(message)), message.skip_missing)
        if not message.values:
            return replies.with_arrays(request, {"next": None}, ids=ids)
        empty = Batch(np.empty((0, *shape.array_shape)), **columns.empty_fields(TimeKind.INTEGERS))
        batch = next(snapshot.scan(ids[:most]), empty)
    fields, arrays = wire.split_columns(columns.fields_of(batch))
    for name, texts in fields.items():
        if sum(len(text or "") for text in texts) > limits.REPLY_TEXT:
            raise TooLarge(
                f"the result is too large: its {name} have more than {limits.REPLY_TEXT:,} "
                "characters. Ask for fewer ids."
            )
    count = len(batch.values)
    fields["next"] = int(ids[count]) if count < len(ids) else None
    return replies.with_arrays(
        request, fields, ids=arrays.pop("ids"), values=batch.values, **arrays
    )
