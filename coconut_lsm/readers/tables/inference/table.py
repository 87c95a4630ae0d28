"""The state of inference: a table's columns, with the roles that they have been given so far."""

import re
from collections.abc import Iterable, Sequence
from typing import cast

from ...source.source import Source
from ..columns import Column, Role, columns_in_option
from ..kinds import Kind


class Table:
    """The sample of a table. A new one has only the roles that the options give.

    Attributes:
        listed_values: the columns that the `columns` option lists.
        label: the columns that the options give as the label.
        time: the column of times, or one column for each part of a date.
        time_from_options: the columns that the options give as the time.
        time_is_guessed: whether `time` was chosen only because the first column keeps rising.
    """

    def __init__(self, source: Source, columns: list[Column], has_header: bool) -> None:
        self.source = source
        self.options = source.options
        self.columns = columns
        self.has_header = has_header
        self.row_count = len(columns[0].cells)
        self.listed_values = columns_in_option(source, "columns", columns)
        self.label = self.assign("label", columns_in_option(source, "label_column", columns))
        self.time = self.assign("time", columns_in_option(source, "time_column", columns))
        self._apply_first_column_option()
        self._mark_chosen_values()
        self.time_from_options = set(self.time)
        self.time_is_guessed = False

    def assign(self, role: Role, columns: Iterable[Column]) -> list[Column]:
        """Give the columns a role, and return them."""
        assigned = list(columns)
        for column in assigned:
            column.role = role
        return assigned

    def with_role(self, *roles: Role) -> list[Column]:
        """Return the columns that have these roles, in the order of `roles`."""
        return [column for role in roles for column in self.columns if column.role == role]

    def named(self, names: Sequence[str], *kinds: Kind) -> list[Column]:
        """Return the columns that have these folded names, in the order of `names`.

        A column is left out if it has a role, or if an option says that it holds values. If any
        `kinds` are given, it must be of one of them.
        """
        found = [
            column
            for column in self.unassigned
            if column.folded_name in names and not column.is_chosen_value
        ]
        if kinds:
            found = [column for column in found if column.kind in kinds]
        return sorted(found, key=lambda column: names.index(column.folded_name))

    @property
    def unassigned(self) -> list[Column]:
        return self.with_role("")

    @property
    def keys(self) -> list[Column]:
        """The columns that may identify or describe a series."""
        return self.with_role("series", "id", "label", "text")

    @property
    def has_times(self) -> bool:
        return bool(self.with_role("time", "partial time"))

    @property
    def is_ucr_file(self) -> bool:
        """Whether it looks like a file of the UCR archive: no header, and a name like X_TRAIN."""
        return not self.has_header and bool(re.search("(?i)_(train|test)$", self.source.stem))

    def _apply_first_column_option(self) -> None:
        role = self.options.first_column
        if role is None and self.options.format == "ucr":
            role = "label"
        if role and role != "value":
            self.assign(cast(Role, role), self.columns[:1])
            self.label = self.label or self.with_role("label")
            self.time = self.time or self.with_role("time")

    def _mark_chosen_values(self) -> None:
        """Mark the columns that the options give as values, so that no rule gives them a role."""
        options = self.options
        chosen = list(self.listed_values)
        if options.first_column == "value":
            chosen.append(self.columns[0])
        picks = options.channels if isinstance(options.channels, tuple) else [options.channel]
        for pick in picks:
            if isinstance(pick, str) and pick:
                in_any_case = [c for c in self.unassigned if c.name.casefold() == pick.casefold()]
                chosen += [column for column in in_any_case if column.name == pick] or in_any_case
        for column in chosen:
            if column.role:
                raise self.source.error(
                    f"{column.title} cannot hold the values, because its role is {column.role!r}."
                )
            column.is_chosen_value = True
            column.kind = Kind.NUMBER
