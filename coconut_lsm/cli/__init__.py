"""Private: the `coconut-lsm` command. Its flags and output are public, but this code is not.

Each command's module has a `register` function, which adds the command and its flags to the parser.
The function that runs the command has the command's name.
"""

import argparse
import os
import sys
import warnings
from collections.abc import Sequence

from .. import __version__
from ..errors import CoconutError, InputError, LockedError
from ..messages import InvalidValue, for_command_line
from . import add, build, demo, export, info, inspect, maintenance, mining, search, serve, watch
from .terminal import print_note

_FAILED = 1
_WRONG_USAGE = 2
_INTERRUPTED = 130  # 128 + SIGINT, as a shell reports it
_PIPE_CLOSED = 141  # 128 + SIGPIPE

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
    words = sys.argv[1:] if argv is None else argv
    if not words:
        parser().print_help(sys.stderr)
        return _WRONG_USAGE
    args = parser().parse_args(words)
    try:
        _refuse_url(getattr(args, "index", ""))
        with warnings.catch_warnings():
            warnings.showwarning = _print_warning
            args.run(args)
        sys.stdout.flush()
    except BrokenPipeError:
        # Python flushes standard output again on exit, which would fail on the same closed pipe.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return _PIPE_CLOSED
    except KeyboardInterrupt:
        print_note("coconut-lsm: interrupted.")
        return _INTERRUPTED
    except (CoconutError, OSError, ImportError, MemoryError) as error:
        print_note(f"coconut-lsm: error: {_error_text(error, args)}")
        return _FAILED
    return 0


def _print_warning(message: Warning | str, *_where: object, **_options: object) -> None:
    print_note(f"warning: {for_command_line(message)}")


def _refuse_url(index: str) -> None:
    if index.lower().startswith(("http://", "https://")):
        raise InputError(
            "commands take the folder of an index, not a URL. Give the folder, on the service's "
            "machine; or call the service from Python, with coconut_lsm.connect(url)."
        )


def _error_text(error: Exception, args: argparse.Namespace) -> str:
    if isinstance(error, LockedError):
        return (
            f"{args.index} is open for writing elsewhere. Wait for that writer to end. "
            "Meanwhile search, info, export, verify and backup work."
        )
    if isinstance(error, MemoryError):
        return "out of memory. Lower --memory, or ask for less at a time."
    if isinstance(error, OSError) and error.filename and error.strerror:
        return f"{error.filename}: {error.strerror}."
    message = error.args[0] if error.args else None
    if isinstance(message, InvalidValue) and not _was_set_by_flag(message.keyword, args):
        return str(message)  # The value came from a file, so naming the flag would mislead.
    return for_command_line(error)


def _was_set_by_flag(keyword: str, args: argparse.Namespace) -> bool:
    value = getattr(args, keyword, None)
    if keyword == "channels":
        # The keyword is a count. In most commands, the flag picks channels by name instead.
        return isinstance(value, int)
    return value is not None
