"""Open whichever kind of index a folder holds, and check a command's flags against it."""

import os
from collections.abc import Iterable
from typing import Any

from .. import (
    CoconutTree,
    CoconutTrie,
    Index,
    RecordingIndex,
    inputs,
    internal,
    open_recordings,
    timestamps,
)
from .. import open as open_series
from ..errors import InputError
from ..internal import Folder, Settings, clear_errors, manifest
from ..messages import flag
from . import flags
from .flags import Args

TREES: dict[str, type[CoconutTree | CoconutTrie]] = {"tree": CoconutTree, "trie": CoconutTrie}
KIND_TITLES = {
    "series": "an index of series",
    "recordings": "an index of recordings",
    "tree": "a static Coconut-Tree",
    "trie": "a static Coconut-Trie",
}

_MOST_LISTED_NAMES = 5


def index_folder(path: str) -> Folder:
    folder = Folder(inputs.path(path))
    if os.path.isfile(folder.path):
        raise InputError(f"{path} is a file, not a folder. Name the index first, before any file.")
    return folder


def stored_settings(path: str) -> Settings:
    """Read an index's settings, which include its kind, without opening it."""
    with clear_errors(path):
        return manifest.stored_settings(index_folder(path))


def open_index(args: Args, kind: str, *, write: bool = False, **settings: Any) -> Any:
    """Open the command's index, with the memory and threads that its flags give."""
    resources = flags.given(args, ("memory", "threads"))
    if kind in TREES:
        _require_source_file(args)
        return TREES[kind].open(args.index, **resources, **flags.given(args, ["source"]))
    refuse_flags(args, kind, ["source"])
    opener: Any = open_series if kind == "series" else open_recordings
    return opener(args.index, read_only=not write, **resources, **settings)


def _require_source_file(args: Args) -> None:
    """Raise if a static tree points into a file that is missing."""
    with clear_errors(args.index):
        source = manifest.read(index_folder(args.index)).source
    if not source:
        return
    path = inputs.path(args.source or source["path"])
    if not os.path.exists(path):
        raise InputError(
            f"{path}, which {args.index} points into, is missing. Put it back, or give its new "
            "place with --source FILE."
        )


def streaming_kind(args: Args, advice_for_tree: str) -> str:
    """Return whether the index holds "series" or "recordings". A static tree is refused."""
    kind = stored_settings(args.index).kind
    if kind not in ("series", "recordings"):
        command = args.run.__name__
        raise InputError(
            f"{args.index} is {KIND_TITLES[kind]}, which has no {command}. {advice_for_tree}"
        )
    return kind


def refuse_flags(args: Args, kind: str, names: Iterable[str]) -> None:
    """Raise if any of these flags was given, because this kind of index would ignore it."""
    for name in flags.given(args, names):
        raise InputError(
            f"{flag(name)} does not apply to {args.index}, which is {KIND_TITLES[kind]}. "
            "Leave it out."
        )


def checked_time(index: Index | RecordingIndex, name: str, text: str) -> int | str:
    """Check the text of a time flag, and return it as the library takes it.

    An integer is refused if the index keeps dates, since 2024 would mean 2024 ns after 1970 began.
    """
    time_kind = internal.view_of(index).time_kind
    if isinstance(index, RecordingIndex) and not time_kind and index.recordings():
        raise InputError(
            f"{flag(name)} selects by time, and no recording here has timestamps. Add files that "
            "have their own, or give them with add --rate and --start."
        )
    if not flags.is_integer(text):
        timestamps.parse(text, flag(name))
        return text
    has_dates = len(index) and time_kind != timestamps.TimeKind.INTEGERS
    if has_dates or isinstance(index, RecordingIndex):
        raise InputError(
            f"{flag(name)} is the number {text}, but this index keeps dates. "
            "Give one, such as 2024-03-01 or 2024-03-01T12:00:00Z."
        )
    return int(text)


def checked_recording_names(index: RecordingIndex, names: Iterable[str]) -> list[str]:
    """Return the names without repeats. This raises if the index lacks any of them."""
    wanted = list(dict.fromkeys(names))
    for name in wanted:
        if name not in index:
            known = list(index.recordings())
            listing = ", ".join(map(inputs.shown, known[:_MOST_LISTED_NAMES])) or "none"
            if len(known) > _MOST_LISTED_NAMES:
                listing += " and more; coconut-lsm info lists those of an index"
            raise InputError(
                f"there is no recording named {inputs.shown(name)}. The names are: {listing}."
            )
    return wanted
