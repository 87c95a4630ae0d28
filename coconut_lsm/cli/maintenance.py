"""The commands that maintain an index: delete, expire, compact, verify, backup and repair."""

import json
from collections.abc import Sequence
from typing import Any

from .. import Index, RecordingIndex
from .. import repair as repair_index
from ..columns import TEXT_COLUMNS
from . import flags, indexes
from .flags import Args, Commands
from .terminal import counted, format_size, print_line

_MOST_LISTED = 20


def register(commands: Commands) -> None:
    parser = flags.add_command(
        commands,
        delete,
        "delete series by id, or recordings by name",
        "beats.coconut 3 17 42",
        "ward.coconut bed-4",
    )
    parser.add_argument("which", nargs="+", metavar="WHICH", help="an id, or a recording's name")
    flags.add_resource_flags(parser, default_memory="1GB")

    summary = "delete every series, or every sample of recordings, from before a time"
    parser = flags.add_command(commands, expire, summary, "beats.coconut --before 2024-03-01")
    parser.add_argument(
        "--before",
        required=True,
        metavar="TIME",
        help="the earliest time to keep (ISO 8601, or an integer)",
    )
    flags.add_resource_flags(parser, default_memory="1GB")

    summary = "merge the runs as far as their size limit allows, and free the space of deleted data"
    parser = flags.add_command(commands, compact, summary, "beats.coconut")
    flags.add_resource_flags(parser, default_memory="1GB")

    parser = flags.add_command(commands, verify, "check every stored byte", "beats.coconut")
    flags.add_resource_flags(parser)
    flags.add_source_flag(parser)

    summary = "write a verified copy of an index, even while another process writes to it"
    parser = flags.add_command(commands, backup, summary, "beats.coconut monday.coconut")
    parser.add_argument("destination", metavar="DESTINATION", help="a new folder")

    summary = "copy what is intact in a damaged index to a new one, and report what was lost"
    parser = flags.add_command(commands, repair, summary, "beats.coconut repaired.coconut")
    parser.add_argument("destination", metavar="DESTINATION", help="a new folder")
    flags.add_format_flag(parser, "json")
    flags.add_resource_flags(parser)


def delete(args: Args) -> None:
    kind = indexes.streaming_kind(args, "Build it again from the series that you want.")
    with indexes.open_index(args, kind, write=True) as index:
        if kind == "series":
            report = _delete_series(args, index)
        else:
            report = _delete_recordings(args, index)
    print_line(report)


def _delete_series(args: Args, index: Index) -> str:
    ids = set(flags.parse_ids(args.which))
    deleted = index.delete(list(ids))
    report = f"Deleted {counted(deleted, 'series')}"
    if deleted < len(ids):
        report += f", and ignored {counted(len(ids) - deleted, 'unknown id')}"
    return f"{report}. {args.index} holds {len(index):,}."


def _delete_recordings(args: Args, index: RecordingIndex) -> str:
    names = indexes.checked_recording_names(index, args.which)
    deleted = sum(index.delete(name) for name in names)
    unit = "sample" if index.length == "any" else "window"
    return f"Deleted {counted(len(names), 'recording')}, with {counted(deleted, unit)}."


def expire(args: Args) -> None:
    kind = indexes.streaming_kind(args, "It keeps no times.")
    with indexes.open_index(args, kind, write=True) as index:
        deleted = index.expire(indexes.checked_time(index, "before", args.before))
        remaining = len(index) if kind == "series" else index.stats()["samples"]
    unit = "series" if kind == "series" else "sample"
    print_line(f"Deleted {counted(deleted, unit)}. {args.index} holds {remaining:,}.")


def compact(args: Args) -> None:
    kind = indexes.streaming_kind(args, "It is one run already.")
    with indexes.open_index(args, kind, write=True) as index:
        before = _describe_runs(index.stats())
        index.compact()
        after = _describe_runs(index.stats())
    print_line(f"Compacted {args.index} from {before} to {after}.")


def _describe_runs(stats: dict[str, Any]) -> str:
    return f"{counted(len(stats['runs']), 'run')}, {format_size(stats['disk_bytes'])}"


def verify(args: Args) -> None:
    kind = indexes.stored_settings(args.index).kind
    with indexes.open_index(args, kind) as index:
        index.verify()
    print_line(f"{args.index} is intact.")


def backup(args: Args) -> None:
    kind = indexes.streaming_kind(args, "Copy its folder, and any file that it points into.")
    with indexes.open_index(args, kind) as index:
        index.backup(args.destination)
    print_line(f"Copied {args.index} to {args.destination}, and checked every byte.")


def repair(args: Args) -> None:
    report = repair_index(args.index, args.destination, threads=args.threads)
    if args.format == "json":
        print_line(json.dumps(report))
        return
    for problem in report["problems"]:
        print_line(f"Found: {problem}")
    unit = "series" if indexes.stored_settings(args.destination).kind == "series" else "sample"
    print_line(f"Kept {counted(report['kept'], unit)} in {args.destination}.")
    gaps = [f"{name!r} {start} to {stop}" for name, start, stop in report["lost_samples"]]
    losses = {"Lost ids": report["lost_ids"]}
    for column in TEXT_COLUMNS:
        losses[f"Ids kept without their {column.name}"] = report[f"lost_{column.name}"]
    losses["Samples that are now gaps"] = gaps
    for title, lost in losses.items():
        if lost:
            print_line(f"{title}: {_short_list(lost)}.")
    if not report["exact"]:
        print_line(
            "Some writes may be missing as well, and what they deleted or replaced may be back."
        )
    elif not any(losses.values()):
        print_line("Nothing was lost.")


def _short_list(items: Sequence[object]) -> str:
    text = ", ".join(map(str, items[:_MOST_LISTED]))
    if len(items) > _MOST_LISTED:
        text += f" and {len(items) - _MOST_LISTED:,} more, which --format json lists"
    return text
