"""Read rows of typed cells, such as those of a spreadsheet, by converting them to CSV.

The rules for the header, the footer and the layout of a text table then apply to them too.
"""

import copy
import csv
import datetime
import io
from collections.abc import Iterable, Iterator, Sequence
from itertools import chain
from typing import Any

from ..assemble.spool import Spool
from ..batch import Batch, grouped
from ..source.source import Source
from .delimited.reader import read_csv

SAVE_AS_CSV = "Save the sheet as CSV."

_ROW_WEIGHT = 4  # Even an empty row takes memory, about as much as this many cells.


def from_cell_rows(
    source: Source, rows: Iterable[Sequence[Any]], header: Sequence[str] | None = None
) -> Iterator[Batch]:
    """Write the rows to a temporary CSV file, padded to one width, and read that file."""
    file = source.temporary_file()
    if header:
        rows = chain([header], rows)
    # The width is known only after the last row, so until then the rows are kept on disk.
    with Spool() as spool:
        width = 0
        positions = []
        for group in grouped(rows, lambda row: len(row) + _ROW_WEIGHT):
            texts = [_without_trailing_blanks(list(map(_as_text, row))) for row in group]
            width = max(width, *map(len, texts))
            positions.append(spool.put(texts))
        for position in positions:
            for row in spool.get(position):
                padded = row + [""] * (width - len(row)) if row else []
                line = io.StringIO()
                csv.writer(line, lineterminator="\n").writerow(padded)
                file.write(line.getvalue().encode(errors="replace"))
                source.check_expansion(file.tell(), SAVE_AS_CSV)
    source.replace_content(file)
    source.options = copy.copy(source.options)  # Other sources may share the options.
    source.options.delimiter = ","
    source.options.encoding = "utf-8"
    return read_csv(source)


def _without_trailing_blanks(cells: list[str]) -> list[str]:
    while cells and not cells[-1]:
        cells.pop()
    return cells


def _as_text(value: Any) -> str:
    if isinstance(value, datetime.date | datetime.time):
        return value.isoformat()
    if isinstance(value, datetime.timedelta):
        return repr(value.total_seconds())
    if isinstance(value, bytes):
        return value.decode(errors="backslashreplace")
    return "" if value is None else str(value)
