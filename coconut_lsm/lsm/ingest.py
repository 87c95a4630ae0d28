"""Streaming: small items are grouped, so that they share a record and a sync."""

import time
from collections.abc import Iterable
from typing import Any

import numpy as np

from .. import inputs
from ..errors import InputError
from ..kernels.layout import Array
from ..trees.sources import Rows
from . import writes
from .writer import Writer

_LONGEST_WAIT = 0.5  # seconds


def ingest(writer: Writer, items: Iterable[Any]) -> int:
    summarizer, most = writer.state.summarizer, writer.budget.piece
    waiting: list[Array] = []
    stored = held = 0
    last_write = time.monotonic()

    def write() -> None:
        nonlocal waiting, stored, held, last_write
        group, waiting, held = waiting, [], 0
        if group:
            stored += len(writes.add(writer, Rows(np.concatenate(group))))
        last_write = time.monotonic()

    try:
        for place, item in enumerate(items):
            try:
                rows = Rows.of(summarizer.length, item)
                plain = rows.ids is None and rows.times is None and rows.labels is None
                if not plain or 2 * len(rows.values) > most:
                    write()
                    stored += len(writes.add(writer, rows))
                    continue
                values = inputs.stored(rows.values).copy()  # a source may reuse its buffer
                summarizer.checks(values)
            except InputError as error:
                write()
                kept = f"The {stored:,} series before it were stored."
                raise InputError(f"item {place} of the stream: {error} {kept}") from None
            if waiting and waiting[0].dtype != values.dtype:
                write()
            waiting.append(values)
            held += len(values)
            if 2 * held >= most or time.monotonic() - last_write > _LONGEST_WAIT:
                write()
    finally:
        write()
    return stored
