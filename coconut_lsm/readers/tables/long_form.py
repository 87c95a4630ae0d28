"""Gathers a value a row into series, in order of time, by an external sort."""

import sqlite3
import tempfile
from collections.abc import Callable, Iterable, Iterator
from contextlib import closing
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import IO

import numpy as np

from ...errors import StorageError
from ...kernels.numbers import Texts
from ..assemble.batches import from_rows, from_signal
from ..assemble.decoded import Rows, SignalChunk
from ..batch import MAX_LENGTH, Array, Batch
from ..source.file import Source, shown
from .layout import Layout

RUN_POINTS = 1 << 17
FENCE_POINTS = 1 << 9
CACHED_NAMES = 1 << 17

# Big-endian and unsigned, so that comparing the bytes sorts by series, time and line. A time
# that is a number is a whole part and a fraction, which keeps both int64 and float64 exact.
_KEY = [("series", ">u8"), ("time", ">u8"), ("fraction", ">f8"), ("line", ">u8")]
_CLOCK = [("date", "i8"), ("rate", "f8")]
_PLAIN_POINT_BYTES = 40
_Place = Callable[[int], str]
_SIGN = np.uint64(1 << 63)


@dataclass(frozen=True)
class Points:
    """Rows of a long table. With no `keys` they are one recording.

    `values` has a column for each channel. In an exported recording with a clock, `times` are
    its steps, `dates` are NaT where unknown, and `rates` are 0 where there is none.
    """

    keys: Texts | None
    labels: Texts | None
    times: Array | None
    values: Array
    lines: Array
    dates: Array | None = None
    rates: Array | None = None


def regrouped(
    source: Source, chunks: Iterable[Points], place: _Place, layout: Layout
) -> Iterator[Batch]:
    """Yield the series in the order of their first rows. `place(line)` locates a value."""
    point = np.dtype(
        [*_KEY, ("value", "f8", (layout.channels,)), *(_CLOCK if layout.exported_times else ())]
    )
    options = source.options
    recordings = options.recordings or (bool(layout.exported_times) and not options.resample)
    try:
        with tempfile.TemporaryFile() as file, closing(_Names()) as names:
            gathered = _Gathered(source, layout, _Sorter(file, point), names, place)
            for chunk in chunks:
                gathered.add(chunk)
            if gathered.keyed and not recordings:
                yield from from_rows(source, gathered.rows())
            else:
                yield from from_signal(source, gathered.pieces(), recording=True)
    except sqlite3.OperationalError as error:
        raise StorageError(f"writing to the temporary folder (TMPDIR) failed: {error}") from error


class _Names:
    """Numbers the series from 1 as they appear. There may be more than memory should hold."""

    def __init__(self) -> None:
        self._table = sqlite3.connect("", check_same_thread=False)  # "" is a temporary file
        self._table.execute("create table names (number integer primary key, key unique, label)")
        self._cache: dict[str, int | None] = {}

    def close(self) -> None:
        self._table.close()

    def numbers(self, keys: Texts, labels: Texts | None) -> Array:
        """Give each row the number of its series, which keeps the label of its first row."""
        found = {key: self._cache.get(key) for key in keys.distinct}
        others = [key for key, number in found.items() if number is None]
        if others:
            pairs = zip(keys.distinct, (labels or keys).cells(keys.first_rows()), strict=True)
            self._table.executemany(
                "insert or ignore into names (key, label) values (?, ?)",
                (pair for pair in pairs if found[pair[0]] is None),
            )
        for start in range(0, len(others), 500):
            some = others[start : start + 500]
            query = f"select key, number from names where key in ({','.join('?' * len(some))})"
            found.update(self._table.execute(query, some))
        # Keeping the earliest, and not the latest, suits rows that go round all series in turn.
        self._cache.update((key, found[key]) for key in others[: CACHED_NAMES - len(self._cache)])
        return np.array(list(map(found.__getitem__, keys.distinct)))[keys.codes]

    def between(self, first: int, last: int) -> list[tuple[str, str]]:
        query = "select key, label from names where number between ? and ? order by number"
        return self._table.execute(query, (first, last)).fetchall()


class _Sorter:
    """Writes sorted runs, then reads all of them back one range of keys at a time."""

    def __init__(self, file: IO[bytes], point: np.dtype[np.void]) -> None:
        self._file, self.point = file, point
        self._bytes = np.dtype(f"S{point.itemsize}")
        self._run_points = max(RUN_POINTS * _PLAIN_POINT_BYTES // point.itemsize, FENCE_POINTS)
        self._waiting: list[Array] = []
        self._runs: list[tuple[int, int, Array]] = []  # offset, count, fences

    def add(self, points: Array) -> None:
        self._waiting.append(_bytes(points))
        if sum(map(len, self._waiting)) >= self._run_points:
            run = self._drain()
            self._runs.append((self._file.tell(), len(run), run[::FENCE_POINTS].copy()))
            self._file.write(run.view(np.uint8).data)

    def _drain(self) -> Array:
        run = np.concatenate([np.empty(0, self._bytes), *self._waiting])
        self._waiting.clear()
        run.sort(kind="stable")  # takes one pass over rows that are in order already
        return run

    def sorted(self) -> Iterator[Array]:
        last = self._drain()
        fences = np.concatenate([last[::FENCE_POINTS], *(run[2] for run in self._runs)])
        fences.sort()
        step = self._run_points // FENCE_POINTS
        for low, high in pairwise([b"", *fences[step::step], b"\xff"]):
            self._waiting.append(last[last.searchsorted(low) : last.searchsorted(high)])
            for offset, count, run_fences in self._runs:
                start = max(int(run_fences.searchsorted(low)) - 1, 0) * FENCE_POINTS
                stop = min(int(run_fences.searchsorted(high)) * FENCE_POINTS, count)
                self._file.seek(offset + start * self.point.itemsize)
                data = self._file.read((stop - start) * self.point.itemsize)
                part = np.frombuffer(data, self._bytes)
                self._waiting.append(part[part.searchsorted(low) : part.searchsorted(high)].copy())
            if len(points := self._drain()):
                yield points.view(self.point)


class _Gathered:
    def __init__(
        self, source: Source, layout: Layout, sorter: _Sorter, names: _Names, place: _Place
    ) -> None:
        self._layout, self._clocked, self.keyed = (
            layout,
            bool(layout.exported_times),
            bool(layout.series),
        )
        self._source, self._sorter, self._names, self._place = source, sorter, names, place
        self._dated: bool | None = None
        self._dtype: np.dtype[np.generic] | None = None
        self._signs: set[float] = set()  # of the steps in time from each row to the next
        self._latest = np.empty(0, sorter.point)

    def add(self, chunk: Points) -> None:
        points = np.zeros(len(chunk.lines), self._sorter.point)
        points["line"], points["value"] = chunk.lines, chunk.values
        dtype = chunk.values.dtype
        self._dtype = dtype if self._dtype is None else np.promote_types(self._dtype, dtype)
        if chunk.keys is not None:
            points["series"] = self._names.numbers(chunk.keys, chunk.labels)
        if chunk.times is not None:
            self._set_times(points, chunk.times)
        if chunk.dates is not None:
            points["date"], points["rate"] = chunk.dates.view(np.int64), chunk.rates
        if not self.keyed or self._layout.unproven:
            self._signs.update(np.unique(np.sign(_steps(_joined(self._latest, points)))))
            self._latest = points[-1:].copy()
        self._sorter.add(points)

    def _set_times(self, points: Array, times: Array) -> None:
        dated = times.dtype.kind == "M"
        if self._dated not in (None, dated):
            raise self._source.error(
                "some times are dates and some are numbers. Write them all one way.",
                place=self._place(points["line"][0]),
            )
        self._dated = dated
        if times.dtype.kind == "f":
            whole = np.floor(times.clip(-(2.0**63), 2.0**63 - 1024))
            points["fraction"] = np.abs(times - whole)
            times = whole
        points["time"] = times.astype(np.int64).view(np.uint64) ^ _SIGN

    def _checked(self) -> Iterator[Array]:
        """Give the sorted points. Only a recording that was in order may repeat a time."""
        if self.keyed and self._layout.time and not self._dated and not self._clocked:
            self._source.note("times are numbers, used only for order")
        if not self.keyed and -1 in self._signs:
            self._source.note("sorted by time")
        before, unproven = np.empty(0, self._sorter.point), self._layout.unproven
        runs_on = not self._layout.time or self._signs in ({1}, {-1})
        for points in self._sorter.sorted():
            if unproven and runs_on and points["series"][-1] > 1:
                raise self._source.error(f"this is one recording, or several series. {unproven}")
            if self._layout.time:
                self._check_steps(_joined(before, points))
                before = points[-1:].copy()
            yield points

    def _check_steps(self, points: Array) -> None:
        within = points["series"][1:] == points["series"][:-1]
        steps, layout = _steps(points), self._layout
        repeats = within & (steps == 0)
        if (
            layout.unsorted
            and len(np.unique((points["line"][1:] > points["line"][:-1])[within])) > 1
        ):
            raise self._source.error(f"later rows are out of order in time. {layout.unsorted}")
        if repeats.any() and (self.keyed or -1 in self._signs):
            earlier, later = points[repeats.argmax() :][:2]
            raise self._source.error(
                f"{self._title(later)} already has a value for this time, at "
                f"{self._place(earlier['line'])}. Remove one; or if they are of two series, name "
                "every column that tells those apart with --label-column; or if the rows are in "
                "order, use --time-column none.",
                place=self._place(later["line"]),
            )
        steps = steps[within]
        if len(steps) and not self._clocked and steps.max() > 1.5 * steps.min():
            self._source.note("uneven steps in time, which are not filled")

    def _title(self, point: Array) -> str:
        number = int(point["series"])
        key = self._names.between(number, number)[0][0] if self.keyed else None
        return "the recording" if key is None else f"series {shown(key)}"

    def _split(self, points: Array) -> tuple[list[Array], list[tuple[str, str]], Array]:
        """Return the values of each series, their keys and labels, and where each starts."""
        series = points["series"]
        starts = np.r_[0, np.flatnonzero(series[1:] != series[:-1]) + 1]
        names = [(self._source.stem, "")]
        if self.keyed:
            names = self._names.between(int(series[0]), int(series[-1]))
        values = points["value"].astype(self._dtype)
        values = values[:, 0] if values.shape[1] == 1 else np.ascontiguousarray(values.T)
        return np.split(values, starts[1:], axis=-1), names, starts

    def pieces(self) -> Iterator[SignalChunk]:
        name, end = None, 0  # the recording so far, and the step that would continue it
        for points in self._checked():
            for values, (key, _), start in zip(*self._split(points), strict=True):
                own = points[start : start + values.shape[-1]]
                if self._clocked:
                    yield from self._stretches(key, values, own, end if key == name else 0)
                    name, end = key, int(_times(own[-1:])[0]) + 1
                else:
                    times = _times(own).view("datetime64[ns]") if self._dated else None
                    yield replace(self._piece(key, values, own["line"]), times=times)

    def _stretches(
        self, name: str, values: Array, points: Array, end: int
    ) -> Iterator[SignalChunk]:
        """Cut exported rows wherever the step jumps, or the clock changes its kind or rate."""
        steps, rates = _times(points), points["rate"]
        dates = points["date"].astype("datetime64[ns]")
        unknown = np.isnat(dates)
        cuts = (np.diff(steps) != 1) | (np.diff(rates) != 0) | np.diff(unknown)
        for first, stop in pairwise([0, *np.flatnonzero(cuts) + 1, len(points)]):
            rate, dated = float(rates[first]) or None, not unknown[first]
            yield replace(
                self._piece(name, values[..., first:stop], points["line"][first:]),
                start=dates[first] if dated and rate else None,
                rate=rate,
                times=dates[first:stop] if dated and not rate else None,
                offset=None if steps[first] == end else int(steps[first]),
            )
            end = steps[stop - 1] + 1

    def _piece(self, name: str, values: Array, lines: Array) -> SignalChunk:
        return SignalChunk(name, values, lambda position: self._place(lines[position]))

    def rows(self) -> Iterator[Rows]:
        unfinished = np.empty(0, self._sorter.point)
        for points in self._checked():
            points = _joined(unfinished, points)
            cut = int((points["series"] == points["series"][-1]).argmax())
            unfinished = points[cut:].copy()
            if len(unfinished) > MAX_LENGTH:
                raise self._source.error(
                    f"{self._title(points[-1])} has over {MAX_LENGTH:,} values, the limit for "
                    "one series. Read long signals with --recordings."
                )
            if cut:
                yield self._whole_series(points[:cut])
        if len(unfinished):
            yield self._whole_series(unfinished)

    def _whole_series(self, points: Array) -> Rows:
        values, names, starts = self._split(points)

        def place(row: int, position: int | None) -> str:
            line = points["line"][starts[row] + (position or 0)]
            return f"{self._place(line)} (series {shown(names[row][0])})"

        first_times = _times(points[starts]).view("datetime64[ns]")
        return Rows(
            values,
            place,
            [label for _, label in names] if self._layout.label else None,
            first_times if self._dated else None,
            np.array([int(key) for key, _ in names], np.int64) if self._layout.id else None,
        )


def _joined(first: Array, second: Array) -> Array:
    """Concatenate as bytes; NumPy would turn the fields to native order."""
    return np.concatenate([_bytes(first), _bytes(second)]).view(first.dtype)


def _steps(points: Array) -> Array:
    steps: Array = np.diff(_times(points)).astype(float) + np.diff(points["fraction"])
    return steps


def _bytes(points: Array) -> Array:
    return points.view(f"S{points.itemsize}")


def _times(points: Array) -> Array:
    times: Array = (points["time"] ^ _SIGN).view(np.int64)
    return times
