"""`add`: files into an index, all or nothing."""

import contextlib
import dataclasses
import os
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

import numpy as np

from .. import RecordingIndex, inputs, internal
from ..errors import CoconutError, InputError
from ..internal import LOCK, MANIFEST, Folder, clear_errors
from ..readers import Batch, Files
from . import flags, indexes
from .files import open_files
from .flags import Args, Commands
from .terminal import counted, note, of_shape, reading, say

_FOR_SIGNALS = "For a long signal, use --recordings with --length, the number of points in a query."


def register(commands: Commands) -> None:
    parser = flags.command(
        commands,
        add,
        "add files to an index, or create it: all of them, or nothing",
        "beats.coconut beats.csv",
        "beats.coconut monday.npy tuesday.npy --memory 256MB",
        "ward.coconut bed-4.csv --recordings --length 256",
        "quakes.coconut z.mseed n.mseed e.mseed --channels all --length any",
        "leads.coconut ecg.npy --channels all --length 256 --rate 360 --start 2024-03-01T08:00Z",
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
    settings = flags.for_settings(parser, 64, recordings=True)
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
        _add_to_existing(args)
    else:
        _create(args, folder)


def _add_to_existing(args: Args) -> None:
    stored, asked = indexes.stored(args.index), flags.given(args, flags.SETTINGS)
    if args.length == "any":
        asked["length"] = internal.settings.ANY_LENGTH
    stored.confirm(args.index, stored.kind, asked)
    _refuse_foreign_flags(args, stored.kind)
    if stored.kind == "recordings":
        _add_recordings(args, stored.length or "any", stored.channels)
        return
    options = flags.read_options(args, stored.channels)
    with contextlib.closing(open_files(args.files, stored.length, options)) as batches:
        batches.peek()  # Refuse an unreadable file before the index is locked.
        _add_series(args, stored.kind, stored.length, stored.channels, batches)


def _create(args: Args, folder: Folder) -> None:
    """The first batch tells the kind of index and its shape, where the flags do not."""
    any_length, options = args.length == "any", flags.read_options(args)
    options["recordings"] = bool(args.recordings) or any_length
    if options["recordings"] and args.channels is None:
        _create_recordings(args, folder, 1)
        return
    read = open_files(args.files, None if any_length else args.length, options)
    streams = not read.can_reread
    may_join = args.channels is not None and not streams and not args.resample
    try:
        read.peek()
    except InputError:  # the first file may lack components that later ones have
        if not (may_join and (joined := read.joined_channels())):
            raise
        _create_recordings(args, folder, joined)
        return
    with contextlib.closing(read):
        channels = read.channels
        if read.peek().recording is None:
            _create_series(args, folder, channels, read)
        elif streams:  # they cannot be read from the top again
            _create_recordings(args, folder, channels, read)
        else:
            read.close()
            if may_join and read.peek().start is not None:
                channels = read.joined_channels() or channels
            _create_recordings(args, folder, channels)


def _create_series(args: Args, folder: Folder, channels: int, read: Files) -> None:
    if (length := int(read.peek().values.shape[-1])) > inputs.MAX_LENGTH:
        raise InputError(
            f"{args.files[0]} has series of {length:,} points, and the limit is "
            f"{inputs.MAX_LENGTH:,}. {_FOR_SIGNALS}"
        )
    _refuse_foreign_flags(args, "series")
    with _removed_on_failure(folder, "series"):
        _add_series(args, "series", length, channels, read)
    if len(read.peek().values) == 1 and length > 2000 and args.length is None:
        note(f"That was read as one series of {length:,} points. {_FOR_SIGNALS}")


def _create_recordings(
    args: Args, folder: Folder, channels: int, read: Files | None = None
) -> None:
    if args.length is None:
        raise InputError(
            f"{args.files[0]} is a recording, and a new index of recordings needs --length: "
            "the number of points in a usual query, or any."
        )
    _refuse_foreign_flags(args, "recordings")
    with _removed_on_failure(folder, "recordings"):
        _add_recordings(args, args.length, channels, read)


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


def _refuse_foreign_flags(args: Args, kind: str) -> None:
    foreign = {"series": ["recordings", "name", "stride"], "recordings": ["layout"]}
    indexes.refuse(args, kind, foreign.get(kind, [*foreign["series"], "layout"]))


def _opened(args: Args, kind: str, length: int | str, channels: int) -> Any:
    if channels > inputs.MAX_CHANNELS:
        raise InputError(
            f"{args.files[0]} has {channels:,} channels, and the limit is {inputs.MAX_CHANNELS}. "
            "Pick some with --channels, or leave it out if each is a signal of its own."
        )
    settings = flags.given(args, [*flags.SETTINGS, "layout", "stride"])
    settings |= {"length": length, "channels": channels}
    return indexes.opened(args, kind, write=True, **settings)


def _add_series(args: Args, kind: str, length: int, channels: int, read: Files) -> None:
    with _opened(args, kind, length, channels) as index:
        before, batches = len(index), read.series(channels)
        if kind == "series":
            count = index.load(batches)
        else:  # each add rewrites a static tree, and only one is atomic
            count = len(index.add(np.concatenate([batch.values for batch in batches])))
        added, held = counted(count, "series"), f"{len(index):,} {of_shape(length, channels)}"
        if replaced := before + count - len(index):
            added += f", replacing {replaced:,} with the same ids"
    say(f"Added {added}. {args.index} holds {held}.")


def _add_recordings(
    args: Args, length: int | str, channels: int, read: Iterable[Batch] | None = None
) -> None:
    """One load takes all the files, so it orders their pieces and joins their components."""
    with _opened(args, "recordings", length, channels) as index:
        before = len(index)
        if read is None:
            title = args.files[0] if len(args.files) == 1 else counted(len(args.files), "file")
            options = flags.read_options(args) | flags.given(args, ["name"])
            with reading(title) as progress:
                added = index.load(args.files, progress=progress, report=note, **options)
        else:
            added = index.load(iter(read) if args.name is None else _renamed(read, args.name))
        if added and length != "any" and len(index) == before:
            note(
                f"warning: this made no window, as no new stretch has {length:,} samples without a "
                "gap. To see how a file is read, run coconut-lsm inspect FILE."
            )
        if args.name is None:
            _point_out_shared_names(args.files, index)
        held = f"{counted(len(index), 'sample' if length == 'any' else 'window')} "
        held += f"{of_shape(length, channels)} " * (length != "any" or channels > 1)
        held += f"in {counted(len(index.recordings()), 'recording')}"
    say(f"Added {counted(added, 'sample')}. {args.index} holds {held}.")


def _point_out_shared_names(paths: list[str], index: RecordingIndex) -> None:
    """Files with no clock are joined end to end, if their recordings are named alike."""
    stems = [Path(path.removesuffix(".gz")).stem for path in paths]
    if len(set(stems)) == len(stems):
        return
    dated = internal.stored_spans(index, dated=True)
    unclocked = {name.partition(":")[0]: name for name in dated if not len(dated[name])}
    last_file: dict[str, str] = {}
    for path, stem in zip(paths, stems, strict=True):
        if stem in unclocked and (earlier := last_file.get(stem, path)) != path:
            note(
                f"{path} goes on the end of {inputs.shown(unclocked[stem])}, after {earlier}. "
                "To keep such files apart, add each with its own --name."
            )
        last_file[stem] = path


def _renamed(batches: Iterable[Batch], name: str) -> Iterator[Batch]:
    seen = set()
    for batch in batches:
        seen.add(batch.recording)
        if len(seen) > 1:
            raise InputError(
                "there are several recordings, which --name would join end to end. "
                "Leave it out, or pick one with --channel."
            )
        yield dataclasses.replace(batch, recording=name)
