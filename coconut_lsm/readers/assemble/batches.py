"""From the rows that a format holds to batches: lengths, missing values and recordings."""

import math
from collections import defaultdict, deque
from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from functools import partial
from itertools import chain, islice

import numpy as np

from ...errors import InputError
from ...messages import Option
from ..batch import BATCH_BYTES, MAX_LENGTH, Array, Batch
from ..source.file import Source
from .decoded import Place, Rows, SignalChunk
from .sample_times import nanoseconds, sample_time
from .spool import Spool


def from_rows(source: Source, groups: Iterable[Rows]) -> Iterator[Batch]:
    if source.options.recordings:
        return _recordings(source, _rows_as_pieces(source, groups))
    if source.options.clocked:
        raise source.error(
            "--rate and --start are for recordings, and this file holds series. "
            "Leave them out, or use --recordings."
        )
    return _series(source, groups)


def from_signal(
    source: Source, pieces: Iterable[SignalChunk], *, recording: bool
) -> Iterator[Batch]:
    """Give pieces as recordings, or joined into one series for each name.

    `recording` is whether the file itself says that it is one. Resampling asks for series.
    """
    options = source.options
    if options.recordings or options.clocked or (recording and not options.resample):
        return _recordings(source, pieces)
    return _series(source, _joined(source, pieces))


def _joined(source: Source, pieces: Iterable[SignalChunk]) -> Iterator[Rows]:
    parts: list[SignalChunk] = []
    count = 0
    for piece in pieces:
        if parts and piece.name != parts[0].name:
            raise source.error("there are several signals, not one series. Use --channel.")
        parts.append(piece)
        count += piece.values.shape[-1]
        if count > MAX_LENGTH:
            raise source.error(
                f"there are over {MAX_LENGTH:,} values, the limit for one series. "
                "Read a long signal with --recordings."
            )
    if not count:
        return
    if (width := source.options.width) and width != count:
        named = count == width + 1 and not parts[0].values[..., :1].any()
        advice = f"Use --resample {width}."
        if named:
            advice = "If pandas wrote the first 0 as a name, use --header."
        elif count > width:
            advice = (
                "A long signal is added with --recordings. If it is one series at another rate, "
                f"use --resample {width}."
            )
            if count > 4 * width:  # shrinking it so far would leave little of its shape
                advice = "A long signal is added with --recordings; a query is cut out of it."
        raise source.error(
            f"this is one series of {count:,} values, but the length is {width}. {advice}"
        )

    def place(_row: int, position: int | None) -> str:
        position = position or 0
        for part in parts:
            if position < part.values.shape[-1]:
                break
            position -= part.values.shape[-1]
        return part.place(position)

    yield Rows(np.concatenate([part.values for part in parts], axis=-1)[None], place)


def _series(source: Source, groups: Iterable[Rows]) -> Iterator[Batch]:
    length = source.options.resample or source.options.length
    waiting: list[Batch] = []
    size = skipped = kept = 0
    channels: tuple[int, ...] | None = None  # empty for one
    for rows in groups:
        if not len(rows.values):
            continue
        length = length or next((series.shape[-1] for series in rows.values if series.size), 0)
        channels = rows.values[0].shape[:-1] if channels is None else channels
        step = max(1, BATCH_BYTES // (8 * max(length, 1) * math.prod(channels)))
        for start in range(0, len(rows.values), step):
            span = range(start, min(start + step, len(rows.values)))
            batch = _even_batch(source, rows, span, (*channels, length))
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


def _even_batch(source: Source, rows: Rows, span: range, shape: tuple[int, ...]) -> Batch:
    part, length = rows.values[span.start : span.stop], shape[-1]
    if not isinstance(part, np.ndarray) and all(series.shape == shape for series in part):
        part = np.stack(part)
    if (
        isinstance(part, np.ndarray)
        and length
        and part.shape[1:] == shape
        and np.isfinite(part).all()
    ):
        values, kept = part, list(span)
    else:
        mended = {row: _mended_row(source, rows, row, shape) for row in span}
        good = {row: series for row, series in mended.items() if series is not None}
        values, kept = np.array(list(good.values())).reshape(len(good), *shape), list(good)
    if length > MAX_LENGTH:
        raise source.error(
            f"a series has at most {MAX_LENGTH:,} values, not {length:,}. Use --recordings.",
            place=rows.place(span.start, None),
        )
    return Batch(
        values,
        labels=None if rows.labels is None else [rows.labels[row] or None for row in kept],
        times=None if rows.times is None else rows.times[kept],
        ids=None if rows.ids is None else rows.ids[kept],
    )


def _mended_row(source: Source, rows: Rows, row: int, shape: tuple[int, ...]) -> Array | None:
    """Return the row in this shape, with finite values, or None to skip it."""
    series = rows.values[row]
    if series.shape[:-1] != shape[:-1]:
        raise source.error(
            f"the number of channels is {math.prod(series.shape[:-1])}, but earlier series have "
            f"{math.prod(shape[:-1])}. Pick those that all have with --channels.",
            place=rows.place(row, None),
        )
    if series.ndim == 1:
        return _mended(source, series, shape[-1], partial(rows.place, row))

    def place(channel: int, position: int | None) -> str:
        return f"{rows.place(row, position)}, channel {channel}"

    channels = []
    for number, channel in enumerate(series):
        if (mended := _mended(source, channel, shape[-1], partial(place, number))) is None:
            return None
        channels.append(mended)
    return np.stack(channels)


def _mended(
    source: Source, series: Array, length: int, place: Callable[[int | None], str]
) -> Array | None:
    """Return one channel with `length` finite values, or None to skip its series."""
    options = source.options
    series = _unpadded(series) if options.resample else series
    if len(series) and len(series) != length and not options.resample:
        others = "the length is" if options.length else "earlier series have"
        advice = f"Use --resample {length} to give all of them one length."
        if min(len(series), length) == 1 or len(series) <= 8 < length // 4:
            advice = "So few are hardly a series: correct it, or the name that it is filed under."
        raise source.error(
            f"this series has {len(series):,} values, but {others} {length:,}. {advice}",
            place=place(None),
        )
    known = np.isfinite(series)
    if not len(series) or not known.all():
        if options.missing == "skip":
            return None
        if not known.any():
            raise source.error(
                "this series has no values. Use --missing skip to leave it out.",
                place=place(None),
            )
        if options.missing is None:
            position = int(known.argmin())
            problem = "infinite" if np.isinf(series[position]) else "missing"
            padded = position == len(_unpadded(series))
            raise source.error(
                f"a value is {problem}. Use --missing skip to leave out such series, or "
                "--missing interpolate to fill them in."
                + (f" If the series just ends here, use --resample {length}." if padded else ""),
                place=place(position),
            )
        filled = np.interp(np.arange(len(series)), np.flatnonzero(known), series[known])
        series = np.where(known, series, filled.astype(series.dtype))
    if len(series) != length:
        points = np.linspace(0, len(series) - 1, length)
        stretched = np.interp(points, np.arange(len(series)), series)
        series = stretched.astype(series.dtype) if series.dtype == np.float32 else stretched
    return series


def _unpadded(series: Array) -> Array:
    present = np.flatnonzero(~np.isnan(np.atleast_2d(series)).all(axis=0))
    return series[..., : present[-1] + 1 if len(present) else 0]


def _rows_as_pieces(source: Source, groups: Iterable[Rows]) -> Iterator[SignalChunk]:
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
            yield SignalChunk(name, _unpadded(series), _within(rows.place, row))


def _within(place: Place, row: int) -> Callable[[int], str]:
    return lambda position: place(row, position)


def _recordings(source: Source, pieces: Iterable[SignalChunk]) -> Iterator[Batch]:
    pieces = _with_given_clock(source, pieces) if source.options.clocked else pieces
    checked = (_with_gaps(source, piece) for piece in pieces if piece.values.size)
    return _bridged(checked) if source.options.missing == "interpolate" else checked


def _with_given_clock(source: Source, pieces: Iterable[SignalChunk]) -> Iterator[SignalChunk]:
    """Every recording of the file has its offset 0 at `--start`."""
    options = source.options
    ends: dict[str, int] = {}
    for piece in pieces:
        if piece.times is not None:
            raise own_dates_error(source, Option("time_column", "none"))
        if piece.rate and options.rate:
            raise source.error(f"it has a rate of its own, {piece.rate:g} Hz. Leave out --rate.")
        if piece.start is not None:
            raise source.error(f"it has a start of its own, {piece.start}. Leave out --start.")
        if not (rate := piece.rate or options.rate):
            raise source.error("--start needs --rate too: the number of samples a second.")
        first = ends.get(piece.name, 0) if piece.offset is None else piece.offset
        ends[piece.name] = first + piece.values.shape[-1]
        if options.start is not None:
            piece = replace(piece, start=sample_time(nanoseconds(options.start), first, rate))
        yield replace(piece, rate=rate)


def own_dates_error(source: Source, how_to_drop_dates: str | Option) -> InputError:
    """Make the error for a rate or a start that was given for samples that have dates."""
    return source.error(
        "it has dates of its own. Leave out ",
        Option("rate"),
        " and ",
        Option("start"),
        ", or set its dates aside with ",
        how_to_drop_dates,
        ".",
    )


def _with_gaps(source: Source, piece: SignalChunk) -> Batch:
    values = piece.values
    infinite = np.isinf(values)
    if infinite.any():
        if source.options.missing is None:
            raise source.error(
                "a value is infinite. Use --missing skip to make it a gap.",
                place=piece.place(int(np.atleast_2d(infinite).any(axis=0).argmax())),
            )
        values = np.where(infinite, np.nan, values)
    return Batch(
        values,
        recording=piece.name,
        times=piece.times,
        start=piece.start,
        rate=piece.rate,
        offset=piece.offset,
    )


def _bridged(batches: Iterable[Batch]) -> Iterator[Batch]:
    """Draw straight lines over gaps, across pieces too. A gap at either end stays level.

    One channel's gap may outlast any number of pieces, so they wait in a file for a second pass.
    """
    sizes: dict[str | None, int] = {}
    # For each recording and channel: the offset and value of every piece's first known sample.
    firsts: dict[tuple[str | None, int], deque[tuple[int, float]]] = defaultdict(deque)
    lasts: dict[tuple[str | None, int], tuple[int, float]] = {}
    waiting = []
    with Spool() as spool:
        for batch in batches:
            begin = sizes.get(batch.recording, 0)
            sizes[batch.recording] = begin + batch.values.shape[-1]
            for channel, row in enumerate(np.atleast_2d(batch.values)):
                if not np.isnan(row[at := int(np.isnan(row).argmin())]):
                    firsts[batch.recording, channel].append((begin + at, float(row[at])))
            waiting.append((spool.put(batch), begin))
        for position, begin in waiting:
            batch = spool.get(position)
            values = batch.values.astype(np.float64)
            for channel, row in enumerate(np.atleast_2d(values)):
                key, gaps = (batch.recording, channel), np.isnan(row)
                known = np.flatnonzero(~gaps)
                points = np.c_[begin + known, row[known]]
                if key in lasts:
                    points = np.r_[[lasts[key]], points]
                if len(known):
                    firsts[key].popleft()
                    lasts[key] = tuple(points[-1])
                if firsts[key]:
                    points = np.r_[points, [firsts[key][0]]]
                if len(points):
                    row[gaps] = np.interp(begin + np.flatnonzero(gaps), *points.T)
            if not np.isnan(values).all():
                yield replace(batch, values=values)
