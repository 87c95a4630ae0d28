"""Takes the first lines of a text table, from which its delimiter and its layout are inferred."""

from collections.abc import Iterator
from itertools import chain

from ...source.source import Source
from ...source.text import MAX_LINE, Block
from ...tables.columns import SAMPLE_CELLS, SAMPLE_ROWS
from ...tables.records import Record, is_comment
from .delimiter import MAX_LEADING_COMMENTS, SCORED_LINES
from .splitting import Dialect, split_records

# A sample of long rows still has `_MIN_ROWS` of them. Once it has `_MAX_CELLS` cells,
# `_MIN_HUGE_ROWS` rows are enough.
_MIN_ROWS = 20
_MAX_CELLS = 100 * SAMPLE_CELLS
_MIN_HUGE_ROWS = 2
_MAX_CELLS_OF_COMMENT = 98  # A longer row is a series with a label such as "#1".


def read_opening(source: Source, blocks: Iterator[Block]) -> Block:
    """Pass over the lines to skip, and join blocks until there are enough to show the delimiter."""
    options = source.options
    skipped_lines = options.header_line - 1 if options.header_line else options.skip or 0
    texts: list[str] = []
    for block in blocks:
        texts.append(block.after(skipped_lines))
        if block.line > skipped_lines + SCORED_LINES or sum(map(len, texts)) > MAX_LINE:
            break
    return Block("".join(texts), skipped_lines + 1)


def take_sample(
    source: Source, dialect: Dialect, opening: Block, later: Iterator[Block]
) -> tuple[list[Record], list[Block]]:
    """Return the first records, and the text that was read beyond them, as one block or none."""
    unfinished = [opening]  # These blocks have been read, but not yet split to their end.

    def remember(blocks: Iterator[Block]) -> Iterator[Block]:
        for block in blocks:
            unfinished.append(block)
            yield block

    remembered = remember(later)
    sample: list[Record] = []
    rows = cells = 0
    for block in chain([opening], remembered):
        for record in split_records(source, dialect, block, remembered):
            if _is_enough(rows, cells):
                read = Block("".join(part.text for part in unfinished), unfinished[0].line)
                return sample, [Block(read.after(record.line - 1), record.line)]
            sample.append(record)
            # Comments above the data do not count, so that they do not shorten the sample.
            if rows or len(sample) >= MAX_LEADING_COMMENTS or not _is_short_comment(record):
                rows += 1
                cells += len(record.cells)
        unfinished.clear()
    return sample, []


def _is_enough(rows: int, cells: int) -> bool:
    min_rows = _MIN_ROWS if cells < _MAX_CELLS else _MIN_HUGE_ROWS
    return rows >= SAMPLE_ROWS or (rows >= min_rows and cells > SAMPLE_CELLS)


def _is_short_comment(record: Record) -> bool:
    return is_comment(record.cells) and len(record.cells) <= _MAX_CELLS_OF_COMMENT
