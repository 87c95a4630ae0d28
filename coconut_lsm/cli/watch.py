"""`watch`: a line of JSON for each match that arrives, while another process writes."""

import contextlib
import json
import math
import os
import signal
import sys
import threading
import time
from collections.abc import Iterator
from typing import Any

import numpy as np

from .. import Watch, inputs, internal
from ..errors import InputError
from ..internal import Settings
from . import flags, hit_rows, indexes, questions
from .flags import Args, Commands
from .terminal import counted, note, say

_MATCHES_A_POLL = 10_000
_QUIET_SECONDS = 10  # with no match, the cursor is saved this often
_FOREIGN = {"series": questions.OF_RECORDINGS, "recordings": ("label",)}


def register(commands: Commands) -> None:
    parser = flags.command(
        commands,
        watch,
        "print a line of JSON for each match of a file's patterns in the data that arrives",
        "hosts.coconut spike.csv --correlation 0.9",
        "beats.coconut patterns.npy --radius 2.5 --label bed-4 --cursor-file beats.cursor",
        "quakes.coconut template.mseed --correlation 0.7 --cursor-file quakes.cursor --timeout 0",
    )
    add = parser.add_argument
    add("file", metavar="PATTERNS", help="a file of one pattern or many, or - for standard input")
    either = parser.add_mutually_exclusive_group(required=True).add_argument
    either("--radius", type=float, metavar="R", help="every match within this distance")
    either(
        "--correlation",
        type=float,
        metavar="R",
        help="every match with at least this Pearson correlation instead, from -1 to 1",
    )
    questions.for_matching(parser)
    either = parser.add_mutually_exclusive_group().add_argument
    either("--cursor", metavar="TEXT", help="go on from this cursor (default: start from now)")
    either(
        "--cursor-file",
        metavar="FILE",
        help="keep the cursor in this file, and go on from it if it is there",
    )
    add("--timeout", type=float, metavar="SECONDS", help="end after this long; 0 only catches up")
    flags.for_resources(parser)
    questions.for_choosing(parser.add_argument_group("filters"))
    flags.for_reading(parser)


def watch(args: Args) -> None:
    kind = indexes.kind_among(args, indexes.STREAMING, "Nothing streams into it: use search.")
    stored = indexes.stored(args.index)
    indexes.refuse(args, kind, _FOREIGN[kind])
    questions.check_correlation(args, stored)
    seconds = math.inf if args.timeout is None else inputs.real("--timeout", args.timeout)
    file = _CursorFile(args.cursor_file)
    with indexes.opened(args, kind) as index:
        options = questions.options(args, stored)
        patterns = _patterns(args, stored, index, options)
        standing = index.watch(patterns, cursor=file.saved if file.path else args.cursor, **options)
        internal.bound_polls(standing, _MATCHES_A_POLL)
        for name in args.among or () if kind == "recordings" else ():
            if name not in index:
                note(f"warning: there is no recording named {inputs.shown(name)} yet.")
        with standing, _closed_by_signals(standing) as caught:
            file.save(standing.cursor)
            note(f"Watching {args.index} for {counted(len(patterns), 'pattern')}.")
            _follow(standing, file, time.monotonic() + seconds, caught)
    if not file.path:
        note(f"To go on from here, add --cursor {standing.cursor}")
    if signal.SIGINT in caught:
        raise KeyboardInterrupt


def _patterns(args: Args, stored: Settings, index: Any, options: dict[str, Any]) -> Any:
    pieces = [some.values for some in questions.of_file(args, stored, index, options)]
    if len(lengths := sorted({piece.shape[-1] for piece in pieces})) > 1:
        raise InputError(
            f"{args.file}: the patterns have from {lengths[0]:,} to {lengths[-1]:,} points, and a "
            "watch takes one length. Use --resample N, or start a watch for each length."
        )
    return np.concatenate(pieces)


def _follow(standing: Watch, file: "_CursorFile", deadline: float, caught: list[int]) -> None:
    """The cursor is saved after its matches are printed, so that a kill can lose none."""
    while True:
        try:
            found = standing.poll(min(_QUIET_SECONDS, max(0, deadline - time.monotonic())))
        except InputError:
            if caught:  # a signal has closed the watch
                return
            raise
        for pattern, hits in enumerate(found):
            for hit in hit_rows.rows(hits, pattern) if len(hits) else ():
                del hit["rank"]  # it would depend on when the poll fell
                say(json.dumps(hit))
        sys.stdout.flush()
        file.save(standing.cursor)
        if sum(map(len, found)) < _MATCHES_A_POLL and time.monotonic() >= deadline:
            return


@contextlib.contextmanager
def _closed_by_signals(standing: Watch) -> Iterator[list[int]]:
    """Gives the signals that came. The first lets the cursor be saved; a second does not wait."""
    caught: list[int] = []
    before: dict[int, Any] = {}

    def restore() -> None:
        for number, handler in before.items():
            signal.signal(number, handler)

    def close(number: int, _: object) -> None:
        caught.append(number)
        standing.close()
        restore()

    try:
        if threading.current_thread() is threading.main_thread():
            for number in (signal.SIGINT, signal.SIGTERM):
                before[number] = signal.signal(number, close)
        yield caught
    finally:
        restore()


class _CursorFile:
    """With no path, it keeps nothing."""

    def __init__(self, path: str | None) -> None:
        self.path = None if path is None else os.path.realpath(inputs.path(path))
        self.saved: str | None = None
        if self.path and os.path.exists(self.path):
            if not os.path.isfile(self.path):
                raise InputError(f"{path} is not a plain file, so it cannot keep the cursor.")
            with open(self.path, encoding="ascii", errors="replace") as file:
                self.saved = file.read().strip()

    def save(self, cursor: str) -> None:
        if self.path and cursor != self.saved:
            internal.write_file(partial := f"{self.path}.partial", [f"{cursor}\n".encode()])
            os.replace(partial, self.path)
            if self.saved is None:  # an older cursor only repeats matches, but none loses them
                internal.Folder(os.path.dirname(self.path)).sync()
            self.saved = cursor
