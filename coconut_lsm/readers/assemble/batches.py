"""Decide whether decoded values become series or recordings, and convert them if necessary."""

from collections.abc import Iterable, Iterator
from functools import partial
from itertools import chain, islice

import numpy as np

from ...errors import InputError
from ...messages import Message, Option
from ..batch import MAX_LENGTH, Batch
from ..source.options import AS_RECORDINGS
from ..source.source import Source
from .decoded import Rows, SignalChunk, without_padding
from .recordings import recording_batches
from .series import series_batches

# Resampling is not suggested for a signal that is longer than a series by more than this factor,
# because little of its shape would remain.
_MOST_SUGGESTED_SHRINKING = 4


def from_rows(source: Source, groups: Iterable[Rows]) -> Iterator[Batch]:
    """Yield rows as series, or each row as a recording if the caller asked for recordings."""
    if source.options.recordings:
        return recording_batches(source, _rows_as_signals(source, groups))
    if source.options.has_rate_or_start:
        raise source.error(
            Option("rate"),
            " and ",
            Option("start"),
            " are for recordings, and this file holds series. Leave them out, or use ",
            AS_RECORDINGS,
            ".",
        )
    return series_batches(source, groups)


def from_signal(
    source: Source, chunks: Iterable[SignalChunk], *, recording: bool
) -> Iterator[Batch]:
    """Yield signals as recordings, or a single signal as one series.

    `recording` is whether the file itself says that it holds recordings. The caller's options
    override it: resampling asks for a series, and a rate or a start asks for recordings.
    """
    options = source.options
    if options.recordings or options.has_rate_or_start or (recording and not options.resample):
        return recording_batches(source, chunks)
    return series_batches(source, _signal_as_row(source, chunks))


def _signal_as_row(source: Source, chunks: Iterable[SignalChunk]) -> Iterator[Rows]:
    """Join the chunks of one signal into a single series."""
    held: list[SignalChunk] = []
    length = 0
    for chunk in chunks:
        if held and chunk.name != held[0].name:
            raise source.error(
                "there are several signals, not one series. Use ", Option("channel"), "."
            )
        held.append(chunk)
        length += chunk.values.shape[-1]
        if length > MAX_LENGTH:
            raise source.error(
                f"there are over {MAX_LENGTH:,} values, the limit for one series. "
                "Read a long signal with ",
                AS_RECORDINGS,
                ".",
            )
    if not length:
        return
    expected = source.options.length_in_file
    if expected and length != expected:
        raise _wrong_length(source, held[0], length, expected)

    def place(_row: int, position: int | None) -> str:
        position = position or 0
        for chunk in held:
            if position < chunk.values.shape[-1]:
                break
            position -= chunk.values.shape[-1]
        return chunk.place(position)

    yield Rows(np.concatenate([chunk.values for chunk in held], axis=-1)[None], place)


def _wrong_length(source: Source, first: SignalChunk, length: int, expected: int) -> InputError:
    resample = Option("resample", expected)
    starts_with_zero = not first.values[..., :1].any()
    if length == expected + 1 and starts_with_zero:
        advice = Message("If pandas wrote the first 0 as a name, use ", Option("header", True), ".")
    elif length > _MOST_SUGGESTED_SHRINKING * expected:
        advice = Message(
            "A long signal is added with ", AS_RECORDINGS, "; a query is cut out of it."
        )
    elif length > expected:
        advice = Message(
            "A long signal is added with ",
            AS_RECORDINGS,
            ". If it is one series at another rate, use ",
            resample,
            ".",
        )
    else:
        advice = Message("Use ", resample, ".")
    return source.error(
        f"this is one series of {length:,} values, but the length is {expected}. ", advice
    )


def _rows_as_signals(source: Source, groups: Iterable[Rows]) -> Iterator[SignalChunk]:
    """Make a signal of each row, named after its label or else after the file and its number.

    No two rows get the same name, because chunks that share a name would form one recording.
    """
    groups = iter(groups)
    first_groups = list(islice(groups, 2))
    use_labels = _are_names([label for rows in first_groups for label in rows.labels or ()])
    used_names: set[str] = set()
    number = 0
    for rows in chain(first_groups, groups):
        labels = rows.labels if use_labels else None
        for row, series in enumerate(rows.values):
            name = labels[row] if labels else ""
            while not name or name in used_names:
                name = f"{name or source.stem}:{number}"
            if labels:
                used_names.add(name)
            number += 1
            yield SignalChunk(name, without_padding(series), partial(rows.place, row))


def _are_names(labels: list[str]) -> bool:
    """Return whether labels name their rows. Labels that repeat or are numbers are classes."""
    return len(set(labels)) == len(labels) and not any(map(str.isdecimal, labels))
