"""`add`: files into an index, all or nothing."""

import contextlib
import dataclasses
import itertools
import os
from collections.abc import Generator, Iterable, Iterator

import numpy as np

from .. import inputs, internal
from ..errors import CoconutError, InputError
from ..internal import LOCK, MANIFEST, Folder, clear_errors
from ..readers import Batch, read
from . import flags, indexes
from .flags import Args, Commands
from .terminal import counted, note, reading, say

_FOR_SIGNALS = "For a long signal, use --recordings with --length, the number of points in a query."


def register(commands: Commands) -> None:
    parser = flags.command(
        commands,
        add,
        "add files to an index, or create it: all of them, or nothing",
        "beats.coconut beats.csv",
        "beats.coconut monday.npy tuesday.npy --memory 256MB",
        "ward.coconut bed-4.csv --recordings --length 256",
    )
    parser.add_argument("files", nargs="+", metavar="FILE", help="a file, or - for standard input")
    parser.add_argument(
        "--recordings",
        action="store_true",
        default=None,
        help="read long signals, to search at every offset; --length is that of a query",
    )
    parser.add_argument("--name", help="the recording to append to (default: named after the file)")
    flags.for_resources(parser, "1GB")
    flags.for_source(parser)
    flags.for_reading(parser)
    settings = flags.for_settings(parser, 64)
    settings.add_argument(
        "--layout",
        choices=("summary", "sketch", "full"),
        help="what runs hold beside the keys (default: sketch)",
    )
    settings.add_argument(
        "--stride", type=int, metavar="N", help="samples between a recording's windows (default: 1)"
    )


def add(args: Args) -> None:
    folder = indexes.folder(args.index)
    with clear_errors(folder.path):
        exists = folder.holds_index()
    if exists:
        stored = indexes.stored(args.index)
        stored.confirm(args.index, stored.kind, flags.given(args, flags.SETTINGS))
        with contextlib.closing(_read(args, stored.length, stored.kind == "recordings")) as batches:
            _load(args, stored.kind, stored.length, batches)
        return
    with contextlib.closing(_read(args, args.length, bool(args.recordings))) as batches:
        first = next(batches)
        kind = "series" if first.recording is None else "recordings"
        length = _new_length(args, first)
        with _removed_on_failure(folder, kind):
            _load(args, kind, length, itertools.chain([first], batches))
    if first.values.shape == (1, length) and length > 2000 and args.length is None:
        note(f"That was read as one series of {length:,} points. {_FOR_SIGNALS}")


def _read(args: Args, length: int | None, recordings: bool) -> Generator[Batch, None, None]:
    """The batches of every file. The first settles the length and the kind of those after it."""
    options, settled = flags.read_options(args), False
    last_file: dict[str, str] = {}  # of each recording
    for path in args.files:
        with reading(path) as progress:
            batches = read(
                path,
                length=length,
                recordings=recordings,
                report=note,
                progress=progress,
                **options,
            )
            for batch in batches if args.name is None else _renamed(path, batches, args.name):
                if not settled:
                    settled, recordings = True, batch.recording is not None
                    length = length if recordings else batch.values.shape[1]
                if (name := batch.recording) is not None and args.name is None:
                    if (earlier := last_file.get(name, path)) != path:
                        note(
                            f"{path} goes on the end of {inputs.shown(name)}, after {earlier}. "
                            "To keep such files apart, add each with its own --name."
                        )
                    last_file[name] = path
                yield batch


def _new_length(args: Args, first: Batch) -> int:
    if first.recording is None:
        if (length := int(first.values.shape[1])) > inputs.MAX_LENGTH:
            raise InputError(
                f"{args.files[0]} has series of {length:,} points, and the limit is "
                f"{inputs.MAX_LENGTH:,}. {_FOR_SIGNALS}"
            )
        return length
    if args.length is None:
        raise InputError(
            f"{args.files[0]} is a recording, and a new index of recordings needs --length: "
            "the number of points in a query."
        )
    return int(args.length)


@contextlib.contextmanager
def _removed_on_failure(folder: Folder, kind: str) -> Iterator[None]:
    made, path = [], folder.path
    while not os.path.lexists(path):
        made.append(path)
        path = os.path.dirname(path)
    try:
        yield
    except BaseException:
        with contextlib.suppress(OSError, CoconutError):
            if folder.names():
                _remove_if_empty(folder, kind)
            for path in made:
                os.rmdir(path)
        raise


def _remove_if_empty(folder: Folder, kind: str) -> None:
    """Under the lock, since another process may have begun to write to the same new index."""
    folder.lock()
    try:
        if not folder.holds_index() or internal.is_empty(folder.path, kind):
            folder.discard_all_but([])
            folder.discard(map(folder.file, (MANIFEST, LOCK)))
    finally:
        folder.unlock()


def _load(args: Args, kind: str, length: int, batches: Iterable[Batch]) -> None:
    foreign = {"series": ["recordings", "name", "stride"], "recordings": ["layout"]}
    indexes.refuse(args, kind, foreign.get(kind, [*foreign["series"], "layout"]))
    settings = flags.given(args, [*flags.SETTINGS, "layout", "stride"]) | {"length": length}
    with indexes.opened(args, kind, write=True, **settings) as index:
        before = len(index)
        if kind == "recordings":
            added = counted(index.load(batches), "sample")
            held = f"{counted(len(index), 'window')} of length {length:,}"
            held += f" in {counted(len(index.recordings()), 'recording')}"
        else:
            if kind == "series":
                count = index.load(_series(batches))
            else:  # each add rewrites a static tree, and only one is atomic
                count = len(index.add(np.concatenate([b.values for b in _series(batches)])))
            added, held = counted(count, "series"), f"{len(index):,} of length {length:,}"
            if replaced := before + count - len(index):
                added += f", replacing {replaced:,} with the same ids"
    say(f"Added {added}. {args.index} holds {held}.")


def _series(batches: Iterable[Batch]) -> Iterator[Batch]:
    for batch in batches:
        if batch.recording is not None:
            raise InputError(
                f"{inputs.shown(batch.recording)} is a recording, and this index holds series. "
                "Add it to another index with --recordings, or make it one series with --resample."
            )
        yield batch


def _renamed(path: str, batches: Iterable[Batch], name: str) -> Iterator[Batch]:
    seen = set()
    for batch in batches:
        seen.add(batch.recording)
        if len(seen) > 1:
            raise InputError(
                f"{path} holds several recordings, which --name would join end to end. "
                "Leave it out, or pick one with --channel."
            )
        yield batch if batch.recording is None else dataclasses.replace(batch, recording=name)
