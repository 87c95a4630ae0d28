"""Streaming: small items are grouped, so that they share a record and a sync."""

import functools
import threading
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np

from .. import inputs
from ..errors import InputError
from ..kernels.layout import Array
from ..lsm.writer import Writer
from ..readers import ChannelOrder
from ..summary._summarizer import Summarizer
from . import sources, updates
from .rows import Rows

_LONGEST_WAIT_SECONDS = 0.5


class _Group:
    """Series that wait to be written together. A timer thread writes them if the source pauses."""

    def __init__(self, add: Callable[[Rows], Array], most_rows: int) -> None:
        self.stored = 0
        self._add = add
        self._most_rows = most_rows
        self._lock = threading.RLock()
        self._ended = threading.Event()
        self._waiting: list[Array] = []
        self._waiting_rows = 0
        self._failure: BaseException | None = None
        self._timer = threading.Thread(target=self._run_timer, name="coconut-ingest", daemon=True)

    def takes(self, rows: Rows) -> bool:
        """Tell whether rows can join the group. They must be few, and have nothing but values."""
        return not rows.columns and 2 * len(rows.values) <= self._most_rows

    def add(self, values: Array) -> None:
        with self._lock:
            if self._failure or (self._waiting and self._waiting[0].dtype != values.dtype):
                self.write()
            self._waiting.append(values)
            self._waiting_rows += len(values)
            if 2 * self._waiting_rows >= self._most_rows:
                self.write()

    def write(self) -> None:
        with self._lock:
            if self._failure:
                raise self._failure
            group, self._waiting, self._waiting_rows = self._waiting, [], 0
            if group:
                self.stored += len(self._add(Rows(np.concatenate(group), {})))

    def _run_timer(self) -> None:
        while not self._failure and not self._ended.wait(_LONGEST_WAIT_SECONDS):
            with self._lock:
                try:
                    self.write()
                except BaseException as error:
                    self._failure = error

    def __enter__(self) -> "_Group":
        self._timer.start()
        return self

    def __exit__(self, *_: object) -> None:
        self._ended.set()
        self.write()
        self._timer.join()


def ingest(writer: Writer, items: Iterable[Any]) -> int:
    # Inside a load, the timer thread would wait for the load, and the load for the timer thread.
    writer.require_not_already_writing()
    add = functools.partial(updates.add, writer)
    return stream(add, writer.version.summarizer, writer.budget.input_batch_rows, items)


def stream(add: Callable[[Rows], Array], summarizer: Summarizer, most_rows: int, items: Any) -> int:
    """Store each item through `add`, which returns the ids of a batch. Return how many series."""
    if inputs.is_path(items) or not isinstance(items, Iterable):
        raise InputError(
            f"ingest takes an iterable of series or batches, not {inputs.shown(items)}. "
            "For a file, use load()."
        )
    if hasattr(items, "columns"):  # Iterating over a data frame would yield its column names.
        items = [items]
    stored_alone = 0
    order = ChannelOrder()
    with _Group(add, most_rows) as group:
        for place, item in enumerate(items):
            try:
                rows = sources.checked_item(summarizer.shape, item, order)
                if not group.takes(rows):
                    group.write()
                    stored_alone += len(add(rows))
                    continue
                values = inputs.stored(rows.values).copy()  # A source may reuse its buffer.
                summarizer.validate_and_checksum(values)
            except InputError as error:
                group.write()
                kept = f"The {stored_alone + group.stored:,} series before it were stored."
                raise InputError(f"item {place} of the stream: {error} {kept}") from None
            group.add(values)
    return stored_alone + group.stored
