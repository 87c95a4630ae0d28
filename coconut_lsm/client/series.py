"""The handle of a served index of series."""

import json
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from .. import inputs
from ..columns import BY_NAME, INTEGER_COLUMNS, Texts, texts_in
from ..errors import InputError
from ..handles.queries import prepare_search
from ..kernels.layout import LOWEST, Array
from ..readers import Batch
from ..results.hits import Hits
from ..search.options import SearchOptions
from ..search.view import View
from ..series import ingest, sources
from ..series.rows import Rows
from ..series.sources import Progress
from .fields import encode_options, label_text
from .handle import RemoteHandle, reporting_earlier_parts
from .link import Link, TooLarge
from .search import RemoteSearch
from .watch import RemoteWatch

_LABELS_PER_URL = 16
_INTEGER_COLUMN_BYTES = 8 * len(INTEGER_COLUMNS)


class RemoteIndex(RemoteHandle):
    """An `Index` behind a service. `connect` returns one."""

    def __init__(self, link: Link) -> None:
        super().__init__(link)
        self._shape = self._settings.shape
        self._empty_view = View(self._settings, self._summarizer, ())  # Queries are checked on it.

    def add(
        self,
        series: ArrayLike,
        ids: ArrayLike | Iterable[int] | None = None,
        *,
        times: Any = None,
        labels: str | Iterable[str | None] | None = None,
    ) -> NDArray[np.int64]:
        given = {"ids": ids, "times": times, "labels": labels}
        added: list[Array] = []
        with reporting_earlier_parts(lambda: sum(map(len, added)), "series were stored"):
            for part_ids in self._send(Rows.checked(self._shape, series, given)):
                added.append(part_ids)
        return np.concatenate(added)

    def ingest(self, iterable: Iterable[Any]) -> int:
        def add(rows: Rows) -> Array:
            return np.concatenate(list(self._send(rows)))

        most = min(
            self._limits.rows, self._body_budget // (8 * self._shape.points + _INTEGER_COLUMN_BYTES)
        )
        return ingest.stream(add, self._summarizer, most, iterable)

    def load(self, source: Any, *, progress: Progress | None = None, **read_options: Any) -> int:
        """Read the source here, and send it in parts. Unlike a local load, this is not atomic."""
        count = 0
        with reporting_earlier_parts(lambda: count, "series were stored"):
            for rows in sources.batches(source, self._shape, progress, read_options):
                for ids in self._send(rows, count):
                    count += len(ids)
        return count

    def _send(self, rows: Rows, first_row: int = 0) -> Iterator[Array]:
        """Check all the rows, and then yield the ids of each part as it is stored."""
        decoded: dict[bytes | None, str | None] = {}
        text_bytes = 0  # This is the most that one row's texts take in JSON.
        for name, texts in texts_in(rows.columns).items():
            distinct = self._sendable_texts(texts, BY_NAME[name].singular)
            text_bytes += max((len(json.dumps(text)) + 2 for text in distinct.values()), default=0)
            decoded |= distinct
        row_bytes = max(4, rows.values.itemsize) * self._shape.points + _INTEGER_COLUMN_BYTES
        rows_that_fit = self._body_budget // self._body_cost(row_bytes, text_bytes)
        step = max(1, min(self._limits.rows, rows_that_fit))
        starts = range(0, len(rows.values) or 1, step)
        for start in starts:
            values = inputs.stored(rows.values[start : start + step])
            self._summarizer.validate_and_checksum(values, first_row + start)

        for part in (rows.part(start, start + step) for start in starts):
            fields = {}
            arrays = {"series": inputs.stored(part.values).reshape(-1, *self._shape.array_shape)}
            for name, checked in part.columns.items():
                if not BY_NAME[name].is_text:
                    arrays[name] = BY_NAME[name].show(checked, part.time_kind)
                elif checked:
                    fields[name] = [decoded[text] for text in checked]
            reply = self._link.post("/series", fields, arrays, repeatable=part.ids is not None)
            yield np.array(reply["ids"], np.int64)

    def _sendable_texts(self, texts: Texts, noun: str) -> dict[bytes | None, str | None]:
        """Decode each distinct text, or raise InputError if the service would not take it."""
        distinct = {text: label_text(text) for text in set(texts)}
        for text in filter(None, distinct.values()):
            self._require_short(text, f"the {noun} {inputs.shown(text)}")
        return distinct

    def delete(self, ids: ArrayLike | Iterable[int]) -> int:
        count = 0
        with reporting_earlier_parts(lambda: count, "series were deleted"):
            for page in self._pages(inputs.integers(ids, "ids")):
                count += self._link.post("/delete", {}, {"ids": page}, repeatable=False)["deleted"]
        return count

    def search(
        self,
        queries: ArrayLike,
        k: int = 1,
        *,
        since: Any = None,
        until: Any = None,
        last: int | None = None,
        among: Iterable[int] | None = None,
        label: str | Iterable[str] | None = None,
        dtw: float | None = None,
        leaves: int | None = None,
        skip_flat: bool = False,
        epsilon: float = 0,
    ) -> Hits:
        options = SearchOptions.checked(
            k=k,
            since=since,
            until=until,
            last=last,
            among=among,
            label=label,
            dtw=dtw,
            leaves=leaves,
            skip_flat=skip_flat,
            epsilon=epsilon,
        )
        return self._prepare(queries, options).nearest(self.__len__)

    def search_within(
        self,
        queries: ArrayLike,
        radius: float | None = None,
        *,
        limit: int | None = None,
        since: Any = None,
        until: Any = None,
        last: int | None = None,
        among: Iterable[int] | None = None,
        label: str | Iterable[str] | None = None,
        dtw: float | None = None,
        correlation: float | None = None,
        skip_flat: bool = False,
    ) -> Any:
        options = SearchOptions.checked(
            radius=radius,
            limit=limit,
            since=since,
            until=until,
            last=last,
            among=among,
            label=label,
            dtw=dtw,
            correlation=correlation,
            skip_flat=skip_flat,
        )
        return self._prepare(queries, options).within()

    def watch(
        self,
        patterns: ArrayLike,
        radius: float | None = None,
        *,
        correlation: float | None = None,
        cursor: str | None = None,
        among: Iterable[int] | None = None,
        label: str | Iterable[str] | None = None,
        dtw: float | None = None,
        skip_flat: bool = False,
    ) -> RemoteWatch:
        options = SearchOptions.checked(
            radius=radius,
            correlation=correlation,
            among=among,
            label=label,
            dtw=dtw,
            skip_flat=skip_flat,
        )
        return self._watch(self._prepare(patterns, options), cursor)

    def _prepare(self, queries: Any, options: SearchOptions) -> RemoteSearch:
        return RemoteSearch(self._link, prepare_search(self._empty_view, queries, options))

    def ids(
        self,
        *,
        since: Any = None,
        until: Any = None,
        last: int | None = None,
        label: str | Iterable[str] | None = None,
    ) -> NDArray[np.int64]:
        options = SearchOptions.checked(since=since, until=until, last=last, label=label)
        filters, _ = encode_options(options)
        pages = [np.empty(0, np.int64)]
        labels = filters.pop("label", [None])
        for start in range(0, len(labels), _LABELS_PER_URL):
            some_labels = None if label is None else labels[start : start + _LABELS_PER_URL]
            first = LOWEST
            while first is not None:
                reply = self._link.get("/series", **filters, label=some_labels, first_id=first)
                pages.append(reply["ids"])
                first = reply["next"]
        return np.unique(np.concatenate(pages))

    def get(self, ids: ArrayLike | Iterable[int]) -> NDArray[Any]:
        wanted, places = np.unique(inputs.wanted_ids(ids, self.__len__), return_inverse=True)
        parts = [batch.values for batch in self._batches(wanted, skip_missing=False)]
        found = np.concatenate(parts)[places] if parts else np.empty((0, *self._shape.array_shape))
        return found[0] if inputs.is_one_id(ids) else found

    def scan(self, ids: ArrayLike | Iterable[int] | None = None) -> Iterator[Batch]:
        """The ids are fixed at the call. Series that are deleted before being read are left out."""
        if ids is None:
            return self._batches(self.ids(), skip_missing=True)
        wanted = np.unique(inputs.wanted_ids(ids, self.__len__))
        for page in self._pages(wanted):  # This raises KeyError for an unknown id.
            self._link.post("/get", {"values": False}, {"ids": page}, repeatable=True)
        return self._batches(wanted, skip_missing=True)

    def _batches(self, ids: Array, skip_missing: bool) -> Iterator[Batch]:
        """Read the series with these ids, which must be ascending, one request at a time."""
        step = max(1, min(self._limits.rows, self._limits.values // self._shape.points))
        fields = {"skip_missing": skip_missing}
        while len(ids):
            page = ids[:step]
            try:
                reply = self._link.post("/get", fields, {"ids": page}, repeatable=True)
            except TooLarge:  # The labels are too long for one reply.
                step = len(page) // 2
                if not step:
                    raise
                continue
            done = len(page) if reply["next"] is None else page.searchsorted(reply["next"])
            ids = ids[done:]
            if len(reply["ids"]):
                yield Batch(reply["values"], **{name: reply[name] for name in BY_NAME})

    def _pages(self, ids: Array) -> list[Array]:
        """Split ids into arrays that each fit in a request. There is always at least one."""
        step = min(self._limits.values, self._body_budget // 8)
        return [ids[start : start + step] for start in range(0, len(ids) or 1, step)]

    def __contains__(self, id: object) -> bool:
        try:
            ids = inputs.integers([id], "id")
        except InputError:
            return False
        fields = {"values": False, "skip_missing": True}
        return bool(len(self._link.post("/get", fields, {"ids": ids}, repeatable=True)["ids"]))

    def __len__(self) -> int:
        return int(self.stats()["series"])
