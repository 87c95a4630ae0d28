"""`inspect`: what a file would be read as, without storing it."""

import itertools
import json
import math
from collections.abc import Iterable
from typing import Any

import numpy as np

from ..errors import InputError
from ..kernels.layout import Array
from ..messages import for_command_line
from ..readers import Batch
from ..readers.assemble.timeline import nanoseconds, sample_time
from ..readers.reading import read_source, wfdb_header
from ..readers.source.file import Source, as_given
from ..readers.source.options import Options
from . import files, flags
from .cells import time_cells
from .flags import Args, Commands
from .terminal import counted, of_shape, reading, say, say_table

_FIRST_VALUES = 6
_FIRST_SERIES = 5
_MOST_LISTED = 20
_Found = dict[str, Any]


def register(commands: Commands) -> None:
    parser = flags.command(
        commands,
        inspect,
        "show what add would read from a file, and store nothing",
        "beats.csv",
        "logger.dat --channel AirT --missing-value=-9999",
        "quake.mseed --channels all --format json",
        index=False,
    )
    parser.add_argument("file", metavar="FILE", help="a file, or - for standard input")
    parser.add_argument("--recordings", action="store_true", help="read long signals, as add does")
    parser.add_argument("--length", type=flags.length_or_any, metavar="N", help="as for add")
    flags.for_output(parser, "json")
    flags.for_reading(parser)


def inspect(args: Args) -> None:
    any_length = args.length == "any"
    options = Options(
        length=None if any_length else args.length,
        recordings=args.recordings or any_length,
        **flags.read_options(args),
    )
    with reading(args.file) as progress:
        source = Source(wfdb_header(as_given(args.file), options.format), options, progress)
        try:
            found = _summary(read_source(source))
        except InputError:
            if args.format == "table":  # the columns help to answer the refusal
                _say_columns(source.roles)
            raise
    detected = [for_command_line(note) for note in source.notes]
    if args.format == "json":
        roles = enumerate(source.roles, 1)
        columns = [{"number": number, "name": name, "role": role} for number, (name, role) in roles]
        whole = {"file": source.name, "detected": detected, "columns": columns, **found}
        say(json.dumps(whole, indent=2), allowed="\n")
        return
    say(f"{source.name}: {', '.join(detected)}")
    say()
    _say_columns(source.roles)
    if found["series"]:
        _say_series(found["series"])
    if found["recordings"]:
        _say_recordings(found["recordings"])


def _summary(batches: Iterable[Batch]) -> _Found:
    series: _Found | None = None
    recordings: dict[str, _Found] = {}
    for batch in batches:
        if batch.recording is None:
            series = series or _first_series(batch)
            series["count"] += len(batch.values)
        else:
            if batch.recording not in recordings:
                recordings[batch.recording] = _first_piece(batch)
            _extend(recordings[batch.recording], batch)
    return {"series": series, "recordings": list(recordings.values())}


def _first_values(values: Array) -> list[float | None]:
    """Those of the first channel, as the file spells them. JSON has no NaN."""
    first = np.atleast_2d(values)[0, :_FIRST_VALUES]
    return [None if math.isnan(value) else float(str(value)) for value in first + 0]


def _first_series(batch: Batch) -> _Found:
    some = slice(_FIRST_SERIES)
    fields = {
        "id": None if batch.ids is None else batch.ids[some].tolist(),
        "time": None if batch.times is None else time_cells(batch.times[some]),
        "label": batch.labels and batch.labels[some],
        "values": list(map(_first_values, batch.values[some])),
    }
    present = {key: column for key, column in fields.items() if column is not None}
    first = [dict(zip(present, row, strict=True)) for row in zip(*present.values(), strict=True)]
    shape = {"length": batch.values.shape[-1], "channels": files.channels_of(batch)}
    return {"count": 0, **shape, "first": first}


def _first_piece(batch: Batch) -> _Found:
    shape = {"channels": files.channels_of(batch), "samples": 0, "missing": 0}
    clock = {"rate": None, "first_time": None, "last_time": None}
    return {"name": batch.recording, **shape, **clock, "values": _first_values(batch.values)}


def _extend(recording: _Found, batch: Batch) -> None:
    count, times = batch.values.shape[-1], batch.times
    skipped = 0 if batch.offset is None else max(batch.offset - recording["samples"], 0)
    recording["samples"] += skipped + count
    recording["missing"] += skipped + int(np.isnan(np.atleast_2d(batch.values)).any(axis=0).sum())
    recording["rate"] = recording["rate"] or batch.rate
    if batch.start is not None and batch.rate:
        times = np.array(
            [batch.start, sample_time(nanoseconds(batch.start), count - 1, batch.rate)]
        )
    if times is not None:
        first, recording["last_time"] = time_cells(times[[0, -1]])
        recording["first_time"] = recording["first_time"] or first


def _say_columns(roles: list[tuple[str, str]]) -> None:
    """A long run of values takes one row."""
    rows = []
    for role, group in itertools.groupby(enumerate(roles, 1), lambda column: column[1][1]):
        run = [(str(number), name) for number, (name, _) in group]
        if role in ("values", "numbers") and len(run) > 16:
            (first, name), (last, last_name) = run[0], run[-1]
            run = [(f"{first}:{last}", name and f"{name} to {last_name}")]
        rows += [[number, name, role] for number, name in run]
    if rows:
        say_table([["column", "name", "role"], *rows], left=(1, 2))
        say()


def _spelled(values: list[float | None]) -> str:
    return " ".join("nan" if value is None else f"{value:.10g}" for value in values)


def _say_series(series: _Found) -> None:
    say(f"{counted(series['count'], 'series')} {of_shape(series['length'], series['channels'])}:")
    keys = [key for key in series["first"][0] if key != "values"]
    rows = [
        [*("" if row[key] is None else str(row[key]) for key in keys), _spelled(row["values"])]
        for row in series["first"]
    ]
    say_table([[*keys, "first values"], *rows], left=range(4))


def _say_recordings(recordings: list[_Found]) -> None:
    say(f"{counted(len(recordings), 'recording')}:")
    rows = [["name", "channels", "samples", "missing", "clock", "first values"]]
    for one in recordings[:_MOST_LISTED]:
        clock = [f"{one['rate']:g} Hz"] if one["rate"] else []
        clock += [f"{one['first_time']} to {one['last_time']}"] if one["first_time"] else []
        counts = [f"{one[key]:,}" for key in ("channels", "samples", "missing")]
        rows.append([one["name"], *counts, ", ".join(clock) or "none", _spelled(one["values"])])
    say_table(rows, left=(0, 4, 5))
    if rest := recordings[_MOST_LISTED:]:
        say(f"and {len(rest):,} more, which --format json lists")
