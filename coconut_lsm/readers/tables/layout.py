"""The result of inference: the form of a table, and what each of its columns is for."""

import re
from dataclasses import dataclass, field
from typing import Literal

from ...messages import Message
from ..source.source import Source
from .columns import Column

Form = Literal[
    "wide",  # Each row is a series.
    "long",  # Each row is a sample, and names the series that it belongs to.
    "recording",  # Each row is a sample of one recording.
    "column",  # Each row is a sample of one signal, and there are no times.
]

_FORM_NOTES = {"wide": "one series per row", "long": "long form", "recording": "one recording"}
_ZONE_IN_NAME = re.compile(r"(GMT|UTC) ?[+-]0?[1-9]")
_MAX_REPORTED_COLUMNS = 6  # for each role


@dataclass(frozen=True)
class Layout:
    """How to read the rows of a table.

    A layout is inferred from the first rows, and later rows may contradict it. Each `advice_if_*`
    attribute covers one such case. If it is set, that case is an error, which gives this advice.

    Attributes:
        columns: all columns of the table.
        values: the columns that hold values, in the order in which they are read.
        label: the columns that make up the label.
        time: the column of times, or one column for each part of a date.
        series: the columns that group the rows of the long form into series.
        is_exported: whether `export` wrote the table. If it did, labels are not tidied.
        channels: how many channels `values` holds, one after the other.
        exported_times: the time, and perhaps the rate, that `export` writes beside each step.
        advice_if_split: applies if a second series appears, although the table has no times or
            its times continue from one series to the next.
        advice_if_unordered: applies if the rows of a series are neither in order of time nor in
            reverse order.
        advice_if_class: applies if the first (0) or last (-1) value of each row turns out to look
            like a class label.
    """

    form: Form
    columns: list[Column]
    values: list[Column]
    label: list[Column]
    time: list[Column]
    series: list[Column]
    id: Column | None = None
    is_exported: bool = False
    channels: int = 1
    exported_times: tuple[Column, ...] = ()
    advice_if_split: Message | None = None
    advice_if_unordered: Message | None = None
    advice_if_class: dict[int, Message] = field(default_factory=dict)

    @property
    def text_positions(self) -> list[int]:
        """The positions of the columns that are read as text: all in use but the values."""
        used = (*self.label, *self.series, *self.time, *self.exported_times, self.id)
        return sorted({column.position for column in used if column})

    def report(self, source: Source) -> None:
        """Describe the layout in the source's notes, and record the role of each column."""
        untimed = "one column" if len(self.values) == 1 else "one column per channel"
        source.note(_FORM_NOTES.get(self.form, untimed))
        columns_by_role = {
            "values": self.values,
            "series": self.series,
            "ids": [self.id] if self.id else [],
            "times": [*self.time, *self.exported_times],
            "labels": self.label,
            "left out": self.columns,
        }
        role_of: dict[Column, str] = {}  # A column with several roles is reported under the first.
        for role, columns in columns_by_role.items():
            for column in columns:
                role_of.setdefault(column, role)
        values_are_obvious = self.form == "wide" or len(self.columns) == 1
        for role in columns_by_role:
            if role == "values" and values_are_obvious:
                continue
            if titles := [column.title for column in self.columns if role_of[column] == role]:
                source.note(_role_note(role, titles))
        if any(_ZONE_IN_NAME.search(column.name) for column in self.time):
            source.note("times without an offset are read as UTC, whatever the header says")
        source.roles = [(column.name, role_of[column]) for column in self.columns]


def _role_note(role: str, titles: list[str]) -> str:
    """Return a note such as "labels in 'site' and 'sensor'"."""
    columns = " and ".join(titles[:_MAX_REPORTED_COLUMNS])
    if len(titles) > _MAX_REPORTED_COLUMNS:
        columns += f" and {len(titles) - _MAX_REPORTED_COLUMNS} more"
    return f"ignored {columns}" if role == "left out" else f"{role} in {columns}"
