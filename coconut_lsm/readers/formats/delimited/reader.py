"""Text tables: CSV, TSV, and the UCR archive's files."""

import re
from collections import deque
from collections.abc import Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from itertools import chain

from .... import inputs
from ....kernels.numbers import Split, split_table
from ...batch import Batch
from ...source.file import Source
from ...source.text import MAX_LINE, Block, blocks
from ...tables.cells import NumberParser
from ...tables.chunks import Chunk, ChunkConverter
from ...tables.columns import SAMPLE_CELLS, SAMPLE_ROWS
from ...tables.dates import TimeParser
from ...tables.inference.choose import infer_layout
from ...tables.kinds import filled_width
from ...tables.layout import Layout
from ...tables.records import Record, RecordParser, is_comment
from .dialect import DELIMITERS, MAX_COMMENTS, find_delimiter, records
from .footer import Footer, may_be_summary
from .header import find_header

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
    layout = infer_layout(source, names, rows)
    numbers = NumberParser(source, delimiter)
    parser = RecordParser(source, layout, numbers, names)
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

    table = ChunkConverter(source, layout, TimeParser(source, numbers, lambda: _whole_text(source)))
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
        roles[column.position] = "n"
    for number in layout.text_positions:
        roles[number] = "t"
    return "".join(roles)


class _Splitter:
    """Splits regular blocks on other cores, a few blocks before they are wanted."""

    def __init__(self, numbers: NumberParser, delimiter: str, roles: str) -> None:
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
