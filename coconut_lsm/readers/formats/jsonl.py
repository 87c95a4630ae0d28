"""Read JSON Lines, or one JSON array of records.

A record is a whole series if it is a list, such as `[1, 2, 3]`, or holds one, such as
`{"id": 7, "values": [1, 2, 3]}`. Otherwise it is a row of a table, such as `{"t": 0, "x": 1.5}`.
"""

import json
import re
from collections.abc import Iterator
from itertools import chain, islice
from typing import Any

import numpy as np

from ...kernels.numbers import Texts
from ..assemble.decoded import stacked
from ..batch import ROW_WEIGHT, Array, Batch, grouped
from ..source.quoting import shown
from ..source.source import Source
from ..tables import column_names
from ..tables.cells import NumberParser
from ..tables.chunks import Chunk, ChunkConverter
from ..tables.columns import SAMPLE_ROWS, Column
from ..tables.dates import TimeParser
from ..tables.inference.choose import infer_layout
from ..tables.inference.list_columns import choose_list_column, list_layout
from ..tables.kinds import Kind, kind_of
from ..tables.records import Record, RecordParser
from .json_records import JsonRecord, json_records

_LONE_SURROGATE = re.compile("[\ud800-\udfff]")
_SAMPLE_ITEMS = 20  # This many items of a list decide whether it holds text.


def read_jsonl(source: Source) -> Iterator[Batch]:
    records = json_records(source)
    sample = next(grouped(islice(records, SAMPLE_ROWS), _weight), None)
    if sample is None:
        return iter(())
    records = chain(sample, records)
    objects = [value for _, value in sample if isinstance(value, dict)]
    keys = list(dict.fromkeys(key for value in objects for key in value))
    _, first_value = sample[0]
    if not _is_or_holds_a_list(first_value):
        return _read_as_table(source, keys, sample, records)

    list_keys = list(dict.fromkeys(key for value in objects for key in _list_keys(value)))
    columns = [
        _sample_column(position, key, objects, holds_lists=key in list_keys)
        for position, key in enumerate(keys)
    ]
    if not list_keys:
        return _read_as_series(source, columns, None, records)
    numeric_keys = [key for key in list_keys if not _holds_text(objects[0].get(key))]
    candidates = list_keys if source.options.array else numeric_keys
    scalar_columns = [column for column in columns if not column.role]
    series_key = choose_list_column(source, candidates, scalar_columns)
    if series_key is None:
        return _read_as_table(source, keys, sample, records)
    return _read_as_series(source, columns, series_key, records)


def _read_as_table(
    source: Source, keys: list[str], sample: list[JsonRecord], records: Iterator[JsonRecord]
) -> Iterator[Batch]:
    """Read objects as rows with one column per key, or bare numbers as a single column."""

    def as_row(record: JsonRecord) -> Record:
        line, value = record
        if isinstance(value, list) or isinstance(value, dict) != bool(keys):
            raise source.error(
                "this record is not of the same kind as the first.", place=f"line {line}"
            )
        fields = [value.get(key) for key in keys] if keys else [value]
        return Record(line, [_as_cell(source, line, field) for field in fields])

    records = _refusing_late_keys(source, keys, records, numbers_are_values=True)
    layout = infer_layout(source, keys or None, [as_row(record).cells for record in sample])
    numbers = NumberParser(source, ",")
    chunks = RecordParser(source, layout, numbers, None).chunks(map(as_row, records))
    return ChunkConverter(source, layout, TimeParser(source, numbers)).batches(chunks)


def _read_as_series(
    source: Source, columns: list[Column], series_key: str | None, records: Iterator[JsonRecord]
) -> Iterator[Batch]:
    """Read one series per record: the list under `series_key`, or the record if it is a list."""
    keys = [column.name for column in columns]
    records = _refusing_late_keys(source, keys, records, numbers_are_values=False)
    layout = list_layout(source, columns, series_key)
    numbers = NumberParser(source, ",")
    times = TimeParser(source, numbers)
    converter = ChunkConverter(source, layout, times, values_have_columns=False)

    def as_chunk(group: list[JsonRecord]) -> Chunk:
        objects = [(line, value if isinstance(value, dict) else {}) for line, value in group]
        cells = {
            position: Texts.of(
                _as_cell(source, line, value.get(keys[position])) for line, value in objects
            )
            for position in layout.text_positions
        }
        values = [_parse_series(source, numbers, record, series_key) for record in group]
        return Chunk(values, cells, np.array([line for line, _ in group]))

    return converter.batches(map(as_chunk, grouped(records, _weight)))


def _refusing_late_keys(
    source: Source, keys: list[str], records: Iterator[JsonRecord], numbers_are_values: bool
) -> Iterator[JsonRecord]:
    """Pass the records on, but refuse a key that matters and is not among the sample's `keys`.

    A key matters if it is named like a time or a label, or if it holds a number and
    `numbers_are_values`.
    """
    known = set(keys)
    for line, value in records:
        if isinstance(value, dict):
            for key in value:
                if key in known:
                    continue
                is_number = type(value[key]) in (int, float)
                if column_names.is_role_name(key) or (numbers_are_values and is_number):
                    raise source.error(
                        f"the key {shown(key)} is in none of the first records, so it would be "
                        "lost. Give it in the first record too, as null if need be.",
                        place=f"line {line}",
                    )
        yield line, value


def _is_or_holds_a_list(value: Any) -> bool:
    return isinstance(value, list) or (isinstance(value, dict) and bool(_list_keys(value)))


def _list_keys(json_object: dict[str, Any]) -> list[str]:
    return [key for key, value in json_object.items() if isinstance(value, list)]


def _holds_text(value: Any) -> bool:
    """Return whether a value is a list of words or of objects, which cannot be a series."""
    return isinstance(value, list) and any(
        isinstance(item, dict)
        or (isinstance(item, str) and kind_of(item) not in (Kind.NUMBER, Kind.EMPTY))
        for item in value[:_SAMPLE_ITEMS]
    )


def _sample_column(
    position: int, key: str, objects: list[dict[str, Any]], holds_lists: bool
) -> Column:
    cells = [] if holds_lists else [str(value[key]) for value in objects if key in value]
    column = Column(position, key, cells)
    column.role = "list" if holds_lists else ""
    return column


def _as_cell(source: Source, line: int, value: Any) -> str:
    """Return a JSON value as the text of a table's cell."""
    if not isinstance(value, str):
        return "" if value is None else json.dumps(value)
    if _LONE_SURROGATE.search(value):
        raise source.error(f"{shown(value)} has half of a \\u pair.", place=f"line {line}")
    return value


def _weight(record: JsonRecord) -> int:
    """Estimate the memory that a record takes, as a number of values."""
    _, value = record
    fields = value.values() if isinstance(value, dict) else [value]
    return ROW_WEIGHT + sum(map(_field_weight, fields))


def _field_weight(field: Any) -> int:
    """Count a field's characters or values. The lists in a list are assumed to be equally long."""
    if isinstance(field, list) and field and isinstance(field[0], list):
        return len(field) * (1 + len(field[0]))
    return len(field) if isinstance(field, list | str) else 1


def _parse_series(
    source: Source, numbers: NumberParser, record: JsonRecord, key: str | None
) -> Array:
    """Return the picked channels of a record. A list of lists holds one channel per inner list."""
    line, value = record
    if isinstance(value, dict):
        value = value.get(key)
    if not isinstance(value, list):
        under_key = "" if key is None else f" under {shown(key)}"
        raise source.error(f"there is no list of numbers{under_key}.", place=f"line {line}")
    is_nested = bool(value) and all(isinstance(channel, list) for channel in value)
    channels = value if is_nested else [value]
    picked = source.pick_numbered_channels(len(channels))
    return stacked([_parse_channel(source, numbers, line, channels[channel]) for channel in picked])


def _parse_channel(source: Source, numbers: NumberParser, line: int, items: list[Any]) -> Array:
    if set(map(type, items)) <= {float, int, type(None)}:
        try:
            return np.array(items, np.float64)
        except OverflowError:
            pass  # An integer is too large for a float64, so the items are parsed as text.
    cells = [_as_cell(source, line, item) for item in items]
    numbers.detect_decimal_mark((line, cell) for cell in cells)
    places = (f"line {line}, position {position}" for position in range(len(cells)))
    return np.array(list(map(numbers.parse, cells, places)))
