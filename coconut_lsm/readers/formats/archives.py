"""The formats of the time-series classification archives: aeon/sktime .ts and Weka .arff."""

import re
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from itertools import accumulate

import numpy as np

from ..assemble.batches import from_rows
from ..assemble.decoded import Rows, stacked
from ..batch import Array, Batch, grouped
from ..source.file import Source
from ..source.text import numbered_lines
from ..tables.cells import MAX_FIELD, NumberParser, number_label
from ..tables.column_names import LABEL, folded

Lines = Iterator[tuple[int, str]]

_STAMPED = re.compile(r"\([^(),]*,([^(),]*)\)")
_QUOTED = r"""'(?:[^'\\]|\\.)*'|"(?:[^"\\]|\\.)*\""""
_ARFF_FIELD = re.compile(rf"(?:^|,)\s*({_QUOTED}|[^,]*)\s*")
_ATTRIBUTE = re.compile(rf"@attribute\s+({_QUOTED}|[^\s{{]+)\s*(\w*)", re.IGNORECASE)
_ARFF_NUMBERS = ("numeric", "real", "integer")


@dataclass(frozen=True)
class _Case:
    line: int
    first_column: int
    values: Array
    label: str | None


def read_ts(source: Source) -> Iterator[Batch]:
    lines = numbered_lines(source)
    flags = {tuple(line.lower().split()[:2]) for _, line in header_lines(source, lines)}
    labelled = ("@classlabel", "true") in flags or ("@targetlabel", "true") in flags
    stamped = ("@timestamps", "true") in flags
    numbers = NumberParser(source, ",", ".")

    def cases() -> Iterator[_Case]:
        expected = None
        for number, line in data_lines(lines):
            if stamped:
                line = _STAMPED.sub(r"\1", line)
            channels = line.split(":")
            label = channels.pop() if labelled else None
            expected = expected or len(channels)
            if len(channels) != expected or not channels:
                raise source.error(
                    f"expected {expected or 1} channels{' and a label' if labelled else ''}, "
                    "with colons between them. Is the file cut short?",
                    place=f"line {number}",
                )
            yield _case(source, numbers, number, channels, label)

    return from_rows(source, _grouped(cases()))


def read_arff(source: Source) -> Iterator[Batch]:
    lines = numbered_lines(source)
    attributes = attributes_of(source, header_lines(source, lines))
    kinds = [kind for _, kind in attributes]
    label = _label_attribute(source, attributes)
    columns = [c for c, kind in enumerate(kinds) if kind in _ARFF_NUMBERS and c != label]
    nested = kinds.index("relational") if "relational" in kinds else None
    if nested is None and not columns:
        raise source.error("no @attribute is numeric, so there are no series.")
    numbers = NumberParser(source, ",", ".")

    def cases() -> Iterator[_Case]:
        for number, line in data_lines(lines):
            if line.startswith("{"):
                raise source.error(
                    "sparse ARFF is not read. Save it dense.", place=f"line {number}"
                )
            if "'" in line or '"' in line:
                cells = [_unquoted(cell) for cell in _ARFF_FIELD.findall(line)]
            else:
                cells = line.split(",")
            if len(cells) != len(attributes):
                raise source.error(
                    f"this row has {len(cells)} fields, but there are {len(attributes)} "
                    "attributes. Pad a short series with ?, and use --resample.",
                    place=f"line {number}",
                )
            if nested is None:
                channels, first = [",".join(cells[column] for column in columns)], columns[0]
            else:
                channels, first = cells[nested].strip().split("\n"), 0
            name = None if label is None else cells[label]
            yield _case(source, numbers, number, channels, name, first)

    return from_rows(source, _grouped(cases()))


def header_lines(source: Source, lines: Lines) -> Lines:
    for number, line in lines:
        if line.lower().split()[0] == "@data":
            return
        if line.startswith("@"):
            yield number, line
    raise source.error("there is no @data line. If this is another format, use --input-format.")


def data_lines(lines: Lines) -> Lines:
    return ((number, line) for number, line in lines if not line.startswith(("#", "%")))


def attributes_of(source: Source, header: Lines) -> list[tuple[str, str]]:
    """List names and types, leaving out what is inside a relational attribute."""
    attributes: list[tuple[str, str]] = []
    inside = False
    for number, line in header:
        if line.lower().startswith("@end"):
            inside = False
        elif line.lower().startswith("@attribute") and not inside:
            found = _ATTRIBUTE.match(line)
            if not found:
                raise source.error("an @attribute needs a name and a type.", place=f"line {number}")
            attributes.append((_unquoted(found[1]), found[2].lower()))
            inside = found[2].lower() == "relational"
    return attributes


def _label_attribute(source: Source, attributes: list[tuple[str, str]]) -> int | None:
    if (named := source.column("label_column", [name for name, _ in attributes])) is not None:
        return named
    for column, (name, kind) in reversed(list(enumerate(attributes))):
        if kind in ("", "string") or folded(name) in LABEL:  # a nominal type is a list in braces
            return column
    return None


def _unquoted(cell: str) -> str:
    if len(cell) < 2 or cell[0] not in "'\"" or cell[-1] != cell[0]:
        return cell
    escapes = {"n": "\n", "t": "\t", "r": "\r"}
    return re.sub(r"\\(.)", lambda found: escapes.get(found[1], found[1]), cell[1:-1])


def _case(
    source: Source,
    numbers: NumberParser,
    line: int,
    channels: list[str],
    label: str | None,
    first_column: int = 0,
) -> _Case:
    picked = source.numbered_channels(len(channels))
    if len(channels) > 1:
        many = len(picked) > 1
        source.note(
            f"{len(picked)} channels" if many else f"channel {picked[0]} of {len(channels)}"
        )
    firsts = list(accumulate((text.count(",") + 1 for text in channels), initial=first_column))
    rows = [
        np.array(numbers.row(channels[c].split(","), line, range(firsts[c], firsts[c + 1])))
        for c in picked
    ]
    values, first_column = stacked(rows), firsts[picked[0]]
    if label is None or source.options.label_column == "none":
        return _Case(line, first_column, values, None)
    if len(label) > MAX_FIELD:
        raise source.error(f"the label is over {MAX_FIELD:,} characters.", place=f"line {line}")
    source.note("class labels")
    return _Case(line, first_column, values, number_label(label))


def _grouped(cases: Iterable[_Case]) -> Iterator[Rows]:
    return map(_rows, grouped(cases, lambda case: case.values.size + len(case.label or "") + 32))


def _rows(group: list[_Case]) -> Rows:
    def place(row: int, position: int | None) -> str:
        case = group[row]
        if position is not None and case.values.ndim > 1:
            return f"line {case.line}, position {position}"
        column = "" if position is None else f", column {case.first_column + position + 1}"
        return f"line {case.line}{column}"

    labels = [case.label for case in group if case.label is not None]
    return Rows([case.values for case in group], place, labels or None)
