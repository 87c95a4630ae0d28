"""Splits regular lines of delimited text into numbers and texts. It is the readers' fast path."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from . import forced_backend, native


@dataclass(frozen=True, eq=False)
class Texts:
    """A dictionary-encoded column of text.

    A long table repeats its names and times. In this form, each is examined only once.
    """

    distinct: list[str]  # The different texts, in order of first appearance.
    codes: NDArray[np.int64]  # For each row, the position of its text in `distinct`.

    @classmethod
    def of(cls, cells: Iterable[str]) -> "Texts":
        seen: dict[str, int] = {}
        codes = np.array([seen.setdefault(cell, len(seen)) for cell in cells], np.int64)
        return cls(list(seen), codes)

    def first_rows(self) -> NDArray[np.intp]:
        """Return the row in which each distinct text first appears."""
        return np.maximum.accumulate(self.codes).searchsorted(np.arange(len(self.distinct)))

    def cells(self, rows: NDArray[np.intp] | slice = slice(None)) -> list[str]:
        """Return the texts of some rows, or of all."""
        return list(map(self.distinct.__getitem__, self.codes[rows].tolist()))


# The numeric columns as (lines, columns), and the text columns.
Split = tuple[NDArray[np.float64], list[Texts]]


def split_table(text: str, delimiter: str, decimal: str, roles: str) -> Split | None:
    """Return a row of numbers for each line, and the cells of each text column.

    `roles` has one letter per column: "n" for a number, "t" for text, "x" for a column to ignore,
    and "e" for one that must be empty. If the delimiter is a space, it stands for any number of
    spaces. Numbers are rounded correctly.

    Returns None if something is irregular, such as a blank line, a row of another width, or a
    number in an unusual spelling. The caller then reads the lines one by one. The compiled loop and
    its reference therefore need not give up on the same input.
    """
    module = native()
    if module is None or forced_backend() == "numpy":
        return split_table_reference(text, delimiter, decimal, roles)
    found = module.split_table(text, delimiter, decimal, roles)
    if found is None:
        return None
    numbers, columns = found
    values = np.frombuffer(numbers).reshape(-1, roles.count("n"))
    return values, [Texts(distinct, np.frombuffer(codes, np.int64)) for distinct, codes in columns]


def split_table_reference(text: str, delimiter: str, decimal: str, roles: str) -> Split | None:
    """Do the work of `split_table` with `np.loadtxt`."""
    if _loadtxt_may_misread(text, delimiter, decimal):
        return None
    lines = text.replace(decimal, ".").removesuffix("\n").split("\n")
    fields = [(f"c{column}", "f8" if role == "n" else "O") for column, role in enumerate(roles)]
    separator = None if delimiter == " " else delimiter
    try:
        table = np.loadtxt(lines, fields, None, separator, quotechar='"', ndmin=1)
    except ValueError:
        return None
    if len(table) != len(lines):
        return None
    by_role: dict[str, list[Any]] = {role: [] for role in "ntxe"}
    for (name, _), role in zip(fields, roles, strict=True):
        by_role[role].append(table[name])
    if any(cell.strip() for column in by_role["e"] for cell in column):
        return None
    texts = [Texts.of(cell.replace(".", decimal) for cell in column) for column in by_role["t"]]
    return np.stack(by_role["n"], axis=1), texts


def _loadtxt_may_misread(text: str, delimiter: str, decimal: str) -> bool:
    has_open_quote = text.count('"') % 2 == 1
    if has_open_quote or "\0" in text or text.isspace():
        return True
    # Decimal marks are replaced with points before parsing, and restored in the texts afterwards.
    if decimal == delimiter or (decimal != "." and "." in text):
        return True
    if delimiter == " ":
        return not text.isascii()  # NumPy would also split at a no-break space.
    return f'{delimiter} "' in text  # NumPy does not recognise a quote after a space.
