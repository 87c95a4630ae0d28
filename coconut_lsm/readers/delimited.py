"""Text tables: CSV, TSV, and the UCR archive's files."""

import re
from array import array
from collections.abc import Iterable, Iterator
from itertools import chain, islice

import numpy as np

from coconut_lsm.kernels.numbers import split_table
from coconut_lsm.readers.batch import Array, Batch
from coconut_lsm.readers.cells import Numbers
from coconut_lsm.readers.columns import Layout, plan
from coconut_lsm.readers.dates import Times
from coconut_lsm.readers.dialect import (
    DELIMITERS,
    Record,
    filled_width,
    find_delimiter,
    find_header,
    is_comment,
    records,
)
from coconut_lsm.readers.source import Source
from coconut_lsm.readers.tables import Chunk, Table
from coconut_lsm.readers.text import Block, blocks

SAMPLE_ROWS = 200
_SAMPLE_CELLS = 20_000
_CHUNK_CELLS = 1 << 17
_TOTAL = re.compile(r"\W*(grand total|totals?|sum)\W*", re.IGNORECASE)
_EXPORT_HEADER = re.compile(r"id,time,label,v0[,\r\n]")


def read_csv(source: Source) -> Iterator[Batch]:
    later = blocks(source)
    opening = list(islice(later, 2))  # a file's last line, if it has no end, is a block of its own
    first = Block("".join(block.text for block in opening), 1)
    delimiter, first = find_delimiter(source, first)
    exported = delimiter == "," and bool(_EXPORT_HEADER.match(first.text))
    sample, rest = _sample(source, delimiter, first, later, exported)
    if not sample:
        return
    names, body = find_header(source, sample)
    if any(len(record.cells) > 1 for record in sample):
        source.note(DELIMITERS.get(delimiter, f"delimiter {delimiter!r}"))
    source.note("no header" if names is None else "a header")
    rows = [row.cells for row in body if filled_width(row.cells) > 1 or not is_comment(row.cells)]
    if not rows:
        return
    if len(rows) > 1 and _is_total(rows[-1]):
        rows.pop()
    layout = plan(source, names, rows)
    parser = Parser(source, layout, Numbers(source, delimiter), names)
    roles = _roles(layout, len(rows[-1]))

    def chunks() -> Iterator[Chunk]:
        upcoming = chain(rest, later)
        held = body  # kept back, as only the file's last row can be its totals
        for block in upcoming:
            if not block.text.strip(f"{delimiter} \t\r\n"):
                continue
            yield from parser.chunks(held)
            held = []
            ending = block.text[-1000:].rstrip().rpartition("\n")[2].split(delimiter)
            quick = None if _is_total(ending) else parser.quickly(block, delimiter, roles)
            if quick:
                yield quick
                continue
            careful = records(source, delimiter, block, upcoming, exported)
            yield from parser.chunks(_all_but_last(careful, held))
        keep = exported or source.options.first_column or len(rows) == 1 == len(body)
        if held and _is_total(held[-1].cells) and not keep:
            source.note(f"skipped the totals in line {held.pop().line}")
        yield from parser.chunks(held)

    yield from Table(source, layout, Times(source, lambda: _whole_text(source))).batches(chunks())


def _sample(
    source: Source, delimiter: str, first: Block, later: Iterator[Block], exported: bool
) -> tuple[list[Record], list[Block]]:
    """Return the first records, and what is left of the blocks that they came from."""
    seen = [first]

    def remembered() -> Iterator[Block]:
        for block in later:
            seen.append(block)
            yield block

    more = remembered()
    sample: list[Record] = []
    cells = 0
    for block in chain([first], more):
        for record in records(source, delimiter, block, more, exported):
            enough = len(sample) >= (20 if cells < 50 * _SAMPLE_CELLS else 2)
            if len(sample) >= SAMPLE_ROWS or (enough and cells > _SAMPLE_CELLS):
                whole = Block("".join(part.text for part in seen), seen[0].line)
                start = sum(map(len, islice(whole.lines(), record.line - whole.line)))
                return sample, [Block(whole.text[start:], record.line)]
            sample.append(record)
            cells += len(record.cells)
        seen.clear()
    return sample, []


def _is_total(cells: list[str]) -> bool:
    return any(_TOTAL.fullmatch(cell[:20]) for cell in cells[:2])


def _all_but_last(found: Iterable[Record], held: list[Record]) -> Iterator[Record]:
    for record in found:
        yield from held
        held[:] = [record]


def _whole_text(source: Source) -> Iterator[str]:
    if source.size is not None:
        with Source(source.path, source.options) as again:
            yield from (block.text for block in blocks(again))


def _roles(layout: Layout, fields: int) -> str:
    """Spell the layout for `split_table`."""
    roles = ["x"] * layout.width + ["e"] * (fields - layout.width)
    for column in layout.values:
        roles[column] = "n"
    for column in layout.texts:
        roles[column] = "t"
    return "".join(roles)


class Parser:
    """Turns records, or whole blocks where they are regular, into chunks."""

    def __init__(
        self, source: Source, layout: Layout, numbers: Numbers, names: list[str] | None
    ) -> None:
        self._source, self._layout, self._numbers, self._names = source, layout, numbers, names
        self._texts = layout.texts
        ranks = np.argsort(np.argsort(layout.values))
        self._order = None if (np.diff(ranks) > 0).all() else ranks
        # Rows may be longer or shorter only where the values run on to the end of the line.
        tail = tuple(range(layout.values[0], layout.width))
        self._open_ended = layout.form == "wide" and layout.values == tail

    def quickly(self, block: Block, delimiter: str, roles: str) -> Chunk | None:
        decimal = self._numbers.decimal
        if decimal is None and delimiter == ";" and "." in block.text:
            return None
        if delimiter == " " and "\t" in block.text:
            return None
        found = split_table(block.text, delimiter, decimal or ".", roles)
        if found is None:
            return None
        values, texts = found
        return Chunk(
            values if self._order is None else values[:, self._order],
            dict(zip(self._texts, texts, strict=True)),
            np.arange(block.line, block.line + len(values)),
        )

    def chunks(self, found: Iterable[Record]) -> Iterator[Chunk]:
        group: list[Record] = []
        cells = 0
        for record in found:
            alone = filled_width(record.cells) == 1
            if is_comment(record.cells) and (alone or 0 in self._layout.values):
                continue
            if record.cells == self._names:  # files joined end to end
                self._source.note("skipped repeats of the header")
                continue
            group.append(record)
            cells += len(record.cells) + 4
            if cells > _CHUNK_CELLS:
                yield self._chunk(group)
                group, cells = [], 0
        if group:
            yield self._chunk(group)

    def _chunk(self, group: list[Record]) -> Chunk:
        columns = [self._value_columns(record) for record in group]
        self._numbers.settle(
            (record.line, record.cells[column])
            for record, among in zip(group, columns, strict=True)
            for column in among
        )
        flat = array("d")
        for record, among in zip(group, columns, strict=True):
            cells = [record.cells[column] for column in among]
            flat.extend(self._numbers.row(cells, record.line, among))
        lengths = [len(among) for among in columns]
        values: Array | list[Array]
        if len(set(lengths)) == 1:
            values = np.frombuffer(flat).reshape(len(group), lengths[0])
        else:
            values = np.split(np.frombuffer(flat), np.cumsum(lengths[:-1]))
        texts = {column: [record.cells[column] for record in group] for column in self._texts}
        return Chunk(values, texts, np.array([record.line for record in group]))

    def _value_columns(self, record: Record) -> range | tuple[int, ...]:
        layout, cells = self._layout, record.cells
        fields = max(filled_width(cells), min(len(cells), layout.width))
        if fields == layout.width:
            return layout.values
        named_too_few = self._names is not None and fields > layout.width
        if self._open_ended and fields >= layout.values[0] and not named_too_few:
            return range(layout.values[0], fields)
        if fields == layout.width - 1 == layout.values[0] and layout.form != "wide":
            cells.append("")  # the value is missing, and its delimiter too
            return layout.values
        raise self._source.error(
            f"this row has {fields} fields, but the table has {layout.width} columns. "
            "Correct the row (a field that holds the delimiter needs quotes), or set --delimiter.",
            f"line {record.line}, column {min(fields, layout.width) + 1}",
        )
