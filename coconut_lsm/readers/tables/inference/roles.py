"""Gives columns their roles: by the options, then by their names and cells."""

import re
from collections.abc import Iterable, Sequence

import numpy as np

from ...source.file import Source
from .. import column_names
from ..columns import FEW, Column, chosen, in_order, run_of, steps, uneven
from ..dates import day_of, joined, moments
from ..kinds import Kind


class Roles:
    """The columns that are given no role are `free`: they are numbers, and may be the values.

    A "clock" tells the time but cannot order rows. What "text" is for depends on the form.
    """

    def __init__(self, source: Source, columns: list[Column], named: bool) -> None:
        self.source, self.options, self.columns, self.named = source, source.options, columns, named
        self.rows = len(columns[0].cells)
        self.listed = chosen(source, "columns", columns)
        self.label = self._take("label", chosen(source, "label_column", columns))
        self.time = self._take("time", chosen(source, "time_column", columns))
        self.guessed_time = False
        self._follow_options()
        self._told = {*self.time}
        self._find_times()
        self._find_keys()
        if not self.timed and self.free[1:]:
            self._find_axis()

    def having(self, *roles: str) -> list[Column]:
        return [column for role in roles for column in self.columns if column.role == role]

    @property
    def free(self) -> list[Column]:
        return self.having("")

    @property
    def keys(self) -> list[Column]:
        return self.having("series", "id", "label", "text")

    @property
    def timed(self) -> bool:
        return bool(self.having("time", "clock"))

    @property
    def counted_times(self) -> list[Column]:
        """The times that keep a place when channels are numbered: all but the plainly named.

        Whether they are seen to be times depends on their cells, and a channel's number must not.
        """
        found = [c for c in self.having("time", "clock") if c.kind == Kind.NUMBER]
        found = [
            c
            for c in found
            if c not in self._told and c.word not in column_names.TIME + column_names.OFTEN_TIME
        ]
        return [] if self.listed else found

    def called(self, wanted: Sequence[str], *kinds: Kind) -> list[Column]:
        found = [c for c in self.free if c.word in wanted and not c.sure]
        found = [column for column in found if not kinds or column.kind in kinds]
        return sorted(found, key=lambda column: wanted.index(column.word))

    def _take(self, role: str, columns: Iterable[Column]) -> list[Column]:
        for column in (taken := list(columns)):
            column.role = role
        return taken

    def _follow_options(self) -> None:
        options = self.options
        first = options.first_column or ("label" if options.format == "ucr" else None)
        if first and first != "value":
            self._take(first, self.columns[:1])
            self.label = self.label or self.having("label")
            self.time = self.time or self.having("time")
        picks = options.channels if isinstance(options.channels, tuple) else [options.channel]
        sure = [*self.listed, *self.columns[: first == "value"]]
        for pick in (pick for pick in picks if isinstance(pick, str) and pick):
            alike = [column for column in self.free if column.name.casefold() == pick.casefold()]
            sure += [column for column in alike if column.name == pick] or alike
        for column in sure:
            if column.role:
                raise self.source.error(f"{column.title} cannot be values and a {column.role} too.")
            column.sure, column.kind = True, Kind.NUMBER

    def _find_times(self) -> None:
        if not self.time:
            dates = sorted((c for c in self.free if c.kind == Kind.DATE), key=lambda c: -c.distinct)
            stepped = self.called(column_names.TIME, Kind.NUMBER)
            dates = [c for c in dates if not (stepped and c.distinct == 1)]
            dates = [c for c in dates if not re.search(r"\b(9999|0001)-", " ".join(c.cells))]
            dates = (
                self.called((*column_names.TIME, *column_names.PERHAPS_TIME), Kind.DATE) or dates
            )
            self.time = self._take("time", self._with_parts(dates[:1]))
        parts = self.called(("year", "month", "day"))
        self._take("clock", parts if parts[1:] else [])  # no one of them is a time or a value
        if not self.timed:
            self.time = self._take(
                "time", self.called(column_names.TIME, Kind.NUMBER, Kind.TEXT)[:1]
            )
        clocks = self._take("clock", (column for column in self.free if column.kind == Kind.CLOCK))
        dated = [column.kind for column in self.time] == [Kind.DATE]
        if dated and ":" not in "".join(map(day_of, self.time[0].cells)):
            self.time += clocks[:1]
        self._take("spare", self.called(column_names.TIME[:4]))

    def _with_parts(self, date: list[Column]) -> list[Column]:
        """Find `year, month, ...`, or add `hour, ...` to a date that repeats."""
        parts = date
        for names in column_names.DATE_PARTS[3 * len(date) :]:
            more = [*parts, *[c for c in self.called(names) if c not in parts][:1]]
            if more == parts or (parts and moments(joined([c.cells for c in more])) is None):
                break
            parts = more
        return parts if parts[1:] and not (date and date[0].unique) else date

    def _find_keys(self) -> None:
        """A column of measurements is never a key, nor is the last column of numbers."""
        pair = not self.timed and len(self.free) == 2  # as in "millis, sensor"
        for role, names in column_names.KEYS:
            spare = sum(column.kind in (Kind.NUMBER, Kind.EMPTY) for column in self.free) > 1
            for column in self.called(names):
                fits = column.kind != Kind.NUMBER or (spare and column.whole)
                fits = fits and not (role == "series" and pair and column.whole and column.position)
                if fits and (role != "id" or column.holds_ids) and not self.having(role):
                    column.role = role
        for column in self.called(column_names.ROW_NUMBER, Kind.NUMBER) if self.named else ():
            if (column.position == 0 or column.word == "indexlevel0") and self.free[1:]:
                column.role = "spare"
        for column in self.free:
            if column.kind == Kind.NUMBER or self._among_values(column):
                continue
            if column.kind != Kind.EMPTY:
                column.role = "text"
            elif column_names.is_role_name(column.name) or not (column.name or any(column.cells)):
                column.role = "spare"

    def _among_values(self, column: Column) -> bool:
        """Say whether a column is in the midst of numbers, where text is more likely a fault."""
        at, last = column.position, len(self.columns) - 1
        if column.name:
            inner = 0 < at <= last - (column.kind != Kind.EMPTY)
            return inner and bool(column.family) and self.columns[at - 1].family == column.family
        beside = self.columns[at - 1 : at + 2 : 2]
        return 0 < at < last and all(not c.role and c.kind == Kind.NUMBER for c in beside)

    def _find_axis(self) -> None:
        """Where a name only hints at the times, or nothing does, they must behave as times."""
        options, keys, (first, second, *more) = self.options, self.keys[:2], self.free
        run, width = run_of(self.free), options.width or 0
        hinted = [
            c for c in self.called(column_names.PERHAPS_TIME, Kind.NUMBER) if c.position < FEW
        ]
        likely = [
            c for c in self.free[:FEW] if column_names.LIKELY_TIME.search(c.word) and c.distinct > 5
        ]
        found = [c for c in hinted + likely * (not run) if not c.sure and _is_axis(c, keys, True)]
        hinted = [column for column in hinted if column.name not in ("T", "Ts")]  # temperatures
        if self.called(column_names.VALUE) or self.having("series"):
            found += hinted
        found += filter(_is_time_out_of_order, hinted)
        self.time = self._take("time", found[:1])
        told = options.form in ("long", "recording") and not options.picks_channels
        of_rows = len(more) >= FEW or run or (more and width == len(more) + 1)
        if found or first.sure or options.form == "wide":
            return
        if not options.form and (self.rows < 6 or width == len(self.free)):
            return
        if not (options.picks_channels or told) and (self.listed[1:] or (of_rows and first.whole)):
            return  # the first column may number rows that are series
        numbered = options.form == "long" or (first.whole and 2 * first.distinct <= self.rows)
        if numbered and not keys and options.form != "recording":
            if len(more) == 1 and not second.sure and _is_axis(second, [first], told, rises=True):
                self.time = self._take("time", [second])
            self._take("series", [first] if self.time or options.form else [])
        elif _is_axis(first, keys, told or not first.unique, rises=True) and (
            not more or _stands_apart(first, second, keys)
        ):
            self.time = self._take("time", [first])
            self.guessed_time = in_order(steps(first.numbers, keys)) and not told


def _is_axis(column: Column, keys: list[Column], shuffled: bool, rises: bool = False) -> bool:
    """Within each series, times are in order; or if they may be `shuffled`, points of one grid."""
    times = column.numbers
    if len(times) < len(column.cells):
        return False
    for some in (keys[:1], keys):
        found = steps(times, some)
        if rises and some and 2 * len(found) < len(times):  # too few steps to tell
            continue
        if (found > 0).all() if rises else in_order(found):
            return True
        gaps = np.diff(np.unique(times))
        if shuffled and len(gaps) and steps(times, some, sort=True).all():
            counts = gaps / gaps.min()
            return bool(np.allclose(counts, counts.round(), atol=0.01) and counts.mean() < 20)
    return False


def _is_time_out_of_order(column: Column) -> bool:
    """Unix times may come in any order, and others a little late. A t may be a temperature."""
    times = column.numbers
    if not column.unique or len(times) <= FEW:
        return False
    gaps = np.diff(np.sort(times))
    even = column.word != "t" or 5 * uneven(gaps) <= len(gaps)
    return bool(times.min() > 1e9 or ((np.diff(times) > 0).mean() > 0.75 and even))


def _stands_apart(axis: Column, value: Column, keys: list[Column]) -> bool:
    """A slow signal rises too, and so may every column of a table with a series a row."""
    found = steps(axis.numbers, keys, sort=True)
    return 5 * uneven(found) <= len(found) and not (np.diff(value.numbers) > 0).all()
