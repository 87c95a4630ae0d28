"""The `build` command: build a static Coconut-Tree or Coconut-Trie from one file."""

import contextlib
from typing import Any

from ..readers import mapped
from . import flags, indexes
from .files import open_files
from .flags import Args, Commands
from .terminal import (
    counted,
    describe_shape,
    format_size,
    print_line,
    print_note,
    progress_callback,
)


def register(commands: Commands) -> None:
    parser = flags.add_command(
        commands,
        build,
        "bulk-load a static Coconut-Tree or Coconut-Trie from one file",
        "walks.tree walks.npy",
        "walks.trie walks.bin --length 256 --kind trie --materialized",
        "motions.tree motions.npy --channels all",
    )
    parser.add_argument("file", metavar="FILE", help="a file, or - for standard input")
    flags.add_resource_flags(parser, default_memory="256MB")
    flags.add_reading_flags(parser)
    add = flags.add_settings_flags(parser, default_leaf_size=2000).add_argument
    add(
        "--kind",
        choices=indexes.TREES,
        default="tree",
        help="split leaves by count (tree, the default) or by key prefix (trie)",
    )
    add("--materialized", action="store_true", help="store a copy of the series in the leaves")
    add(
        "--fill-factor",
        type=float,
        metavar="SHARE",
        help="how full a tree's leaves are at first (default: 1.0)",
    )


def build(args: Args) -> None:
    if args.kind == "trie":
        indexes.refuse_flags(args, "trie", ["fill_factor"])
    tree = _build_one_channel(args) if args.channels is None else _build_several_channels(args)
    with tree:
        stats = tree.stats()
    print_line(
        f"Built {args.index}: {counted(stats['series'], 'series')} "
        f"{describe_shape(stats['length'], stats['channels'])}, "
        f"leaves {stats['leaf_fill']:.0%} full, "
        f"{format_size(stats['index_bytes'] + stats['series_bytes'])}."
    )
    if stats["source"]:
        print_line(f"It points into {stats['source']}, so keep that file as it is.")


def _build_one_channel(args: Args) -> Any:
    options = flags.read_options(args)
    # Any option of `read`, even `report`, makes a tree copy the file instead of pointing into it.
    if options or mapped(args.file, args.length) is None:
        options["report"] = print_note
    with progress_callback(args.file) as progress:
        return _build_from(args, args.file, progress=progress, **options)


def _build_several_channels(args: Args) -> Any:
    """Build a tree from the channels that --channels picks.

    The `channels` keyword of a tree is a count, so it cannot pick channels. The file is therefore
    read here, unless it is a .npy file that the tree can point into as it is.
    """
    options = flags.read_options(args)
    with contextlib.closing(open_files([args.file], args.length, options)) as files:
        channels = files.channels
        can_point_into = (
            options == {"channels": "all"}
            and args.file.endswith(".npy")
            and files.peek().values.ndim == 3
            and files.can_reread
        )
        if not can_point_into:
            return _build_from(args, files.series(channels), channels=channels)
    with progress_callback(args.file) as progress:
        return _build_from(args, args.file, channels=channels, progress=progress)


def _build_from(args: Args, source: Any, **options: Any) -> Any:
    options |= flags.given(args, [*flags.SETTINGS, "fill_factor", "memory", "threads"])
    return indexes.TREES[args.kind].build(source, args.index, args.materialized, **options)
