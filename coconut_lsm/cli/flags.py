"""The flags that several commands share. Each has the name of the keyword that it sets."""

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
else:
    Commands = Any
Args = argparse.Namespace

_READING: dict[str, dict[str, Any]] = {
    "form": {"help": "a series a row, a value a row, or times and values of one recording"},
    "resample": {
        "type": int,
        "nargs": "?",
        "const": True,
        "metavar": "N",
        "help": "stretch every series to N points (default: the index's length)",
    },
    "missing": {"help": "what to do about missing values (default: error)"},
    "channel": {"metavar": "C", "help": "the channel or value column: a name, or a number from 0"},
    "array": {"metavar": "NAME", "help": "which array, dataset, variable, sheet, table or list"},
    "encoding": {"metavar": "NAME", "help": "the encoding of a text file, such as cp1251"},
    "delimiter": {"metavar": "MARK", "help": "the mark between fields, or tab or space"},
    "decimal": {"metavar": "MARK", "help": "the decimal mark: . or ,"},
    "header": {
        "action": argparse.BooleanOptionalAction,
        "help": "whether the first row names the columns",
    },
    "first_column": {"help": "what the first column holds"},
    "skip": {"type": int, "metavar": "N", "help": "pass over the first N lines"},
    "header_line": {"type": int, "metavar": "N", "help": "the line of the names, counted from 1"},
    "columns": {"metavar": "A,B", "help": "the columns of a row's values; A:B is a run of them"},
    "missing_value": {
        "action": "append",
        "metavar": "TEXT",
        "help": "one more mark of a missing value; repeat for several",
    },
    "label_column": {"metavar": "A,B", "help": "names or numbers from 1, or none"},
    "time_column": {"metavar": "A,B", "help": "likewise; several hold the parts of a date"},
    "date_order": {"help": "whether 03/04 has its day or its month first"},
    "channels": {"metavar": "A,B", "help": "read several channels together: all, or a list"},
    "rate": {"type": float, "metavar": "HZ", "help": "samples a second, if the file does not say"},
    "start": {"metavar": "TIME", "help": "the time of the first sample, if the file does not say"},
}
SETTINGS = ("length", "normalize", "summary", "segments", "leaf_size")


def command(
    commands: Commands,
    run: Callable[[Args], None],
    summary: str,
    *examples: str,
    index: bool = True,
) -> argparse.ArgumentParser:
    """Add the command that is named after `run`. Each example is what follows that name."""
    name = run.__name__
    lines = [f"  coconut-lsm {name} {example}".rstrip() for example in examples]
    parser = commands.add_parser(
        name,
        help=summary,
        description=textwrap.fill(f"{summary[0].upper()}{summary[1:]}.", 78),
        epilog="\n".join(["examples:", *lines]),
        formatter_class=argparse.RawDescriptionHelpFormatter,
        allow_abbrev=False,  # or a new flag could break a script
    )
    parser.set_defaults(run=run)
    if index:
        parser.add_argument("index", metavar="INDEX", help="the folder of the index")
    return parser


def for_reading(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("reading the file (what is left out is detected)")
    group.add_argument(
        "--input-format",
        choices=CHOICES["format"],
        metavar="FORMAT",
        help=", ".join(CHOICES["format"]),
    )
    for name, options in _READING.items():
        choices: dict[str, Any] = {"choices": CHOICES[name]} if name in CHOICES else {}
        group.add_argument(flag(name), **options, **choices)


def read_options(args: Args, index_channels: int = 1) -> dict[str, Any]:
    """An index with several channels reads all of a file's, unless a flag picks some."""
    options = given(args, _READING) | ({"format": args.input_format} if args.input_format else {})
    implied = index_channels > 1 and "channel" not in options
    return {"channels": "all"} | options if implied else options


def length_or_any(text: str) -> int | str:
    if text != "any" and not is_integer(text):
        raise argparse.ArgumentTypeError(f"{text!r} is neither a number of points nor any")
    return text if text == "any" else int(text)


def for_settings(
    parser: argparse.ArgumentParser, leaf_size: int, recordings: bool = False
) -> argparse._ArgumentGroup:
    group = parser.add_argument_group("fixed when the index is created")
    add = group.add_argument
    length = "points in a series (default: the file's)"
    if recordings:
        length += "; for recordings, the query length to speed up, or any to store only samples"
    add("--length", type=length_or_any if recordings else int, metavar="N", help=length)
    for_normalizing(group)
    add("--summary", choices=("sax", "dft"), help="what series are sorted by (default: sax)")
    segments = f"numbers in a summary (default: 16{', or 32 for recordings' * recordings})"
    add("--segments", type=int, metavar="N", help=segments)
    add("--leaf-size", type=int, metavar="N", help=f"series in a leaf (default: {leaf_size})")
    return group


def for_normalizing(group: argparse._ArgumentGroup) -> None:
    group.add_argument(
        "--normalize",
        action=argparse.BooleanOptionalAction,
        help="compare shapes (the default), or level and scale too",
    )


def for_resources(parser: argparse.ArgumentParser, memory: str | None = None) -> None:
    if memory:
        parser.add_argument("--memory", metavar="SIZE", help=f"memory to use (default: {memory})")
    parser.add_argument(
        "--threads", type=int, metavar="N", help="threads (default: every usable core)"
    )


def for_source(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--source", metavar="FILE", help="where a plain tree's raw file is now")


def for_output(parser: argparse.ArgumentParser, *formats: str) -> None:
    choices = ("table", *formats)
    parser.add_argument("--format", choices=choices, default="table", help="how to print")


def given(args: Args, names: Iterable[str]) -> dict[str, Any]:
    return {name: value for name in names if (value := getattr(args, name, None)) is not None}


def ids(words: Iterable[str]) -> list[int]:
    """Whole numbers, one or several to a word, with commas between."""
    parts = [part.strip() for word in words for part in word.split(",") if part.strip()]
    for part in parts:
        if not is_integer(part) or not LOWEST <= int(part) <= HIGHEST:
            raise InputError(f"{part[:40]!r} is not an id. Give whole numbers, such as 3,17,42.")
    return list(map(int, parts))


def is_integer(text: str) -> bool:
    return re.fullmatch(r"[+-]?[0-9]{1,30}", text) is not None
