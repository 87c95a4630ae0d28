"""The `inspect` command: show what a file would be read as, without storing it."""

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
from .terminal import counted, describe_shape, print_line, print_table, progress_callback

_MOST_LISTED_RECORDINGS = 20
_MOST_LISTED_VALUE_COLUMNS = 16  # More value columns than this in a row are shown as one range.

_Json = dict[str, Any]


def register(commands: Commands) -> None:
    parser = flags.add_command(
        commands,
        inspect,
        "show what add would read from a file, without storing anything",
        "beats.csv",
        "logger.dat --channel AirT --missing-value=-9999",
        "quake.mseed --channels all --format json",
        index=False,
    )
    add = parser.add_argument
    add("file", metavar="FILE", help="a file, or - for standard input")
    add("--recordings", action="store_true", help="read long signals, as add --recordings does")
    add(
        "--length",
        type=flags.length_or_any,
        metavar="N",
        help="the length that would be given to add: points per series or per query, or any",
    )
    flags.add_format_flag(parser, "json")
    flags.add_reading_flags(parser)


def inspect(args: Args) -> None:
    any_length = args.length == "any"
    options = flags.read_options(args)
    options["length"] = None if any_length else args.length
    options["recordings"] = args.recordings or any_length
    with progress_callback(args.file) as progress:
        description = describe_file(args.file, options, progress)
    if description.error:
        if args.format == "table":  # The roles of the columns help to fix the error.
            _print_columns(description.columns)
        raise description.error
    report = _as_json(description)
    if args.format == "json":
        print_line(json.dumps(report, indent=2), allowed="\n")
        return
    print_line(f"{description.name}: {', '.join(report['detected'])}")
    print_line()
    _print_columns(description.columns)
    if report["series"]:
        _print_series(report["series"])
    if report["recordings"]:
        _print_recordings(report["recordings"])


def _as_json(description: FileDescription) -> _Json:
    return {
        "file": description.name,
        "detected": [for_command_line(phrase) for phrase in description.detected],
        "columns": [
            {"number": number, "name": name, "role": role}
            for number, (name, role) in enumerate(description.columns, 1)
        ],
        "series": _series_as_json(description),
        "recordings": _recordings_as_json(description),
    }


def _series_as_json(description: FileDescription) -> _Json | None:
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


def _recordings_as_json(description: FileDescription) -> list[_Json]:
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


def _print_columns(columns: list[tuple[str, str]]) -> None:
    numbered = [[str(number), name, role] for number, (name, role) in enumerate(columns, 1)]
    rows = []
    for role, group in itertools.groupby(numbered, key=lambda column: column[2]):
        same_role = list(group)
        if role in ("values", "numbers") and len(same_role) > _MOST_LISTED_VALUE_COLUMNS:
            first_number, first_name, _ = same_role[0]
            last_number, last_name, _ = same_role[-1]
            names = f"{first_name} to {last_name}" if first_name else ""
            rows.append([f"{first_number}:{last_number}", names, role])
        else:
            rows += same_role
    if rows:
        print_table([["column", "name", "role"], *rows], left=(1, 2))
        print_line()


def _format_values(values: list[float | None]) -> str:
    return " ".join("nan" if value is None else f"{value:.10g}" for value in values)


def _print_series(series: _Json) -> None:
    shape = describe_shape(series["length"], series["channels"])
    print_line(f"{counted(series['count'], 'series')} {shape}:")
    keys = [key for key in series["first"][0] if key != "values"]
    rows = [[*keys, "first values"]]
    for example in series["first"]:
        cells = ["" if example[key] is None else str(example[key]) for key in keys]
        rows.append([*cells, _format_values(example["values"])])
    print_table(rows, left=range(len(keys) + 1))


def _print_recordings(recordings: list[_Json]) -> None:
    print_line(f"{counted(len(recordings), 'recording')}:")
    rows = [["name", "channels", "samples", "missing", "clock", "first values"]]
    for recording in recordings[:_MOST_LISTED_RECORDINGS]:
        timing = []
        if recording["rate"]:
            timing.append(f"{recording['rate']:g} Hz")
        if recording["first_time"]:
            timing.append(f"{recording['first_time']} to {recording['last_time']}")
        counts = [f"{recording[key]:,}" for key in ("channels", "samples", "missing")]
        values = _format_values(recording["values"])
        rows.append([recording["name"], *counts, ", ".join(timing) or "none", values])
    print_table(rows, left=(0, 4, 5))
    if unlisted := recordings[_MOST_LISTED_RECORDINGS:]:
        print_line(f"and {len(unlisted):,} more, which --format json lists")
