"""Text tables: CSV, TSV, and the UCR archive's files."""

import math
import re
from array import array
from collections import deque
from collections.abc import Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from itertools import chain, product

import numpy as np

from ... import inputs
from ...kernels.numbers import Split, Texts, split_table
from ..batch import Array, Batch, grouped
from ..source.file import Source
from ..source.text import MAX_LINE, Block, blocks
from ..tables.batches import Chunk, Table
from ..tables.cells import Numbers, spelled
from ..tables.dates import Times
from ..tables.dialect import (
    DELIMITERS,
    MAX_COMMENTS,
    Record,
    filled_width,
    find_delimiter,
    is_comment,
    records,
)
from ..tables.layout import Layout
from ..tables.planning import plan
from .footer import Footer, may_be_summary
from .header import find_header

SAMPLE_ROWS = 200
SAMPLE_CELLS = 10_000
_EXPORT_HEADER = re.compile(
    r"id,time,label,(v0|c0_0)[,\r\n]|recording,step,(value|c0(,c\d+)+|.+,time(,rate)?)[\r\n]"
)


def read_csv(source: Source) -> Iterator[Batch]:
    later = blocks(source)
    delimiter, first = find_delimiter(source, _opening(source, later))
    exported = delimiter == "," and bool(_EXPORT_HEADER.match(first.text))
    sample, rest = _sample(source, delimiter, first, later, exported)
    if not sample:
        return
    names, body, kinds = find_header(source, sample, delimiter == " ")
    if any(len(record.cells) > 1 for record in sample):
        source.note(DELIMITERS.get(delimiter, f"delimiter {delimiter!r}"))
    source.note("no header" if names is None else "a header")
    footer = Footer(kinds, exported)
    rows = [
        r.cells for r in footer.data(body) if filled_width(r.cells) > 1 or not is_comment(r.cells)
    ]
    if not (rows := rows or [record.cells for record in footer.held]):
        return
    layout = plan(source, names, rows)
    numbers = Numbers(source, delimiter)
    parser = Parser(source, layout, numbers, names)
    splitter = _Splitter(numbers, delimiter, _roles(layout, len(rows[-1])))

    def chunks() -> Iterator[Chunk]:
        upcoming, footer = splitter.ahead(chain(rest, later)), Footer(kinds, exported)
        yield from parser.chunks(footer.data(body))
        for block in upcoming:
            if not footer.held and (split := splitter.result(block)):
                footer.line = block.line + len(split[0]) - 1
                yield parser.regular(block.line, *split)
            else:
                careful = records(source, delimiter, block, upcoming, exported)
                yield from parser.chunks(footer.data(careful))
        notes = footer.held
        while notes and (not footer.line or footer.is_named_total(parser.sums_up)):
            yield from parser.chunks([notes.pop(0)])
        if notes:
            source.note(f"skipped the totals or notes from line {notes[0].line} on")

    table = Table(source, layout, Times(source, numbers, lambda: _whole_text(source)))
    with splitter.pool:
        yield from table.batches(chunks())


def _opening(source: Source, later: Iterator[Block]) -> Block:
    """Pass over the lines to skip, and join blocks until there are enough to tell the delimiter."""
    skip = (source.options.header_line or (source.options.skip or 0) + 1) - 1
    texts: list[str] = []
    for block in later:
        texts.append(block.after(skip))
        if block.line > skip + 30 or sum(map(len, texts)) > MAX_LINE:
            break
    return Block("".join(texts), skip + 1)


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
    rows = cells = 0
    for block in chain([first], more):
        for record in records(source, delimiter, block, more, exported):
            enough = rows >= (20 if cells < 100 * SAMPLE_CELLS else 2)
            if rows >= SAMPLE_ROWS or (enough and cells > SAMPLE_CELLS):
                whole = Block("".join(part.text for part in seen), seen[0].line)
                return sample, [Block(whole.after(record.line - 1), record.line)]
            sample.append(record)
            if (
                len(sample) < MAX_COMMENTS
                and not rows
                and is_comment(record.cells[:1])
                and len(record.cells) < 99
            ):
                continue  # comments above the data leave the sample as long
            rows, cells = rows + 1, cells + len(record.cells)
        seen.clear()
    return sample, []


def _whole_text(source: Source) -> Iterator[str]:
    if source.size is not None:
        with Source(source.path, source.options) as again:
            yield from (block.text for block in blocks(again))


def _roles(layout: Layout, fields: int) -> str:
    """Spell the layout for `split_table`."""
    roles = ["x"] * len(layout.columns) + ["e"] * (fields - len(layout.columns))
    for column in layout.values:
        roles[column.number] = "n"
    for number in layout.texts:
        roles[number] = "t"
    return "".join(roles)


class _Splitter:
    """Splits regular blocks on other cores, a few blocks before they are wanted."""

    def __init__(self, numbers: Numbers, delimiter: str, roles: str) -> None:
        self._numbers, self._delimiter, self._roles = numbers, delimiter, roles
        threads = min(inputs.thread_count(None), 4)
        self.pool = ThreadPoolExecutor(threads, "coconut-read")
        # Cells of text need the GIL and much memory, so working far ahead on many gains nothing.
        self._depth = threads + 1 if roles.count("n") > 8 * roles.count("t") else 1
        self._begun: tuple[str | None, Future[Split | None]]

    def ahead(self, found: Iterable[Block]) -> Iterator[Block]:
        queue: deque[tuple[Block, tuple[str | None, Future[Split | None]]]] = deque()
        for block in chain(found, [None]):
            if block:
                decimal = self._numbers.decimal
                queue.append((block, (decimal, self.pool.submit(self._split, block, decimal))))
            while len(queue) > (self._depth if block else 0):
                ready, self._begun = queue.popleft()
                yield ready

    def result(self, block: Block) -> Split | None:
        """Give the split of the block that `ahead` yielded last, or None if it is not regular."""
        decimal, future = self._begun
        if decimal != self._numbers.decimal:  # settled in the meantime
            return self._split(block, self._numbers.decimal)
        return future.result()

    def _split(self, block: Block, decimal: str | None) -> Split | None:
        text, delimiter = block.text, self._delimiter
        may_be_thousands = decimal is None and delimiter == ";" and "." in text
        summary = may_be_summary(text[text.rfind("\n", 0, -1) + 1 :].split(delimiter, 2))
        if may_be_thousands or (delimiter == " " and "\t" in text) or summary:
            return None
        return split_table(text, delimiter, decimal or ".", self._roles)


class Parser:
    """Turns records, or blocks that were split whole, into chunks."""

    def __init__(
        self, source: Source, layout: Layout, numbers: Numbers, names: list[str] | None
    ) -> None:
        self._source, self._layout, self._numbers = source, layout, numbers
        self._values, self._width = [column.number for column in layout.values], len(layout.columns)
        self._units = {column.number: column.unit for column in layout.values if column.unit}
        self._named = names is not None
        # A row that equals a header of 0,1,2,... may well be a series.
        self._header = names if any(name[:1].isalpha() for name in names or ()) else None
        self._sum = 0.0
        ranks = np.argsort(np.argsort(self._values))
        self._order = None if (np.diff(ranks) > 0).all() else ranks
        # Rows may be longer or shorter only where the values run on to the end of the line.
        tail = list(range(self._values[0], self._width))
        self._open_ended = layout.form == "wide" and self._values == tail and layout.channels == 1

    def sums_up(self, record: Record) -> bool:
        """Say whether this row holds the sum of the rows so far, or no number."""
        cell = "".join(record.cells[self._values[0] :][:1])
        total = spelled(cell, self._numbers.decimal or ".")
        return total is None or math.isclose(total, self._sum, rel_tol=1e-3, abs_tol=1e-9)

    def _count(self, first_values: Array) -> None:
        with np.errstate(all="ignore"):
            self._sum += float(np.nansum(first_values))

    def regular(self, line: int, values: Array, texts: list[Texts]) -> Chunk:
        values = values if self._order is None else values[:, self._order]
        self._count(values[:, 0])
        return Chunk(
            values,
            dict(zip(self._layout.texts, texts, strict=True)),
            np.arange(line, line + len(values)),
        )

    def chunks(self, found: Iterable[Record]) -> Iterator[Chunk]:
        data = filter(self._is_data, found)
        return map(self._chunk, grouped(data, lambda record: len(record.cells) + 4))

    def _is_data(self, record: Record) -> bool:
        if record.cells == self._header:  # files joined end to end
            self._source.note("skipped repeats of the header")
            return False
        unlabelled = filled_width(record.cells) == 1 or self._values[0] == 0
        return not (unlabelled and is_comment(record.cells))

    def _chunk(self, group: list[Record]) -> Chunk:
        columns = [self._value_columns(record) for record in group]
        for record, (column, unit) in product(group, self._units.items()):
            record.cells[column : column + 1] = [
                cell.strip().removesuffix(unit) for cell in record.cells[column : column + 1]
            ]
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
        self._count(np.concatenate([series[:1] for series in values]))
        texts = {at: Texts.of(row.cells[at] for row in group) for at in self._layout.texts}
        return Chunk(values, texts, np.array([record.line for record in group]))

    def _value_columns(self, record: Record) -> range | list[int]:
        cells, width, first = record.cells, self._width, self._values[0]
        fields = max(filled_width(cells), min(len(cells), width))
        if fields == width:
            return self._values
        named_too_few = self._named and fields > width
        if self._open_ended and fields >= first and not named_too_few:
            return range(first, fields)
        if fields == width - 1 == first and self._layout.form != "wide":
            cells.append("")  # the value is missing, and its delimiter too
            return self._values
        raise self._source.error(
            f"this row has {fields} fields, but the table has {width} columns. "
            "Correct the row (a field that holds the delimiter needs quotes), or set --delimiter. "
            "If the header is not the right line, use --header-line or --skip.",
            place=f"line {record.line}, column {min(fields, width) + 1}",
        )
