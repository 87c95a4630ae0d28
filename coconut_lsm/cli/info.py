"""`info`: what an index holds, and how its runs lie."""

import json
from typing import Any

from . import flags, indexes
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
    if args.format == "json":
        say(json.dumps(stats, indent=2), allowed="\n")
        return
    say(f"{args.index} is {indexes.TITLES[kind]}.")
    say()
    say_table(_facts(stats), left=(0, 1))
    if stats.get("runs") or stats.get("memtable_rows"):
        say()
        say_table(_levels(stats), left=(0, 4))
    if recordings := list(stats.get("recording_samples", {}).items()):
        say()
        rows = [[name, f"{samples:,}"] for name, samples in recordings[:_MOST_LISTED]]
        say_table([["recording", "samples"], *rows], left=[0])
        if rest := recordings[_MOST_LISTED:]:
            say(f"and {len(rest):,} more, which --format json lists")


def _facts(stats: dict[str, Any]) -> list[list[str]]:
    counts = ("series", "recordings", "samples", "windows", "length", "stride")
    facts = [[name, f"{stats[name]:,}"] for name in counts if name in stats]
    facts += [
        ["normalize", "yes" if stats["normalize"] else "no"],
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
    """A line for each run, newest first, with a bar for its live rows."""
    held = stats["memtable_rows"]
    most = max(1, held, *(run["rows"] for run in stats["runs"]))
    lines = [["", "rows", "dead", "size", ""], ["memtable", f"{held:,}", "", "", bar(held / most)]]
    level = None
    for run in reversed(stats["runs"]):
        title, level = f"level {run['level']}" if run["level"] != level else "", run["level"]
        counts = [f"{run[name]:,}" for name in ("rows", "dead_rows")]
        lines.append([title, *counts, size(run["bytes"]), bar(run["rows"] / most)])
    return lines
