"""`search`: the queries of a file, and their hits as a table, JSON, CSV or a picture."""

from collections.abc import Iterator
from typing import Any

from .. import Hits, inputs, internal, plot
from ..errors import InputError
from ..internal import Settings
from . import flags, hit_rows, indexes, questions
from .flags import Args, Commands
from .questions import OF_RECORDINGS
from .terminal import note, progress_bar

_QUERIES_A_CALL = 128
_FOREIGN = {"series": OF_RECORDINGS, "recordings": ("last", "label", "leaves")}
_FOREIGN_TO_TREES = ("since", "until", "last", "label", "among", *OF_RECORDINGS)


def register(commands: Commands) -> None:
    parser = flags.command(
        commands,
        search,
        "find the nearest matches of each query in a file, in any kind of index",
        "beats.coconut query.csv -k 5 --plot hits.png",
        "beats.coconut query.csv -k 5 --label normal --since 2024-03-01 --dtw 0.05",
        "beats.coconut queries.npy --radius 2.5 --limit 100 --format json",
        "quakes.coconut template.mseed --correlation 0.7 --since 2010-05-27 --format csv",
        "quakes.coconut vertical.npy -k 5 --index-channels 0",
    )
    add = parser.add_argument
    add("file", metavar="QUERIES", help="a file of one query or many, or - for standard input")
    either = parser.add_mutually_exclusive_group().add_argument
    either("-k", type=int, metavar="N", help="how many hits for each query (default: 1)")
    either("--radius", type=float, metavar="R", help="every hit within this distance instead")
    either(
        "--correlation",
        type=float,
        metavar="R",
        help="every hit with at least this Pearson correlation instead, from -1 to 1",
    )
    add("--limit", type=int, metavar="N", help="with --radius or --correlation: only the nearest N")
    questions.for_matching(parser)
    either = parser.add_mutually_exclusive_group().add_argument
    either("--leaves", type=int, metavar="N", help="an approximate answer, from N leaves a run")
    either(
        "--epsilon",
        type=float,
        metavar="E",
        help="an approximate answer, with each distance at most 1 + E times the true one",
    )
    flags.for_output(parser, "json", "csv")
    add("--plot", metavar="FILE", help="draw the hits to a .png, .svg or .pdf file")
    flags.for_resources(parser)
    flags.for_source(parser)
    add = (filters := parser.add_argument_group("filters")).add_argument
    add("--since", metavar="TIME", help="from this time on: ISO 8601, or an integer")
    add("--until", metavar="TIME", help="before this time")
    add("--last", type=int, metavar="N", help="the N newest series")
    questions.for_choosing(filters)
    flags.for_reading(parser)


def search(args: Args) -> None:
    stored = indexes.stored(args.index)
    kind = stored.kind
    _check_flags(args, stored)
    if args.plot is not None:
        plot.check(args.plot)  # before the search, which may be long
    found: list[hit_rows.Hit] = []
    panels: list[plot.Panel] = []
    with indexes.opened(args, kind) as index, progress_bar("searching", " queries") as shown:
        options, done = _options(args, stored, index), 0
        for hits in _answers(args, stored, index, options):
            found += hit_rows.rows(hits, done)
            if args.plot is not None and done < plot.MOST_QUERIES:
                panels += internal.hit_panels(hits, done)
            count = 1 if hits.ids.ndim == 1 else len(hits)
            done += count
            shown.update(count)
    if args.plot is not None:
        plot.draw(panels[: plot.MOST_QUERIES], inputs.path(args.plot))
        if done > plot.MOST_QUERIES:
            note(f"{args.plot} shows the first {plot.MOST_QUERIES} of {done:,} queries.")
    fields = hit_rows.WINDOW_FIELDS if kind == "recordings" else hit_rows.SERIES_FIELDS
    hit_rows.SHOW[args.format](found, fields)


def _check_flags(args: Args, stored: Settings) -> None:
    indexes.refuse(args, stored.kind, _FOREIGN.get(stored.kind, _FOREIGN_TO_TREES))
    threshold = next(iter(flags.given(args, ("radius", "correlation"))), None)
    if threshold is None and args.limit is not None:
        raise InputError(
            "--limit goes with --radius or --correlation. For the N nearest, use -k N."
        )
    if threshold and (rough := next(iter(flags.given(args, ("leaves", "epsilon"))), None)):
        raise InputError(f"--{rough} goes with -k. A search by --{threshold} is always exact.")
    questions.check_correlation(args, stored)


def _options(args: Args, stored: Settings, index: Any) -> dict[str, Any]:
    options = flags.given(args, ("k", "limit", "leaves", "epsilon", "last"))
    options |= questions.options(args, stored)
    for name, text in flags.given(args, ("since", "until")).items():
        options[name] = indexes.moment(index, name, text)
    if args.among and stored.kind == "recordings":
        options["among"] = indexes.recording_names(index, args.among)
    return options


def _answers(args: Args, stored: Settings, index: Any, options: dict[str, Any]) -> Iterator[Hits]:
    # In one call on recordings, a query that runs out of matches would cut the others short.
    step = 1 if stored.kind == "recordings" else _QUERIES_A_CALL
    for some in questions.of_file(args, stored, index, options):
        for start in range(0, len(some.values), step):
            if args.radius is None and args.correlation is None:
                yield index.search(some.values[start : start + step], **options)
            else:
                yield from index.search_within(some.values[start : start + step], **options)
