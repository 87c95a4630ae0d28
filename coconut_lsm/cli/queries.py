"""The queries in a file. One with several channels is one query, and never one for each."""

import contextlib
import itertools
import os
import shutil
import sys
import tempfile
from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from .. import inputs
from ..errors import InputError
from ..internal import Settings
from ..kernels.layout import Array
from ..messages import for_command_line
from ..readers import Batch, read
from ..readers.assemble.stations import sensors_in
from ..readers.assemble.templates import ids_of, stored_order, template, without_ragged_ends
from ..readers.reading import wfdb_header
from ..readers.source.file import as_given, listed
from . import files, flags
from .flags import Args
from .terminal import counted, note


@dataclass(frozen=True)
class Queries:
    values: Array  # (queries, channels, length)
    rate: float | None = None  # samples a second, if the file says


def of_file(
    args: Args, stored: Settings, channels: int, recordings: list[str]
) -> Iterator[Queries]:
    """`channels` is how many each must have, and `recordings` names those that are searched."""
    options = flags.read_options(args, stored.channels)
    if stored.kind == "recordings":
        batches, length = _of_any_length(args, stored.length, options), None
    else:
        batches = read(args.file, length=stored.length, report=note, **options)
        length = stored.length
    if channels > 1 and stored.kind == "recordings":
        batches = _of_network(args, stored, batches, channels, recordings)
    for queries in _joined(args.file, batches, length):
        if (count := queries.values.shape[1]) != channels:
            raise _wrong_channels(args, stored, count, channels, "")
        yield queries


def _of_network(
    args: Args, stored: Settings, batches: Iterable[Batch], channels: int, recordings: list[str]
) -> Iterator[Batch]:
    """Sensors that are each too few for a query are one together, in the order of the index."""
    sensors: list[Batch] = []
    sizes = Counter[str]()
    for batch in batches:
        name = batch.recording or ""
        if batch.start is None or name.count(".") < 3 or "@" in name:
            yield batch
            continue
        sensors.append(batch)
        sizes[name] += batch.values.shape[-1]
        if sizes[name] > inputs.MAX_LENGTH:
            raise _wrong_length(args.file, name, "more", inputs.MAX_LENGTH)
    traces = [trace for sensor in sensors for trace in _components(sensor)]
    if len(sizes) < 2 or any(files.channels_of(sensor) >= channels for sensor in sensors):
        for sensor in sensors:
            if len(own := sensors_in(sensor.recording or "")) > 1:  # --channels has joined them
                _refuse_other_order(args, own, recordings)
                if len(sensors) == 1:
                    sensor = replace(sensor, values=without_ragged_ends(sensor.values))
            yield sensor
    elif len(ids := ids_of(traces)) == channels:
        joined = template(traces, stored_order(ids, recordings))
        yield replace(joined, recording="+".join(sizes))
    else:
        raise _wrong_channels(args, stored, len(ids), channels, ", by their whole ids")


def _components(sensor: Batch) -> list[Batch]:
    """Joined components have lost their codes. Digits in their place keep their order."""
    if sensor.values.ndim == 1:
        return [sensor]
    return [
        replace(sensor, values=values, recording=f"{sensor.recording}{place}")
        for place, values in enumerate(sensor.values)
    ]


def _refuse_other_order(args: Args, sensors: list[str], recordings: list[str]) -> None:
    for stored in () if args.index_channels else map(sensors_in, recordings):
        if stored != sensors and sorted(stored) == sorted(sensors):
            raise InputError(
                f"{args.file}: --channels gives {listed(sensors)}, but the index has them as "
                f"{listed(stored)}, and channels go by position. Give them in that order."
            )


def _wrong_channels(args: Args, stored: Settings, count: int, wanted: int, how: str) -> InputError:
    if count > wanted:
        advice = f"Pick {wanted} with --channels{how}."
    elif stored.kind == "recordings":
        example = ",".join(map(str, range(count)))
        advice = f"Say which of the index's it has, as in --index-channels {example}."
    else:
        advice = "A query needs them all."
    other = "--index-channels names" if args.index_channels else "the index has"
    return InputError(
        f"{args.file}: the query has {counted(count, 'channel')}, but {other} {wanted}. {advice}"
    )


def _of_any_length(args: Args, usual: int, options: dict[str, Any]) -> Iterator[Batch]:
    """The index's own length is tried first, as it settles what a file leaves open."""
    if args.length is not None or not usual or args.resample is True:
        length = (usual or None) if args.length is None else args.length
        yield from read(args.file, length=length, report=note, **options)
        return
    with _rereadable(args.file) as (path, name):

        def report(line: str) -> None:
            note(for_command_line(line).replace(path, name, 1))

        try:
            try:
                batches = read(path, length=usual, report=report, **options)
                first = [next(batches)]
            except InputError:
                batches, first = read(path, report=report, **options), []
            yield from itertools.chain(first, batches)
        except InputError as error:
            raise InputError(for_command_line(error).replace(path, name, 1)) from None


@contextlib.contextmanager
def _rereadable(path: str) -> Iterator[tuple[str, str]]:
    """A file with the same bytes, and what messages should call it."""
    if not files.is_stream(path):
        yield path, path
        return
    with tempfile.TemporaryDirectory() as folder, contextlib.ExitStack() as stack:
        piped = path == "-"
        stream = sys.stdin.buffer if piped else stack.enter_context(open(as_given(path), "rb"))
        copy = os.path.join(folder, "stdin" if piped else os.path.basename(path))
        with open(copy, "wb") as file:
            shutil.copyfileobj(stream, file)
        yield copy, "standard input" if piped else path


def _joined(file: str, batches: Iterable[Batch], length: int | None) -> Iterator[Queries]:
    """A recording, such as a table of times and values, is one query."""
    pieces: dict[str, list[Batch]] = {}
    most = length or inputs.MAX_LENGTH
    for batch in batches:
        if (name := batch.recording) is None:
            yield Queries(batch.values.reshape(len(batch.values), -1, batch.values.shape[-1]))
            continue
        pieces.setdefault(name, []).append(batch)
        if sum(piece.values.shape[-1] for piece in pieces[name]) > most:
            raise _wrong_length(file, name, "more", most)
    _refuse_parted_channels(file, [name for name, own in pieces.items() if own[0].values.ndim == 1])
    for name, own in pieces.items():
        values = np.atleast_2d(np.concatenate([piece.values for piece in own], axis=-1))
        if length and values.shape[1] < length:
            raise _wrong_length(file, name, "fewer", length)
        if (gaps := np.isnan(values).any(axis=0)).any():
            raise InputError(
                f"{file}: {inputs.shown(name)} has a gap at position {gaps.argmax()}. "
                "Use --missing interpolate."
            )
        yield Queries(values[None], own[0].rate)


def _wrong_length(file: str, name: str, side: str, length: int) -> InputError:
    return InputError(
        f"{file}: {inputs.shown(name)} has {side} than the {length:,} points of a query. "
        f"Cut one out, or use --resample {length}."
    )


def _refuse_parted_channels(file: str, names: list[str]) -> None:
    """Read with no --channels, a sensor's components and a record's leads are a recording each."""
    record = os.path.splitext(os.path.basename(file))[0] + ":"
    wfdb = wfdb_header(as_given(file), None).endswith(".hea")
    leads = [name for name in names if wfdb and name.startswith(record)]
    traces = sorted(name for name in names if name.count(".") == 3 and "@" not in name)
    sensors = (list(own) for _, own in itertools.groupby(traces, lambda name: name[:-1]))
    for parts in (leads, *sensors):
        if len(parts) > 1:
            raise InputError(
                f"{file}: the query has {len(parts)} channels, but the index has 1. Pick one, as "
                f"in --channel {parts[0].removeprefix(record)}."
            )
