"""JSON Lines, or one JSON array: lists of numbers, objects that hold one, or flat records."""

import json
import re
from collections.abc import Iterator
from itertools import chain, islice
from typing import Any

import numpy as np

from ..kernels.numbers import Texts
from . import names as words
from .batch import Array, Batch, grouped
from .cells import Numbers
from .columns import plan, plan_lists
from .dates import Times
from .delimited import SAMPLE_ROWS, Parser
from .dialect import Record
from .shaping import from_rows, stacked
from .source import Source, listed, shown
from .tables import Chunk, Table
from .text import MAX_LINE, blocks, line_ends

Item = tuple[int, Any]  # a line, and the value that starts on it

_BETWEEN = re.compile(r"(?:[\s,\x1e\ufeff]+|(?://|#|```)[^\r\n]*)*")
_WRAPPER = re.compile(r"\[\s*(?=[\[{])")
_SERIES_KEYS = (*words.VALUE, "series", "target", "data")
_SURROGATE = re.compile("[\ud800-\udfff]")


def read_jsonl(source: Source) -> Iterator[Batch]:
    items = _items(source)
    first = next(items, None)
    if first is None:
        return iter(())
    value = first[1]
    items = chain([first], items)
    if isinstance(value, list) or (isinstance(value, dict) and _list_keys(value)):
        return _series(source, items)
    return _flat_records(source, items)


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
                    f"line {line}",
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
                    f"line {line + line_ends(before[at:])}, column {column}",
                ) from None
            except (RecursionError, ValueError):
                raise source.error(
                    "the JSON is nested too deeply, or has too long a number.", f"line {line}"
                ) from None
            yield line, value
            line += line_ends(text[at:end])
            at, begun = end, True
        text = text[at:]
    if wrapped and not closed:
        raise source.error("the array is never closed. Is the file cut short?", f"line {line}")


def _list_keys(record: dict[str, Any]) -> list[str]:
    return [key for key, value in record.items() if isinstance(value, list)]


def _cell(source: Source, line: int, value: Any) -> str:
    if not isinstance(value, str):
        return "" if value is None else json.dumps(value)
    if _SURROGATE.search(value):
        raise source.error(f"{shown(value)} has half of a \\u pair.", f"line {line}")
    return value


def _sampled(
    source: Source, items: Iterator[Item], flat: bool
) -> tuple[list[str], list[Item], Iterator[Item]]:
    """Return the keys of the first records, those records, and all records."""
    sample = next(grouped(islice(items, SAMPLE_ROWS), _weight))
    keys = dict.fromkeys(key for _, value in sample if isinstance(value, dict) for key in value)

    def checked(item: Item) -> Item:
        line, record = item
        for key in record if isinstance(record, dict) else ():
            if key not in keys and (words.is_role(key) or (flat and _is_number(record[key]))):
                raise source.error(
                    f"the key {shown(key)} is in none of the first records, so it would be lost. "
                    "Give it in the first record too, as null if need be.",
                    f"line {line}",
                )
        return item

    return list(keys), sample, chain(sample, map(checked, items))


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


def _flat_records(source: Source, items: Iterator[Item]) -> Iterator[Batch]:
    """Read objects with no lists, or bare numbers, as the rows of a table."""
    keys, sample, items = _sampled(source, items, flat=True)

    def record(item: Item) -> Record:
        line, value = item
        if isinstance(value, list) or isinstance(value, dict) != bool(keys):
            raise source.error("this record is not of the same kind as the first.", f"line {line}")
        fields = [value.get(key) for key in keys] if keys else [value]
        return Record(line, [_cell(source, line, field) for field in fields])

    layout = plan(source, keys or None, [record(item).cells for item in sample])
    numbers = Numbers(source, ",")
    chunks = Parser(source, layout, numbers, None).chunks(map(record, items))
    return Table(source, layout, Times(source, numbers)).batches(chunks)


def _series(source: Source, items: Iterator[Item]) -> Iterator[Batch]:
    keys, sample, items = _sampled(source, items, flat=False)
    objects = [value for _, value in sample if isinstance(value, dict)]
    lists = list(dict.fromkeys(key for record in objects for key in _list_keys(record)))
    series_key = _series_key(source, lists, objects) if lists else None
    layout = plan_lists(
        source,
        keys,
        list(map(keys.index, lists)),
        lambda column: [str(record[keys[column]]) for record in objects if keys[column] in record],
    )
    numbers = Numbers(source, ",")
    table = Table(source, layout, Times(source, numbers), columns=False)

    def chunk(group: list[Item]) -> Chunk:
        records = [(line, value if isinstance(value, dict) else {}) for line, value in group]
        cells = {
            column: Texts.of(_cell(source, line, row.get(keys[column])) for line, row in records)
            for column in layout.texts
        }
        values = [_values(source, numbers, item, series_key) for item in group]
        return Chunk(values, cells, np.array([line for line, _ in group]))

    return from_rows(source, (table.rows(chunk(group)) for group in grouped(items, _weight)))


def _series_key(source: Source, keys: list[str], objects: list[dict[str, Any]]) -> str:
    def holds_text(value: Any) -> bool:
        return isinstance(value, list) and any(isinstance(item, str | dict) for item in value)

    wanted = source.options.array
    if wanted is None:
        numeric = [key for key in keys if not holds_text(objects[0].get(key))]
        usual = words.first_named(keys, range(len(keys)), _SERIES_KEYS)
        found = (numeric or keys) if usual is None else [keys[usual]]
        wanted = found[0] if len(found) == 1 else None
    if wanted is None or wanted not in keys:
        raise source.error(f"the lists are {listed(keys)}. Pick one of them with --array.")
    source.note(f"values in {shown(wanted)}")
    return wanted


def _values(source: Source, numbers: Numbers, item: Item, key: str | None) -> Array:
    line, value = item
    if isinstance(value, dict):
        value = value.get(key)
    if not isinstance(value, list):
        under = "" if key is None else f" under {shown(key)}"
        raise source.error(f"there is no list of numbers{under}.", f"line {line}")
    nested = bool(value) and all(isinstance(channel, list) for channel in value)
    channels = value if nested else [value]
    picked = source.numbered_channels(len(channels))
    return stacked([_channel(source, numbers, line, channels[channel]) for channel in picked])


def _channel(source: Source, numbers: Numbers, line: int, value: list[Any]) -> Array:
    if set(map(type, value)) <= {float, int, type(None)}:
        try:
            return np.array(value, np.float64)
        except OverflowError:
            pass
    cells = [_cell(source, line, cell) for cell in value]
    numbers.settle((line, cell) for cell in cells)
    return np.array(
        [numbers.parse(cell, f"line {line}, position {at}") for at, cell in enumerate(cells)]
    )
