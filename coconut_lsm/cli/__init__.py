"""Private: the `coconut-lsm` command. Its flags and output are public; this code is not."""

import argparse
import os
import re
import sys
import warnings
from collections.abc import Sequence

from .. import __version__
from ..errors import CoconutError, InputError, LockedError
from ..messages import flag, for_command_line
from . import add, build, demo, export, info, inspect, maintenance, mining, search, serve, watch
from .terminal import note

_EXAMPLES = """\
examples:
  coconut-lsm demo
  coconut-lsm add beats.coconut beats.csv
  coconut-lsm search beats.coconut query.csv -k 5 --plot hits.png
  coconut-lsm search --help"""


def parser() -> argparse.ArgumentParser:
    top = argparse.ArgumentParser(
        prog="coconut-lsm",
        description="Exact nearest-neighbour search over series on disk.",
        epilog=_EXAMPLES,
        formatter_class=argparse.RawDescriptionHelpFormatter,
        allow_abbrev=False,
    )
    top.add_argument("--version", action="version", version=f"coconut-lsm {__version__}")
    commands = top.add_subparsers(title="commands", metavar="COMMAND", required=True)
    modules = (add, inspect, search, watch, mining, info, demo, build, maintenance, export, serve)
    for module in modules:
        module.register(commands)
    return top


def main(argv: Sequence[str] | None = None) -> int:
    """Run one command, and return its exit status. Wrong usage raises SystemExit(2)."""
    words, top = sys.argv[1:] if argv is None else argv, parser()
    if not words:
        top.print_help(sys.stderr)
        return 2
    args = top.parse_args(words)
    try:
        _refuse_url(getattr(args, "index", ""))
        with warnings.catch_warnings():
            warnings.showwarning = lambda text, *_, **__: note(f"warning: {for_command_line(text)}")
            args.run(args)
        sys.stdout.flush()
    except BrokenPipeError:
        # Python flushes once more on exit, and would complain of the same closed pipe.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 141
    except KeyboardInterrupt:
        note("coconut-lsm: interrupted.")
        return 130
    except (CoconutError, OSError, ImportError, MemoryError) as error:
        note(f"coconut-lsm: error: {_explained(error, args)}")
        return 1
    return 0


def _refuse_url(index: str) -> None:
    if index.lower().startswith(("http://", "https://")):
        raise InputError(
            "commands take the folder of an index, not a URL. Give the folder, on the service's "
            "machine; or call the service from Python, with coconut_lsm.connect(url)."
        )


def _explained(error: Exception, args: argparse.Namespace) -> str:
    if isinstance(error, LockedError):
        return (
            f"{args.index} is open for writing elsewhere. Wait for that writer to end. "
            "Meanwhile search, info, export, verify and backup work."
        )
    if isinstance(error, MemoryError):
        return "out of memory. Lower --memory, or ask for less at a time."
    if isinstance(error, OSError) and error.filename and error.strerror:
        return f"{error.filename}: {error.strerror}."
    return _led_by_flag(for_command_line(error), args)


def _led_by_flag(message: str, args: argparse.Namespace) -> str:
    """The library's check of a value begins with its keyword, after which the flag is named."""
    found = re.match(r"(\w+) (?:must be|is the) ", message)
    if not found or getattr(args, name := found[1], None) is None:
        return message
    if name == "channels" and isinstance(args.channels, str):  # it names them; the keyword counts
        return message
    return ("-k" if name == "k" else flag(name)) + message.removeprefix(name)
