"""The `add` command: load files into an index, and create the index if necessary.

Either all the files are added, or none of them is.
"""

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
from .terminal import counted, describe_shape, print_line, print_note, progress_callback

# If a file is read as a single series that is longer than this, it was probably meant as a signal.
_SUSPICIOUS_SERIES_LENGTH = 2000
_ADVICE_FOR_SIGNALS = (
    "For a long signal, use --recordings with --length, the number of points in a query."
)

_RECORDING_FLAGS = ["recordings", "name", "stride"]
_SERIES_FLAGS = ["layout"]


def register(commands: Commands) -> None:
    parser = flags.add_command(
        commands,
        add,
        "add files to an index, creating it if necessary; if one file fails, none is added",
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
        help="read long signals, to search at every offset; --length is then the length of a query",
    )
    parser.add_argument("--name", help="the recording to append to (default: named after the file)")
    flags.add_resource_flags(parser, default_memory="1GB")
    flags.add_source_flag(parser)
    flags.add_reading_flags(parser)
    settings = flags.add_settings_flags(parser, default_leaf_size=64, recordings=True)
    settings.add_argument(
        "--layout",
        choices=("summary", "sketch", "full"),
        help="what a run stores for each series besides its key (default: sketch)",
    )
    settings.add_argument(
        "--stride",
        type=int,
        metavar="N",
        help="samples between the starts of a recording's windows (default: 1)",
    )


def add(args: Args) -> None:
    folder = indexes.index_folder(args.index)
    with clear_errors(folder.path):
        exists = folder.holds_index()
    if exists:
        _add_to_existing(args)
    else:
        _create(args, folder)


def _add_to_existing(args: Args) -> None:
    stored = indexes.stored_settings(args.index)
    requested = flags.given(args, flags.SETTINGS)
    if args.length == "any":
        requested["length"] = internal.settings.ANY_LENGTH
    stored.confirm(args.index, stored.kind, requested)
    _refuse_flags_of_other_kinds(args, stored.kind)
    if stored.kind == "recordings":
        _add_recordings(args, stored.length or "any", stored.channels)
        return
    options = flags.read_options(args, stored.channels)
    with contextlib.closing(open_files(args.files, stored.length, options)) as files:
        files.peek()  # Refuse an unreadable file before the index is locked.
        _add_series(args, stored.kind, stored.length, stored.channels, files)


def _create(args: Args, folder: Folder) -> None:
    """Create an index. Where the flags do not give its kind and shape, the first batch does."""
    any_length = args.length == "any"
    options = flags.read_options(args)
    options["recordings"] = bool(args.recordings) or any_length
    if options["recordings"] and args.channels is None:
        _create_for_recordings(args, folder, channels=1)
        return
    files = open_files(args.files, None if any_length else args.length, options)
    # The components of one seismic station may be spread over several files.
    may_span_files = files.can_reread and args.channels is not None and not args.resample
    try:
        first = files.peek()
    except InputError:  # The first file may just lack components that later files have.
        channels = files.joined_channels() if may_span_files else None
        if not channels:
            raise
        _create_for_recordings(args, folder, channels)
        return
    with contextlib.closing(files):
        if first.recording is None:
            _create_for_series(args, folder, files)
        elif not files.can_reread:
            _create_for_recordings(args, folder, files.channels, already_open=files)
        else:
            files.close()
            joined = files.joined_channels() if may_span_files and first.start is not None else None
            _create_for_recordings(args, folder, joined or files.channels)


def _create_for_series(args: Args, folder: Folder, files: Files) -> None:
    first_values = files.peek().values
    length = int(first_values.shape[-1])
    if length > inputs.MAX_LENGTH:
        raise InputError(
            f"{args.files[0]} has series of {length:,} points, and the limit is "
            f"{inputs.MAX_LENGTH:,}. {_ADVICE_FOR_SIGNALS}"
        )
    _refuse_flags_of_other_kinds(args, "series")
    with _removed_on_failure(folder, "series"):
        _add_series(args, "series", length, files.channels, files)
    if len(first_values) == 1 and length > _SUSPICIOUS_SERIES_LENGTH and args.length is None:
        print_note(f"That was read as one series of {length:,} points. {_ADVICE_FOR_SIGNALS}")


def _create_for_recordings(
    args: Args, folder: Folder, channels: int, already_open: Files | None = None
) -> None:
    if args.length is None:
        raise InputError(
            f"{args.files[0]} is a recording, and a new index of recordings needs --length: "
            "the number of points in a usual query, or any."
        )
    _refuse_flags_of_other_kinds(args, "recordings")
    with _removed_on_failure(folder, "recordings"):
        _add_recordings(args, args.length, channels, already_open)


@contextlib.contextmanager
def _removed_on_failure(folder: Folder, kind: str) -> Iterator[None]:
    """If the body raises, remove the empty index and any folders that were created for it."""
    new_folders = []
    path = folder.path
    while not os.path.lexists(path):
        new_folders.append(path)
        path = os.path.dirname(path)
    try:
        yield
    except BaseException:
        with contextlib.suppress(OSError, CoconutError):
            if folder.names():
                _remove_if_empty(folder, kind)
            for path in new_folders:
                os.rmdir(path)
        raise


def _remove_if_empty(folder: Folder, kind: str) -> None:
    """Remove an empty index. This takes the lock, as another process may be writing to it too."""
    folder.lock()
    try:
        if not folder.holds_index() or internal.is_empty(folder.path, kind):
            folder.discard_all_but([])
            folder.discard(map(folder.file, (MANIFEST, LOCK)))
    finally:
        folder.unlock()


def _refuse_flags_of_other_kinds(args: Args, kind: str) -> None:
    if kind != "recordings":
        indexes.refuse_flags(args, kind, _RECORDING_FLAGS)
    if kind != "series":
        indexes.refuse_flags(args, kind, _SERIES_FLAGS)


def _open_for_writing(args: Args, kind: str, length: int | str, channels: int) -> Any:
    if channels > inputs.MAX_CHANNELS:
        raise InputError(
            f"{args.files[0]} has {channels:,} channels, and the limit is {inputs.MAX_CHANNELS}. "
            "Pick some with --channels, or leave it out if each is a signal of its own."
        )
    settings = flags.given(args, [*flags.SETTINGS, "layout", "stride"])
    settings |= {"length": length, "channels": channels}
    return indexes.open_index(args, kind, write=True, **settings)


def _add_series(args: Args, kind: str, length: int, channels: int, files: Files) -> None:
    with _open_for_writing(args, kind, length, channels) as index:
        size_before = len(index)
        batches = files.series(channels)
        if kind == "series":
            count = index.load(batches)
        else:  # Each `add` rewrites a static tree, so only a single call is atomic.
            count = len(index.add(np.concatenate([batch.values for batch in batches])))
        size = len(index)
    added = counted(count, "series")
    if replaced := size_before + count - size:
        added += f", replacing {replaced:,} with the same ids"
    print_line(f"Added {added}. {args.index} holds {size:,} {describe_shape(length, channels)}.")


def _add_recordings(
    args: Args, length: int | str, channels: int, already_open: Files | None = None
) -> None:
    """Add all the files in one load, which sorts their chunks and joins their components.

    `already_open` is given if reading has begun on files that cannot be read again, such as pipes.
    """
    with _open_for_writing(args, "recordings", length, channels) as index:
        size_before = len(index)
        if already_open is None:
            added = _load_paths(args, index)
        elif args.name is None:
            added = index.load(iter(already_open))
        else:
            added = index.load(_renamed(already_open, args.name))
        if added and length != "any" and len(index) == size_before:
            print_note(
                f"warning: this made no window, as no new stretch has {length:,} samples without a "
                "gap. To see how a file is read, run coconut-lsm inspect FILE."
            )
        if args.name is None:
            _note_files_that_were_joined(args.files, index)
        contents = _describe_contents(index, length, channels)
    print_line(f"Added {counted(added, 'sample')}. {args.index} holds {contents}.")


def _load_paths(args: Args, index: RecordingIndex) -> int:
    title = args.files[0] if len(args.files) == 1 else counted(len(args.files), "file")
    options = flags.read_options(args) | flags.given(args, ["name"])
    with progress_callback(title) as progress:
        return index.load(args.files, progress=progress, report=print_note, **options)


def _describe_contents(index: RecordingIndex, length: int | str, channels: int) -> str:
    parts = [counted(len(index), "sample" if length == "any" else "window")]
    if length != "any" or channels > 1:
        parts.append(describe_shape(length, channels))
    parts.append(f"in {counted(len(index.recordings()), 'recording')}")
    return " ".join(parts)


def _note_files_that_were_joined(paths: list[str], index: RecordingIndex) -> None:
    """Tell the user about files that were joined end to end.

    This happens to files that have no timestamps and share a name, such as a/ecg.npy and b/ecg.npy.
    """
    stems = [Path(path.removesuffix(".gz")).stem for path in paths]
    if len(set(stems)) == len(stems):
        return
    dated_spans = internal.stored_spans(index, dated=True)
    undated_by_stem = {
        name.partition(":")[0]: name for name, spans in dated_spans.items() if not len(spans)
    }
    last_path_by_stem: dict[str, str] = {}
    for path, stem in zip(paths, stems, strict=True):
        earlier = last_path_by_stem.get(stem, path)
        if stem in undated_by_stem and earlier != path:
            print_note(
                f"{path} goes on the end of {inputs.shown(undated_by_stem[stem])}, after "
                f"{earlier}. To keep such files apart, add each with its own --name."
            )
        last_path_by_stem[stem] = path


def _renamed(batches: Iterable[Batch], name: str) -> Iterator[Batch]:
    original_names = set()
    for batch in batches:
        original_names.add(batch.recording)
        if len(original_names) > 1:
            raise InputError(
                "there are several recordings, which --name would join end to end. "
                "Leave it out, or pick one with --channel."
            )
        yield dataclasses.replace(batch, recording=name)
