"""JSON Lines, or one JSON array: lists of numbers, objects that hold one, or flat records."""

import json
import re
from collections.abc import Iterator
from itertools import chain, islice
from typing import Any

import numpy as np

from ...kernels.numbers import Texts
from ..assemble.decoded import stacked
from ..batch import Array, Batch, grouped
from ..source.file import Source, shown
from ..source.text import MAX_LINE, blocks, line_ends
from ..tables import column_names
from ..tables.cells import NumberParser
from ..tables.chunks import Chunk, ChunkConverter
from ..tables.columns import SAMPLE_ROWS, Column
from ..tables.dates import TimeParser
from ..tables.inference.choose import infer_layout
from ..tables.inference.list_columns import choose_list_column, list_layout
from ..tables.kinds import Kind, kind_of
from ..tables.records import Record, RecordParser

Item = tuple[int, Any]  # a line, and the value that starts on it

_BETWEEN = re.compile(r"(?:[\s,\x1e\ufeff]+|(?://|#|```)[^\r\n]*)*")
_WRAPPER = re.compile(r"\[\s*(?=[\[{])")
_SURROGATE = re.compile("[\ud800-\udfff]")


def read_jsonl(source: Source) -> Iterator[Batch]:
    items = _items(source)
    first = next(items, None)
    if first is None:
        return iter(())
    value = first[1]
    sample, items = _sampled(chain([first], items))
    objects = [record for _, record in sample if isinstance(record, dict)]
    keys = list(dict.fromkeys(key for record in objects for key in record))
    if not (isinstance(value, list) or (isinstance(value, dict) and _list_keys(value))):
        return _flat_records(source, keys, sample, _checked(source, keys, items, flat=True))
    lists = list(dict.fromkeys(key for record in objects for key in _list_keys(record)))
    columns = [_column(number, key, objects, key in lists) for number, key in enumerate(keys)]
    numeric = [key for key in lists if not _holds_text(objects[0].get(key))]
    key = None
    if lists:
        scalars = [column for column in columns if not column.role]
        among = lists if source.options.array else numeric
        if (key := choose_list_column(source, among, scalars)) is None:
            return _flat_records(source, keys, sample, _checked(source, keys, items, flat=True))
    return _series(source, columns, key, _checked(source, keys, items, flat=False))


def _items(source: Source) -> Iterator[Item]:
    """Decode one value after another, stepping inside an array that wraps the whole file."""
    decode = json.JSONDecoder().raw_decode
    text, line, wrapped, closed, begun = "", 1, False, False, False
    for block in chain(blocks(source), [None]):
        text += block.text if block else ""
        at = 0
        while True:
            between = _BETWEEN.match(text, at)
            start = between.end() if between else at
            line += line_ends(text[at:start])
            at = start
            if at == len(text):
                break
            if closed:
                raise source.error(
                    'more follows an array of arrays. For channels, write {"values": [[...], '
                    "[...]]} on each line, and use --channel or --channels.",
                    place=f"line {line}",
                )
            if (not begun and _WRAPPER.match(text, at)) or (wrapped and text[at] == "]"):
                closed, wrapped, begun, at = wrapped, True, True, at + 1
                continue
            try:
                value, end = decode(text, at)
            except json.JSONDecodeError as error:
                if block and not text[error.pos :].strip() and len(text) - at <= MAX_LINE:
                    break  # the value goes on in the next block
                before = text[: error.pos].rstrip("\r\n")
                column = len(before) - max(before.rfind("\n"), before.rfind("\r"))
                problem = f"this is not JSON ({error.msg.lower().removesuffix(' at')})"
                if len(text) - at > MAX_LINE:
                    problem = f"a record is over {MAX_LINE:,} characters, which is the limit"
                raise source.error(
                    f"{problem}. Write one array or object on each line.",
                    place=f"line {line + line_ends(before[at:])}, column {column}",
                ) from None
            except (RecursionError, ValueError):
                raise source.error(
                    "the JSON is nested too deeply, or has too long a number.", place=f"line {line}"
                ) from None
            yield line, value
            line += line_ends(text[at:end])
            at, begun = end, True
        text = text[at:]
    if wrapped and not closed:
        raise source.error(
            "the array is never closed. Is the file cut short?", place=f"line {line}"
        )


def _list_keys(record: dict[str, Any]) -> list[str]:
    return [key for key, value in record.items() if isinstance(value, list)]


def _cell(source: Source, line: int, value: Any) -> str:
    if not isinstance(value, str):
        return "" if value is None else json.dumps(value)
    if _SURROGATE.search(value):
        raise source.error(f"{shown(value)} has half of a \\u pair.", place=f"line {line}")
    return value


def _sampled(items: Iterator[Item]) -> tuple[list[Item], Iterator[Item]]:
    """Return the first records, and all records."""
    sample = next(grouped(islice(items, SAMPLE_ROWS), _weight))
    return sample, chain(sample, items)


def _checked(source: Source, keys: list[str], items: Iterator[Item], flat: bool) -> Iterator[Item]:
    known = set(keys)
    for line, record in items:
        for key in record if isinstance(record, dict) else ():
            if key not in known and (
                column_names.is_role_name(key) or (flat and _is_number(record[key]))
            ):
                raise source.error(
                    f"the key {shown(key)} is in none of the first records, so it would be lost. "
                    "Give it in the first record too, as null if need be.",
                    place=f"line {line}",
                )
        yield line, record


def _column(number: int, key: str, objects: list[dict[str, Any]], of_lists: bool) -> Column:
    cells = [] if of_lists else [str(record[key]) for record in objects if key in record]
    column = Column(number, key, cells)
    column.role = "list" if of_lists else ""
    return column


def _holds_text(value: Any) -> bool:
    return isinstance(value, list) and any(
        isinstance(item, dict)
        or (isinstance(item, str) and kind_of(item) not in (Kind.NUMBER, Kind.EMPTY))
        for item in value[:20]
    )


def _is_number(value: Any) -> bool:
    return type(value) in (int, float)


def _weight(item: Item) -> int:
    value = item[1]
    parts = value.values() if isinstance(value, dict) else [value]
    return 32 + sum(map(_size, parts))


def _size(part: Any) -> int:
    """Count characters or values, taking a list of lists as channels of one length."""
    if isinstance(part, list) and part and isinstance(part[0], list):
        return len(part) * (1 + len(part[0]))
    return len(part) if isinstance(part, list | str) else 1


def _flat_records(
    source: Source, keys: list[str], sample: list[Item], items: Iterator[Item]
) -> Iterator[Batch]:
    """Read objects with no lists, or bare numbers, as the rows of a table."""

    def record(item: Item) -> Record:
        line, value = item
        if isinstance(value, list) or isinstance(value, dict) != bool(keys):
            raise source.error(
                "this record is not of the same kind as the first.", place=f"line {line}"
            )
        fields = [value.get(key) for key in keys] if keys else [value]
        return Record(line, [_cell(source, line, field) for field in fields])

    layout = infer_layout(source, keys or None, [record(item).cells for item in sample])
    numbers = NumberParser(source, ",")
    chunks = RecordParser(source, layout, numbers, None).chunks(map(record, items))
    return ChunkConverter(source, layout, TimeParser(source, numbers)).batches(chunks)


def _series(
    source: Source, columns: list[Column], series_key: str | None, items: Iterator[Item]
) -> Iterator[Batch]:
    layout, keys = list_layout(source, columns, series_key), [column.name for column in columns]
    numbers = NumberParser(source, ",")
    table = ChunkConverter(source, layout, TimeParser(source, numbers), values_have_columns=False)

    def chunk(group: list[Item]) -> Chunk:
        records = [(line, value if isinstance(value, dict) else {}) for line, value in group]
        cells = {
            column: Texts.of(_cell(source, line, row.get(keys[column])) for line, row in records)
            for column in layout.text_positions
        }
        values = [_values(source, numbers, item, series_key) for item in group]
        return Chunk(values, cells, np.array([line for line, _ in group]))

    return table.batches(map(chunk, grouped(items, _weight)))


def _values(source: Source, numbers: NumberParser, item: Item, key: str | None) -> Array:
    line, value = item
    if isinstance(value, dict):
        value = value.get(key)
    if not isinstance(value, list):
        under = "" if key is None else f" under {shown(key)}"
        raise source.error(f"there is no list of numbers{under}.", place=f"line {line}")
    nested = bool(value) and all(isinstance(channel, list) for channel in value)
    channels = value if nested else [value]
    picked = source.numbered_channels(len(channels))
    return stacked([_channel(source, numbers, line, channels[channel]) for channel in picked])


def _channel(source: Source, numbers: NumberParser, line: int, value: list[Any]) -> Array:
    if set(map(type, value)) <= {float, int, type(None)}:
        try:
            return np.array(value, np.float64)
        except OverflowError:
            pass
    cells = [_cell(source, line, cell) for cell in value]
    numbers.detect_decimal_mark((line, cell) for cell in cells)
    return np.array(
        [numbers.parse(cell, f"line {line}, position {at}") for at, cell in enumerate(cells)]
    )
