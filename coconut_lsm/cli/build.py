"""`build`: a static Coconut-Tree or Coconut-Trie over one file."""

import contextlib
from typing import Any

from ..readers import mapped
from . import flags, indexes
from .files import open_files
from .flags import Args, Commands
from .terminal import counted, note, of_shape, reading, say, size


def register(commands: Commands) -> None:
    parser = flags.command(
        commands,
        build,
        "bulk-load a static Coconut-Tree or Coconut-Trie from one file",
        "walks.tree walks.npy",
        "walks.trie walks.bin --length 256 --kind trie --materialized",
        "motions.tree motions.npy --channels all",
    )
    parser.add_argument("file", metavar="FILE", help="a file, or - for standard input")
    flags.for_resources(parser, "256MB")
    flags.for_reading(parser)
    add = flags.for_settings(parser, 2000).add_argument
    add(
        "--kind",
        choices=indexes.TREES,
        default="tree",
        help="cut leaves by count (tree, the default) or by key prefix (trie)",
    )
    add("--materialized", action="store_true", help="keep the series in the leaves")
    add("--fill-factor", type=float, metavar="SHARE", help="how full a tree's leaves start (1.0)")


def build(args: Args) -> None:
    if args.kind == "trie":
        indexes.refuse(args, "trie", ["fill_factor"])
    tree = _of_one_channel(args) if args.channels is None else _of_channels(args)
    with tree:
        stats = tree.stats()
    say(
        f"Built {args.index}: {counted(stats['series'], 'series')} "
        f"{of_shape(stats['length'], stats['channels'])}, "
        f"leaves {stats['leaf_fill']:.0%} full, "
        f"{size(stats['index_bytes'] + stats['series_bytes'])}."
    )
    if stats["source"]:
        say(f"It points into {stats['source']}, so keep that file as it is.")


def _of_one_channel(args: Args) -> Any:
    options = flags.read_options(args)
    # With any option of `read`, even `report`, a tree copies the file and does not point into it.
    if options or mapped(args.file, args.length) is None:
        options["report"] = note
    with reading(args.file) as progress:
        return _built(args, args.file, progress=progress, **options)


def _of_channels(args: Args) -> Any:
    """To `build`, `channels` is a count. So the file is read here, unless it can be mapped."""
    options = flags.read_options(args)
    with contextlib.closing(open_files([args.file], args.length, options)) as read:
        channels = read.channels
        plain = options == {"channels": "all"} and args.file.endswith(".npy")
        if not plain or read.peek().values.ndim != 3 or not read.can_reread:
            return _built(args, read.series(channels), channels=channels)
    with reading(args.file) as progress:
        return _built(args, args.file, channels=channels, progress=progress)


def _built(args: Args, source: Any, **options: Any) -> Any:
    options |= flags.given(args, [*flags.SETTINGS, "fill_factor", "memory", "threads"])
    return indexes.TREES[args.kind].build(source, args.index, args.materialized, **options)
