"""Results as tables: in a terminal, in a notebook, and as a data frame."""

import abc
import html
from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

import numpy as np

from .. import plot
from ..kernels.layout import Columns

if TYPE_CHECKING:
    import pandas

_SHOWN_ROWS = 20


class Table(abc.ABC):
    @abc.abstractmethod
    def _columns(self) -> Columns:
        """One flat array a column. One of them is `rank`."""

    @abc.abstractmethod
    def _title(self) -> str: ...

    def _frame(self) -> "pandas.DataFrame":
        try:
            import pandas
        except ImportError:
            raise ImportError(
                'to_pandas needs pandas. In the clone: pip install ".[pandas]"'
            ) from None
        return pandas.DataFrame(self._columns())

    def _shown(self) -> tuple[str, list[list[str]]]:
        """The title; then the heading and the first rows, as text."""
        columns = self._columns()
        cut = f", the first {_SHOWN_ROWS} shown" * (len(columns["rank"]) > _SHOWN_ROWS)
        return self._title() + cut, list(_cells(columns))

    def __repr__(self) -> str:
        title, rows = self._shown()
        widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
        lines = ["  ".join(map(str.rjust, row, widths)) for row in rows]
        return "\n".join([title, *(lines if len(rows) > 1 else [])])

    def _repr_html_(self) -> str:
        (title, shown), rows = self._shown(), []
        for number, cells in enumerate(shown):
            tag = "td" if number else "th"
            # Notebooks typeset $...$ in any element but a few, of which code is one.
            texts = (html.escape(cell) for cell in cells)
            texts = (
                f"<code>{text}</code>" if "$" in text or "\\" in text else text for text in texts
            )
            rows.append("<tr>" + "".join(f"<{tag}>{text}</{tag}>" for text in texts) + "</tr>")
        return (
            f"<table><caption>{title}</caption>"
            f"<thead>{rows[0]}</thead><tbody>{''.join(rows[1:])}</tbody></table>"
        )


def _cells(columns: Columns) -> Iterator[list[str]]:
    shown = {
        name: column[:_SHOWN_ROWS]
        for name, column in columns.items()
        if not name.endswith("label") or any(label is not None for label in column[:_SHOWN_ROWS])
    }
    yield list(shown)
    for row in zip(*shown.values(), strict=True):
        yield [_cell_text(value) for value in row]


def _cell_text(value: Any) -> str:
    if isinstance(value, str):
        return plot.quoted(value)
    if isinstance(value, np.datetime64):
        return str(value.astype("datetime64[ms]"))
    return "" if value is None else f"{value:.6g}" if isinstance(value, float) else str(value)
