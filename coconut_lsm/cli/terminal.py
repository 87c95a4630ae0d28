"""Print to the terminal. Results go to standard output, and everything else to standard error."""

import contextlib
import sys
from collections.abc import Callable, Collection, Iterator, Sequence
from typing import Any, TextIO

from tqdm import tqdm

from ..messages import for_command_line

_Progress = Callable[[int, int | None], None]


def printable(text: str, allowed: str = "") -> str:
    """Escape the characters that a terminal would obey or hide, except those in `allowed`."""
    if text.isprintable():
        return text
    return "".join(c if c.isprintable() or c in allowed else ascii(c)[1:-1] for c in text)


def _encodable(text: str, stream: TextIO) -> str:
    """Escape the characters that the stream's encoding lacks."""
    encoding = stream.encoding or "utf-8"
    return text.encode(encoding, "backslashreplace").decode(encoding)


def print_line(line: str = "", allowed: str = "") -> None:
    """Print to standard output. Control characters are escaped, except those in `allowed`."""
    print(_encodable(printable(line, allowed), sys.stdout))


def print_note(line: str) -> None:
    """Print to standard error, above any progress bar. Options in a `Message` appear as flags."""
    tqdm.write(_encodable(printable(for_command_line(line)), sys.stderr), sys.stderr)


def print_table(rows: Sequence[Sequence[str]], left: Collection[int] = ()) -> None:
    """Print rows in columns. Columns are right-aligned, except those whose number is in `left`."""
    cells = [[printable(cell) for cell in row] for row in rows]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    pads = [str.ljust if column in left else str.rjust for column in range(len(widths))]
    for row in cells:
        padded = (pad(cell, width) for pad, cell, width in zip(pads, row, widths, strict=True))
        print_line("  ".join(padded).rstrip())


def text_bar(share: float, width: int = 24) -> str:
    """Draw a share from 0 to 1 as a bar. Any share above 0 gets at least one block."""
    block = "█" if _encodable("█", sys.stdout) == "█" else "#"
    least = 1 if share > 0 else 0
    return block * max(least, round(share * width))


def counted(count: int, noun: str) -> str:
    """Return a count with its noun, as in "1 window" or "1,024 windows"."""
    suffix = "" if count == 1 or noun.endswith("series") else "s"
    return f"{count:,} {noun}{suffix}"


def describe_shape(length: int | str, channels: int) -> str:
    """Return a phrase such as "of length 256 and 3 channels"."""
    parts = []
    if length != "any":
        parts.append(f"length {length:,}")
    if channels > 1:
        parts.append(f"{channels} channels")
    return "of " + " and ".join(parts)


def format_size(size: float) -> str:
    """Format a number of bytes. Units are powers of 1,024, as they are for --memory."""
    for unit in ("B", "KB", "MB", "GB"):
        if size < 1024:
            decimals = 0 if unit == "B" else 1
            return f"{size:.{decimals}f} {unit}"
        size /= 1024
    return f"{size:,.1f} TB"


def progress_bar(title: str, unit: str, total: int | None = None) -> "tqdm[Any]":
    """Make a progress bar, which is shown only if standard error is a terminal."""
    return tqdm(
        desc=printable(title), total=total, unit=unit, unit_scale=True, leave=False, disable=None
    )


@contextlib.contextmanager
def progress_callback(title: str, unit: str = "B") -> Iterator[_Progress]:
    """Show a progress bar, and yield a function to pass as the library's `progress` argument."""
    with progress_bar(title, unit) as bar:

        def advance(done: int, total: int | None) -> None:
            bar.total = total
            bar.update(done - bar.n)

        yield advance
