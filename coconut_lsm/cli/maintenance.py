"""The commands that look after an index: delete, expire, compact, verify, backup and repair."""

import json
from collections.abc import Sequence

from .. import repair as repair_index
from ..columns import TEXT_COLUMNS
from . import flags, indexes
from .flags import Args, Commands
from .indexes import STREAMING
from .terminal import counted, say, size

_MOST_LISTED = 20
_REBUILD = "Build it again from the series that you want."


def register(commands: Commands) -> None:
    parser = flags.command(
        commands,
        delete,
        "delete series by id, or recordings by name",
        "beats.coconut 3 17 42",
        "ward.coconut bed-4",
    )
    parser.add_argument("which", nargs="+", metavar="WHICH", help="an id, or a recording's name")
    flags.for_resources(parser, "1GB")

    summary = "delete every series, or every sample of recordings, from before a time"
    parser = flags.command(commands, expire, summary, "beats.coconut --before 2024-03-01")
    parser.add_argument("--before", required=True, metavar="TIME", help="ISO 8601, or an integer")
    flags.for_resources(parser, "1GB")

    summary = "merge into as few runs as their size cap allows, and free all dead space"
    flags.for_resources(flags.command(commands, compact, summary, "beats.coconut"), "1GB")

    parser = flags.command(commands, verify, "check every stored byte", "beats.coconut")
    flags.for_resources(parser)
    flags.for_source(parser)

    summary = "write a checked copy of an index, even while it is being written"
    parser = flags.command(commands, backup, summary, "beats.coconut monday.coconut")
    parser.add_argument("destination", metavar="DESTINATION", help="a new folder")

    summary = "copy what is intact in a damaged index to a new one, and say what was lost"
    parser = flags.command(commands, repair, summary, "beats.coconut mended.coconut")
    parser.add_argument("destination", metavar="DESTINATION", help="a new folder")
    flags.for_output(parser, "json")
    flags.for_resources(parser)


def delete(args: Args) -> None:
    kind = indexes.kind_among(args, STREAMING, _REBUILD)
    with indexes.opened(args, kind, write=True) as index:
        if kind == "series":
            ids = set(flags.ids(args.which))
            gone = index.delete(ids)
            unknown = (
                f", and ignored {counted(len(ids) - gone, 'unknown id')}" if gone < len(ids) else ""
            )
            line = f"{counted(gone, 'series')}{unknown}. {args.index} holds {len(index):,}"
        else:
            names = indexes.recording_names(index, args.which)
            gone, unit = (
                sum(map(index.delete, names)),
                "sample" if index.length == "any" else "window",
            )
            line = f"{counted(len(names), 'recording')}, with {counted(gone, unit)}"
    say(f"Deleted {line}.")


def expire(args: Args) -> None:
    kind = indexes.kind_among(args, STREAMING, "It keeps no times.")
    with indexes.opened(args, kind, write=True) as index:
        gone = index.expire(indexes.moment(index, "before", args.before))
        unit, left = (
            ("series", len(index)) if kind == "series" else ("sample", index.stats()["samples"])
        )
    say(f"Deleted {counted(gone, unit)}. {args.index} holds {left:,}.")


def compact(args: Args) -> None:
    kind = indexes.kind_among(args, STREAMING, "It is one run already.")
    with indexes.opened(args, kind, write=True) as index:
        before = index.stats()
        index.compact()
        after = index.stats()
    states = [f"{counted(len(s['runs']), 'run')}, {size(s['disk_bytes'])}" for s in (before, after)]
    say(f"Compacted {args.index} from {states[0]} to {states[1]}.")


def verify(args: Args) -> None:
    with indexes.opened(args, indexes.stored(args.index).kind) as index:
        index.verify()
    say(f"{args.index} is intact.")


def backup(args: Args) -> None:
    kind = indexes.kind_among(args, STREAMING, "Copy its folder, and any file that it points into.")
    with indexes.opened(args, kind) as index:
        index.backup(args.destination)
    say(f"Copied {args.index} to {args.destination}, and checked every byte.")


def repair(args: Args) -> None:
    report = repair_index(args.index, args.destination, threads=args.threads)
    if args.format == "json":
        say(json.dumps(report))
        return
    for problem in report["problems"]:
        say(f"Found: {problem}")
    unit = "series" if indexes.stored(args.destination).kind == "series" else "sample"
    say(f"Kept {counted(report['kept'], unit)} in {args.destination}.")
    stretches = [f"{name!r} {start} to {stop}" for name, start, stop in report["lost_samples"]]
    losses = {
        "Lost ids": report["lost_ids"],
        **{f"Ids kept without their {c.name}": report[f"lost_{c.name}"] for c in TEXT_COLUMNS},
        "Samples that are now gaps": stretches,
    }
    for title, lost in losses.items():
        if lost:
            say(f"{title}: {_listed(lost)}.")
    if not report["exact"]:
        say("Some writes may be missing as well, and what they deleted or replaced may be back.")
    elif not any(losses.values()):
        say("Nothing was lost.")


def _listed(items: Sequence[object]) -> str:
    text, more = ", ".join(map(str, items[:_MOST_LISTED])), len(items) - _MOST_LISTED
    return f"{text} and {more:,} more, which --format json lists" if more > 0 else text
