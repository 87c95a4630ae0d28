"""Reads a text table, by the steps that the package's docstring lists."""

import re
from collections.abc import Iterable, Iterator
from functools import partial
from itertools import chain

from ...batch import Batch
from ...source.source import Source
from ...source.text import Block, blocks
from ...tables.cells import NumberParser
from ...tables.chunks import Chunk, ChunkConverter
from ...tables.dates import TimeParser
from ...tables.inference.choose import infer_layout
from ...tables.kinds import Kind, filled_width
from ...tables.records import Record, RecordParser, is_comment
from .delimiter import DELIMITER_NAMES, find_delimiter
from .footer import Footer
from .header import find_header
from .sample import read_opening, take_sample
from .splitting import Dialect, FastSplitter, split_records

_EXPORTED_HEADER = re.compile(
    r"id,time,label,(v0|c0_0)[,\r\n]|recording,step,(value|c0(,c\d+)+|.+,time(,rate)?)[\r\n]"
)


def read_csv(source: Source) -> Iterator[Batch]:
    later_blocks = blocks(source)  # Each step below takes what it needs from this one iterator.
    delimiter, opening = find_delimiter(source, read_opening(source, later_blocks))
    is_exported = delimiter == "," and bool(_EXPORTED_HEADER.match(opening.text))
    dialect = Dialect(delimiter, is_exported)
    sample, unsampled_blocks = take_sample(source, dialect, opening, later_blocks)
    if not sample:
        return

    names, first_records, kinds = find_header(source, sample, is_spaced=delimiter == " ")
    if any(len(record.cells) > 1 for record in sample):
        source.note(DELIMITER_NAMES.get(delimiter, f"delimiter {delimiter!r}"))
    source.note("no header" if names is None else "a header")
    rows = _rows_for_inference(first_records, kinds, is_exported)
    if not rows:
        return
    layout = infer_layout(source, names, rows)

    numbers = NumberParser(source, delimiter)
    times = TimeParser(source, numbers, reread=partial(_reread, source))
    parser = RecordParser(source, layout, numbers, names)
    footer = Footer(kinds, is_exported)
    with FastSplitter(dialect, layout, numbers, field_count=len(rows[-1])) as splitter:
        remaining_blocks = chain(unsampled_blocks, later_blocks)
        chunks = chain(
            parser.chunks(footer.data(first_records)),
            _chunks_of_blocks(source, remaining_blocks, splitter, parser, footer),
            _chunks_of_footer(source, parser, footer),
        )
        yield from ChunkConverter(source, layout, times).batches(chunks)


def _rows_for_inference(
    records: list[Record], kinds: list[Kind], is_exported: bool
) -> list[list[str]]:
    """Leave out comments and the footer. If nothing else is there, the footer is the data."""
    footer = Footer(kinds, is_exported)
    rows = [
        record.cells
        for record in footer.data(records)
        if filled_width(record.cells) > 1 or not is_comment(record.cells)
    ]
    return rows or [record.cells for record in footer.held]


def _chunks_of_blocks(
    source: Source,
    remaining: Iterable[Block],
    splitter: FastSplitter,
    parser: RecordParser,
    footer: Footer,
) -> Iterator[Chunk]:
    """Split each block in one go if it is regular, and otherwise record by record."""
    upcoming = splitter.split_ahead(remaining)
    for block in upcoming:
        if not footer.held and (split := splitter.result(block)):
            values, texts = split
            footer.last_data_line = block.line + len(values) - 1
            yield parser.chunk_from_split(block.line, values, texts)
        else:
            records = split_records(source, splitter.dialect, block, upcoming)
            yield from parser.chunks(footer.data(records))


def _chunks_of_footer(source: Source, parser: RecordParser, footer: Footer) -> Iterator[Chunk]:
    """At the end of the file, yield the held rows that are data after all. Report the others."""
    while footer.held and footer.first_held_is_data(parser.may_be_total):
        yield from parser.chunks([footer.held.pop(0)])
    if footer.held:
        source.note(f"skipped the totals or notes from line {footer.held[0].line} on")


def _reread(source: Source) -> Iterator[str]:
    """Yield the text of the file from its start. A pipe cannot be read again, and yields none."""
    if source.size is not None:
        with Source(source.path, source.options) as again:
            yield from (block.text for block in blocks(again))
