"""Splits blocks of text into cells: quickly if a block is regular, and otherwise row by row."""

import csv
from collections import deque
from collections.abc import Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import dataclass

from .... import inputs
from ....errors import InputError
from ....kernels.numbers import Split, split_table
from ....messages import Option
from ...source.source import Source
from ...source.text import MAX_LINE, Block
from ...tables.cells import MAX_FIELD, NumberParser
from ...tables.kinds import filled_width
from ...tables.layout import Layout
from ...tables.records import COMMENT_PREFIXES, Record
from .footer import has_summary_word

_MAX_THREADS = 4
_NUMBERS_PER_TEXT_TO_WORK_AHEAD = 8


@dataclass(frozen=True)
class Dialect:
    """How a text table is written. A space as the delimiter stands for any run of spaces or tabs.

    If `export` wrote the table, cells are taken exactly as they are. Otherwise spaces after a
    delimiter are dropped, and so are the NUL characters that pad fixed-width fields.
    """

    delimiter: str
    is_exported: bool


def split_records(
    source: Source, dialect: Dialect, block: Block, later: Iterator[Block]
) -> Iterator[Record]:
    """Yield the records of a block, without the blank ones.

    If a quoted field continues past the end of the block, the next blocks are taken from `later`,
    and are split to their end too.
    """
    delimiter = dialect.delimiter
    is_verbatim = dialect.is_exported
    lines = deque(block.lines())
    record_line = block.line
    record_length = 0  # in characters

    def feed() -> Iterator[str]:
        nonlocal record_length
        while True:
            if not lines:
                following = next(later, None)
                if following is None:
                    raise source.error(
                        "a quote opens and is never closed.", place=f"line {record_line}"
                    )
                lines.extend(following.lines())
            line = lines.popleft()
            record_length += len(line)
            if record_length > MAX_LINE + 2:  # The line end may have two characters.
                raise source.error(
                    f"the row is over {MAX_LINE:,} characters, which is the limit.",
                    place=f"line {record_line}",
                )
            if delimiter == " ":
                line = line.replace("\t", " ").strip(" \r\n") + "\n"
            yield line if is_verbatim else line.replace("\0", "")

    reader = csv.reader(feed(), delimiter=delimiter, skipinitialspace=not is_verbatim)
    while lines:
        record_line = block.line + reader.line_num
        record_length = 0
        # A lone quote in a comment, as in `# 5" pipe`, must not open a field.
        if lines[0].startswith(COMMENT_PREFIXES) and lines[0].count('"') % 2:
            lines[0] = lines[0].replace('"', "")
        first_line = lines[0]
        try:
            cells = next(reader)
        except csv.Error as error:
            raise _unreadable_field(source, error, record_line) from None
        # In a table of one column, a missing value is written as "".
        if filled_width(cells) or first_line.strip() == '""':
            yield Record(record_line, cells)


def _unreadable_field(source: Source, error: csv.Error, line: int) -> InputError:
    if "NUL" in str(error):
        return source.error(
            "a field has a NUL character, which Python 3.10 cannot read. "
            "Use Python 3.11, or Parquet.",
            place=f"line {line}",
        )
    return source.error(
        f"a field is over {MAX_FIELD:,} characters, which is the limit. "
        "Look for a quote that is never closed, or set ",
        Option("delimiter"),
        ".",
        place=f"line {line}",
    )


@dataclass(frozen=True)
class _Job:
    """A block that is being split, and the decimal mark that was known when the job started."""

    block: Block
    decimal: str | None
    future: Future[Split | None]


class FastSplitter:
    """Splits regular blocks with `split_table` on other threads, before they are needed.

    It is a context manager, which stops its threads on exit. `field_count` is the number of fields
    per row, including blank ones after the last column.
    """

    def __init__(
        self, dialect: Dialect, layout: Layout, numbers: NumberParser, field_count: int
    ) -> None:
        self.dialect = dialect
        self._numbers = numbers
        self._field_codes = codes = _field_codes(layout, field_count)
        threads = min(inputs.thread_count(None), _MAX_THREADS)
        self._pool = ThreadPoolExecutor(threads, "coconut-read")
        # Cells of text need the GIL and much memory. With many, working far ahead gains nothing.
        is_mostly_numbers = codes.count("n") > _NUMBERS_PER_TEXT_TO_WORK_AHEAD * codes.count("t")
        self._blocks_ahead = threads + 1 if is_mostly_numbers else 1
        self._current: _Job

    def __enter__(self) -> "FastSplitter":
        return self

    def __exit__(self, *_: object) -> None:
        self._pool.shutdown()

    def split_ahead(self, blocks: Iterable[Block]) -> Iterator[Block]:
        """Yield the blocks unchanged, after starting to split each one and the next few."""
        jobs: deque[_Job] = deque()
        for block in blocks:
            decimal = self._numbers.decimal
            jobs.append(_Job(block, decimal, self._pool.submit(self._split, block, decimal)))
            if len(jobs) > self._blocks_ahead:
                self._current = jobs.popleft()
                yield self._current.block
        while jobs:
            self._current = jobs.popleft()
            yield self._current.block

    def result(self, block: Block) -> Split | None:
        """Return the split of the block that `split_ahead` yielded last, or None if irregular."""
        if self._current.decimal != self._numbers.decimal:  # The mark was detected meanwhile.
            return self._split(block, self._numbers.decimal)
        return self._current.future.result()

    def _split(self, block: Block, decimal: str | None) -> Split | None:
        text = block.text
        delimiter = self.dialect.delimiter
        if decimal is None and delimiter == ";" and "." in text:
            return None  # The points may separate thousands.
        if delimiter == " " and "\t" in text:
            return None
        last_line = text[text.rfind("\n", 0, -1) + 1 :]
        if has_summary_word(last_line.split(delimiter, 2)):
            return None  # The block may end in a footer.
        return split_table(text, delimiter, decimal or ".", self._field_codes)


def _field_codes(layout: Layout, field_count: int) -> str:
    """Describe the fields for `split_table`: n is a number, t text, x ignored, and e empty."""
    codes = ["x"] * len(layout.columns) + ["e"] * (field_count - len(layout.columns))
    for column in layout.values:
        codes[column.position] = "n"
    for position in layout.text_positions:
        codes[position] = "t"
    return "".join(codes)
