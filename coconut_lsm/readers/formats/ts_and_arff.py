"""Read the formats of the classification archives: aeon/sktime's .ts and Weka's .arff.

Both have a header of lines that begin with `@`, then the line `@data`, then one series per line.
"""

import re
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from itertools import accumulate

import numpy as np

from ...messages import Option
from ..assemble.batches import from_rows
from ..assemble.decoded import Rows, stacked
from ..batch import ROW_WEIGHT, Array, Batch, grouped
from ..source.source import Source
from ..source.text import numbered_lines
from ..tables.cells import MAX_FIELD, NumberParser, number_label
from ..tables.column_names import LABEL, folded

NumberedLines = Iterator[tuple[int, str]]
Attribute = tuple[str, str]  # its name, and its type in lower case

_TIME_AND_VALUE = re.compile(r"\([^(),]*,([^(),]*)\)")
_QUOTED = r"""'(?:[^'\\]|\\.)*'|"(?:[^"\\]|\\.)*\""""
_ARFF_FIELD = re.compile(rf"(?:^|,)\s*({_QUOTED}|[^,]*)\s*")
_ATTRIBUTE = re.compile(rf"@attribute\s+({_QUOTED}|[^\s{{]+)\s*(\w*)", re.IGNORECASE)
_ESCAPES = {"n": "\n", "t": "\t", "r": "\r"}
_NUMERIC_TYPES = ("numeric", "real", "integer")
_NOMINAL_TYPE = ""  # A nominal attribute has a list in braces where the others name a type.


@dataclass(frozen=True)
class _Series:
    """One parsed line. `first_column` is the position in the line of the first of `values`."""

    line: int
    first_column: int
    values: Array
    label: str | None


def read_ts(source: Source) -> Iterator[Batch]:
    """Read lines such as `1,2,3:4,5,6:a`, which has two channels and then a label."""
    lines = numbered_lines(source)
    settings = {tuple(line.lower().split()[:2]) for _, line in header_lines(source, lines)}
    has_labels = ("@classlabel", "true") in settings or ("@targetlabel", "true") in settings
    has_timestamps = ("@timestamps", "true") in settings
    numbers = NumberParser(source, ",", ".")

    def series() -> Iterator[_Series]:
        channel_count = None
        for number, line in data_lines(lines):
            if has_timestamps:
                line = _TIME_AND_VALUE.sub(r"\1", line)
            channels = line.split(":")
            label = channels.pop() if has_labels else None
            channel_count = channel_count or len(channels)
            if len(channels) != channel_count or not channels:
                and_label = " and a label" if has_labels else ""
                raise source.error(
                    f"expected {channel_count or 1} channels{and_label}, "
                    "with colons between them. Is the file cut short?",
                    place=f"line {number}",
                )
            yield _parse_series(source, numbers, number, channels, label)

    return from_rows(source, _in_groups(series()))


def read_arff(source: Source) -> Iterator[Batch]:
    """Read a series from a line's numeric attributes, or its channels from a relational one."""
    lines = numbered_lines(source)
    attributes = parse_attributes(source, header_lines(source, lines))
    types = [type_name for _, type_name in attributes]
    label_column = _find_label_attribute(source, attributes)
    value_columns = [
        column
        for column, type_name in enumerate(types)
        if type_name in _NUMERIC_TYPES and column != label_column
    ]
    relational_column = types.index("relational") if "relational" in types else None
    if relational_column is None and not value_columns:
        raise source.error("no @attribute is numeric, so there are no series.")
    first_column = value_columns[0] if relational_column is None else 0
    numbers = NumberParser(source, ",", ".")

    def series() -> Iterator[_Series]:
        for number, line in data_lines(lines):
            if line.startswith("{"):
                raise source.error(
                    "sparse ARFF is not supported. Save it as dense ARFF.", place=f"line {number}"
                )
            if "'" in line or '"' in line:
                cells = [_unquoted(cell) for cell in _ARFF_FIELD.findall(line)]
            else:
                cells = line.split(",")
            if len(cells) != len(attributes):
                raise source.error(
                    f"this row has {len(cells)} fields, but there are {len(attributes)} "
                    "attributes. Pad a short series with ?, and use ",
                    Option("resample"),
                    ".",
                    place=f"line {number}",
                )
            if relational_column is None:
                channels = [",".join(cells[column] for column in value_columns)]
            else:
                channels = cells[relational_column].strip().split("\n")
            label = None if label_column is None else cells[label_column]
            yield _parse_series(source, numbers, number, channels, label, first_column)

    return from_rows(source, _in_groups(series()))


def header_lines(source: Source, lines: NumberedLines) -> NumberedLines:
    """Consume the lines up to `@data`, and yield those that begin with `@`."""
    for number, line in lines:
        if line.lower().split()[0] == "@data":
            return
        if line.startswith("@"):
            yield number, line
    raise source.error(
        "there is no @data line. If this is another format, use ", Option("format"), "."
    )


def data_lines(lines: NumberedLines) -> NumberedLines:
    """Yield the lines that are not comments."""
    return ((number, line) for number, line in lines if not line.startswith(("#", "%")))


def parse_attributes(source: Source, header: NumberedLines) -> list[Attribute]:
    """Return the header's attributes, except for those inside a relational attribute."""
    attributes: list[Attribute] = []
    inside_relational = False
    for number, line in header:
        if line.lower().startswith("@end"):
            inside_relational = False
        elif line.lower().startswith("@attribute") and not inside_relational:
            match = _ATTRIBUTE.match(line)
            if not match:
                raise source.error("an @attribute needs a name and a type.", place=f"line {number}")
            type_name = match[2].lower()
            attributes.append((_unquoted(match[1]), type_name))
            inside_relational = type_name == "relational"
    return attributes


def _find_label_attribute(source: Source, attributes: list[Attribute]) -> int | None:
    """Return the column that `label_column` gives, or else the last that looks like a label."""
    given = source.find_column("label_column", [name for name, _ in attributes])
    if given is not None:
        return given
    for column, (name, type_name) in reversed(list(enumerate(attributes))):
        if type_name in (_NOMINAL_TYPE, "string") or folded(name) in LABEL:
            return column
    return None


def _unquoted(cell: str) -> str:
    if len(cell) < 2 or cell[0] not in "'\"" or cell[-1] != cell[0]:
        return cell
    return re.sub(r"\\(.)", lambda match: _ESCAPES.get(match[1], match[1]), cell[1:-1])


def _parse_series(
    source: Source,
    numbers: NumberParser,
    line: int,
    channels: list[str],
    label: str | None,
    first_column: int = 0,
) -> _Series:
    """Parse the picked channels of one line. Each of `channels` is numbers with commas between."""
    picked = source.pick_numbered_channels(len(channels))
    if len(picked) > 1:
        source.note(f"{len(picked)} channels")
    elif len(channels) > 1:
        source.note(f"channel {picked[0]} of {len(channels)}")
    starts = list(accumulate((text.count(",") + 1 for text in channels), initial=first_column))
    rows = []
    for channel in picked:
        columns = range(starts[channel], starts[channel + 1])
        rows.append(np.array(numbers.row(channels[channel].split(","), line, columns)))
    values = stacked(rows)
    if label is None or source.options.label_column == "none":
        return _Series(line, starts[picked[0]], values, None)
    if len(label) > MAX_FIELD:
        raise source.error(f"the label is over {MAX_FIELD:,} characters.", place=f"line {line}")
    source.note("class labels")
    return _Series(line, starts[picked[0]], values, number_label(label))


def _in_groups(series: Iterable[_Series]) -> Iterator[Rows]:
    groups = grouped(series, lambda one: one.values.size + len(one.label or "") + ROW_WEIGHT)
    return map(_as_rows, groups)


def _as_rows(group: list[_Series]) -> Rows:
    def place(row: int, position: int | None) -> str:
        series = group[row]
        if position is None:
            return f"line {series.line}"
        if series.values.ndim > 1:
            return f"line {series.line}, position {position}"
        return f"line {series.line}, column {series.first_column + position + 1}"

    labels = [series.label for series in group if series.label is not None]
    return Rows([series.values for series in group], place, labels or None)
