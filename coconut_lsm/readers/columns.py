"""What the columns of a table are for, judged from their names and the first rows."""

import re
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import pairwise

from . import names as words
from .cells import decimal_mark, spelled, whole_number
from .dialect import Kind, column_kinds, filled_width, kind_of
from .source import Source, listed, shown

_FEW_CHANNELS = 16
_OF_EXPORTS = ("recording", "step", "time", "rate")
_POSITION_STEMS = ("", "v", "t", "x", "f", "h", "att", "val", "value", "hour")


@dataclass(frozen=True)
class Layout:
    """Columns count from 0. `form` is wide, long, recording, or column (one, with no times)."""

    form: str
    width: int
    values: tuple[int, ...]
    label: int | None
    id: int | None
    time: tuple[int, ...]  # a date and a time of day may have a column each
    series: int | None  # what groups the rows of the long form
    classes: bool  # the labels are numbers, however they are spelled
    exported: bool  # `export` wrote this, so labels are taken to the letter
    channels: int = 1  # how many channels `values` holds, one after the other
    clock: tuple[int, ...] = ()  # the time and perhaps the rate that `export` puts beside steps

    @property
    def texts(self) -> list[int]:
        used = {self.label, self.id, self.series, *self.time, *self.clock}
        return sorted(column for column in used if column is not None)


def plan(source: Source, names: Sequence[str] | None, rows: Sequence[Sequence[str]]) -> Layout:
    return _Planner(source, names, rows).layout()


def plan_lists(
    source: Source,
    names: Sequence[str],
    lists: Sequence[int],
    sample: Callable[[int], Sequence[str]],
) -> Layout:
    """Find the id, time and label beside a list of values. `lists` are the columns of lists."""
    usable = ("channel", "channels", "array", "label_column", "time_column")
    source.takes_only(usable, "a list a series")
    free = [column for column in range(len(names)) if column not in lists]

    def chosen(option: str, usual: Sequence[str]) -> int | None:
        if getattr(source.options, option) is None:
            return words.first_named(names, free, usual)
        return source.column(option, names)

    id_ = words.first_named(names, free, ["id"])
    label = chosen("label_column", (*words.LABEL, *words.SERIES))
    time = chosen("time_column", words.TIME)
    if id_ is not None and (id_ == label or None in map(whole_number, sample(id_))):
        if label is None and source.options.label_column is None:
            label = id_
        id_ = None
    for role, column in (("ids", id_), ("times", time), ("labels", label)):
        if column is not None:
            source.note(f"{role} in {shown(names[column])}")
    times = () if time is None else (time,)
    return Layout("wide", len(names), (0,), label, id_, times, None, False, False)


class _Planner:
    """Takes columns out of `free` as they are given roles; the numbers left are the values."""

    def __init__(
        self, source: Source, names: Sequence[str] | None, rows: Sequence[Sequence[str]]
    ) -> None:
        self.source, self.options, self.rows = source, source.options, rows
        self.named = names is not None
        self.width = max(map(filled_width, rows))
        if names is not None:
            self.width = max(filled_width(names), min(len(names), self.width))
        self.names = [""] * self.width if names is None else list(names[: self.width])
        kinds = column_kinds([kind_of(cell) for cell in row] for row in rows)
        self.kinds = (kinds + [Kind.EMPTY] * self.width)[: self.width]
        self.free = dict.fromkeys(range(self.width))
        self.ignored: list[int] = []
        self.label: int | None = None
        self.id: int | None = None
        self.series: int | None = None
        self.time: tuple[int, ...] = ()
        self.timed = False
        self.date_parts: list[int] = []

    def layout(self) -> Layout:
        options = self.options
        steered = options.first_column or options.label_column not in (None, "none")
        steered = steered or options.time_column not in (None, "none") or options.format == "ucr"
        found = None if steered else self._exported_channels() or self._exported_recordings()
        return found or self._guessed()

    def _exported_channels(self) -> Layout | None:
        """Recognise `id, time, label, c0_0, c0_1, ..., c1_0, ...`. A static tree has only `id`."""
        keys = 3 if self.names[:3] == ["id", "time", "label"] else 1
        last = re.fullmatch(r"c(\d{1,3})_(\d{1,7})", self.names[-1])
        if self.names[0] != "id" or not last or self.options.form not in (None, "wide"):
            return None
        count, length = int(last[1]) + 1, int(last[2]) + 1
        grid = (f"c{channel}_{at}" for channel in range(count) for at in range(length))
        if self.width != keys + count * length or self.names[keys:] != list(grid):
            return None
        picked = self.source.numbered_channels(count)
        values = tuple(keys + channel * length + at for channel in picked for at in range(length))
        self.id = 0
        if keys == 3:
            self.time = () if self.options.time_column else (1,)
            self.label = None if self.options.label_column else 2
        self._describe("wide", values)
        self.source.note(f"{len(picked)} of {count} channels")
        return Layout(
            "wide", self.width, values, self.label, 0, self.time, None, False, True, len(picked)
        )

    def _exported_recordings(self) -> Layout | None:
        """Recognise `recording, step`, then channels, then perhaps `time` and `rate`.

        With `--channels`, they may be in any order and case, or the step would become a channel.
        """
        names = [name.casefold() for name in self.names]
        found = {name: names.index(name) for name in _OF_EXPORTS if name in names}
        others = [column for column in range(self.width) if column not in found.values()]
        first, last = list(_OF_EXPORTS[:2]), list(_OF_EXPORTS[2 : len(found)])
        if list(found) != first + last or self.options.form not in (None, "long"):
            return None
        series, step, *clock = found.values()
        channels = [
            column
            for column in others
            if self.kinds[column] in (Kind.NUMBER, Kind.EMPTY)
            and (names[column] == "value" or not words.is_role(names[column]))
            and words.folded(names[column]) not in words.ROW_NUMBER
        ]
        titles = [self.names[column] for column in channels]
        exact = self.names == first + titles + last
        if clock:
            usual = exact or self.options.channels is not None
            usual = usual and self.kinds[clock[0]] in (Kind.DATE, Kind.EMPTY)
            usual = usual and None not in map(whole_number, self._cells(step))
        else:
            usual = exact and titles == [f"c{number}" for number in range(len(titles))]
        if not usual or not channels:
            return None
        self.free, self.ignored = dict.fromkeys(channels), sorted({*others} - {*channels})
        values, self.series, self.time = self._value_columns(), series, (step,)
        self.label = None if self.options.label_column else series
        self._describe("long", values)
        keys = self.label, None, self.time, series
        return Layout("long", self.width, values, *keys, False, exact, len(values), tuple(clock))

    def _guessed(self) -> Layout:
        of_series = self.names[:4] == ["id", "time", "label", "v0"]
        exported = of_series or self.names == ["recording", "step", "value"]
        self._follow_options()
        if of_series:
            self.kinds[2] = Kind.TEXT
        elif exported:  # the first rows may all be a gap
            self.kinds = [Kind.TEXT, Kind.NUMBER, Kind.NUMBER]
        self._follow_names()
        self._follow_kinds()
        # Beside channels named V1 to V6, those named I and II are values too.
        tall = self.options.channels is not None and self.options.form != "wide" and not of_series
        numbered = None if tall else self._numbered_columns()
        if not self.free:
            raise self.source.error(
                "no column of numbers is left for the values. "
                "Check --delimiter, --header, --time-column and --label-column."
            )
        if not self.named or (not numbered and self.label is None and self.id is None):
            self._find_steps()
        if not numbered and not self._keyed() and not self.timed and not self.options.first_column:
            self._judge_first_column()
        form = self.options.form or ("wide" if of_series else self._form(numbered))
        values = self._in_order(numbered) if form == "wide" else self._value_columns()
        if self.date_parts and form != "wide" and not self.time and not self.options.time_column:
            raise self.source.error(
                f"the date is spread over {' and '.join(map(self._title, self.date_parts))}. "
                "Join them in one column, or keep the file's order with --time-column none."
            )
        self._settle_keys(form)
        if form == "wide":
            self.source.numbered_channels(1)
        self._describe(form, values)
        classes = self.label is not None and self.kinds[self.label] == Kind.NUMBER
        keys = self.label, self.id, self.time, self.series
        channels = 1 if form == "wide" else len(values)
        return Layout(form, self.width, values, *keys, classes, exported, channels)

    def _cells(self, column: int) -> list[str]:
        return [row[column].strip() for row in self.rows if column < len(row)]

    def _numbers(self, column: int) -> list[float]:
        cells = self._cells(column)
        decimal = decimal_mark(cells, self.options.decimal or ".") or "."
        numbers = (spelled(cell, decimal) for cell in cells)
        return [number for number in numbers if number is not None and number == number]

    def _take(self, column: int) -> int:
        self.free.pop(column, None)
        return column

    def _title(self, column: int) -> str:
        return shown(self.names[column]) if self.names[column] else f"column {column + 1}"

    def _keyed(self) -> bool:
        return (self.label, self.id, self.series) != (None, None, None)

    def _follow_options(self) -> None:
        options = self.options
        first = options.first_column or ("label" if options.format == "ucr" else None)
        if first == "label":
            self.label = self._take(0)
        elif first == "id":
            self.id = self._take(0)
        elif first == "time":
            self.time = (self._take(0),)
        elif first == "value":
            self.kinds[0], self.names[0] = Kind.NUMBER, self.names[0] and f"{self.names[0]} 0"
        if (column := self.source.column("label_column", self.names)) is not None:
            self.label = self._take(column)
        if (column := self.source.column("time_column", self.names)) is not None:
            self.time = (self._take(column),)
        self.timed = bool(self.time)

    def _named(self, wanted: Sequence[str], *kinds: Kind) -> int | None:
        among = [column for column in self.free if not kinds or self.kinds[column] in kinds]
        column = words.first_named(self.names, among, wanted)
        return None if column is None else self._take(column)

    def _follow_names(self) -> None:
        if not self.named:
            return
        parts = [c for c in self.free if words.folded(self.names[c]) in words.DATE_PARTS]
        if len(parts) > 1:  # none of them is the time, and none is a value
            self.date_parts = list(map(self._take, parts))
            self.ignored += parts
        if not self.timed:
            dated = self._named(words.TIME, Kind.DATE)
            if dated is None and Kind.DATE not in self.kinds:
                dated = self._named(words.TIME, Kind.NUMBER, Kind.TEXT)
            self.time = () if dated is None else (dated,)
            self.timed = bool(self.time or self.date_parts)
        self.series = self._named(words.SERIES)
        if self.id is None and (column := self._named(["id"])) is not None:
            if None not in map(whole_number, self._cells(column)):
                self.id = column
            elif self.series is None:
                self.series = column
            else:
                self.ignored.append(column)
        if self.label is None and len(self.free) > 1:  # a "target" on its own is the value
            self.label = self._named(words.LABEL)
        first = words.folded(self.names[0])
        bare = first in words.ROW_NUMBER and self.options.first_column != "value"
        if bare and 0 in self.free and len(self.free) > 1 and self.kinds[0] == Kind.NUMBER:
            self.ignored.append(self._take(0))
        for column in list(self.free):
            name = words.folded(self.names[column])
            counter = name == "indexlevel0" and self.kinds[column] == Kind.NUMBER
            if counter or (name in words.TIME[:4] and self.kinds[column] != Kind.CLOCK):
                self.ignored.append(self._take(column))

    def _follow_kinds(self) -> None:
        for column in list(self.free):
            kind = self.kinds[column]
            if kind == Kind.DATE and not self.time:
                self.time, self.timed = (self._take(column),), True
            elif kind == Kind.CLOCK:
                self.timed = True
                dated = len(self.time) == 1 and self.kinds[self.time[0]] == Kind.DATE
                if dated and not any(":" in cell for cell in self._cells(self.time[0])):
                    self.time += (self._take(column),)
                else:
                    self.ignored.append(self._take(column))
            elif kind in (Kind.TEXT, Kind.DATE) and not self._among_values(column):
                if self.series is None and self.label is None:
                    self.series = self._take(column)
                else:
                    self.ignored.append(self._take(column))
            elif kind == Kind.EMPTY and not self._among_values(column):
                name = self.names[column]
                if words.is_role(name) or not (name or any(self._cells(column))):
                    self.ignored.append(self._take(column))
        if self.options.time_column == "none":
            self.ignored += self.time
            self.time = ()

    def _among_values(self, column: int) -> bool:
        """Say whether a column is in the midst of numbers, where text is more likely a fault."""
        if self.named and self.names[column]:
            stem = _stem(self.names[column])
            inner = 0 < column < self.width - (self.kinds[column] != Kind.EMPTY)
            return inner and stem is not None and _stem(self.names[column - 1]) == stem
        beside = (column - 1, column + 1)
        return all(other in self.free and self.kinds[other] == Kind.NUMBER for other in beside)

    def _numbered_columns(self) -> str | None:
        """If most value columns are named like v1, v2, ..., set aside those that are not."""
        stems = {column: _stem(self.names[column]) for column in self.free}
        counts = Counter(stem for stem in stems.values() if stem is not None)
        stem, count = counts.most_common(1)[0] if counts else ("", 0)
        others = [column for column in self.free if stems[column] != stem]
        if count < 2 or count <= len(others) or any(stems[c] is not None for c in others):
            return None
        for column in others:
            if column == 0 and self.options.first_column == "value":
                continue
            if column == 0 and not self._keyed():
                self.label = self._take(0)
            else:
                self.ignored.append(self._take(column))
        return stem or " "

    def _find_steps(self) -> None:
        """Where no name tells: find the times of "time, value" and of "series, time, value"."""
        free, told = list(self.free), self.options.form
        if self.timed or told == "wide" or self.options.first_column == "value":
            if told == "long" and len(free) == 2 and not self._keyed():
                self.series = self._take(free[0])
            return
        if not told and (len(self.rows) < 6 or self.options.width == len(free)):
            return
        if len(free) == 3 and not self._keyed() and told != "recording":
            key, steps = free[0], free[1]
        elif len(free) == 2:
            key, steps = self.series if self.series is not None else -1, free[0]
        else:
            return
        keys = self._cells(key) if key >= 0 else [""] * len(self.rows)
        times: dict[str, list[float]] = {}
        for name, time in zip(keys, self._numbers(steps), strict=False):
            times.setdefault(name, []).append(time)
        rising = all(a < b for series in times.values() for a, b in pairwise(series))
        if told == "long" and key < 0:
            self.series = self._take(steps)
        elif told or (rising and len(times) * 2 <= len(keys)):
            self.series = self._take(key) if key >= 0 else None
            self.time, self.timed = (self._take(steps),), True
            if self.options.time_column == "none":
                self.time = ()

    def _judge_first_column(self) -> None:
        """A first column of whole numbers may be classes or row numbers, and not values."""
        if 0 not in self.free or len(self.free) < 2 or self.options.form not in (None, "wide"):
            return
        first = self._numbers(0)
        if not first or not all(number.is_integer() for number in first):
            return
        others = [self._numbers(column) for column in list(self.free)[1:65]]
        rest = [number for column in others for number in column]
        whole = sum(number.is_integer() for number in rest)
        stands_out = whole < len(rest) and ((whole + 1) / (len(rest) + 2)) ** len(first) < 0.05
        repeats = 2 * len(set(first)) <= min(len(set(column)) for column in others[:3])
        counts = _counts_up(first) and not _counts_up(others[0])
        ucr_suffix = self.source.suffix in (".tsv", ".txt") and not self.named
        repeats = repeats and (len(first) > 3 or ucr_suffix)
        if not self.named and re.search("_(train|test)$", self.source.stem, re.IGNORECASE):
            is_label = ucr_suffix or stands_out or repeats
        elif self.options.channels is not None:
            is_label = False
        elif ucr_suffix and stands_out and (len(first) == 1 or len(set(first)) > 1) and not counts:
            is_label = self.options.width != len(self.free)
        elif not (stands_out or repeats or counts or (ucr_suffix and whole < len(rest))):
            is_label = False
        elif self.options.width in (len(self.free), len(self.free) - 1):
            is_label = self.options.width != len(self.free)
        elif self.options.channel is not None:
            is_label = False
        else:
            raise self.source.error(
                f"the first column holds whole numbers ({listed(self._cells(0)[:3])}, ...) "
                "that could be labels or the first value of each series. "
                "Use --first-column label or --first-column value."
            )
        if is_label:
            self.label = self._take(0)

    def _form(self, numbered: str | None) -> str:
        count = len(self.free)
        key = next((c for c in (self.series, self.id, self.label) if c is not None), None)
        keys = [] if key is None else self._cells(key)
        repeated = len(set(keys)) < len(keys)
        if self.options.channels == "all" and count > _FEW_CHANNELS and not self.timed:
            if key is not None:
                return "wide"
            if len(self.rows) <= _FEW_CHANNELS:
                raise self.source.error(
                    f"there are {len(self.rows)} rows of {count:,} values, but a table has a "
                    "column for each channel. Save it transposed; or if the columns are the "
                    "channels, use --form recording."
                )
        if count > 1 and not self.options.picks_channels:
            has_value = words.first_named(self.names, self.free, words.VALUE) is not None
            positions = numbered is not None and words.folded(numbered) in _POSITION_STEMS
            if self.options.width == count:
                wide = True
            elif self.timed:
                many = count > (_FEW_CHANNELS // 2 if positions else _FEW_CHANNELS)
                wide = many or (key is not None and not repeated)
            else:  # x, y, z down many rows
                tall = self.named and count <= 8 and len(self.rows) > 4 * count
                wide = not tall or key is not None or numbered is not None
            if wide and not has_value:
                return "wide"
        counter = key == self.id and not repeated and (not self.timed or len(keys) > 1)
        if counter and self.timed and self.time:  # or else many series, one moment at a time
            counter = len(set(self._cells(self.time[0]))) > 1
        if key is None or counter or self._is_remark(key):
            return "recording" if self.timed else "column"
        return "long"

    def _is_remark(self, column: int) -> bool:
        """A note or an anomaly flag after "time, value" does not split it into series."""
        if column < min(self.free) or not self.time or self.options.label_column:
            return False
        moments = list(zip(*map(self._cells, self.time), strict=False))
        names_series = words.folded(self.names[column]) in ("id", *words.SERIES)
        return not names_series and len(set(moments)) == len(moments)

    def _value_columns(self) -> tuple[int, ...]:
        free = list(self.free)
        if not self.options.picks_channels and len(free) > 1:
            named = words.first_named(self.names, free, words.VALUE)
            if named is None:
                titles = ", ".join(self._title(column) for column in free[:8])
                raise self.source.error(
                    f"there are {len(free)} columns of values ({titles}"
                    f"{', ...' if len(free) > 8 else ''}). Pick one with --channel, by name or "
                    "by number from 0; read them together with --channels all; or use --form wide "
                    "if each row is a series."
                )
            picked = [named]
        else:
            names = [self.names[column] or str(place) for place, column in enumerate(free)]
            picked = [free[place] for place in self.source.channels(names)]
        self.ignored += [column for column in free if column not in picked]
        return tuple(picked)

    def _in_order(self, numbered: str | None) -> tuple[int, ...]:
        """Undo an alphabetical v1, v10, v2. Lags count backwards, so they stay as they are."""
        free = tuple(self.free)
        if numbered is None or "lag" in numbered or numbered.endswith("-") or numbered == " ":
            return free
        ordered = tuple(sorted(free, key=lambda c: words.numbering(self.names[c]) or ("", -1)))
        if ordered != free:
            self.source.note("values put in the order of their column names")
        return ordered

    def _settle_keys(self, form: str) -> None:
        if form == "wide":
            if self.label is None:
                self.label, self.series = self.series, None
            spare = [self.series]
            self.series = None
        elif form == "long":
            spare = []
            if self.series is not None:
                spare, self.id = [self.id], None
            else:
                self.series = self.label if self.id is None else self.id
            if self.series is None:
                raise self.source.error("no column names the series. Use --label-column.")
            if self.label is None and self.id is None:
                self.label = self.series
        else:
            spare = [self.label, self.id, self.series]
            self.label = self.id = self.series = None
        if self.options.label_column == "none":
            spare, self.label = [*spare, self.label], None
        self.ignored += [column for column in spare if column is not None]

    def _describe(self, form: str, values: Sequence[int]) -> None:
        note = self.source.note
        if form == "wide":
            note("a series a row")
        else:
            untimed = "one column" if len(values) == 1 else "a column a channel"
            note({"long": "long form", "recording": "one recording", "column": untimed}[form])
            if self.width > 1:
                first = " and ".join(map(self._title, values[:4]))
                note(f"values in {first}{f' and {len(values) - 4} more' if values[4:] else ''}")
        roles = {"series": self.series, "ids": self.id, "times": next(iter(self.time), None)}
        if self.label != self.series:
            roles["labels"] = self.label
        for role, column in roles.items():
            if column is not None:
                note(f"{role} in {self._title(column)}")
        if self.ignored:
            titles = [self._title(column) for column in sorted(self.ignored)]
            note(f"ignored {' and '.join(titles[:4])}{' and more' if titles[4:] else ''}")


def _counts_up(numbers: list[float]) -> bool:
    return len(numbers) > 3 and all(b == a + 1 for a, b in pairwise(numbers))


def _stem(name: str) -> str | None:
    numbered = words.numbering(name)
    return None if numbered is None else numbered[0]
