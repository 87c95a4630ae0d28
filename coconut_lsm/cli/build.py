"""`build`: a static Coconut-Tree or Coconut-Trie over one file."""

from ..readers import mapped
from . import flags, indexes
from .flags import Args, Commands
from .terminal import counted, note, reading, say, size


def register(commands: Commands) -> None:
    parser = flags.command(
        commands,
        build,
        "bulk-load a static Coconut-Tree or Coconut-Trie from one file",
        "walks.tree walks.npy",
        "walks.trie walks.bin --length 256 --kind trie --materialized",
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
    options = flags.read_options(args)
    # With any option of `read`, even `report`, a tree copies the file and does not point into it.
    if options or mapped(args.file, args.length) is None:
        options["report"] = note
    options |= flags.given(args, [*flags.SETTINGS, "fill_factor", "memory", "threads"])
    with reading(args.file) as progress:
        tree = indexes.TREES[args.kind].build(
            args.file, args.index, args.materialized, progress=progress, **options
        )
    with tree:
        stats = tree.stats()
    say(
        f"Built {args.index}: {counted(stats['series'], 'series')} of length {stats['length']:,}, "
        f"leaves {stats['leaf_fill']:.0%} full, "
        f"{size(stats['index_bytes'] + stats['series_bytes'])}."
    )
    if stats["source"]:
        say(f"It points into {stats['source']}, so keep that file as it is.")
