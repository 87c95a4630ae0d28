"""Read Excel workbooks through openpyxl. A sheet gives the same result as its CSV export."""

import warnings
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, closing
from itertools import islice
from typing import Any

from ..batch import Batch
from ..source.source import Source
from ..tables.cells import parse_any_number
from .cell_rows import SAVE_AS_CSV, from_cell_rows

_Rows = Iterator[Sequence[Any]]  # rows of openpyxl's cells

# This limits the parts that openpyxl loads into memory whole, such as shared strings and styles.
MAX_LOADED_BYTES = 128 << 20

_MAX_ROWS = 1 << 20  # This is Excel's own limit.
# A cell takes about this many bytes as XML. The empty cells between distant ones take none, but
# are counted too, because reading them takes time.
_BYTES_PER_CELL = 32


def read_xlsx(source: Source) -> Iterator[Batch]:
    openpyxl = source.import_library("openpyxl", "excel")
    _check_loaded_size(source)
    with ExitStack() as stack, source.translating_errors("openpyxl"), warnings.catch_warnings():
        warnings.simplefilter("ignore")  # openpyxl warns of features that it would lose on saving.

        def open_workbook(*, formulas: bool) -> Any:
            file = stack.enter_context(open(source.path_on_disk(), "rb"))
            workbook = openpyxl.load_workbook(
                file, read_only=True, data_only=not formulas, keep_links=False
            )
            return stack.enter_context(closing(workbook))

        def formula_rows(sheet_name: str) -> _Rows:
            # As this is a generator, the workbook is opened again only if a row is needed.
            yield from _rows(source, open_workbook(formulas=True)[sheet_name])

        sheets = {sheet.title: sheet for sheet in open_workbook(formulas=False).worksheets}
        likely = [
            name
            for name, sheet in sheets.items()
            if sheet.sheet_state == "visible" and _has_a_number(source, sheet)
        ]
        name = source.pick_array("sheet", list(sheets), likely)
        values = _cell_values(source, _rows(source, sheets[name]), formula_rows(name))
        return from_cell_rows(source, values)


def _check_loaded_size(source: Source) -> None:
    with source.open_zip() as archive:
        loaded_bytes = sum(
            part.file_size
            for part in archive.infolist()
            if not part.filename.startswith("xl/media/") and "/worksheets/" not in part.filename
        )
    if loaded_bytes > MAX_LOADED_BYTES:
        raise source.error(
            f"its texts and styles expand past the limit of {MAX_LOADED_BYTES >> 20} MB. "
            f"{SAVE_AS_CSV}"
        )


def _has_a_number(source: Source, sheet: Any) -> bool:
    return any(
        cell.value is not None and parse_any_number(str(cell.value)) is not None
        for row in _rows(source, sheet)
        for cell in row
    )


def _rows(source: Source, sheet: Any) -> _Rows:
    # Some programs state too small a size for the sheet, and openpyxl would stop reading there.
    sheet.reset_dimensions()
    cell_count = 0
    for number, row in enumerate(sheet.rows, 1):
        if number > _MAX_ROWS:
            raise source.error(f"a sheet has over {_MAX_ROWS:,} rows, which is the limit.")
        cell_count += len(row)
        source.check_expansion(_BYTES_PER_CELL * cell_count, SAVE_AS_CSV)
        yield row


def _cell_values(source: Source, rows: _Rows, formula_rows: _Rows) -> Iterator[list[Any]]:
    """Yield the values of each row, and refuse a formula that was never calculated.

    Such a formula looks like a blank cell in `rows`. It shows only in `formula_rows`, which are
    the same rows read with formulas in place of their results.
    """
    formula_rows_read = 0
    for number, row in enumerate(rows):
        # A cell without a column is not in the file at all. openpyxl made it up to fill the row.
        blanks = [
            cell
            for cell in row
            if cell.value is None and cell.data_type == "n" and hasattr(cell, "column")
        ]
        if blanks:
            formula_row = next(islice(formula_rows, number - formula_rows_read, None))
            formula_rows_read = number + 1
            for cell in blanks:
                if formula_row[cell.column - 1].data_type == "f":
                    raise source.error(
                        "this formula has no stored result. Open the workbook in a spreadsheet "
                        "program, and save it.",
                        place=f"cell {cell.coordinate}",
                    )
        yield [cell.value for cell in row]
