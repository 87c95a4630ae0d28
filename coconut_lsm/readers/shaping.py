"""From the rows that a format holds to batches: lengths, missing values and recordings."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from itertools import chain, islice

import numpy as np

from .batch import BATCH_BYTES, MAX_LENGTH, Array, Batch
from .source import Source

Place = Callable[[int, int | None], str]


@dataclass(frozen=True)
class Rows:
    """Series as the file has them: perhaps of several lengths, perhaps with NaN.

    `place(row, position)` says where a value is in the file, or the row if position is None.
    """

    values: Array | Sequence[Array]
    place: Place
    labels: list[str] | None = None
    times: Array | None = None
    ids: Array | None = None


@dataclass(frozen=True)
class Piece:
    """The next samples of one signal. `place(position)` says where one is in the file."""

    name: str
    values: Array
    place: Callable[[int], str]

    @classmethod
    def counted(cls, name: str, values: Array, first: int) -> "Piece":
        """Make a piece of a file that has no lines, `first` samples into its signal."""
        return cls(name, values, lambda position: f"position {first + position}")


def from_rows(source: Source, groups: Iterable[Rows]) -> Iterator[Batch]:
    if source.options.recordings:
        return _recordings(source, _rows_as_pieces(source, groups))
    return _series(source, groups)


def from_signal(source: Source, pieces: Iterable[Piece], *, recording: bool) -> Iterator[Batch]:
    """Give pieces as recordings, or joined into one series for each name.

    `recording` is whether the file itself says that it is one. Resampling asks for series.
    """
    options = source.options
    if options.recordings or (recording and not options.resample):
        return _recordings(source, pieces)
    return _series(source, _joined(source, pieces))


def _joined(source: Source, pieces: Iterable[Piece]) -> Iterator[Rows]:
    parts: list[Piece] = []
    count = 0
    for piece in pieces:
        if parts and piece.name != parts[0].name:
            raise source.error("there are several signals, not one series. Use --channel.")
        parts.append(piece)
        count += len(piece.values)
        if count > MAX_LENGTH:
            raise source.error(
                f"there are over {MAX_LENGTH:,} values, the limit for one series. "
                "Read a long signal with --recordings."
            )
    if not count:
        return
    if (width := source.options.width) and width != count:
        named = count == width + 1 and not parts[0].values[:1].any()
        raise source.error(
            f"this is one series of {count:,} values, but the length is {width}. "
            + ("If pandas wrote the first 0 as a name, use --header; if not," if named else "Use")
            + f" --resample {width}."
            + (" A long signal is added with --recordings." if count > width else "")
        )

    def place(_row: int, position: int | None) -> str:
        position = position or 0
        for part in parts:
            if position < len(part.values):
                break
            position -= len(part.values)
        return part.place(position)

    yield Rows(np.concatenate([part.values for part in parts])[None], place)


def _series(source: Source, groups: Iterable[Rows]) -> Iterator[Batch]:
    length = source.options.resample or source.options.length
    waiting: list[Batch] = []
    size = skipped = kept = 0
    for rows in groups:
        if not len(rows.values):
            continue
        length = length or next(filter(None, map(len, rows.values)), 0)
        step = max(1, BATCH_BYTES // (8 * max(length, 1)))
        for start in range(0, len(rows.values), step):
            span = range(start, min(start + step, len(rows.values)))
            batch = _even_batch(source, rows, span, length)
            skipped += len(span) - len(batch.values)
            kept += len(batch.values)
            if not len(batch.values):
                continue
            texts = sum(64 + len(label or "") for label in batch.labels or ())
            weight = batch.values.nbytes + texts
            if waiting and (size + weight > BATCH_BYTES or _kind(batch) != _kind(waiting[0])):
                yield _merged(waiting)
                size = 0
            waiting.append(batch)
            size += weight
    if skipped and not kept:
        raise source.error(
            "every series has a missing value, so --missing skip leaves none. "
            "Try --missing interpolate."
        )
    if skipped:
        source.note(f"skipped {skipped:,} series with missing values")
    if waiting:
        yield _merged(waiting)


def _kind(batch: Batch) -> tuple[object, ...]:
    times = None if batch.times is None else batch.times.dtype.kind
    return batch.labels is None, batch.ids is None, times


def _merged(batches: list[Batch]) -> Batch:
    """Join the batches, and empty the list so that their memory goes."""
    times = [batch.times for batch in batches if batch.times is not None]
    ids = [batch.ids for batch in batches if batch.ids is not None]
    merged = batches[0]
    if len(batches) > 1:
        merged = Batch(
            np.concatenate([batch.values for batch in batches]),
            labels=[label for batch in batches for label in batch.labels or ()] or None,
            times=np.concatenate(times) if times else None,
            ids=np.concatenate(ids) if ids else None,
        )
    batches.clear()
    return merged


def _even_batch(source: Source, rows: Rows, span: range, length: int) -> Batch:
    part = rows.values[span.start : span.stop]
    if not isinstance(part, np.ndarray) and all(len(series) == length for series in part):
        part = np.stack(part)
    if isinstance(part, np.ndarray) and 0 < length == part.shape[1] and np.isfinite(part).all():
        values, kept = part, list(span)
    else:
        mended = {row: _mended(source, rows, row, length) for row in span}
        good = {row: series for row, series in mended.items() if series is not None}
        values, kept = np.array(list(good.values())).reshape(len(good), length), list(good)
    if length > MAX_LENGTH:
        raise source.error(
            f"a series has at most {MAX_LENGTH:,} values, not {length:,}. Use --recordings.",
            rows.place(span.start, None),
        )
    return Batch(
        values,
        labels=None if rows.labels is None else [rows.labels[row] or None for row in kept],
        times=None if rows.times is None else rows.times[kept],
        ids=None if rows.ids is None else rows.ids[kept],
    )


def _mended(source: Source, rows: Rows, row: int, length: int) -> Array | None:
    """Return the row with `length` finite values, or None to skip it."""
    options = source.options
    series = _unpadded(rows.values[row]) if options.resample else rows.values[row]
    if len(series) and len(series) != length and not options.resample:
        others = "the length is" if options.length else "earlier series have"
        raise source.error(
            f"this series has {len(series):,} values, but {others} {length:,}. "
            f"Use --resample {length} to give all of them one length.",
            rows.place(row, None),
        )
    known = np.isfinite(series)
    if not len(series) or not known.all():
        if options.missing == "skip":
            return None
        if not known.any():
            raise source.error(
                "this series has no values. Use --missing skip to leave it out.",
                rows.place(row, None),
            )
        if options.missing is None:
            position = int(known.argmin())
            problem = "infinite" if np.isinf(series[position]) else "missing"
            padded = position == len(_unpadded(series))
            raise source.error(
                f"a value is {problem}. Use --missing skip to leave out such series, or "
                "--missing interpolate to fill them in."
                + (f" If the series just ends here, use --resample {length}." if padded else ""),
                rows.place(row, position),
            )
        filled = np.interp(np.arange(len(series)), np.flatnonzero(known), series[known])
        series = np.where(known, series, filled.astype(series.dtype))
    if len(series) != length:
        points = np.linspace(0, len(series) - 1, length)
        stretched = np.interp(points, np.arange(len(series)), series)
        series = stretched.astype(series.dtype) if series.dtype == np.float32 else stretched
    return series


def _unpadded(series: Array) -> Array:
    present = np.flatnonzero(~np.isnan(series))
    return series[: present[-1] + 1 if len(present) else 0]


def _rows_as_pieces(source: Source, groups: Iterable[Rows]) -> Iterator[Piece]:
    """Name each row, and never two alike: pieces that share a name are one recording."""
    used: set[str] = set()
    number = 0
    later = iter(groups)
    opening = list(islice(later, 2))
    seen = [label for rows in opening for label in rows.labels or ()]
    # Classes, which repeat or are numbers, would not do as names.
    by_label = len(set(seen)) == len(seen) and not any(map(str.isdecimal, seen))
    for rows in chain(opening, later):
        labels = rows.labels or []
        for row, series in enumerate(rows.values):
            name = labels[row] if by_label and labels else ""
            while not name or name in used:
                name = f"{name or source.stem}:{number}"
            if by_label and labels:
                used.add(name)
            number += 1
            yield Piece(name, _unpadded(series), _within(rows.place, row))


def _within(place: Place, row: int) -> Callable[[int], str]:
    return lambda position: place(row, position)


def _recordings(source: Source, pieces: Iterable[Piece]) -> Iterator[Batch]:
    checked = (_with_gaps(source, piece) for piece in pieces if len(piece.values))
    return _bridged(checked) if source.options.missing == "interpolate" else checked


def _with_gaps(source: Source, piece: Piece) -> Batch:
    values = piece.values
    infinite = np.isinf(values)
    if infinite.any():
        if source.options.missing is None:
            raise source.error(
                "a value is infinite. Use --missing skip to make it a gap.",
                piece.place(int(infinite.argmax())),
            )
        values = np.where(infinite, np.nan, values)
    return Batch(values, recording=piece.name)


def _bridged(batches: Iterable[Batch]) -> Iterator[Batch]:
    """Draw straight lines over gaps, across pieces too. A gap at either end stays level."""
    last: dict[str | None, float] = {}
    owed: dict[str | None, int] = {}
    for batch in batches:
        name, values = batch.recording, batch.values
        known = np.flatnonzero(~np.isnan(values))
        if not len(known):
            owed[name] = owed.get(name, 0) + len(values)
            continue
        points, heights = known, values[known]
        gap = owed.get(name, 0)
        if name in last:
            points, heights = np.r_[-gap - 1, points], np.r_[last[name], heights]
        yield from _line(name, range(-gap, known[-1] + 1), points, heights)
        last[name], owed[name] = float(values[known[-1]]), len(values) - 1 - int(known[-1])
    for name, height in last.items():
        yield from _line(name, range(owed[name]), np.zeros(1), np.array([height]))


def _line(name: str | None, span: range, points: Array, heights: Array) -> Iterator[Batch]:
    step = BATCH_BYTES // 8
    for start in span[::step]:
        positions = np.arange(start, min(start + step, span.stop))
        yield Batch(np.interp(positions, points, heights), recording=name)
