"""Opening whichever kind of index a folder holds, and checking flags against that kind."""

import os
from collections.abc import Iterable
from typing import Any

from .. import CoconutTree, CoconutTrie, Index, RecordingIndex, inputs, internal, open_recordings
from .. import open as open_series
from ..errors import InputError
from ..internal import Folder, Settings, clear_errors, manifest
from ..messages import flag
from ..timestamps import TimeKind
from ..timestamps import parse as parse_times
from . import flags
from .flags import Args

TREES: dict[str, type[CoconutTree | CoconutTrie]] = {"tree": CoconutTree, "trie": CoconutTrie}
STREAMING = ("series", "recordings")
TITLES = {
    "series": "an index of series",
    "recordings": "an index of recordings",
    "tree": "a static Coconut-Tree",
    "trie": "a static Coconut-Trie",
}


def folder(path: str) -> Folder:
    found = Folder(inputs.path(path))
    if os.path.isfile(found.path):
        raise InputError(f"{path} is a file, not a folder. Name the index first, before any file.")
    return found


def stored(path: str) -> Settings:
    with clear_errors(path):
        return manifest.stored_settings(folder(path))


def opened(args: Args, kind: str, *, write: bool = False, **settings: Any) -> Any:
    """A handle of that kind, under the flags for resources that the command has."""
    options = flags.given(args, ("memory", "threads"))
    if kind in TREES:
        _find_source(args)
        return TREES[kind].open(args.index, **options, **flags.given(args, ["source"]))
    refuse(args, kind, ["source"])
    opener: Any = open_series if kind == "series" else open_recordings
    return opener(args.index, read_only=not write, **options, **settings)


def _find_source(args: Args) -> None:
    with clear_errors(args.index):
        entry = manifest.read(folder(args.index)).source
    if entry and not os.path.exists(path := inputs.path(args.source or entry["path"])):
        raise InputError(
            f"{path}, which {args.index} points into, is missing. Put it back, or give its new "
            "place with --source FILE."
        )


def kind_among(args: Args, kinds: Iterable[str], advice: str) -> str:
    if (kind := stored(args.index).kind) not in kinds:
        command = args.run.__name__
        raise InputError(f"{args.index} is {TITLES[kind]}, which has no {command}. {advice}")
    return kind


def refuse(args: Args, kind: str, names: Iterable[str]) -> None:
    """A flag that would have no effect is an error, and is never dropped in silence."""
    for name in flags.given(args, names):
        raise InputError(
            f"{flag(name)} does not apply to {args.index}, which is {TITLES[kind]}. Leave it out."
        )


def moment(index: Index | RecordingIndex, name: str, text: str) -> int | str:
    """A time as it was typed. Among dates, 2024 would mean that many nanoseconds into 1970."""
    clock, of_recordings = internal.view_of(index).clock, isinstance(index, RecordingIndex)
    if isinstance(index, RecordingIndex) and not clock and index.recordings():
        raise InputError(
            f"{flag(name)} goes by time, and no recording here has a clock. Add files that have "
            "their own, or give them one with add --rate and --start."
        )
    if not flags.is_integer(text):
        parse_times(text, flag(name))
        return text
    if of_recordings or (len(index) and clock != TimeKind.INTEGERS):
        raise InputError(
            f"{flag(name)} is the number {text}, but this index keeps dates. "
            "Give one, such as 2024-03-01 or 2024-03-01T12:00:00Z."
        )
    return int(text)


def recording_names(index: RecordingIndex, names: Iterable[str]) -> list[str]:
    """The names, each once. Raises if any is unknown."""
    wanted = list(dict.fromkeys(names))
    for name in wanted:
        if name not in index:
            known = list(index.recordings())
            some = ", ".join(map(inputs.shown, known[:5])) or "none"
            more = " and more; coconut-lsm info lists those of an index" if known[5:] else ""
            raise InputError(
                f"there is no recording named {inputs.shown(name)}. The names are: {some}{more}."
            )
    return wanted
