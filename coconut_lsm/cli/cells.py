"""Format labels and times as the cells of a table or a CSV file."""

import re
from typing import Any

import numpy as np

from ..kernels.layout import Array

# Text that a spreadsheet would run as a formula. The readers remove one leading apostrophe from
# such text, so text that already starts with apostrophes is escaped too, and is read back intact.
_FORMULA = re.compile(r"'*[=+\-@\t\r]")
_NUMBER = re.compile(r"[+-]?[0-9]+(\.[0-9]+)?")


def _escape_formula(text: str) -> str:
    """Put an apostrophe before a formula. A number, such as the class label -1, is left alone."""
    return f"'{text}" if _FORMULA.match(text) and not _NUMBER.fullmatch(text) else text


def csv_cell(text: str | None) -> str:
    """Quote text for a CSV file. None becomes an empty cell."""
    return "" if text is None else '"' + _escape_formula(text).replace('"', '""') + '"'


def time_cells(times: Array) -> list[Any]:
    """Convert times to values that JSON can hold.

    Integers are kept. Dates become ISO 8601 text, without trailing zeros after the decimal point.
    NaT becomes None.
    """
    if times.dtype.kind != "M":
        return list(map(int, times))
    texts = np.datetime_as_string(times).tolist()
    return [None if text == "NaT" else text.rstrip("0").rstrip(".") + "Z" for text in texts]
