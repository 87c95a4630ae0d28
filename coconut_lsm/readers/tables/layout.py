"""What each column of a table is for, and the layouts that `export` writes."""

import re
from dataclasses import dataclass

from ..source.file import Source
from . import column_names
from .columns import Column
from .kinds import Kind

_OF_RECORDINGS = ("recording", "step", "time", "rate")
_ZONE = re.compile(r"(GMT|UTC) ?[+-]0?[1-9]")
_FORMS = {"wide": "a series a row", "long": "long form", "recording": "one recording"}


@dataclass(frozen=True)
class Layout:
    """`form` is wide, long, recording, or column (with no times).

    `unproven` and `unsorted` are advice. They are given if later rows go against the first ones:
    if the times run on from one series to the next, and if a series has to be sorted.
    `ends` has advice for the first (0) or last (-1) value of a row, if it turns out to be a class.
    """

    form: str
    columns: list[Column]
    values: list[Column]
    label: list[Column]
    time: list[Column]  # the parts of a date may have a column each
    series: list[Column]  # what groups the rows of the long form
    id: Column | None = None
    exported: bool = False  # labels are taken to the letter
    channels: int = 1  # how many channels `values` holds, one after the other
    exported_times: tuple[
        Column, ...
    ] = ()  # the time and perhaps the rate that `export` puts beside steps
    unproven: str = ""
    unsorted: str = ""
    ends: tuple[tuple[int, str], ...] = ()

    @property
    def text_positions(self) -> list[int]:
        used = (*self.label, *self.series, *self.time, *self.exported_times, self.id)
        return sorted({column.position for column in used if column})

    def report(self, source: Source) -> None:
        untimed = "one column" if len(self.values) == 1 else "a column a channel"
        source.note(_FORMS.get(self.form, untimed))
        roles = {"values": self.values, "series": self.series, "ids": [self.id] if self.id else []}
        roles |= {"times": [*self.time, *self.exported_times], "labels": self.label}
        role_of = {column: role for role in reversed(roles) for column in roles[role]}
        for role in (*roles, "left out"):
            titles = [c.title for c in self.columns if role_of.get(c, "left out") == role]
            if titles and (role != "values" or (self.form != "wide" and self.columns[1:])):
                more = f" and {len(titles) - 6} more" if titles[6:] else ""
                verb = "ignored" if role == "left out" else f"{role} in"
                source.note(f"{verb} {' and '.join(titles[:6])}{more}")
        if any(_ZONE.search(column.name) for column in self.time):
            source.note("times without an offset are read as UTC, whatever the header says")
        source.roles = [(column.name, role_of.get(column, "left out")) for column in self.columns]


def exported_series(source: Source, columns: list[Column]) -> Layout | None:
    """Recognise `id, time, label`, then `v0, ...` or `c0_0, ...`. A static tree has only `id`."""
    options, names = source.options, [column.name for column in columns]
    keys = 3 if names[:3] == ["id", "time", "label"] else 1
    last = re.fullmatch(r"c(\d{1,3})_\d+", names[-1])
    count = int(last[1]) + 1 if last else 1
    length = (len(names) - keys) // count
    grid = [f"c{c}_{at}" if last else f"v{at}" for c in range(count) for at in range(length)]
    if names != ["id", *names[1:keys], *grid] or not (last or (keys == 3 and grid)):
        return None
    picked = source.numbered_channels(count)
    values = [columns[keys + channel * length + at] for channel in picked for at in range(length)]
    time = [] if options.time_column or keys == 1 else columns[1:2]
    label = [] if options.label_column or keys == 1 else columns[2:3]
    if last:
        source.note(f"{len(picked)} of {count} channels")
    return Layout("wide", columns, values, label, time, [], columns[0], True, len(picked))


def exported_recordings(source: Source, columns: list[Column]) -> Layout | None:
    """Recognise `recording, step`, then channels, then perhaps `time` and `rate`.

    With `--channels`, they may be in any order and case, or the step would become a channel.
    """
    by_name = {column.name.casefold(): column for column in reversed(columns)}
    own = [by_name[name] for name in _OF_RECORDINGS if name in by_name]
    if len(own) < 2 or tuple(column.word for column in own) != _OF_RECORDINGS[: len(own)]:
        return None
    series, step, *clock = own
    values = [c for c in columns if c not in own and c.kind in (Kind.NUMBER, Kind.EMPTY)]
    values = [c for c in values if c.word == "value" or not column_names.is_role_name(c.name)]
    values = [c for c in values if c.word not in column_names.ROW_NUMBER]
    names = [column.name for column in values]
    written = [*_OF_RECORDINGS[:2], *names, *_OF_RECORDINGS[2 : len(own)]]
    exact = [column.name for column in columns] == written
    usual = exact and names in (["value"], [f"c{number}" for number in range(len(names))])
    if clock:
        usual = exact or source.options.channels is not None
        usual = usual and clock[0].kind in (Kind.DATE, Kind.EMPTY) and step.holds_ids
    if not usual or not values:
        return None
    if "value" in names and not source.options.picks_channels:
        names, values = ["value"], [by_name["value"]]
    values = [values[place] for place in source.channels(names)]
    label = [] if source.options.label_column else [series]
    keys = label, [step], [series], None
    return Layout("long", columns, values, *keys, exact, len(values), tuple(clock))
