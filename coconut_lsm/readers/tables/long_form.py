"""Groups the rows of a table with one sample per row into series, each in order of time."""

import sqlite3
import tempfile
from collections.abc import Callable, Iterable, Iterator
from contextlib import closing
from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np

from ...errors import StorageError
from ...kernels.numbers import Texts
from ...messages import Option
from ..assemble.batches import from_rows, from_signal
from ..assemble.decoded import Rows, SignalChunk
from ..batch import MAX_LENGTH, Array, Batch
from ..source.options import AS_RECORDINGS
from ..source.quoting import shown
from ..source.source import Source
from .layout import Layout
from .sample_sort import (
    PointSorter,
    SeriesNames,
    concatenate_points,
    point_dtype,
    set_times,
    steps_between,
    whole_times,
)

_Place = Callable[[int], str]  # Given the line of a sample, it says where its value is in the file.

_UNEVEN_RATIO = 1.5  # Steps in time are uneven if the longest is this many times the shortest.


@dataclass(frozen=True)
class Samples:
    """Some rows of a table with one sample per row.

    Attributes:
        keys: the name of each row's series, or None if all rows belong to one recording.
        times: the time of each row. In an exported recording, these are the steps.
        values: an array with one column per channel.
        lines: the number of each row in the file.
        dates: in an exported recording with times, the date of each row, or NaT.
        rates: in an exported recording with times, the sample rate of each row, or 0.
    """

    keys: Texts | None
    labels: Texts | None
    times: Array | None
    values: Array
    lines: Array
    dates: Array | None = None
    rates: Array | None = None


def group_into_series(
    source: Source, layout: Layout, chunks: Iterable[Samples], place: _Place
) -> Iterator[Batch]:
    """Yield the series or recordings in the order of their first rows."""
    options = source.options
    dtype = point_dtype(layout.channels, bool(layout.exported_times))
    as_recordings = options.recordings or (bool(layout.exported_times) and not options.resample)
    try:
        with tempfile.TemporaryFile() as file, closing(SeriesNames()) as names:
            grouper = _Grouper(source, layout, PointSorter(file, dtype), names, place)
            for chunk in chunks:
                grouper.add(chunk)
            if layout.series and not as_recordings:
                yield from from_rows(source, grouper.series())
            else:
                yield from from_signal(source, grouper.recordings(), recording=True)
    except sqlite3.OperationalError as error:
        raise StorageError(f"writing to the temporary folder (TMPDIR) failed: {error}") from error


class _Grouper:
    """Takes all samples through `add`, and then returns them as `series` or as `recordings`."""

    def __init__(
        self, source: Source, layout: Layout, sorter: PointSorter, names: SeriesNames, place: _Place
    ) -> None:
        self._source = source
        self._layout = layout
        self._sorter = sorter
        self._names = names
        self._place = place
        self._has_keys = bool(layout.series)
        self._has_exported_times = bool(layout.exported_times)
        self._times_are_dates: bool | None = None
        self._value_dtype: np.dtype[np.generic] | None = None
        self._step_signs: set[float] = set()  # of the steps in time, in the order of the file
        self._last_added = np.empty(0, sorter.dtype)

    def add(self, samples: Samples) -> None:
        points = np.zeros(len(samples.lines), self._sorter.dtype)
        points["line"] = samples.lines
        points["value"] = samples.values
        if self._value_dtype is None:
            self._value_dtype = samples.values.dtype
        else:
            self._value_dtype = np.promote_types(self._value_dtype, samples.values.dtype)
        if samples.keys is not None:
            points["series"] = self._names.numbers(samples.keys, samples.labels)
        if samples.times is not None:
            self._require_one_kind_of_time(samples.times, samples.lines[0])
            set_times(points, samples.times)
        if samples.dates is not None:
            points["date"] = samples.dates.view(np.int64)
            points["rate"] = samples.rates
        if not self._has_keys or self._layout.advice_if_split:
            steps = steps_between(concatenate_points(self._last_added, points))
            self._step_signs.update(np.unique(np.sign(steps)))
            self._last_added = points[-1:].copy()
        self._sorter.add(points)

    def _require_one_kind_of_time(self, times: Array, line: int) -> None:
        are_dates = times.dtype.kind == "M"
        if self._times_are_dates not in (None, are_dates):
            raise self._source.error(
                "some times are dates and some are numbers. Write them all one way.",
                place=self._place(line),
            )
        self._times_are_dates = are_dates

    def series(self) -> Iterator[Rows]:
        """Yield whole series, several at a time."""
        unfinished = np.empty(0, self._sorter.dtype)
        for points in self._sorted_points():
            points = concatenate_points(unfinished, points)
            start_of_last = int((points["series"] == points["series"][-1]).argmax())
            unfinished = points[start_of_last:].copy()
            if len(unfinished) > MAX_LENGTH:
                raise self._source.error(
                    f"{self._title(points[-1])} has over {MAX_LENGTH:,} values, the limit for "
                    "one series. Read long signals with ",
                    AS_RECORDINGS,
                    ".",
                )
            if start_of_last:
                yield self._whole_series(points[:start_of_last])
        if len(unfinished):
            yield self._whole_series(unfinished)

    def _whole_series(self, points: Array) -> Rows:
        values, names, starts = self._split_by_series(points)

        def place(row: int, position: int | None) -> str:
            line = points["line"][starts[row] + (position or 0)]
            key, _ = names[row]
            return f"{self._place(line)} (series {shown(key)})"

        first_dates = whole_times(points[starts]).view("datetime64[ns]")
        return Rows(
            values,
            place,
            [label for _, label in names] if self._layout.label else None,
            first_dates if self._times_are_dates else None,
            np.array([int(key) for key, _ in names], np.int64) if self._layout.id else None,
        )

    def recordings(self) -> Iterator[SignalChunk]:
        """Yield each recording in order of time, in one chunk or several."""
        previous_key = None
        next_step = 0  # This step would continue the previous recording without a gap.
        for points in self._sorted_points():
            for values, (key, _), start in zip(*self._split_by_series(points), strict=True):
                own = points[start : start + values.shape[-1]]
                if self._has_exported_times:
                    expected_step = next_step if key == previous_key else 0
                    yield from self._exported_chunks(key, values, own, expected_step)
                    previous_key = key
                    next_step = int(whole_times(own[-1:])[0]) + 1
                else:
                    chunk = self._recording_chunk(key, values, own["line"])
                    if self._times_are_dates:
                        chunk = replace(chunk, times=whole_times(own).view("datetime64[ns]"))
                    yield chunk

    def _exported_chunks(
        self, name: str, values: Array, points: Array, expected_step: int
    ) -> Iterator[SignalChunk]:
        """Cut exported rows wherever the step jumps, the rate changes, or dates start or stop."""
        steps = whole_times(points)
        rates = points["rate"]
        dates = points["date"].astype("datetime64[ns]")
        is_undated = np.isnat(dates)
        is_cut = (np.diff(steps) != 1) | (np.diff(rates) != 0) | np.diff(is_undated)
        for first, stop in pairwise([0, *np.flatnonzero(is_cut) + 1, len(points)]):
            rate = float(rates[first]) or None
            is_dated = not is_undated[first]
            yield replace(
                self._recording_chunk(name, values[..., first:stop], points["line"][first:]),
                start=dates[first] if is_dated and rate else None,
                rate=rate,
                times=dates[first:stop] if is_dated and not rate else None,
                offset=None if steps[first] == expected_step else int(steps[first]),
            )
            expected_step = steps[stop - 1] + 1

    def _recording_chunk(self, name: str, values: Array, lines: Array) -> SignalChunk:
        return SignalChunk(name, values, lambda position: self._place(lines[position]))

    def _split_by_series(self, points: Array) -> tuple[list[Array], list[tuple[str, str]], Array]:
        """Return the values of each series, its key and label, and the index of its first point."""
        series = points["series"]
        starts = np.r_[0, np.flatnonzero(series[1:] != series[:-1]) + 1]
        if self._has_keys:
            names = self._names.keys_and_labels(int(series[0]), int(series[-1]))
        else:
            names = [(self._source.stem, "")]
        values = points["value"].astype(self._value_dtype)
        values = values[:, 0] if values.shape[1] == 1 else np.ascontiguousarray(values.T)
        return np.split(values, starts[1:], axis=-1), names, starts

    @property
    def _times_ever_fell(self) -> bool:
        return -1 in self._step_signs

    def _sorted_points(self) -> Iterator[Array]:
        """Yield the sorted points, and refuse them if they contradict the layout."""
        layout = self._layout
        has_numeric_times = bool(layout.time) and not self._times_are_dates
        if self._has_keys and has_numeric_times and not self._has_exported_times:
            self._source.note("times are numbers, used only for order")
        if not self._has_keys and self._times_ever_fell:
            self._source.note("sorted by time")
        may_be_one_recording = not layout.time or self._step_signs in ({1}, {-1})
        previous = np.empty(0, self._sorter.dtype)
        for points in self._sorter.sorted():
            has_second_series = points["series"][-1] > 1
            if layout.advice_if_split and may_be_one_recording and has_second_series:
                raise self._source.error(
                    "this is one recording, or several series. ", layout.advice_if_split
                )
            if layout.time:
                self._check_times(concatenate_points(previous, points))
                previous = points[-1:].copy()
            yield points

    def _check_times(self, points: Array) -> None:
        """Check the steps between sorted points. Only an ordered recording may repeat a time."""
        in_same_series = points["series"][1:] == points["series"][:-1]
        if advice := self._layout.advice_if_unordered:
            is_later_line = (points["line"][1:] > points["line"][:-1])[in_same_series]
            if is_later_line.any() and not is_later_line.all():
                raise self._source.error("later rows are out of order in time. ", advice)
        steps = steps_between(points)
        repeats = in_same_series & (steps == 0)
        if repeats.any() and (self._has_keys or self._times_ever_fell):
            earlier, later = points[repeats.argmax() :][:2]
            raise self._source.error(
                f"{self._title(later)} already has a value for this time, at "
                f"{self._place(earlier['line'])}. Remove one of the rows. If they belong to two "
                "series, name every column that tells the series apart with ",
                Option("label_column"),
                ". If the rows are in order, use ",
                Option("time_column", "none"),
                ".",
                place=self._place(later["line"]),
            )
        steps = steps[in_same_series]
        if not len(steps) or self._has_exported_times:
            return
        if steps.max() > _UNEVEN_RATIO * steps.min():
            self._source.note("uneven steps in time, which are not filled")

    def _title(self, point: Array) -> str:
        """Return how a message refers to the series of a point."""
        if not self._has_keys:
            return "the recording"
        number = int(point["series"])
        ((key, _),) = self._names.keys_and_labels(number, number)
        return f"series {shown(key)}"
