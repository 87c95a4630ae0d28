"""`Source`, which every reader is given: an input file together with the caller's options."""

import importlib
from collections.abc import Collection, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

from ...errors import CoconutError
from ...messages import Option
from .channel_order import ChannelOrder
from .input_file import InputFile, Progress
from .options import Options
from .quoting import shown, shown_list

# The options that select values from a file. Each maps to the value that has no effect, which
# every format accepts.
_SELECTING_OPTIONS = {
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
_MAX_QUOTED_ERROR = 300  # characters of a library's message


class Source(InputFile):
    """An input file, with methods that apply the caller's options to what the file holds.

    Attributes:
        options: the caller's options.
        roles: the name of each column and what it is used for, as `inspect` shows them.
        order: the order of the channels in earlier sources. All sources of one write share it.
        index_channels: the number of channels of the recording index that is reading, if one is.
            Such an index sorts and joins the traces of all its files itself.
    """

    index_channels: int | None = None

    def __init__(self, path: str, options: Options, progress: Progress | None = None) -> None:
        super().__init__(path, progress)
        self.options = options
        self.order = ChannelOrder()
        self.roles: list[tuple[str, str]] = []

    def pick_array(self, kind: str, names: Sequence[str], likely: Sequence[str]) -> str:
        """Return the name that the option `array` picks, or else the only likely name.

        If the file has other likely arrays, the name is added to `stem`. Two arrays of one file
        thus never get the same recording name.

        Args:
            kind: what the format calls an array: a dataset, variable, sheet or table.
            names: all the arrays in the file.
            likely: those that seem to hold values, with the best first. If empty, all may.
        """
        wanted = self.options.array
        likely = likely or names
        if not likely:
            raise self.error(f"it has no {kind} that holds values.")
        if wanted is None and len(likely) > 1:
            raise self.error(
                f"there are several {kind}s: {shown_list(likely)}. Pick one, as in ",
                Option("array", likely[0]),
                ".",
            )
        name = _find_array(likely[0] if wanted is None else wanted, names)
        if name is None:
            raise self.error(
                f"there is no {kind} {wanted!r}. ", Option("array"), f" takes {shown_list(names)}."
            )
        self.note(f"{kind} {shown(name)}")
        if list(likely) != [name]:
            self.stem += f":{name}"
        return name

    def pick_channels(self, names: Sequence[str]) -> list[int]:
        """Return the positions of the channels to read, in the order in which to read them.

        If the file has several channels, the option `channel` or `channels` must be given.
        """
        picked = self._requested_channels(names)
        order = self.align_channels([names[position] for position in picked])
        return [picked[position] for position in order]

    def pick_numbered_channels(self, count: int) -> list[int]:
        """Return the positions of the channels to read, from `count` that have no names."""
        return self._requested_channels([str(number) for number in range(count)])

    def align_channels(self, names: Sequence[str]) -> list[int]:
        """Return the order in which to read these channels, so that earlier sources agree."""
        if len(names) < 2:
            return list(range(len(names)))
        return self.order.align_channels(self.name, names, fixed=self.options.channels != "all")

    def find_column(self, option: str, names: Sequence[str]) -> int | None:
        """Return the position of the column that an option gives by name or by number from 1.

        `option` is "label_column" or "time_column". The result is None if it is unset or "none".
        """
        given = getattr(self.options, option)
        if given in (None, "none"):
            return None
        if isinstance(given, tuple) and len(given) == 1:
            given = given[0]
        wanted = str(given)
        position = _find_name(wanted, names)
        if position is not None:
            return position
        if wanted.isdecimal() and 1 <= int(wanted) <= len(names):
            return int(wanted) - 1
        choices = f"a number from 1 to {len(names)}"
        if any(names):
            choices += f", or one of {shown_list(names)}"
        raise self.error(
            f"there is no column {shown(wanted)}. ", Option(option), f" takes {choices}."
        )

    def refuse_options_except(self, accepted: Collection[str], kind: str) -> None:
        """Refuse any option that selects values, unless it is among the `accepted` ones.

        If such an option were ignored, the user would get other values than those asked for.
        `kind` says what the file is, for the message.
        """
        for name, neutral in _SELECTING_OPTIONS.items():
            if name not in accepted and getattr(self.options, name) not in (None, neutral):
                raise self.error(
                    Option(name), f" does not apply to this file ({kind}). Leave it out."
                )

    def import_library(self, module: str, extra: str) -> Any:
        """Import an optional dependency, or refuse the file and name the extra to install."""
        try:
            return importlib.import_module(module)
        except ImportError as error:
            raise self.error(
                f"this format needs {module.partition('.')[0]}, which did not load ({error}). "
                f'Run pip install ".[{extra}]" in the coconut-lsm folder.'
            ) from error

    @contextmanager
    def translating_errors(self, library: str) -> Iterator[None]:
        """Turn any exception from a library into an `InputError` about this file.

        Libraries raise exceptions of every type when a file is damaged.
        """
        try:
            yield
        except CoconutError:
            raise
        except Exception as error:
            reason = " ".join(str(error).split())[:_MAX_QUOTED_ERROR] or type(error).__name__
            raise self.error(f"{library} cannot read it, and says {reason!r}.") from error

    def _requested_channels(self, names: Sequence[str]) -> list[int]:
        wanted = self.options.channels
        if wanted == "all" or (len(names) == 1 and not self.options.picks_channels):
            return list(range(len(names)))
        if wanted is None:
            return [self._find_channel(names, self.options.channel, "channel")]
        picked = [self._find_channel(names, word, "channels") for word in wanted]
        if len(set(picked)) < len(picked):
            raise self.error(Option("channels"), f" picks a channel twice: {shown_list(wanted)}.")
        return picked

    def _find_channel(self, names: Sequence[str], wanted: int | str | None, option: str) -> int:
        position = _find_name(wanted, names) if isinstance(wanted, str) else None
        if position is not None:
            return position
        number = str(wanted)
        if number.isdecimal() and int(number) < len(names):
            return int(number)
        choices = f"a number from 0 to {len(names) - 1}"
        if not all(name.isdecimal() for name in names):
            choices += f" or {shown_list(names)}"
        if wanted is None:
            raise self.error(
                f"there are {len(names)} channels. Pick one with ",
                Option("channel"),
                f": {choices}. Or read them together with ",
                Option("channels", "all"),
                ".",
            )
        raise self.error(f"there is no channel {wanted!r}. ", Option(option), f" takes {choices}.")


def _find_name(wanted: str, names: Sequence[str]) -> int | None:
    """Return a name's position. An exact match comes first, as names may differ only in case."""
    if wanted in names:
        return names.index(wanted)
    folded = [name.casefold() for name in names]
    return folded.index(wanted.casefold()) if wanted.casefold() in folded else None


def _find_array(wanted: str, names: Sequence[str]) -> str | None:
    """Return the name that matches exactly, or else one that does but for case and a first `/`."""
    spellings = {name.casefold(): name for name in names} | {name: name for name in names}
    if wanted in spellings:
        return spellings[wanted]
    return spellings.get(wanted.casefold().lstrip("/"))
