"""What the commands show. Results go to standard output, and all else to standard error."""

import contextlib
import sys
from collections.abc import Callable, Collection, Iterator, Sequence
from typing import Any, TextIO

from tqdm import tqdm

from ..messages import for_command_line


def printable(text: str, allowed: str = "") -> str:
    """Spell out the characters that a terminal would obey or hide."""
    if text.isprintable():
        return text
    return "".join(c if c.isprintable() or c in allowed else ascii(c)[1:-1] for c in text)


def _writable(text: str, stream: TextIO) -> str:
    encoding = stream.encoding or "utf-8"
    return text.encode(encoding, "backslashreplace").decode(encoding)


def say(line: str = "", allowed: str = "") -> None:
    print(_writable(printable(line, allowed), sys.stdout))


def note(line: str) -> None:
    tqdm.write(_writable(printable(for_command_line(line)), sys.stderr), sys.stderr)


def say_table(rows: Sequence[Sequence[str]], left: Collection[int] = ()) -> None:
    """Line the columns up on the right, or for those numbered in `left`, on the left."""
    cells = [[printable(cell) for cell in row] for row in rows]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    pads = [str.ljust if column in left else str.rjust for column in range(len(widths))]
    for row in cells:
        padded = (pad(cell, width) for pad, cell, width in zip(pads, row, widths, strict=True))
        say("  ".join(padded).rstrip())


def bar(share: float, width: int = 24) -> str:
    block = "█" if _writable("█", sys.stdout) == "█" else "#"
    return block * max(int(share > 0), round(share * width))


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 or noun.endswith('series') else 's'}"


def of_shape(length: int | str, channels: int) -> str:
    parts = [] if length == "any" else [f"length {length:,}"]
    return "of " + " and ".join(parts + [f"{channels} channels"] * (channels > 1))


def size(count: float) -> str:
    """In powers of 1,024, as --memory is."""
    for unit in ("B", "KB", "MB", "GB"):
        if count < 1024:
            return f"{count:.{0 if unit == 'B' else 1}f} {unit}"
        count /= 1024
    return f"{count:,.1f} TB"


def progress_bar(title: str, unit: str, total: int | None = None) -> "tqdm[Any]":
    """Shown only where standard error is a terminal."""
    return tqdm(
        desc=printable(title), total=total, unit=unit, unit_scale=True, leave=False, disable=None
    )


def reading(name: str) -> contextlib.AbstractContextManager[Callable[[int, int | None], None]]:
    return advancing(name, "B")


@contextlib.contextmanager
def advancing(title: str, unit: str) -> Iterator[Callable[[int, int | None], None]]:
    """A bar, as the `progress` of `read` and the like."""
    with progress_bar(title, unit) as shown:

        def advance(done: int, total: int | None) -> None:
            shown.total = total
            shown.update(done - shown.n)

        yield advance
