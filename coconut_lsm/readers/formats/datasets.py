"""Files of named arrays, HDF5 and MATLAB: which array holds the values, and which way time runs."""

import copy
import math
import re
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..assemble.array_labels import as_labels, label_array, usual_labels
from ..assemble.axes import NUMBER_KINDS, StoredArray, from_array
from ..batch import BATCH_BYTES, Array, Batch
from ..source.file import Source, shown
from ..tables.cells import parse_any_number

RATE = re.compile(r"fs|srate|sfreq|sampl(e|ing)_?(rate|freq(uency)?)", re.IGNORECASE)
TIME = re.compile(r"t|(valid_|date_?)?times?|time_?(stamps?|steps?|counter)", re.IGNORECASE)

_OPTIONS = ("array", "channel", "channels", "label_column", "missing_value")
_CORNER = 256  # rows and columns that are looked at to see which way time runs
_NARROW = 16  # fewer columns than this are likelier channels than the points of a series


@dataclass(frozen=True)
class Dataset:
    """An array that is read on demand: `get` takes a slice for each axis.

    `holds` says what it is if not plain numbers or text. `rate` and `time_axis` are from its
    own attributes.
    """

    shape: tuple[int, ...]
    dtype: np.dtype[Any]
    get: Callable[[tuple[slice, ...]], Array]
    holds: str | None = None
    rate: float | None = None
    time_axis: int | None = None

    @classmethod
    def of(cls, array: Array) -> "Dataset":
        return cls(array.shape, array.dtype, array.__getitem__)

    def transposed(self) -> "Dataset":
        return replace(self, shape=self.shape[::-1], get=lambda at: self.get(at[::-1]).T)

    def flattened(self) -> "Dataset":
        """Give a single row or column one axis."""
        if len(self.shape) != 2 or 1 not in self.shape:
            return self
        row = self if self.shape[0] == 1 else self.transposed()
        return replace(self, shape=row.shape[1:], get=lambda at: row.get((slice(1), *at))[0])

    def with_time_last(self, axis: int) -> "Dataset":
        order = [*(n for n in range(len(self.shape)) if n != axis), axis]
        return replace(
            self,
            shape=tuple(self.shape[n] for n in order),
            get=lambda at: self.get((*at[:axis], at[-1], *at[axis:-1])).transpose(order),
        )

    def a_row_a_cell(self) -> "Dataset":
        """Merge all axes but the last, in C order."""
        *outer, inner, length = self.shape
        count = math.prod(outer) * inner

        def get(at: tuple[slice, ...]) -> Array:
            start, stop, _ = at[0].indices(count)
            parts = []
            for line in range(start // inner, -(-stop // inner)):
                place = [slice(n, n + 1) for n in np.unravel_index(line, outer)]
                cells = slice(max(start - line * inner, 0), stop - line * inner)
                part = self.get((*place, cells, at[1]))
                parts.append(part.reshape(part.shape[-2:]))
            return np.concatenate(parts)

        return replace(self, shape=(count, length), get=get)

    def cut(self, axis: int = 0) -> Iterator[Array]:
        across = math.prod(self.shape) // max(self.shape[axis], 1)
        step, at = max(1, BATCH_BYTES // (8 * max(across, 1))), [slice(None)] * len(self.shape)
        for start in range(0, self.shape[axis], step):
            at[axis] = slice(start, start + step)
            yield self.get(tuple(at))


def chosen(source: Source, kind: str, datasets: Mapping[str, Dataset]) -> str:
    """Go on without `--array` only if all the others are single values, text or labels."""
    arrays = [
        name
        for name, dataset in datasets.items()
        if math.prod(dataset.shape) > 1 and dataset.dtype.kind not in "US"
    ]
    labels = {usual_labels(datasets, name) for name in arrays[:100]}
    likely = [name for name in arrays if name not in (*labels, source.options.label_column)]
    likely.sort(key=lambda name: -math.prod(datasets[name].shape))
    likely.sort(key=lambda name: bool(TIME.fullmatch(re.split("[/.]", name)[-1])))
    return source.part(kind, list(datasets), likely)


def from_dataset(source: Source, datasets: Mapping[str, Dataset], name: str) -> Iterator[Batch]:
    source.takes_only(_OPTIONS, "an array")
    dataset = datasets[name]
    if dataset.holds or dataset.dtype.kind not in NUMBER_KINDS:
        held = dataset.holds or ("text" if dataset.dtype.kind in "US" else dataset.dtype.name)
        raise source.error(f"{shown(name)} holds {held}. Save a plain array of real numbers.")
    marks = [parse_any_number(mark) for mark in source.options.missing_value or ()]
    dataset = with_gaps(dataset, [mark for mark in marks if mark is not None])
    source.options = options = copy.copy(source.options)
    time_axis = None if options.form == "wide" else dataset.time_axis
    if time_axis is not None:
        dataset = _along_time(source, dataset, time_axis)
    matrix = len(dataset.shape) == 2 and min(dataset.shape) > 1
    signal = len(dataset.shape) < 3 and (options.picks_channels or dataset.shape[1:] in ((), (1,)))
    if matrix and time_axis is None and _lies_crosswise(source, dataset):
        source.note("transposed")
        dataset = dataset.transposed()
    if matrix and options.picks_channels:
        picked = source.numbered_channels(dataset.shape[0])
        if len(picked) == 1:
            source.stem += f":{picked[0]}"
        options.channel, options.channels = None, tuple(map(str, picked))
    labels = None if signal else label_array(source, {**datasets, name: dataset}, name)
    if labels is not None:
        source.note(f"labels from {shown(labels)}")
    one_series = options.resample or options.width in dataset.shape
    if (options.recordings or (signal and not one_series)) and not options.rate:
        options.rate = dataset.rate or _rate_beside(datasets, name)
        if options.rate:
            source.note(f"{options.rate:g} Hz")

    def cut(axis: int) -> Iterator[Array]:
        done = 0
        for block in dataset.cut(axis):
            source.advance_share(done := done + block.shape[axis], dataset.shape[axis])
            yield block

    stored = StoredArray(
        dataset.shape, dataset.dtype, lambda: cut(0), lambda: cut(1), time_axis is not None
    )
    return from_array(source, stored, None if labels is None else as_labels(datasets[labels].cut()))


def with_gaps(dataset: Dataset, marks: list[Any]) -> Dataset:
    """Put NaN in place of each mark of a missing value."""
    if dataset.dtype.kind == "f":  # a float32 holds 1e20 only roughly
        with np.errstate(over="ignore"):
            marks = list(np.array(marks).astype(dataset.dtype))
    dtype = np.promote_types(dataset.dtype, np.float32)

    def get(at: tuple[slice, ...]) -> Array:
        values = dataset.get(at)
        return np.where(np.isin(values, marks), np.nan, values.astype(dtype))

    return replace(dataset, dtype=dtype, get=get) if marks else dataset


def as_rate(value: Any) -> float | None:
    array = np.asarray(value)
    usable = array.size == 1 and array.dtype.kind in "iuf" and 0 < array.item() < math.inf
    return float(array.item()) if usable else None


def _rate_beside(datasets: Mapping[str, Dataset], name: str) -> float | None:
    """Take a single number with a name like Fs, in the same group or structure."""
    group = name[: max(name.rfind("/"), name.rfind(".")) + 1]
    rates = {
        as_rate(dataset.get((slice(None),) * len(dataset.shape)))
        for other, dataset in datasets.items()
        if other.startswith(group)
        and RATE.fullmatch(other[len(group) :])
        and math.prod(dataset.shape) == 1
        and not dataset.holds
    }
    return rates.pop() if len(rates) == 1 else None


def _along_time(source: Source, dataset: Dataset, axis: int) -> Dataset:
    """Put the axis that the file calls time last. Each cell of a grid becomes a row."""
    shape = dataset.shape
    if shape[axis] == 1:
        raise source.error(
            f"the array has shape {shape}, and axis {axis}, which the file calls time, has one "
            "step. Join several such files along time."
        )
    source.note(f"time on axis {axis}")
    dataset = dataset.with_time_last(axis)
    if len(shape) > 3 or (len(shape) == 3 and axis == 0):
        source.note(f"a row for each cell of {' x '.join(map(str, dataset.shape[:-1]))}")
        dataset = dataset.a_row_a_cell()
    return dataset.flattened()


def _lies_crosswise(source: Source, matrix: Dataset) -> bool:
    """Say whether time runs down the columns. These files have no convention for it."""
    options, (rows, columns) = source.options, matrix.shape
    if options.form == "wide":
        return False
    if options.picks_channels and rows != columns:
        if source.index_channels in matrix.shape and options.channels == "all":
            return source.index_channels == columns
        return options.width == rows if options.width in matrix.shape else columns < rows
    if options.width == columns != rows:
        return False
    corner = matrix.get((slice(_CORNER), slice(_CORNER)))
    down, along = _mean_step(corner, 0), _mean_step(corner, 1)
    narrow = columns < _NARROW and rows > _NARROW * columns
    if options.width == rows != columns:
        return narrow or not 2 * along < down
    few_long_rows = rows < _NARROW and columns > _NARROW * rows
    if few_long_rows or (not narrow and 2 * along < down):
        return False
    ways = ["Use --form wide if each row is a series"]
    if rows != columns and not (options.recordings or options.length or options.resample):
        ways.append(f"--length {rows} if each column is")
    if columns < rows:
        ways.append("--channels all, or --channel 0 for one, if the columns are channels")
    raise source.error(
        f"the array is {rows:,} x {columns:,}, and time may run down its columns. "
        f"{'; '.join(ways)}; or save its transpose."
    )


def _mean_step(values: Array, axis: int) -> float:
    with np.errstate(all="ignore"):
        steps = np.abs(np.diff(values.astype(np.float64), axis=axis))
        return float(steps[np.isfinite(steps)].sum() / np.isfinite(steps).sum())
