"""The options of `read`, which are checked and normalised once, before the file is opened."""

import codecs
import io
from collections.abc import Iterable, Set
from dataclasses import dataclass
from numbers import Integral, Real
from typing import Any

import numpy as np

from ... import inputs, timestamps
from ...errors import InputError
from ...messages import Option, input_error, per_interface
from ..batch import MAX_LENGTH

CHOICES = {
    "form": ("wide", "long", "recording"),
    "missing": ("error", "skip", "interpolate"),
    "first_column": ("label", "value", "id", "time"),
    "decimal": (".", ","),
    "date_order": ("dmy", "mdy"),
}

# How a message tells the user to read a file as recordings.
AS_RECORDINGS = per_interface(
    python="open_recordings (or, in read, recordings=True)", command_line="--recordings"
)

_DELIMITER_NAMES = {
    "tab": "\t",
    "\\t": "\t",
    "space": " ",
    "comma": ",",
    "semicolon": ";",
    "pipe": "|",
}
_NEVER_DELIMITERS = '"\r\n\0.+-'


@dataclass
class Options:
    """The keyword arguments of `read`, whose docstring describes them."""

    length: int | None = None
    recordings: bool = False
    format: str | None = None
    form: str | None = None
    resample: int | None = None
    missing: str | None = None
    channel: int | str | None = None
    array: str | None = None
    encoding: str | None = None
    delimiter: str | None = None
    decimal: str | None = None
    header: bool | None = None
    first_column: str | None = None
    label_column: Any = None  # after checking: None, a string or a tuple of strings
    time_column: Any = None  # after checking: None, a string or a tuple of strings
    date_order: str | None = None
    channels: Any = None  # after checking: None, "all" or a tuple of strings
    rate: float | None = None
    start: Any = None  # after checking: None or a datetime64[ns]
    skip: int | None = None
    header_line: int | None = None
    columns: Any = None  # after checking: None, a string or a tuple of strings
    missing_value: Any = None  # after checking: a tuple of strings

    def __post_init__(self) -> None:
        for name, choices in CHOICES.items():
            check_choice(name, getattr(self, name), choices)
        if self.missing == "error":
            self.missing = None
        self._check_types()
        self._check_lengths()
        self._check_delimiter()
        self._check_encoding()
        self._check_channels()
        self._check_lines()
        self._check_columns()
        self._check_rate_and_start()

    @property
    def has_rate_or_start(self) -> bool:
        """Whether the caller gave a sample rate or a start time."""
        return self.rate is not None or self.start is not None

    @property
    def picks_channels(self) -> bool:
        """Whether the caller gave `channel` or `channels`."""
        return self.channel is not None or self.channels is not None

    @property
    def length_in_file(self) -> int | None:
        """The number of values that each series must have in the file, if that is known.

        This is `length`, except that recordings and series to be resampled may have any length.
        """
        return None if self.resample or self.recordings else self.length

    def _check_types(self) -> None:
        self.recordings = inputs.flag("recordings", self.recordings)
        if self.header is not None:
            # A number is refused, because header=0 tells pandas that there is a header.
            self.header = inputs.flag("header", self.header)
        if _is_whole_number(self.array, least=0):
            self.array = str(self.array)  # A sheet may be named 2024.
        for name in ("array", "encoding", "delimiter"):
            value = getattr(self, name)
            if not isinstance(value, str | None):
                raise input_error(Option(name), f" must be text, not {inputs.shown(value)}.")

    def _check_lengths(self) -> None:
        if self.resample is True:
            if self.length is None:
                raise input_error(
                    Option("resample"), " needs a number of points, or ", Option("length"), "."
                )
            self.resample = self.length
        elif self.resample is False:
            self.resample = None
        self.length = checked_length(self.length, "length")
        self.resample = checked_length(self.resample, "resample")
        if self.resample and self.recordings:
            raise input_error(
                Option("resample"), " is for series; a recording keeps its own length."
            )
        if self.resample and self.length not in (None, self.resample):
            raise input_error(
                Option("resample", self.resample),
                f" disagrees with the length, {self.length}. Use ",
                Option("resample", self.length),
                ".",
            )

    def _check_delimiter(self) -> None:
        if self.delimiter is None:
            return
        delimiter = _DELIMITER_NAMES.get(self.delimiter, self.delimiter)
        is_one_symbol = len(delimiter) == 1 and delimiter.isascii() and not delimiter.isalnum()
        if not is_one_symbol or delimiter in _NEVER_DELIMITERS:
            raise input_error(
                Option("delimiter"),
                f" cannot be {delimiter!r}. Give one symbol, such as ';', or tab or space.",
            )
        self.delimiter = delimiter

    def _check_encoding(self) -> None:
        if self.encoding is None:
            return
        try:
            # Unlike codecs.lookup, this also refuses codecs that give no text, such as zlib.
            io.TextIOWrapper(io.BytesIO(), self.encoding)
        except (LookupError, ValueError):
            raise input_error(
                Option("encoding", self.encoding), " is not known. Try utf-8, utf-16 or cp1252."
            ) from None
        self.encoding = codecs.lookup(self.encoding).name

    def _check_channels(self) -> None:
        given = self.channels
        if given is None:
            return
        if self.channel is not None:
            raise input_error(
                Option("channel"),
                " picks one channel and ",
                Option("channels"),
                " several. Give only one.",
            )
        if isinstance(given, str) and given.strip().casefold() == "all":
            self.channels = "all"
            return
        items = given.split(",") if isinstance(given, str) else given
        items = inputs.listed(items) if _is_ordered_collection(items) else []
        self.channels = tuple(str(item).strip() for item in items)
        has_valid_types = all(_is_text_or_number(item, Integral) for item in items)
        if not (items and has_valid_types and all(self.channels)):
            raise input_error(
                Option("channels"),
                " must be all, or a list of names or of numbers from 0, "
                f"not {inputs.shown(given)}.",
            )

    def _check_lines(self) -> None:
        for name, least in (("skip", 0), ("header_line", 1)):
            value = getattr(self, name)
            if value is not None and not _is_whole_number(value, least):
                raise input_error(
                    Option(name),
                    f" must be a whole number from {least}, not {inputs.shown(value)}.",
                )
        if self.header_line and (self.header is False or self.header_line <= (self.skip or 0)):
            raise input_error(
                Option("header_line"),
                " names a line that ",
                Option("header", False),
                " or ",
                Option("skip"),
                " sets aside.",
            )

    def _check_columns(self) -> None:
        if self.columns is not None and self.first_column == "value":
            raise input_error(
                Option("columns"),
                " says where the values are. Leave out ",
                Option("first_column"),
                ".",
            )
        for name in ("label_column", "time_column", "columns"):
            value = getattr(self, name)
            if not isinstance(value, str | None):
                setattr(self, name, _as_strings(name, value, Integral))
        if self.missing_value is None:
            self.missing_value = ()
        else:
            self.missing_value = _as_strings("missing_value", self.missing_value, Real)

    def _check_rate_and_start(self) -> None:
        self.rate = checked_rate(self.rate, Option("rate"))
        self.start = checked_start(self.start, Option("start"))
        if self.resample and self.has_rate_or_start:
            raise input_error(
                Option("rate"),
                " and ",
                Option("start"),
                " are for recordings, and ",
                Option("resample"),
                " is for series.",
            )


def check_choice(option: str, value: object, choices: tuple[str, ...]) -> None:
    """Refuse a value that is neither None nor one of the choices."""
    if value not in (None, *choices):
        raise input_error(
            Option(option), f" cannot be {value!r}. Choose one of {', '.join(map(repr, choices))}."
        )


def checked_length(length: Any, option: str) -> int | None:
    if length is None:
        return None
    if _is_whole_number(length, least=1) and length <= MAX_LENGTH:
        return int(length)
    raise input_error(
        Option(option), f" must be a whole number from 1 to {MAX_LENGTH:,}, not {length!r}."
    )


def checked_rate(rate: object, name: str | Option) -> float | None:
    """Return a sample rate in hertz. `name` is what an error calls the value."""
    if rate is None:
        return None
    try:
        return timestamps.parse_rate(rate, name="")
    except InputError as error:  # Its message begins with the name, which was left empty.
        raise input_error(name, str(error)) from None


def checked_start(start: object, name: str | Option) -> np.datetime64 | None:
    """Return a start time in nanoseconds. `name` is what an error calls the value."""
    if start is None:
        return None
    try:
        times, kind = timestamps.parse(start, name="")
    except InputError as error:  # Its message begins with the name, which was left empty.
        raise input_error(name, str(error)) from None
    if len(times) != 1 or kind != timestamps.TimeKind.DATES:
        raise input_error(
            name, f" must be one date, such as 2024-03-01T12:00:00Z, not {inputs.shown(start)}."
        )
    return np.datetime64(int(times[0]), "ns")


def _is_whole_number(value: object, least: int) -> bool:
    return isinstance(value, Integral) and not isinstance(value, bool) and int(value) >= least


def _is_text_or_number(value: object, number_type: type) -> bool:
    return isinstance(value, str | number_type) and not isinstance(value, bool)


def _is_ordered_collection(value: object) -> bool:
    return isinstance(value, Iterable) and not isinstance(value, str | bytes | Set)


def _as_strings(option: str, given: object, number_type: type) -> tuple[str, ...]:
    """Turn one string or number, or a sequence of them, into a tuple of strings."""
    items = inputs.listed(given) if _is_ordered_collection(given) else [given]
    if not all(_is_text_or_number(item, number_type) for item in items):
        raise input_error(Option(option), f" takes texts or numbers, not {inputs.shown(given)}.")
    return tuple(str(item).strip() for item in items)
