"""Private: messages that name options, as keywords in Python and as flags on the command line.

Example:
    Message("A value is missing. Use ", Option("missing", "skip"), ".")

    In Python:            A value is missing. Use missing="skip".
    On the command line:  A value is missing. Use --missing skip.
"""

from __future__ import annotations

import inspect
import json
import shlex
import warnings
from collections.abc import Iterable
from dataclasses import dataclass
from typing import NoReturn

from .errors import InputError


@dataclass(frozen=True)
class Option:
    """An option that a message names by its Python keyword, with a suggested value or without.

    The value may be the user's text. Each interface quotes it, so that it can be pasted. In
    Python, an option without a value is set in backticks, since names such as `columns` and
    `start` would otherwise read as words of the sentence.
    """

    name: str
    value: object = None

    def as_keyword(self) -> str:
        if self.value is None:
            return f"`{self.name}`"
        if isinstance(self.value, bool) or _is_count(self.value):
            return f"{self.name}={self.value}"
        return f"{self.name}={json.dumps(str(self.value), ensure_ascii=False)}"

    def as_flag(self) -> str:
        if self.value is None or self.value is True:
            return flag(self.name)
        if self.value is False:
            return flag(f"no_{self.name}")
        text = str(self.value)
        # After a space, the argument parser would take a value such as -9999 for another flag.
        separator = "=" if text.startswith("-") else " "
        return f"{flag(self.name)}{separator}{shlex.quote(text)}"

    def __format__(self, _: str) -> NoReturn:
        raise TypeError("an Option has two spellings. Pass it to Message, and not to an f-string.")


class Message(str):
    """Text for Python users, which also carries its wording for the command line.

    Adding text to a Message keeps both wordings. An f-string keeps only the one for Python.
    """

    on_command_line: str

    def __new__(cls, *parts: str | Option) -> Message:
        in_python = (part.as_keyword() if isinstance(part, Option) else part for part in parts)
        message = super().__new__(cls, "".join(in_python))
        message.on_command_line = "".join(map(for_command_line, parts))
        return message

    def __add__(self, other: str) -> Message:
        return Message(self, other)

    def __radd__(self, other: str) -> Message:
        return Message(other, self)

    def __reduce__(self) -> tuple[type[str], tuple[str]]:
        """Pickle as plain text, so that a pickled error names no private module."""
        return str, (str(self),)


class InvalidValue(Message):
    """A complaint about the value of an argument, which begins with the argument's name.

    The command line names the flag instead, if the user did give the value with that flag.
    """

    keyword: str

    def __new__(cls, keyword: str, complaint: str) -> InvalidValue:
        message = str.__new__(cls, f"{keyword} {complaint}")
        message.on_command_line = f"{flag(keyword)} {complaint}"
        message.keyword = keyword
        return message


def invalid_value(keyword: str, complaint: str) -> InputError:
    """Make an error such as `invalid_value("k", "must be at least 1.")`."""
    return InputError(InvalidValue(keyword, complaint))


def per_interface(*, python: str, command_line: str) -> Message:
    """Make a message whose two wordings differ by more than the spelling of an option."""
    message = Message(python)
    message.on_command_line = for_command_line(command_line)
    return message


def several_options(**values: object) -> Message:
    """Name options that are to be given together, such as `form="long", time_column="none"`."""
    options = [Option(name, value) for name, value in values.items()]
    return per_interface(
        python=", ".join(option.as_keyword() for option in options),
        command_line=" ".join(option.as_flag() for option in options),
    )


def joined(separator: str, parts: Iterable[str | Option]) -> Message:
    """Join parts as `str.join` does, but keep their wording for the command line."""
    separated = [item for part in parts for item in (separator, part)]
    return Message(*separated[1:])


def input_error(*parts: str | Option) -> InputError:
    return InputError(Message(*parts))


def for_command_line(message: object) -> str:
    """Give the wording of a text, an option, an error or a warning for the command line."""
    if isinstance(message, Option):
        return message.as_flag()
    if isinstance(message, Message):
        return message.on_command_line
    if isinstance(message, BaseException) and len(message.args) == 1:
        return getattr(message.args[0], "on_command_line", str(message))
    return str(message)


def flag(keyword: str) -> str:
    """Give the flag that sets a keyword. The flag --format is taken by the format of the output."""
    if keyword == "k":
        return "-k"
    return "--input-format" if keyword == "format" else "--" + keyword.replace("_", "-")


def warn(*parts: str | Option) -> None:
    """Issue a warning that points at the first line outside this package.

    Python shows a warning once per line of code. If it pointed at a line in the package, the
    warnings of later calls would be hidden.
    """
    frame = inspect.currentframe()
    level = 1
    while frame and frame.f_back and frame.f_globals.get("__name__", "").startswith("coconut_lsm."):
        frame = frame.f_back
        level += 1
    warnings.warn(Message(*parts), stacklevel=level)


def _is_count(value: object) -> bool:
    return type(value) is int and value >= 0
