"""`info`: what an index holds, and how its runs lie."""

import json
from typing import Any

from .. import RecordingIndex, internal
from . import flags, indexes
from .cells import time_cells
from .flags import Args, Commands
from .terminal import bar, counted, say, say_table, size

_MOST_LISTED = 20


def register(commands: Commands) -> None:
    parser = flags.command(
        commands,
        info,
        "show the settings, size, levels and runs of any kind of index",
        "beats.coconut",
        "beats.coconut --format json",
    )
    flags.for_output(parser, "json")
    flags.for_source(parser)


def info(args: Args) -> None:
    kind = indexes.stored(args.index).kind
    with indexes.opened(args, kind) as index:
        stats = index.stats()
        if kind == "recordings":
            stats["recording_samples"] = index.recordings()
            stats["recording_clocks"] = _clocks(index)
    if args.format == "json":
        say(json.dumps(stats, indent=2), allowed="\n")
        return
    say(f"{args.index} is {indexes.TITLES[kind]}.")
    say()
    say_table(_facts(stats), left=(0, 1))
    if stats.get("runs") or stats.get("memtable_rows"):
        say()
        say_table(_levels(stats), left=(0, 4, 5))
    if recordings := list(stats.get("recording_samples", {}).items()):
        say()
        say_table(_recordings(recordings[:_MOST_LISTED], stats["recording_clocks"]), (0, 3, 4))
        if rest := recordings[_MOST_LISTED:]:
            say(f"and {len(rest):,} more, which --format json lists")


def _clocks(index: RecordingIndex) -> dict[str, dict[str, Any]]:
    """Each recording's rate, and the times of its first and last samples of known time."""
    rates, clocks = internal.rates_of(index), {}
    for name, dated in internal.stored_spans(index, dated=True).items():
        ends = (int(dated[0, 0]), int(dated[-1, 1]) - 1) if len(dated) else ()
        first, last = [time_cells(index.times(name, at, at + 1))[0] for at in ends] or (None, None)
        clocks[name] = {"rate": rates.get(name), "first_time": first, "last_time": last}
    return clocks


def _recordings(sizes: list[tuple[str, int]], clocks: dict[str, Any]) -> list[list[str]]:
    lines = [["recording", "samples", "rate", "first time", "last time"]]
    for name, samples in sizes:
        rate, first, last = clocks[name].values()
        lines.append(
            [name, f"{samples:,}", f"{rate:g} Hz" if rate else "", first or "", last or ""]
        )
    return lines if any(any(line[2:]) for line in lines[1:]) else [line[:2] for line in lines]


def _facts(stats: dict[str, Any]) -> list[list[str]]:
    indexed = stats["length"] != "any"
    counts = ("series", "recordings", "samples", *["windows"] * indexed)
    facts = [[name, f"{stats[name]:,}"] for name in counts if name in stats]
    facts += [["length", f"{stats['length']:,}" if indexed else "any"]]
    facts += [[name, f"{stats[name]:,}"] for name in ("channels", "stride") if name in stats]
    facts += [["normalize", "yes" if stats["normalize"] else "no"]]
    if indexed:
        facts += [
            ["summary", f"{stats['summary']}, {counted(stats['segments'], 'segment')}"],
            ["layout", stats["layout"]],
            ["leaf size", f"{stats['leaf_size']:,}"],
        ]
    if "runs" in stats:
        parts = f"runs {size(stats['run_bytes'])}, logs {size(stats['log_bytes'])}"
        return [*facts, ["on disk", f"{size(stats['disk_bytes'])} ({parts})"]]
    fill = stats["leaf_fill"]
    facts += [
        ["leaves", f"{stats['leaves']:,}, {fill:.1%} full  {bar(fill)}"],
        ["on disk", size(stats["index_bytes"] + stats["series_bytes"])],
    ]
    return [*facts, ["points into", stats["source"]]] if stats["source"] else facts


def _levels(stats: dict[str, Any]) -> list[list[str]]:
    """A line for each run, newest first. Its bar is its live rows, or with no windows, its size."""
    held, indexed = stats["memtable_rows"], stats["length"] != "any"
    weight = "rows" if indexed else "bytes"
    most = max(1, held, *(run[weight] for run in stats["runs"]))
    fills = {
        level["level"]: f"{size(level['disk_bytes'])} of {size(level['capacity_bytes'])}"
        for level in stats["level_sizes"]
        if level["capacity_bytes"]
    }
    lines = [["", "rows" * indexed, "dead" * indexed, "size", "", "level capacity" * bool(fills)]]
    if indexed:
        lines.append(["memtable", f"{held:,}", "", "", bar(held / most), ""])
    level = None
    for run in reversed(stats["runs"]):
        title, level = f"level {run['level']}" if run["level"] != level else "", run["level"]
        counts = [f"{run[name]:,}" if indexed else "" for name in ("rows", "dead_rows")]
        fill = fills.get(level, "") if title else ""
        lines.append([title, *counts, size(run["bytes"]), bar(run[weight] / most), fill])
    return lines
