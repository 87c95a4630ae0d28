"""Recognises the tables that `export` writes, which must be read back exactly."""

import re

from ...source.source import Source
from .. import column_names
from ..columns import Column
from ..kinds import Kind
from ..layout import Layout

_SERIES_KEYS = ["id", "time", "label"]  # The export of a static tree has only the id.
_RECORDING_KEYS = ["recording", "step"]
_RECORDING_TIMES = ["time", "rate"]


def exported_layout(source: Source, columns: list[Column]) -> Layout | None:
    """Return the layout of an exported table. Return None for any other table.

    The result is also None if the options give the columns roles of their own.
    """
    options = source.options
    if options.first_column or options.columns or options.format == "ucr":
        return None
    if {options.label_column, options.time_column} - {None, "none"}:
        return None
    if options.form in (None, "wide") and (layout := _exported_series(source, columns)):
        return layout
    if options.form in (None, "long"):
        return _exported_recordings(source, columns)
    return None


def _exported_series(source: Source, columns: list[Column]) -> Layout | None:
    """Recognise `id, time, label`, followed by `v0, v1, ...` or by `c0_0, c0_1, ...`."""
    names = [column.name for column in columns]
    has_all_keys = names[: len(_SERIES_KEYS)] == _SERIES_KEYS
    keys = _SERIES_KEYS if has_all_keys else _SERIES_KEYS[:1]
    value_columns = columns[len(keys) :]
    last_channel = re.fullmatch(r"c(\d{1,3})_\d+", names[-1])
    channel_count = int(last_channel[1]) + 1 if last_channel else 1
    length = len(value_columns) // channel_count
    if last_channel:
        expected = [f"c{c}_{step}" for c in range(channel_count) for step in range(length)]
    elif has_all_keys and length:
        expected = [f"v{step}" for step in range(length)]
    else:
        return None  # Other programs write `id, v0, v1, ...` too.
    if names != keys + expected:
        return None

    picked = source.pick_numbered_channels(channel_count)
    if last_channel:
        source.note(f"{len(picked)} of {channel_count} channels")
    values = [value_columns[c * length + step] for c in picked for step in range(length)]
    options = source.options
    return Layout(
        "wide",
        columns,
        values=values,
        label=[columns[2]] if has_all_keys and not options.label_column else [],
        time=[columns[1]] if has_all_keys and not options.time_column else [],
        series=[],
        id=columns[0],
        is_exported=True,
        channels=len(picked),
    )


def _exported_recordings(source: Source, columns: list[Column]) -> Layout | None:
    """Recognise `recording, step`, followed by the channels, and perhaps by `time` and `rate`.

    If the `channels` option is given and there is a time, the columns may be in any order and any
    case. Otherwise the step would be read as one more channel.
    """
    options = source.options
    by_name = {column.name.casefold(): column for column in reversed(columns)}
    own_names = _RECORDING_KEYS + _RECORDING_TIMES
    own = [by_name[name] for name in own_names if name in by_name]
    if len(own) < len(_RECORDING_KEYS):
        return None
    if [column.folded_name for column in own] != own_names[: len(own)]:
        return None
    recording, step, *times = own

    values = [column for column in columns if column not in own and _may_be_channel(column)]
    names = [column.name for column in values]
    expected = _RECORDING_KEYS + names + _RECORDING_TIMES[: len(times)]
    is_exact = [column.name for column in columns] == expected
    if times:
        has_dates_and_steps = times[0].kind in (Kind.DATE, Kind.EMPTY) and step.holds_ids
        is_recognised = has_dates_and_steps and (is_exact or options.channels is not None)
    else:
        numbered = [f"c{number}" for number in range(len(names))]
        is_recognised = is_exact and names in (["value"], numbered)
    if not is_recognised or not values:
        return None

    if "value" in names and not options.picks_channels:
        names = ["value"]
        values = [by_name["value"]]
    values = [values[index] for index in source.pick_channels(names)]
    return Layout(
        "long",
        columns,
        values=values,
        label=[] if options.label_column else [recording],
        time=[step],
        series=[recording],
        is_exported=is_exact,
        channels=len(values),
        exported_times=tuple(times),
    )


def _may_be_channel(column: Column) -> bool:
    if column.kind not in (Kind.NUMBER, Kind.EMPTY):
        return False
    if column.folded_name in column_names.ROW_NUMBER:
        return False
    return column.folded_name == "value" or not column_names.is_role_name(column.name)
