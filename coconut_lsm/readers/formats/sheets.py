"""Excel's workbooks, through openpyxl. A sheet is read as the CSV that it would be saved as."""

import copy
import csv
import datetime
import io
import warnings
from collections.abc import Iterable, Iterator, Sequence
from contextlib import ExitStack, closing
from itertools import chain, islice
from typing import Any

from ..assemble.spool import Spool
from ..batch import Batch, grouped
from ..source.file import Source
from ..tables.cells import parse_any_number
from .delimited.reader import read_csv

MAX_HELD = 128 << 20  # of the parts that openpyxl loads whole: texts, styles and the like

_MAX_ROWS = 1 << 20  # Excel's own limit
_CELL_BYTES = 32  # about what a cell takes as XML; those between far-flung ones cost time too
_AS_CSV = "Save the sheet as CSV."


def read_xlsx(source: Source) -> Iterator[Batch]:
    openpyxl = source.library("openpyxl", "excel")
    with source.archive() as archive:
        parts = [part for part in archive.infolist() if not part.filename.startswith("xl/media/")]
    if sum(part.file_size for part in parts if "/worksheets/" not in part.filename) > MAX_HELD:
        raise source.error(
            f"its texts and styles expand past the limit of {MAX_HELD >> 20} MB. {_AS_CSV}"
        )
    with ExitStack() as stack, source.blaming("openpyxl"), warnings.catch_warnings():
        warnings.simplefilter("ignore")  # of features that it would lose on saving

        def opened(results: bool) -> Any:
            file = stack.enter_context(open(source.on_disk(), "rb"))
            book = openpyxl.load_workbook(file, read_only=True, data_only=results, keep_links=False)
            return stack.enter_context(closing(book))

        sheets = {sheet.title: sheet for sheet in opened(results=True).worksheets}
        likely = [
            name
            for name, sheet in sheets.items()
            if sheet.sheet_state == "visible"
            and any(_is_number(cell.value) for row in _rows(source, sheet) for cell in row)
        ]
        name = source.part("sheet", list(sheets), likely)
        formulas = (row for _ in [name] for row in _rows(source, opened(results=False)[name]))
        return from_cells(source, _results(source, _rows(source, sheets[name]), formulas))


def _is_number(value: Any) -> bool:
    return value is not None and parse_any_number(str(value)) is not None


def _rows(source: Source, sheet: Any) -> Iterator[Sequence[Any]]:
    sheet.reset_dimensions()  # some programs state them wrongly, and openpyxl would stop there
    cells = 0
    for number, row in enumerate(sheet.rows, 1):
        if number > _MAX_ROWS:
            raise source.error(f"a sheet has over {_MAX_ROWS:,} rows, which is the limit.")
        source.expands_to(_CELL_BYTES * (cells := cells + len(row)), _AS_CSV)
        yield row


def _results(
    source: Source, rows: Iterator[Sequence[Any]], formulas: Iterator[Sequence[Any]]
) -> Iterator[list[Any]]:
    """A formula that was never worked out looks like an empty cell, but for a second reading."""
    passed = 0
    for number, row in enumerate(rows):
        blanks = [c for c in row if c.value is None and c.data_type == "n" and hasattr(c, "column")]
        if blanks:
            written, passed = next(islice(formulas, number - passed, None)), number + 1
            for cell in blanks:
                if written[cell.column - 1].data_type == "f":
                    raise source.error(
                        "this formula has no stored result. Open the workbook in a spreadsheet "
                        "program, and save it.",
                        place=f"cell {cell.coordinate}",
                    )
        yield [cell.value for cell in row]


def from_cells(
    source: Source, rows: Iterable[Sequence[Any]], names: Sequence[str] | None = None
) -> Iterator[Batch]:
    """Write the rows as CSV, all of one width, and give the reader of that."""
    file, width = source.temporary(), 0
    with Spool() as spool:
        positions = []
        for group in grouped(chain([names] if names else [], rows), lambda row: len(row) + 4):
            texts = [_without_padding(list(map(_text, row))) for row in group]
            width = max(width, *map(len, texts))
            positions.append(spool.put(texts))
        for position in positions:
            for row in spool.get(position):
                line = io.StringIO()
                csv.writer(line, lineterminator="\n").writerow(
                    row + [""] * (width - len(row)) if row else []
                )
                file.write(line.getvalue().encode(errors="replace"))
                source.expands_to(file.tell(), _AS_CSV)
    source.become(file)
    source.options = options = copy.copy(source.options)
    options.delimiter, options.encoding = ",", "utf-8"
    return read_csv(source)


def _without_padding(cells: list[str]) -> list[str]:
    while cells and not cells[-1]:
        cells.pop()
    return cells


def _text(value: Any) -> str:
    if isinstance(value, datetime.date | datetime.time):
        return value.isoformat()
    if isinstance(value, datetime.timedelta):
        return repr(value.total_seconds())
    if isinstance(value, bytes):
        return value.decode(errors="backslashreplace")
    return "" if value is None else str(value)
