"""Define the flags that several commands share, and read their values.

A flag is named after the Python keyword that it sets. Its value is None if it was not given, so
that the library's default applies.
"""

import argparse
import re
import textwrap
from collections.abc import Callable, Iterable
from typing import TYPE_CHECKING, Any, TypeAlias

from ..errors import InputError
from ..kernels.layout import HIGHEST, LOWEST
from ..messages import flag
from ..readers import CHOICES

if TYPE_CHECKING:
    Commands: TypeAlias = argparse._SubParsersAction[argparse.ArgumentParser]
    Group: TypeAlias = argparse._ArgumentGroup
else:  # argparse has no public names for these types, so only the type checker may see them.
    Commands = Any
    Group = Any
Args = argparse.Namespace

# The arguments of `add_argument` for each keyword of `read`.
_READING_FLAGS: dict[str, dict[str, Any]] = {
    "form": {
        "help": "the layout of a table: one series per row (wide), one value per row (long), or "
        "the times and values of one recording"
    },
    "resample": {
        "type": int,
        "nargs": "?",
        "const": True,
        "metavar": "N",
        "help": "resample every series to N points (default: the index's length)",
    },
    "missing": {"help": "what to do about missing values (default: error)"},
    "channel": {
        "metavar": "C",
        "help": "the one channel or value column to read, by name or by number from 0",
    },
    "array": {
        "metavar": "NAME",
        "help": "the array, dataset, variable, sheet, table or list that holds the values",
    },
    "encoding": {"metavar": "NAME", "help": "the encoding of a text file, such as cp1251"},
    "delimiter": {
        "metavar": "CHAR",
        "help": "the character between fields, or the word tab or space",
    },
    "decimal": {"metavar": "CHAR", "help": "the decimal separator: . or ,"},
    "header": {
        "action": argparse.BooleanOptionalAction,
        "help": "whether the first row names the columns",
    },
    "first_column": {"help": "what the first column holds"},
    "skip": {"type": int, "metavar": "N", "help": "skip the first N lines"},
    "header_line": {
        "type": int,
        "metavar": "N",
        "help": "the line that names the columns, counted from 1",
    },
    "columns": {
        "metavar": "A,B",
        "help": "the columns that hold a row's values; A:B is a range of columns",
    },
    "missing_value": {
        "action": "append",
        "metavar": "TEXT",
        "help": "also treat this text as a missing value; repeat the flag for several",
    },
    "label_column": {
        "metavar": "A,B",
        "help": "the columns that hold labels, by name or by number from 1, or none",
    },
    "time_column": {
        "metavar": "A,B",
        "help": "the column that holds times, by name or by number from 1, or none; several "
        "columns hold the parts of a date",
    },
    "date_order": {"help": "whether a date such as 03/04 has its day or its month first"},
    "channels": {
        "metavar": "A,B",
        "help": "read several channels together: all, or a list of names or of numbers from 0",
    },
    "rate": {
        "type": float,
        "metavar": "HZ",
        "help": "samples per second, if the file does not say",
    },
    "start": {"metavar": "TIME", "help": "the time of the first sample, if the file does not say"},
}

# The settings that every kind of index takes when it is created.
SETTINGS = ("length", "normalize", "summary", "segments", "leaf_size")


def add_command(
    commands: Commands,
    run: Callable[[Args], None],
    summary: str,
    *examples: str,
    index: bool = True,
) -> argparse.ArgumentParser:
    """Add a command that is named after the function `run`, and return its parser.

    Each example is the text that follows the command's name. With `index`, the command's first
    argument is the folder of an index.
    """
    name = run.__name__
    example_lines = [f"  coconut-lsm {name} {example}".rstrip() for example in examples]
    parser = commands.add_parser(
        name,
        help=summary,
        description=textwrap.fill(f"{summary[0].upper()}{summary[1:]}.", width=78),
        epilog="\n".join(["examples:", *example_lines]),
        formatter_class=argparse.RawDescriptionHelpFormatter,
        allow_abbrev=False,  # A new flag could make an abbreviation in a user's script ambiguous.
    )
    parser.set_defaults(run=run)
    if index:
        parser.add_argument("index", metavar="INDEX", help="the folder of the index")
    return parser


def add_reading_flags(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("reading the file (anything not given is detected)")
    group.add_argument(
        "--input-format",
        choices=CHOICES["format"],
        metavar="FORMAT",
        help="the file's format: " + ", ".join(CHOICES["format"]),
    )
    for name, arguments in _READING_FLAGS.items():
        choices: dict[str, Any] = {"choices": CHOICES[name]} if name in CHOICES else {}
        group.add_argument(flag(name), **arguments, **choices)


def read_options(args: Args, index_channels: int = 1) -> dict[str, Any]:
    """Return the keywords of `read` that the flags give.

    For an index with several channels, all of a file's channels are read unless a flag picks some.
    """
    options = given(args, _READING_FLAGS)
    if args.input_format:
        options["format"] = args.input_format
    if index_channels > 1 and "channel" not in options:
        options.setdefault("channels", "all")
    return options


def add_settings_flags(
    parser: argparse.ArgumentParser, *, default_leaf_size: int, recordings: bool = False
) -> Group:
    """Add the flags for `SETTINGS`. `recordings` is whether the command can store recordings."""
    length_help = "points per series (default: as in the file)"
    default_segments = "16"
    if recordings:
        length_help += "; for recordings, the query length to index, or any to store only samples"
        default_segments += ", or 32 for recordings"
    group = parser.add_argument_group("settings that are fixed when the index is created")
    add = group.add_argument
    add("--length", type=length_or_any if recordings else int, metavar="N", help=length_help)
    add_normalize_flag(group)
    add("--summary", choices=("sax", "dft"), help="the summary that sorts series (default: sax)")
    add(
        "--segments",
        type=int,
        metavar="N",
        help=f"numbers per summary (default: {default_segments})",
    )
    add(
        "--leaf-size",
        type=int,
        metavar="N",
        help=f"series per leaf (default: {default_leaf_size})",
    )
    return group


def add_normalize_flag(group: Group) -> None:
    group.add_argument(
        "--normalize",
        action=argparse.BooleanOptionalAction,
        help="compare only shapes (the default); with --no-normalize, offset and amplitude count",
    )


def add_resource_flags(parser: argparse.ArgumentParser, default_memory: str | None = None) -> None:
    """Add --threads, and also --memory if the command has a default for it."""
    add = parser.add_argument
    if default_memory:
        add("--memory", metavar="SIZE", help=f"memory to use (default: {default_memory})")
    add("--threads", type=int, metavar="N", help="threads to use (default: one per usable core)")


def add_source_flag(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--source",
        metavar="FILE",
        help="the new path of the file that a static tree points into, if it has moved",
    )


def add_format_flag(parser: argparse.ArgumentParser, *other_formats: str) -> None:
    parser.add_argument(
        "--format",
        choices=("table", *other_formats),
        default="table",
        help="the format of the output (default: table)",
    )


def given(args: Args, names: Iterable[str]) -> dict[str, Any]:
    """Return the values of those flags among `names` that the user gave, by keyword."""
    return {name: value for name in names if (value := getattr(args, name, None)) is not None}


def length_or_any(text: str) -> int | str:
    if text != "any" and not is_integer(text):
        raise argparse.ArgumentTypeError(f"{text!r} is neither a number of points nor any")
    return text if text == "any" else int(text)


def parse_ids(words: Iterable[str]) -> list[int]:
    """Parse ids. Each word holds one, or several with commas between them."""
    parts = [part.strip() for word in words for part in word.split(",") if part.strip()]
    for part in parts:
        if not is_integer(part) or not LOWEST <= int(part) <= HIGHEST:
            raise InputError(f"{part[:40]!r} is not an id. Give whole numbers, such as 3,17,42.")
    return list(map(int, parts))


def is_integer(text: str) -> bool:
    return re.fullmatch(r"[+-]?[0-9]{1,30}", text) is not None
