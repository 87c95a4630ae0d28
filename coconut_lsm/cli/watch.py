"""The `watch` command: print a line of JSON for each match, while another process writes."""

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
from ..kernels.layout import Array
from . import flags, hit_rows, indexes, matching
from .flags import Args, Commands
from .terminal import counted, print_line, print_note

_MATCHES_PER_POLL = 10_000
_LONGEST_POLL_SECONDS = 10  # The cursor is saved at least this often, even if nothing matches.
_REFUSED_FLAGS = {"series": matching.RECORDING_FLAGS, "recordings": ("label",)}


def register(commands: Commands) -> None:
    parser = flags.add_command(
        commands,
        watch,
        "print a line of JSON for each match of a file's patterns in the data that arrives",
        "hosts.coconut spike.csv --correlation 0.9",
        "beats.coconut patterns.npy --radius 2.5 --label bed-4 --cursor-file beats.cursor",
        "quakes.coconut template.mseed --correlation 0.7 --cursor-file quakes.cursor --timeout 0",
    )
    add = parser.add_argument
    add("file", metavar="PATTERNS", help="a file of one or more patterns, or - for standard input")

    add_threshold = parser.add_mutually_exclusive_group(required=True).add_argument
    add_threshold("--radius", type=float, metavar="R", help="report matches within this distance")
    add_threshold(
        "--correlation",
        type=float,
        metavar="R",
        help="report matches with at least this Pearson correlation, from -1 to 1",
    )
    matching.add_matching_flags(parser)

    add_cursor = parser.add_mutually_exclusive_group().add_argument
    add_cursor("--cursor", metavar="TEXT", help="resume from this cursor (default: start from now)")
    add_cursor(
        "--cursor-file",
        metavar="FILE",
        help="save the cursor in this file, and resume from it if the file exists",
    )
    add(
        "--timeout",
        type=float,
        metavar="SECONDS",
        help="stop after this long; with 0, report the matches since the cursor and stop",
    )
    flags.add_resource_flags(parser)
    matching.add_filter_flags(parser.add_argument_group("filters"))
    flags.add_reading_flags(parser)


def watch(args: Args) -> None:
    kind = indexes.streaming_kind(args, "Nothing streams into it: use search.")
    stored = indexes.stored_settings(args.index)
    indexes.refuse_flags(args, kind, _REFUSED_FLAGS[kind])
    matching.check_correlation(args, stored)
    seconds = math.inf if args.timeout is None else inputs.real("timeout", args.timeout)
    cursor_file = _CursorFile(args.cursor_file)
    cursor = cursor_file.saved if cursor_file.path else args.cursor
    with indexes.open_index(args, kind) as index:
        options = matching.keywords(args, stored)
        patterns = _read_patterns(args, stored, index, options)
        watcher = index.watch(patterns, cursor=cursor, **options)
        internal.bound_polls(watcher, _MATCHES_PER_POLL)
        if kind == "recordings":
            for name in args.among or ():
                if name not in index:
                    print_note(f"warning: there is no recording named {inputs.shown(name)} yet.")
        with watcher, _closed_by_signals(watcher) as caught_signals:
            cursor_file.save(watcher.cursor)
            print_note(f"Watching {args.index} for {counted(len(patterns), 'pattern')}.")
            _print_matches(watcher, cursor_file, time.monotonic() + seconds, caught_signals)
    if not cursor_file.path:
        print_note(f"To resume from here, add --cursor {watcher.cursor}")
    if signal.SIGINT in caught_signals:
        raise KeyboardInterrupt


def _read_patterns(args: Args, stored: Settings, index: Any, options: dict[str, Any]) -> Array:
    arrays = list(matching.query_arrays(args, stored, index, options))
    lengths = sorted({array.shape[-1] for array in arrays})
    if len(lengths) > 1:
        raise InputError(
            f"{args.file}: the patterns have from {lengths[0]:,} to {lengths[-1]:,} points, and a "
            "watch takes one length. Use --resample N, or start a watch for each length."
        )
    return np.concatenate(arrays)


def _print_matches(
    watcher: Watch, cursor_file: "_CursorFile", deadline: float, caught_signals: list[int]
) -> None:
    """Poll and print until a signal arrives, or the deadline has passed with no backlog left.

    The cursor is saved only after its matches are printed, so killing the process loses no match.
    """
    while True:
        seconds_left = max(0, deadline - time.monotonic())
        try:
            hits_by_pattern = watcher.poll(min(_LONGEST_POLL_SECONDS, seconds_left))
        except InputError:
            if caught_signals:  # The signal handler has closed the watch.
                return
            raise
        for pattern, hits in enumerate(hits_by_pattern):
            if not len(hits):
                continue
            for row in hit_rows.from_hits(hits, pattern):
                del row["rank"]  # A rank would depend on which matches fell into the same poll.
                print_line(json.dumps(row))
        sys.stdout.flush()
        cursor_file.save(watcher.cursor)
        is_caught_up = sum(map(len, hits_by_pattern)) < _MATCHES_PER_POLL
        if is_caught_up and time.monotonic() >= deadline:
            return


@contextlib.contextmanager
def _closed_by_signals(watcher: Watch) -> Iterator[list[int]]:
    """Close the watch on SIGINT or SIGTERM, and yield the list that records the signal.

    The first signal lets the command finish its poll and save the cursor. It also restores the
    previous handlers, so a second signal stops the command at once.
    """
    caught: list[int] = []
    previous_handlers: dict[int, Any] = {}

    def restore_handlers() -> None:
        for number, handler in previous_handlers.items():
            signal.signal(number, handler)

    def close_watch(number: int, _frame: object) -> None:
        caught.append(number)
        watcher.close()
        restore_handlers()

    try:
        if threading.current_thread() is threading.main_thread():
            for number in (signal.SIGINT, signal.SIGTERM):
                previous_handlers[number] = signal.signal(number, close_watch)
        yield caught
    finally:
        restore_handlers()


class _CursorFile:
    """The file that holds a watch's cursor between runs. Without a path, nothing is saved."""

    def __init__(self, path: str | None) -> None:
        self.path = None if path is None else os.path.realpath(inputs.path(path))
        self.saved: str | None = None
        if self.path and os.path.exists(self.path):
            if not os.path.isfile(self.path):
                raise InputError(f"{path} is not a plain file, so it cannot keep the cursor.")
            with open(self.path, encoding="ascii", errors="replace") as file:
                self.saved = file.read().strip()

    def save(self, cursor: str) -> None:
        if not self.path or cursor == self.saved:
            return
        partial = f"{self.path}.partial"
        internal.write_file(partial, [f"{cursor}\n".encode()])
        os.replace(partial, self.path)
        # Only the first rename must be durable. After a power failure, an older cursor merely
        # repeats some matches, but a missing file would skip them.
        if self.saved is None:
            internal.Folder(os.path.dirname(self.path)).sync()
        self.saved = cursor
