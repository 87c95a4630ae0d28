"""`search`: the queries of a file, and their hits as a table, JSON, CSV or a picture."""

import argparse
import json
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np

from .. import Hits, inputs, internal, plot
from ..errors import InputError
from ..kernels.layout import Array
from ..readers import read
from . import flags, indexes
from .cells import csv_cell, time_cells
from .flags import Args, Commands
from .terminal import note, printable, progress_bar, say, say_table

_QUERIES_A_CALL = 128
_SERIES_FIELDS = ("query", "rank", "id", "distance", "time", "label")
_WINDOW_FIELDS = ("query", "rank", "recording", "offset", "distance")
_SERIES_FILTERS = ("since", "until", "last", "label")
_FOREIGN = {"series": ("exclusion",), "recordings": (*_SERIES_FILTERS, "leaves")}

Hit = dict[str, Any]


def register(commands: Commands) -> None:
    parser = flags.command(
        commands,
        search,
        "find the nearest matches of each query in a file, in any kind of index",
        "beats.coconut query.csv -k 5 --plot hits.png",
        "beats.coconut query.csv -k 5 --label normal --since 2024-03-01 --dtw 0.05",
        "beats.coconut queries.npy --radius 2.5 --limit 100 --format json",
    )
    add = parser.add_argument
    add("file", metavar="QUERIES", help="a file of one query or many, or - for standard input")
    either = parser.add_mutually_exclusive_group().add_argument
    either("-k", type=int, metavar="N", help="how many hits for each query (default: 1)")
    either("--radius", type=float, metavar="R", help="every hit within this distance instead")
    add("--limit", type=int, metavar="N", help="with --radius: only the nearest N")
    add(
        "--dtw",
        type=_band,
        metavar="BAND",
        help="warp within this many points (13), or this share of the length (0.05)",
    )
    add("--leaves", type=int, metavar="N", help="an approximate answer, from N leaves a run")
    add(
        "--exclusion",
        type=int,
        metavar="N",
        help="recordings: keep hits over N samples apart (default: a quarter of the length)",
    )
    flags.for_output(parser, "json", "csv")
    add("--plot", metavar="FILE", help="draw the hits to a .png, .svg or .pdf file")
    flags.for_resources(parser)
    flags.for_source(parser)
    add = parser.add_argument_group("filters").add_argument
    add("--since", metavar="TIME", help="from this time on: ISO 8601, or an integer")
    add("--until", metavar="TIME", help="before this time")
    add("--last", type=int, metavar="N", help="the N newest series")
    add("--label", action="append", metavar="TEXT", help="with this label; repeat for several")
    add(
        "--among",
        action="append",
        metavar="WHICH",
        help="these ids (3,17,42) or this recording; repeat for several",
    )
    flags.for_reading(parser)


def _band(text: str) -> int | float:
    try:
        return int(text) if flags.is_integer(text) else float(text)
    except ValueError:
        raise argparse.ArgumentTypeError(
            f"{text!r} is neither points, such as 13, nor a share of the length, such as 0.05"
        ) from None


def search(args: Args) -> None:
    kind = indexes.stored(args.index).kind
    indexes.refuse(args, kind, _FOREIGN.get(kind, (*_SERIES_FILTERS, "among", "exclusion")))
    if args.radius is None and args.limit is not None:
        raise InputError("--limit goes with --radius. For the N nearest, use -k N.")
    if args.radius is not None and args.leaves is not None:
        raise InputError("--leaves goes with -k. A search by --radius is always exact.")
    if args.plot is not None:
        plot.check(args.plot)  # before the search, which may be long
    found: list[Hit] = []
    panels: list[plot.Panel] = []
    with indexes.opened(args, kind) as index, progress_bar("searching", " queries") as shown:
        options, done = _options(args, kind, index), 0
        for hits in _answers(args, kind, index, options):
            found += _rows(hits, done)
            if args.plot is not None and done < plot.MOST_QUERIES:
                panels += internal.hit_panels(hits, done)
            count = 1 if hits.ids.ndim == 1 else len(hits)
            done += count
            shown.update(count)
    if args.plot is not None:
        plot.draw(panels[: plot.MOST_QUERIES], inputs.path(args.plot))
        if done > plot.MOST_QUERIES:
            note(f"{args.plot} shows the first {plot.MOST_QUERIES} of {done:,} queries.")
    show = {"table": _show_table, "json": _show_json, "csv": _show_csv}[args.format]
    show(found, _WINDOW_FIELDS if kind == "recordings" else _SERIES_FIELDS)


def _options(args: Args, kind: str, index: Any) -> dict[str, Any]:
    options = flags.given(args, ("k", "radius", "limit", "dtw", "leaves", "exclusion"))
    options |= flags.given(args, ("last", "label"))
    for name, text in flags.given(args, ("since", "until")).items():
        options[name] = indexes.moment(index, name, text)
    if args.among and kind == "recordings":
        options["among"] = indexes.recording_names(index, args.among)
    elif args.among:
        options["among"] = flags.ids(args.among)
    return options


def _answers(args: Args, kind: str, index: Any, options: dict[str, Any]) -> Iterator[Hits]:
    # In one call on recordings, a query that runs out of matches would cut the others short.
    step = 1 if kind == "recordings" else _QUERIES_A_CALL
    for queries in _queries(args, index.length):
        for start in range(0, len(queries), step):
            if args.radius is None:
                yield index.search(queries[start : start + step], **options)
            else:
                yield from index.search_within(queries[start : start + step], **options)


def _queries(args: Args, length: int) -> Iterator[Array]:
    """2-D arrays of queries. A recording, such as a table of times and values, is one query."""
    signals: dict[str, Array] = {}
    for batch in read(args.file, length=length, report=note, **flags.read_options(args)):
        if (name := batch.recording) is None:
            yield batch.values
            continue
        signals[name] = np.concatenate([signals.get(name, np.empty(0)), batch.values])
        if len(signals[name]) > length:
            break
    for name, values in signals.items():
        if len(values) != length:
            side = "more" if len(values) > length else "fewer"
            raise InputError(
                f"{args.file}: {inputs.shown(name)} has {side} than the {length:,} points of a "
                "query. Cut one out, or use --resample."
            )
        if np.isnan(values).any():
            raise InputError(
                f"{args.file}: {inputs.shown(name)} has a gap at position "
                f"{np.isnan(values).argmax()}. Use --missing interpolate."
            )
        yield values[None]


def _rows(hits: Hits, first_query: int) -> Iterable[Hit]:
    arrays = internal.hit_columns(hits)
    arrays["query"] += first_query
    columns = {name: time_cells(a) if name == "time" else a.tolist() for name, a in arrays.items()}
    blank = dict.fromkeys(_SERIES_FIELDS)
    return (
        blank | dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True)
    )


def _show_json(found: list[Hit], fields: tuple[str, ...]) -> None:
    say("[")
    for number, hit in enumerate(found, 1):
        say(f"  {json.dumps(hit)}{',' * (number < len(found))}")
    say("]")


def _show_csv(found: list[Hit], fields: tuple[str, ...]) -> None:
    def cell(name: str, value: Any) -> str:
        if value is None:
            return ""
        return csv_cell(printable(value, "\n\t")) if name in ("label", "recording") else str(value)

    say(",".join(fields))
    for hit in found:
        say(",".join(cell(name, hit[name]) for name in fields), allowed="\n\t")


def _show_table(found: list[Hit], fields: tuple[str, ...]) -> None:
    def cell(name: str, value: Any) -> str:
        if name == "time" and isinstance(value, str):
            return value[: len("2024-03-01T12:00:00")] + "Z"
        if name == "distance":
            return f"{value:.4f}" if 0.01 <= value < 1e9 else f"{value:.4g}"
        return "" if value is None else str(value)

    if not found:
        say("No hits.")
        return
    names = [name for name in fields if any(hit[name] is not None for hit in found)]
    texts = [names.index(name) for name in ("time", "label", "recording") if name in names]
    say_table([names, *([cell(name, hit[name]) for name in names] for hit in found)], texts)
