"""Shows results as tables: in a terminal, in a notebook, and as a data frame."""

import abc
import html
from typing import TYPE_CHECKING, Any

import numpy as np

from .. import plot
from ..kernels.layout import Columns

if TYPE_CHECKING:
    import pandas

_SHOWN_ROWS = 20


class Table(abc.ABC):
    """The base class of `Hits` and `Pairs`."""

    @abc.abstractmethod
    def _columns(self) -> Columns:
        """Return a flat array for each column, by its heading. One heading must be "rank"."""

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

    def _as_text(self) -> tuple[str, list[str], list[list[str]]]:
        """Return the title, the headings, and the cells of the first rows."""
        columns = self._columns()
        title = self._title()
        if len(columns["rank"]) > _SHOWN_ROWS:
            title += f", the first {_SHOWN_ROWS} shown"
        shown = {}
        for heading, column in columns.items():
            first_rows = column[:_SHOWN_ROWS]
            no_labels = heading.endswith("label") and all(cell is None for cell in first_rows)
            if not no_labels:
                shown[heading] = first_rows
        rows = [list(map(_cell_text, row)) for row in zip(*shown.values(), strict=True)]
        return title, list(shown), rows

    def __repr__(self) -> str:
        title, headings, rows = self._as_text()
        if not rows:
            return title
        rows = [headings, *rows]
        widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
        lines = ["  ".join(map(str.rjust, row, widths)) for row in rows]
        return "\n".join([title, *lines])

    def _repr_html_(self) -> str:
        title, headings, rows = self._as_text()
        head = _html_row("th", headings)
        body = "".join(_html_row("td", row) for row in rows)
        return (
            f"<table><caption>{title}</caption><thead>{head}</thead><tbody>{body}</tbody></table>"
        )


def _cell_text(value: Any) -> str:
    if value is None:
        return ""
    if isinstance(value, str):
        return plot.quoted(value)
    if isinstance(value, np.datetime64):
        return str(value.astype("datetime64[ms]"))
    return f"{value:.6g}" if isinstance(value, float) else str(value)


def _html_row(tag: str, cells: list[str]) -> str:
    elements = []
    for cell in cells:
        text = html.escape(cell)
        if "$" in text or "\\" in text:  # Notebooks typeset these as mathematics, except in <code>.
            text = f"<code>{text}</code>"
        elements.append(f"<{tag}>{text}</{tag}>")
    return f"<tr>{''.join(elements)}</tr>"
