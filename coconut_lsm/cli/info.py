"""The `info` command: show an index's settings and contents, and draw its levels and runs."""

import json
from typing import Any

from .. import RecordingIndex, internal
from . import flags, indexes
from .cells import time_cells
from .flags import Args, Commands
from .terminal import counted, format_size, print_line, print_table, text_bar

_MOST_LISTED = 20

_Stats = dict[str, Any]
_Table = list[list[str]]


def register(commands: Commands) -> None:
    parser = flags.add_command(
        commands,
        info,
        "show the settings, size, levels and runs of any kind of index",
        "beats.coconut",
        "beats.coconut --format json",
    )
    flags.add_format_flag(parser, "json")
    flags.add_source_flag(parser)


def info(args: Args) -> None:
    kind = indexes.stored_settings(args.index).kind
    with indexes.open_index(args, kind) as index:
        stats = index.stats()
        if kind == "recordings":
            stats["recording_samples"] = index.recordings()
            stats["recording_clocks"] = _recording_times(index)
    if args.format == "json":
        print_line(json.dumps(stats, indent=2), allowed="\n")
        return
    print_line(f"{args.index} is {indexes.KIND_TITLES[kind]}.")
    print_line()
    print_table(_settings_table(stats) + _storage_table(stats), left=(0, 1))
    if stats.get("runs") or stats.get("memtable_rows"):
        print_line()
        print_table(_levels_table(stats), left=(0, 4, 5))
    if recording_count := len(stats.get("recording_samples", ())):
        print_line()
        print_table(_recordings_table(stats), left=(0, 3, 4))
        if recording_count > _MOST_LISTED:
            print_line(f"and {recording_count - _MOST_LISTED:,} more, which --format json lists")


def _recording_times(index: RecordingIndex) -> dict[str, dict[str, Any]]:
    """Return each recording's sample rate, and the first and last of its known times."""

    def time_at(name: str, offset: int) -> Any:
        return time_cells(index.times(name, offset, offset + 1))[0]

    rates = internal.rates_of(index)
    return {
        name: {
            "rate": rates.get(name),
            "first_time": time_at(name, int(spans[0, 0])) if len(spans) else None,
            "last_time": time_at(name, int(spans[-1, 1]) - 1) if len(spans) else None,
        }
        for name, spans in internal.stored_spans(index, dated=True).items()
    }


def _recordings_table(stats: _Stats) -> _Table:
    """List the first recordings. The columns for times are left out if they are all empty."""
    rows = []
    for name, samples in list(stats["recording_samples"].items())[:_MOST_LISTED]:
        times = stats["recording_clocks"][name]
        rate = f"{times['rate']:g} Hz" if times["rate"] else ""
        first = times["first_time"] or ""
        last = times["last_time"] or ""
        rows.append([name, f"{samples:,}", rate, first, last])
    table = [["recording", "samples", "rate", "first time", "last time"], *rows]
    has_times = any(any(row[2:]) for row in rows)
    return table if has_times else [row[:2] for row in table]


def _has_rows(stats: _Stats) -> bool:
    """Return whether the index has series or windows. One of any length stores only samples."""
    return bool(stats["length"] != "any")


def _settings_table(stats: _Stats) -> _Table:
    def numbers(*names: str) -> _Table:
        return [[name, f"{stats[name]:,}"] for name in names if name in stats]

    table = numbers("series", "recordings", "samples")
    table += numbers("windows", "length") if _has_rows(stats) else [["length", "any"]]
    table += numbers("channels", "stride")
    table.append(["normalize", "yes" if stats["normalize"] else "no"])
    if _has_rows(stats):
        table += [
            ["summary", f"{stats['summary']}, {counted(stats['segments'], 'segment')}"],
            ["layout", stats["layout"]],
            ["leaf size", f"{stats['leaf_size']:,}"],
        ]
    return table


def _storage_table(stats: _Stats) -> _Table:
    size = f"{format_size(stats['resident_bytes'])} should fit in memory for fast searches"
    resident = [["resident", size]] if stats["resident_bytes"] else []
    is_static_tree = "runs" not in stats
    if not is_static_tree:
        parts = f"runs {format_size(stats['run_bytes'])}, logs {format_size(stats['log_bytes'])}"
        return [["on disk", f"{format_size(stats['disk_bytes'])} ({parts})"], *resident]
    fill = stats["leaf_fill"]
    table = [
        ["leaves", f"{stats['leaves']:,}, {fill:.1%} full  {text_bar(fill)}"],
        ["on disk", format_size(stats["index_bytes"] + stats["series_bytes"])],
        *resident,
    ]
    if stats["source"]:
        table.append(["points into", stats["source"]])
    return table


def _levels_table(stats: _Stats) -> _Table:
    """List the memtable and the runs, newest first.

    A run's bar shows its live rows, or its bytes if the index has no rows.
    """
    has_rows = _has_rows(stats)
    measure = "rows" if has_rows else "bytes"
    memtable_rows = stats["memtable_rows"]
    largest = max(1, memtable_rows, *(run[measure] for run in stats["runs"]))
    usage_by_level = {
        level["level"]: (
            f"{format_size(level['disk_bytes'])} of {format_size(level['capacity_bytes'])}"
        )
        for level in stats["level_sizes"]
        if level["capacity_bytes"]
    }
    count_headings = ["rows", "dead"] if has_rows else ["", ""]
    table = [["", *count_headings, "size", "", "level capacity" if usage_by_level else ""]]
    if has_rows:
        bar = text_bar(memtable_rows / largest)
        table.append(["memtable", f"{memtable_rows:,}", "", "", bar, ""])
    previous_level = None
    for run in reversed(stats["runs"]):
        starts_level = run["level"] != previous_level
        previous_level = run["level"]
        title = f"level {run['level']}" if starts_level else ""
        usage = usage_by_level.get(run["level"], "") if starts_level else ""
        counts = [f"{run['rows']:,}", f"{run['dead_rows']:,}"] if has_rows else ["", ""]
        bar = text_bar(run[measure] / largest)
        table.append([title, *counts, format_size(run["bytes"]), bar, usage])
    return table
