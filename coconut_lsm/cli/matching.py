"""What `search` and `watch` share: the flags that define a match, and reading the queries."""

import argparse
from collections.abc import Iterator
from typing import Any

import numpy as np

from .. import inputs, internal
from ..errors import InputError
from ..internal import Settings
from ..kernels.layout import Array
from ..readers import Batch, read_queries
from ..timestamps import same_rate
from . import flags
from .flags import Args
from .terminal import print_note

RECORDING_FLAGS = ("exclusion", "index_channels", "length")


def add_matching_flags(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add(
        "--skip-flat",
        action="store_true",
        default=None,
        help="leave out series and windows that have a constant channel; --correlation implies it",
    )
    add(
        "--dtw",
        type=_warping_band,
        metavar="BAND",
        help="use dynamic time warping, within this many points (such as 13) or this share of the "
        "length (such as 0.05)",
    )
    add(
        "--exclusion",
        type=int,
        metavar="N",
        help="for recordings: keep hits more than N samples apart (default: a quarter of the "
        "query's length)",
    )
    add(
        "--index-channels",
        metavar="0,2",
        help="for recordings: which of the index's channels the query has, counted from 0",
    )
    add(
        "--length",
        type=int,
        metavar="N",
        help="for recordings: points per query, if the file does not say (default: the index's "
        "length)",
    )


def add_filter_flags(filters: flags.Group) -> None:
    filters.add_argument(
        "--label",
        action="append",
        metavar="TEXT",
        help="only series with this label; repeat the flag for several",
    )
    filters.add_argument(
        "--among",
        action="append",
        metavar="WHICH",
        help="only these ids (such as 3,17,42) or this recording; repeat the flag for several",
    )


def _warping_band(text: str) -> int | float:
    try:
        return int(text) if flags.is_integer(text) else float(text)
    except ValueError:
        raise argparse.ArgumentTypeError(
            f"{text!r} is neither points, such as 13, nor a share of the length, such as 0.05"
        ) from None


def check_correlation(args: Args, stored: Settings) -> None:
    if args.correlation is None:
        return
    if not -1 <= args.correlation <= 1:
        raise InputError(f"--correlation must be from -1 to 1, not {args.correlation:g}.")
    if args.dtw:
        raise InputError(
            "--correlation cannot be used with --dtw. Leave --dtw out, or use --radius."
        )
    if not stored.normalize:
        raise InputError(
            f"--correlation compares shapes, and {args.index} was created with --no-normalize. "
            "Use --radius."
        )


def keywords(args: Args, stored: Settings) -> dict[str, Any]:
    """Return the library's keywords for the shared flags that the user gave."""
    options = flags.given(args, ("radius", "correlation", "dtw", "exclusion", "skip_flat", "label"))
    if args.among:
        by_name = stored.kind == "recordings"
        options["among"] = args.among if by_name else flags.parse_ids(args.among)
    if args.index_channels is not None:
        options["channels"] = _parse_index_channels(args.index_channels, stored.channels)
    return options


def _parse_index_channels(text: str, channel_count: int) -> list[int]:
    words = [word.strip() for word in text.split(",")]
    chosen = [int(word) for word in words if flags.is_integer(word)]
    valid = set(chosen) & set(range(channel_count))
    if len(valid) < len(words):
        raise InputError(
            f"--index-channels cannot be {inputs.shown(text)}. Give numbers from 0 to "
            f"{channel_count - 1}, each once, with commas between."
        )
    return chosen


def query_arrays(
    args: Args, stored: Settings, index: Any, options: dict[str, Any]
) -> Iterator[Array]:
    """Yield the file's queries as arrays of `(queries, channels, length)`.

    They are checked against the index, and against `options`, the keywords of the search.
    """
    read_options = flags.read_options(args, stored.channels)
    recordings = None
    if stored.kind == "recordings":
        recordings = args.among or list(index.recordings())
        read_options |= flags.given(args, ["length"])
    batches = read_queries(
        args.file,
        read_options,
        print_note,
        index_length=stored.length,
        channels=len(options["channels"]) if "channels" in options else stored.channels,
        channels_chosen=bool(args.index_channels),
        recordings=recordings,
    )
    queries_before = 0
    for batch in batches:
        if batch.rate and stored.kind == "recordings":
            _warn_of_other_rates(args, batch, internal.rates_of(index))
        if args.correlation is not None:
            _refuse_flat_queries(args, batch.values, queries_before)
        queries_before += len(batch.values)
        yield batch.values


def _warn_of_other_rates(args: Args, query: Batch, rates: dict[str, float]) -> None:
    """Warn once for each sample rate of the searched recordings that differs from the query's."""
    assert query.rate
    first_name_by_rate = {
        rates[name]: name
        for name in reversed(args.among or rates)
        if name in rates and not same_rate(rates[name], query.rate)
    }
    for rate, name in first_name_by_rate.items():
        points = round((query.values.shape[-1] - 1) * rate / query.rate) + 1
        resample = f"--resample {points}"
        if args.rate is not None:
            resample += " in place of --rate"
        print_note(
            f"warning: {args.file} has a rate of {query.rate:g} Hz, but {inputs.shown(name)} has "
            f"{rate:g} Hz, and they are compared sample by sample. Resample the file to that "
            f"rate; or, to within half a sample, use {resample}."
        )


def _refuse_flat_queries(args: Args, queries: Array, queries_before: int) -> None:
    is_flat = (queries == queries[..., :1]).all(axis=-1)
    if not is_flat.any():
        return
    row, channel = np.argwhere(is_flat)[0]
    subject = f"query {queries_before + row}"
    if queries.shape[1] > 1:
        subject = f"channel {channel} of {subject}"
    alternatives = "-k or --radius" if "k" in args else "--radius"  # `watch` has no -k.
    raise InputError(
        f"{args.file}: {subject} is flat, so it has no correlation. Use {alternatives}."
    )
