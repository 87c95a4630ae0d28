"""Messages that name options: as keywords in Python, and as flags on the command line."""

import ast
import json
import re
import shlex

from ..errors import InputError
from ..messages import Message, Option, flag, per_interface

_QUOTED = r"""'(?:\\.|[^'\\])*'|"(?:\\.|[^"\\])*\""""
_WORDS = "all|none|any|wide|long|recording|skip|interpolate|label|value|id|time|dmy|mdy"
_VALUE = rf"\d+(?:,\d+)*(?!\w)|(?:{_WORDS})\b|[.,](?= |$)"
_FLAG = re.compile(rf"--([a-z][a-z-]*)(?:=({_QUOTED})| ({_VALUE}))?( (?=--[a-z]))?")
_TOKEN = re.compile(rf"(?<!\w)(?:{_QUOTED})|(?<![\w-]){_FLAG.pattern}")
_SWITCHES = {
    "recordings": "open_recordings (or, in read, recordings=True)",
    "header": "header=True",
    "no-header": "header=False",
}


def Advice(message: str, prefix: str = "") -> Message:
    """A message that is written with flags, and reads with keywords.

    A flag's value is a number, one of the usual words, or what `flags` spells. Quoted text is the
    user's, and stays as it is, as does `prefix`. The command line shows `with_flags` of it.
    """
    if isinstance(message, Message):
        return Message(prefix, message)
    keywords, flagged = (prefix + _TOKEN.sub(way, message) for way in (_as_keyword, _as_flag))
    return per_interface(python=keywords, command_line=flagged)


def worded(*parts: str | Option) -> Message:
    """Make a Message of the parts. A single plain text is taken to be written with flags."""
    if len(parts) == 1 and isinstance(parts[0], str):
        return Advice(parts[0])
    return Message(*parts)


def refusal(message: str, prefix: str = "") -> InputError:
    return InputError(Advice(message, prefix))


def flags(**options: object) -> str:
    """Spell options with their values, for an `Advice`. The values may be the user's text."""
    return " ".join(
        f"{flag(option)} {value}"
        if type(value) is int and value >= 0
        else f"{flag(option)}={str(value)!r}"
        for option, value in options.items()
    )


def _as_flag(found: re.Match[str]) -> str:
    name, quoted, _, space = found.groups("")
    if not quoted:
        return found[0]
    value = ast.literal_eval(quoted)
    return f"--{name}{'=' if value.startswith('-') else ' '}{shlex.quote(value)}{space}"


def _as_keyword(found: re.Match[str]) -> str:
    name, quoted, word, space = found.groups("")
    if not name:
        return found[0]
    value = ast.literal_eval(quoted) if quoted else word
    if quoted or (word and not word.isdecimal()):
        value = json.dumps(value, ensure_ascii=False)
    keyword = "format" if name == "input-format" else name.replace("-", "_")
    return _SWITCHES.get(name, f"{keyword}={value}") + (", " if space else "")
