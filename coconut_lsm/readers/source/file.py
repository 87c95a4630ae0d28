"""One file being read: its content, the caller's options, and what has been detected so far."""

import importlib
import os
from collections.abc import Collection, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

from ... import inputs
from ...errors import CoconutError
from ...messages import flag
from ..advice import flags
from .channel_order import ChannelOrder, listed
from .content import Content, Progress, shown
from .options import Options

__all__ = ["Progress", "Source", "as_given", "listed", "shown"]

_SELECTING = {  # and the value of each that asks for nothing
    "form": "wide",
    "channel": None,
    "channels": "all",
    "array": None,
    "first_column": "value",
    "label_column": "none",
    "time_column": "none",
    "columns": None,
    "skip": 0,
    "header_line": None,
    "missing_value": (),
}


class Source(Content):
    """The content of a file, with the options that pick values out of it.

    `index_channels` is set when an index of recordings is reading, which orders and joins the
    traces of all its files itself. The sources of one write share their `order`.
    """

    index_channels: int | None = None

    def __init__(self, path: str, options: Options, progress: Progress | None = None) -> None:
        super().__init__(path, progress)
        self.options = options
        self.order = ChannelOrder()
        self.roles: list[tuple[str, str]] = []  # each column's name and what it is for

    def part(self, kind: str, names: Sequence[str], likely: Sequence[str]) -> str:
        """Return the dataset, variable, sheet or table that `--array` picks, or the one likely.

        Among several, its name joins the file's, so that two never make one recording.
        """
        wanted = self.options.array
        if not (likely := likely or names):
            raise self.error(f"it has no {kind} that holds values.")
        if wanted is None and len(likely) > 1:
            raise self.error(
                f"there are several {kind}s: {listed(likely)}. "
                f"Pick one, as in {flags(array=likely[0])}."
            )
        spellings = {name.casefold(): name for name in names} | {name: name for name in names}
        tries = (likely[0],) if wanted is None else (wanted, wanted.casefold().lstrip("/"))
        if (name := next((spellings[word] for word in tries if word in spellings), None)) is None:
            raise self.error(f"there is no {kind} {wanted!r}. --array takes {listed(names)}.")
        self.note(f"{kind} {shown(name)}")
        if [name] != list(likely):
            self.stem += f":{name}"
        return name

    def channels(self, names: Sequence[str]) -> list[int]:
        """Return what `--channel` or `--channels` picks; one of them must, if there are several."""
        picked = self._picked(names)
        return [picked[place] for place in self.arranged([names[place] for place in picked])]

    def arranged(self, names: Sequence[str]) -> list[int]:
        """Return the order in which to take these channels, to agree with earlier sources."""
        if len(names) < 2:
            return list(range(len(names)))
        return self.order.arranged(self.name, names, fixed=self.options.channels != "all")

    def _picked(self, names: Sequence[str]) -> list[int]:
        wanted = self.options.channels
        if wanted == "all" or (len(names) == 1 and not self.options.picks_channels):
            return list(range(len(names)))
        if wanted is None:
            return [self._channel(names, self.options.channel, "--channel")]
        picked = [self._channel(names, word, "--channels") for word in wanted]
        if len(set(picked)) < len(picked):
            raise self.error(f"--channels picks a channel twice: {listed(wanted)}.")
        return picked

    def numbered_channels(self, count: int) -> list[int]:
        return self._picked([str(number) for number in range(count)])

    def _channel(self, names: Sequence[str], wanted: int | str | None, option: str) -> int:
        folded = [name.casefold() for name in names]
        if wanted in names:  # leads may differ only in case
            return names.index(wanted)
        if isinstance(wanted, str) and wanted.casefold() in folded:
            return folded.index(wanted.casefold())
        if str(wanted).isdecimal() and int(str(wanted)) < len(names):
            return int(str(wanted))
        unnamed = all(name.isdecimal() for name in names)
        ways = f"a number from 0 to {len(names) - 1}" + ("" if unnamed else f" or {listed(names)}")
        if wanted is None:
            raise self.error(
                f"there are {len(names)} channels. Pick one with --channel: {ways}. "
                "Or read them together with --channels all."
            )
        raise self.error(f"there is no channel {wanted!r}. {option} takes {ways}.")

    def column(self, option: str, names: Sequence[str]) -> int | None:
        """Return the column that `label_column` or `time_column` names or numbers, if it does."""
        given = getattr(self.options, option)
        if given in (None, "none"):
            return None
        given = given[0] if isinstance(given, tuple) and len(given) == 1 else given
        wanted, folded = str(given), [name.casefold() for name in names]
        if wanted in names:
            return names.index(wanted)
        if wanted.casefold() in folded:
            return folded.index(wanted.casefold())
        if wanted.isdecimal() and 1 <= int(wanted) <= len(names):
            return int(wanted) - 1
        named = f", or one of {listed(names)}" if any(names) else ""
        raise self.error(
            f"there is no column {shown(wanted)}. "
            f"{flag(option)} takes a number from 1 to {len(names)}{named}."
        )

    def takes_only(self, options: Collection[str], kind: str) -> None:
        """Refuse the other options that say what the values are, as ignoring one would misread."""
        for name, idle in _SELECTING.items():
            if name not in options and getattr(self.options, name) not in (None, idle):
                raise self.error(
                    f"{flag(name)} does not apply to this file ({kind}). Leave it out."
                )

    def library(self, module: str, extra: str) -> Any:
        try:
            return importlib.import_module(module)
        except ImportError as error:
            raise self.error(
                f"this format needs {module.partition('.')[0]}, which did not load ({error}). "
                f'Run pip install ".[{extra}]" in the coconut-lsm folder.'
            ) from error

    @contextmanager
    def blaming(self, library: str) -> Iterator[None]:
        """Refuse the file for whatever a library raises: on damage, they raise anything at all."""
        try:
            yield
        except CoconutError:
            raise
        except Exception as error:
            said = " ".join(str(error).split())[:300] or type(error).__name__
            raise self.error(f"{library} cannot read it, and says {said!r}.") from error


def as_given(path: str | os.PathLike[str]) -> str:
    """Check a path as an index's is checked, but leave it relative, for messages."""
    inputs.path(path)
    return os.path.expanduser(os.fsdecode(path))
