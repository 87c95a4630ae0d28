"""The `search` command: search for the queries in a file, and print or plot their hits."""

from collections.abc import Iterator
from typing import Any

from .. import Hits, inputs, internal, plot
from ..errors import InputError
from ..internal import Settings
from . import flags, hit_rows, indexes, matching
from .flags import Args, Commands
from .terminal import print_note, progress_bar

_QUERIES_PER_CALL = 128

_REFUSED_FLAGS = {"series": matching.RECORDING_FLAGS, "recordings": ("last", "label", "leaves")}
_REFUSED_FLAGS_FOR_TREES = ("since", "until", "last", "label", "among", *matching.RECORDING_FLAGS)


def register(commands: Commands) -> None:
    parser = flags.add_command(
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
    add("file", metavar="QUERIES", help="a file of one or more queries, or - for standard input")

    add_goal = parser.add_mutually_exclusive_group().add_argument
    add_goal("-k", type=int, metavar="N", help="find the N nearest hits per query (default: 1)")
    add_goal("--radius", type=float, metavar="R", help="find every hit within this distance")
    add_goal(
        "--correlation",
        type=float,
        metavar="R",
        help="find every hit with at least this Pearson correlation, from -1 to 1",
    )
    add(
        "--limit",
        type=int,
        metavar="N",
        help="with --radius or --correlation: keep only the N nearest hits",
    )
    matching.add_matching_flags(parser)

    add_approximation = parser.add_mutually_exclusive_group().add_argument
    add_approximation(
        "--leaves", type=int, metavar="N", help="search approximately, reading N leaves per run"
    )
    add_approximation(
        "--epsilon",
        type=float,
        metavar="E",
        help="search approximately, with each distance at most 1 + E times the true one",
    )
    flags.add_format_flag(parser, "json", "csv")
    add("--plot", metavar="FILE", help="draw the hits to a .png, .svg or .pdf file")
    flags.add_resource_flags(parser)
    flags.add_source_flag(parser)

    filters = parser.add_argument_group("filters")
    add_filter = filters.add_argument
    add_filter("--since", metavar="TIME", help="only from this time on (ISO 8601, or an integer)")
    add_filter("--until", metavar="TIME", help="only before this time")
    add_filter("--last", type=int, metavar="N", help="only the N newest series")
    matching.add_filter_flags(filters)
    flags.add_reading_flags(parser)


def search(args: Args) -> None:
    stored = indexes.stored_settings(args.index)
    _check_flags(args, stored)
    if args.plot is not None:
        plot.check(args.plot)  # Fail before the search, which may take long.
    rows: list[hit_rows.Row] = []
    panels: list[plot.Panel] = []
    queries_done = 0
    with (
        indexes.open_index(args, stored.kind) as index,
        progress_bar("searching", " queries") as bar,
    ):
        for hits in _search_each_batch(args, stored, index):
            rows += hit_rows.from_hits(hits, queries_done)
            if args.plot is not None and queries_done < plot.MOST_QUERIES:
                panels += internal.hit_panels(hits, queries_done)
            query_count = 1 if hits.ids.ndim == 1 else len(hits)
            queries_done += query_count
            bar.update(query_count)
    if args.plot is not None:
        plot.draw(panels[: plot.MOST_QUERIES], inputs.path(args.plot))
        if queries_done > plot.MOST_QUERIES:
            print_note(
                f"{args.plot} shows the first {plot.MOST_QUERIES} of {queries_done:,} queries."
            )
    fields = hit_rows.WINDOW_FIELDS if stored.kind == "recordings" else hit_rows.SERIES_FIELDS
    hit_rows.PRINTERS[args.format](rows, fields)


def _check_flags(args: Args, stored: Settings) -> None:
    refused = _REFUSED_FLAGS.get(stored.kind, _REFUSED_FLAGS_FOR_TREES)
    indexes.refuse_flags(args, stored.kind, refused)
    thresholds = list(flags.given(args, ("radius", "correlation")))
    approximations = list(flags.given(args, ("leaves", "epsilon")))
    if args.limit is not None and not thresholds:
        raise InputError(
            "--limit goes with --radius or --correlation. For the N nearest, use -k N."
        )
    if thresholds and approximations:
        raise InputError(
            f"--{approximations[0]} goes with -k. A search by --{thresholds[0]} is always exact."
        )
    matching.check_correlation(args, stored)


def _keywords(args: Args, stored: Settings, index: Any) -> dict[str, Any]:
    """Return the keywords of the library's search for the flags that the user gave."""
    options = flags.given(args, ("k", "limit", "leaves", "epsilon", "last"))
    options |= matching.keywords(args, stored)
    for name, text in flags.given(args, ("since", "until")).items():
        options[name] = indexes.checked_time(index, name, text)
    if args.among and stored.kind == "recordings":
        options["among"] = indexes.checked_recording_names(index, args.among)
    return options


def _search_each_batch(args: Args, stored: Settings, index: Any) -> Iterator[Hits]:
    """Yield hits in the order of the queries. Each `Hits` covers one or more queries."""
    options = _keywords(args, stored, index)
    # The queries of one call get the same number of hits. In recordings, one query can run out of
    # matches before the others, and would cut their results short.
    step = 1 if stored.kind == "recordings" else _QUERIES_PER_CALL
    for queries in matching.query_arrays(args, stored, index, options):
        for start in range(0, len(queries), step):
            if args.radius is None and args.correlation is None:
                yield index.search(queries[start : start + step], **options)
            else:
                yield from index.search_within(queries[start : start + step], **options)
