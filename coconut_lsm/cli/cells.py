"""Labels and times as the text of a cell."""

import re
from typing import Any

import numpy as np

from ..kernels.layout import Array

# The readers take one apostrophe off such a label again, so one that has some gains another.
_FORMULA = re.compile(r"'*[=+\-@\t\r]")
_NUMBER = re.compile(r"[+-]?[0-9]+(\.[0-9]+)?")


def _defused(text: str) -> str:
    """Put an apostrophe before what a spreadsheet would run. A class such as -1 is no formula."""
    return f"'{text}" if _FORMULA.match(text) and not _NUMBER.fullmatch(text) else text


def csv_cell(text: str | None) -> str:
    return "" if text is None else '"' + _defused(text).replace('"', '""') + '"'


def time_cells(times: Array) -> list[Any]:
    """Integers as they are; dates in ISO 8601, with no trailing zeros after the point; NaT None."""
    if times.dtype.kind != "M":
        return list(map(int, times))
    texts = np.datetime_as_string(times).tolist()
    return [None if text == "NaT" else text.rstrip("0").rstrip(".") + "Z" for text in texts]
