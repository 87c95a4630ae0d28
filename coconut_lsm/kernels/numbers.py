"""Splits regular lines of delimited text into numbers and texts."""

import os
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from . import native


@dataclass(frozen=True, eq=False)
class Texts:
    """A column of text: its cells in order of first appearance, and which one each row holds.

    A long table repeats its names and times, and this way each is looked at once.
    """

    distinct: list[str]
    codes: NDArray[np.int64]

    @classmethod
    def of(cls, cells: Iterable[str]) -> "Texts":
        seen: dict[str, int] = {}
        codes = np.array([seen.setdefault(cell, len(seen)) for cell in cells], np.int64)
        return cls(list(seen), codes)

    def first_rows(self) -> NDArray[np.intp]:
        return np.maximum.accumulate(self.codes).searchsorted(np.arange(len(self.distinct)))

    def cells(self, rows: NDArray[np.intp] | slice = slice(None)) -> list[str]:
        return list(map(self.distinct.__getitem__, self.codes[rows].tolist()))


Split = tuple[NDArray[np.float64], list[Texts]]


def split_table(text: str, delimiter: str, decimal: str, roles: str) -> Split | None:
    """Return a row of numbers for each line, and the cells of each text column.

    `roles` has a letter a column: n for a number, t for text, x to ignore, e for must be empty.
    A space as the delimiter stands for a run of spaces. Numbers are rounded correctly.

    None means that something is not regular, such as a blank line, a row of another width or a
    number in an unusual spelling. The caller then reads the lines one by one, so the compiled
    loop and its reference need not give up on the same things.
    """
    module = native()
    if module is None or os.environ.get("COCONUT_KERNELS", "").strip().lower() == "numpy":
        return split_table_reference(text, delimiter, decimal, roles)
    found = module.split_table(text, delimiter, decimal, roles)
    if found is None:
        return None
    numbers, columns = found
    values = np.frombuffer(numbers).reshape(-1, roles.count("n"))
    return values, [Texts(distinct, np.frombuffer(codes, np.int64)) for distinct, codes in columns]


def split_table_reference(text: str, delimiter: str, decimal: str, roles: str) -> Split | None:
    if text.count('"') % 2 or "\0" in text or (decimal != "." and "." in text):
        return None
    if text.isspace() or (delimiter == " " and not text.isascii()):  # a no-break space splits
        return None
    if decimal == delimiter or (delimiter != " " and f'{delimiter} "' in text):
        return None
    lines = text.replace(decimal, ".").removesuffix("\n").split("\n")
    fields = [(f"c{column}", "f8" if role == "n" else "O") for column, role in enumerate(roles)]
    mark = None if delimiter == " " else delimiter
    try:
        table = np.loadtxt(lines, fields, None, mark, quotechar='"', ndmin=1)
    except ValueError:
        return None
    found: dict[str, list[Any]] = {role: [] for role in "ntxe"}
    for (name, _), role in zip(fields, roles, strict=True):
        found[role].append(table[name])
    if len(table) != len(lines) or any(cell.strip() for cells in found["e"] for cell in cells):
        return None
    texts = [Texts.of(cell.replace(".", decimal) for cell in cells) for cells in found["t"]]
    return np.stack(found["n"], axis=1), texts
