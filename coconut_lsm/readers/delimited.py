"""Text tables: CSV, TSV, and the UCR archive's files."""

import math
import re
from array import array
from collections import deque
from collections.abc import Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from itertools import chain, islice

import numpy as np

from .. import inputs
from ..kernels.numbers import Split, Texts, split_table
from .batch import Array, Batch, grouped
from .cells import Numbers, spelled
from .columns import Layout, plan
from .dates import Times
from .dialect import (
    DELIMITERS,
    Record,
    filled_width,
    find_delimiter,
    find_header,
    is_comment,
    records,
)
from .source import Source
from .tables import Chunk, Table
from .text import MAX_LINE, Block, blocks

SAMPLE_ROWS = 200
_SAMPLE_CELLS = 10_000
_TOTAL = re.compile(r"\W*(grand total|totals?|sum)\W*", re.IGNORECASE)
_EXPORT_HEADER = re.compile(
    r"id,time,label,(v0|c0_0)[,\r\n]|recording,step,(value|c0(,c\d+)+|.+,time(,rate)?)[\r\n]"
)


def read_csv(source: Source) -> Iterator[Batch]:
    later = blocks(source)
    first = _opening(later)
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
    numbers = Numbers(source, delimiter)
    parser = Parser(source, layout, numbers, names)
    splitter = _Splitter(numbers, delimiter, _roles(layout, len(rows[-1])))

    def chunks() -> Iterator[Chunk]:
        upcoming = splitter.ahead(chain(rest, later))
        held = body  # kept back, as only the file's last row can be its totals
        for block in upcoming:
            if not re.search(rf"[^\s{re.escape(delimiter)}]", block.text):
                continue
            yield from parser.chunks(held)
            held = []
            if split := splitter.result(block):
                yield parser.regular(block.line, *split)
                continue
            careful = records(source, delimiter, block, upcoming, exported)
            yield from parser.chunks(_all_but_last(careful, held))
        yield from parser.chunks(held[:-1])
        if held and not exported and parser.sums_up(held[-1].cells):
            source.note(f"skipped the totals in line {held[-1].line}")
        else:
            yield from parser.chunks(held[-1:])

    table = Table(source, layout, Times(source, numbers, lambda: _whole_text(source)))
    with splitter.pool:
        yield from table.batches(chunks())


def _opening(later: Iterator[Block]) -> Block:
    """Join blocks until there are enough lines to tell the delimiter by."""
    texts: list[str] = []
    for block in later:
        texts.append(block.text)
        if block.line > 30 or sum(map(len, texts)) > MAX_LINE:
            break
    return Block("".join(texts), 1)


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
            enough = len(sample) >= (20 if cells < 100 * _SAMPLE_CELLS else 2)
            if len(sample) >= SAMPLE_ROWS or (enough and cells > _SAMPLE_CELLS):
                whole = Block("".join(part.text for part in seen), seen[0].line)
                start = sum(map(len, islice(whole.lines(), record.line - whole.line)))
                return sample, [Block(whole.text[start:], record.line)]
            sample.append(record)
            cells += len(record.cells)
        seen.clear()
    return sample, []


def _is_total(cells: list[str]) -> bool:
    return any(len(cell) < 20 and _TOTAL.fullmatch(cell) for cell in cells[:2])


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
        last_row = text[text.rfind("\n", 0, -1) + 1 :].split(delimiter, 2)
        if may_be_thousands or (delimiter == " " and "\t" in text) or _is_total(last_row):
            return None
        return split_table(text, delimiter, decimal or ".", self._roles)


class Parser:
    """Turns records, or blocks that were split whole, into chunks."""

    def __init__(
        self, source: Source, layout: Layout, numbers: Numbers, names: list[str] | None
    ) -> None:
        self._source, self._layout, self._numbers = source, layout, numbers
        self._named = names is not None
        # A row that equals a header of 0,1,2,... may well be a series.
        self._header = names if any(name[:1].isalpha() for name in names or ()) else None
        self._texts = layout.texts
        self._sum: float | None = None
        ranks = np.argsort(np.argsort(layout.values))
        self._order = None if (np.diff(ranks) > 0).all() else ranks
        # Rows may be longer or shorter only where the values run on to the end of the line.
        tail = tuple(range(layout.values[0], layout.width))
        self._open_ended = layout.form == "wide" and layout.values == tail and layout.channels == 1

    def sums_up(self, cells: list[str]) -> bool:
        """Say whether this row is called a total, and holds that of the rows so far."""
        column = self._layout.values[0]
        if self._sum is None or column >= len(cells) or not _is_total(cells):
            return False
        total = spelled(cells[column], self._numbers.decimal or ".")
        return total is None or math.isclose(total, self._sum, rel_tol=1e-3, abs_tol=1e-9)

    def _count(self, first_values: Array) -> None:
        with np.errstate(all="ignore"):
            self._sum = (self._sum or 0.0) + float(np.nansum(first_values))

    def regular(self, line: int, values: Array, texts: list[Texts]) -> Chunk:
        values = values if self._order is None else values[:, self._order]
        self._count(values[:, 0])
        return Chunk(
            values,
            dict(zip(self._texts, texts, strict=True)),
            np.arange(line, line + len(values)),
        )

    def chunks(self, found: Iterable[Record]) -> Iterator[Chunk]:
        data = filter(self._is_data, found)
        return map(self._chunk, grouped(data, lambda record: len(record.cells) + 4))

    def _is_data(self, record: Record) -> bool:
        if record.cells == self._header:  # files joined end to end
            self._source.note("skipped repeats of the header")
            return False
        unlabelled = filled_width(record.cells) == 1 or 0 in self._layout.values[:1]
        return not (unlabelled and is_comment(record.cells))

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
        self._count(np.concatenate([series[:1] for series in values]))
        texts = {column: Texts.of(row.cells[column] for row in group) for column in self._texts}
        return Chunk(values, texts, np.array([record.line for record in group]))

    def _value_columns(self, record: Record) -> range | tuple[int, ...]:
        layout, cells = self._layout, record.cells
        fields = max(filled_width(cells), min(len(cells), layout.width))
        if fields == layout.width:
            return layout.values
        named_too_few = self._named and fields > layout.width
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
