"""`inspect`: what a file would be read as, without storing it."""

import itertools
import json
import math
from typing import Any

import numpy as np

from ..kernels.layout import Array
from ..messages import for_command_line
from ..readers import FileDescription, describe_file
from . import flags
from .cells import time_cells
from .flags import Args, Commands
from .terminal import counted, of_shape, reading, say, say_table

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
    options = flags.read_options(args)
    options["length"] = None if any_length else args.length
    options["recordings"] = args.recordings or any_length
    with reading(args.file) as progress:
        description = describe_file(args.file, options, progress)
    if description.error:
        if args.format == "table":  # The roles of the columns help to fix the error.
            _say_columns(description.columns)
        raise description.error
    found: _Found = {
        "file": description.name,
        "detected": [for_command_line(phrase) for phrase in description.detected],
        "columns": [
            {"number": number, "name": name, "role": role}
            for number, (name, role) in enumerate(description.columns, 1)
        ],
        "series": _series_as_json(description),
        "recordings": _recordings_as_json(description),
    }
    if args.format == "json":
        say(json.dumps(found, indent=2), allowed="\n")
        return
    say(f"{description.name}: {', '.join(found['detected'])}")
    say()
    _say_columns(description.columns)
    if found["series"]:
        _say_series(found["series"])
    if found["recordings"]:
        _say_recordings(found["recordings"])


def _series_as_json(description: FileDescription) -> _Found | None:
    series = description.series
    if series is None:
        return None
    examples = series.examples
    fields = {
        "id": None if examples.ids is None else examples.ids.tolist(),
        "time": None if examples.times is None else time_cells(examples.times),
        "label": examples.labels,
        "values": list(map(_values_as_json, examples.values)),
    }
    present = {key: column for key, column in fields.items() if column is not None}
    rows = [dict(zip(present, row, strict=True)) for row in zip(*present.values(), strict=True)]
    return {
        "count": series.count,
        "length": series.length,
        "channels": series.channels,
        "first": rows,
    }


def _recordings_as_json(description: FileDescription) -> list[_Found]:
    return [
        {
            "name": recording.name,
            "channels": recording.channels,
            "samples": recording.samples,
            "missing": recording.missing,
            "rate": recording.rate,
            "first_time": _time_as_json(recording.first_time),
            "last_time": _time_as_json(recording.last_time),
            "values": _values_as_json(recording.first_values),
        }
        for recording in description.recordings.values()
    ]


def _time_as_json(time: np.datetime64 | None) -> str | None:
    return None if time is None else time_cells(np.array([time]))[0]


def _values_as_json(values: Array) -> list[float | None]:
    """Return values with the digits that the file has, and None for NaN, which JSON lacks.

    Adding 0 turns -0.0 into 0.0, and booleans into numbers.
    """
    return [None if math.isnan(value) else float(str(value)) for value in values + 0]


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
