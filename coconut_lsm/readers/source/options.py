"""The caller's options, checked once."""

import codecs
import io
from collections.abc import Iterable, Set
from dataclasses import dataclass
from numbers import Integral, Real
from typing import Any

import numpy as np

from ... import inputs, timestamps
from ...errors import InputError
from ...messages import flag
from ..advice import refusal
from ..batch import MAX_LENGTH

CHOICES = {
    "form": ("wide", "long", "recording"),
    "missing": ("error", "skip", "interpolate"),
    "first_column": ("label", "value", "id", "time"),
    "decimal": (".", ","),
    "date_order": ("dmy", "mdy"),
}

_DELIMITER_WORDS = {
    "tab": "\t",
    "\\t": "\t",
    "space": " ",
    "comma": ",",
    "semicolon": ";",
    "pipe": "|",
}


@dataclass
class Options:
    """The keyword arguments of `read`, which documents them."""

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
    label_column: Any = None
    time_column: Any = None
    date_order: str | None = None
    channels: Any = None  # once checked: None, "all", or a tuple of texts
    rate: float | None = None
    start: Any = None  # once checked: None or datetime64[ns]
    skip: int | None = None
    header_line: int | None = None
    columns: Any = None
    missing_value: Any = None  # once checked: a tuple of texts

    def __post_init__(self) -> None:
        for name, choices in CHOICES.items():
            if getattr(self, name) not in (None, *choices):
                raise refusal(
                    f"{flag(name)} cannot be {getattr(self, name)!r}. "
                    f"Choose one of {', '.join(map(repr, choices))}."
                )
        self.recordings = inputs.flag("recordings", self.recordings)
        if self.header is not None:  # to pandas, header=0 means that there is one
            self.header = inputs.flag("header", self.header)
        if _is_whole(self.array, 0):  # a sheet may be named 2024
            self.array = str(self.array)
        for name in ("array", "encoding", "delimiter"):
            if not isinstance(value := getattr(self, name), str | None):
                raise refusal(f"{flag(name)} must be text, not {inputs.shown(value)}.")
        if self.missing == "error":
            self.missing = None
        self._settle_lengths()
        self._settle_text()
        self._settle_channels()
        self._settle_tables()
        self.rate = checked_rate(self.rate, "--rate")
        self.start = checked_start(self.start, "--start")
        if self.resample and self.clocked:
            raise refusal("--rate and --start are for recordings, and --resample for series.")

    def _settle_channels(self) -> None:
        given = self.channels
        if given is None:
            return
        if self.channel is not None:
            raise refusal("--channel picks one channel and --channels several. Give only one.")
        if isinstance(given, str) and given.strip().casefold() == "all":
            self.channels = "all"
            return
        items = given.split(",") if isinstance(given, str) else given
        ordered = isinstance(items, Iterable) and not isinstance(items, Set | bytes)
        items = inputs.listed(items) if ordered else []
        self.channels = tuple(str(item).strip() for item in items)
        named = all(isinstance(i, str | Integral) and not isinstance(i, bool) for i in items)
        if not (items and named and all(self.channels)):
            raise refusal(
                "--channels must be all, or a list of names or of numbers from 0, "
                f"not {inputs.shown(given)}."
            )

    def _settle_tables(self) -> None:
        for name, least in (("skip", 0), ("header_line", 1)):
            if (value := getattr(self, name)) is not None and not _is_whole(value, least):
                raise refusal(
                    f"{flag(name)} must be a whole number from {least}, not {inputs.shown(value)}."
                )
        if self.header_line and (self.header is False or self.header_line <= (self.skip or 0)):
            raise refusal("--header-line names a line that --no-header or --skip sets aside.")
        if self.columns is not None and self.first_column == "value":
            raise refusal("--columns says where the values are. Leave out --first-column.")
        for name in ("label_column", "time_column", "columns"):
            if not isinstance(value := getattr(self, name), str | None):
                setattr(self, name, _texts(name, value, Integral))
        marks = self.missing_value
        self.missing_value = () if marks is None else _texts("missing_value", marks, Real)

    def _settle_lengths(self) -> None:
        if self.resample is True:
            if self.length is None:
                raise refusal("--resample needs a number of points, or --length.")
            self.resample = self.length
        elif self.resample is False:
            self.resample = None
        self.length = checked_length(self.length, "--length")
        self.resample = checked_length(self.resample, "--resample")
        if self.resample and self.recordings:
            raise refusal("--resample is for series; a recording keeps its own length.")
        if self.resample and self.length not in (None, self.resample):
            raise refusal(
                f"--resample {self.resample} disagrees with the length, {self.length}. "
                f"Use --resample {self.length}."
            )

    def _settle_text(self) -> None:
        if self.delimiter is not None:
            mark = self.delimiter = _DELIMITER_WORDS.get(self.delimiter, self.delimiter)
            if len(mark) != 1 or not mark.isascii() or mark.isalnum() or mark in '"\r\n\0.+-':
                raise refusal(
                    f"--delimiter cannot be {mark!r}. Give one mark, such as ';', or tab or space."
                )
        if self.encoding is not None:
            try:
                io.TextIOWrapper(io.BytesIO(), self.encoding)  # refuses zlib, hex and their like
            except (LookupError, ValueError):
                raise refusal(
                    f"--encoding {self.encoding!r} is not known. Try utf-8, utf-16 or cp1252."
                ) from None
            self.encoding = codecs.lookup(self.encoding).name

    @property
    def clocked(self) -> bool:
        return self.rate is not None or self.start is not None

    @property
    def picks_channels(self) -> bool:
        return self.channel is not None or self.channels is not None

    @property
    def width(self) -> int | None:
        """How many values each series of the file itself must have, where that is known."""
        return None if self.resample or self.recordings else self.length


def _is_whole(value: object, least: int) -> bool:
    return isinstance(value, Integral) and not isinstance(value, bool) and int(value) >= least


def _texts(name: str, given: object, numbers: type) -> tuple[str, ...]:
    several = isinstance(given, Iterable) and not isinstance(given, str | bytes | Set)
    items = inputs.listed(given) if several else [given]
    if not all(isinstance(item, str | numbers) and not isinstance(item, bool) for item in items):
        raise refusal(f"{flag(name)} takes texts or numbers, not {inputs.shown(given)}.")
    return tuple(str(item).strip() for item in items)


def checked_rate(rate: object, name: str) -> float | None:
    try:
        return None if rate is None else timestamps.parse_rate(rate, name)
    except InputError as error:
        raise refusal(str(error)) from None


def checked_start(start: object, name: str) -> np.datetime64 | None:
    if start is None:
        return None
    try:
        times, kind = timestamps.parse(start, name)
    except InputError as error:
        raise refusal(str(error)) from None
    if len(times) != 1 or kind != timestamps.TimeKind.DATES:
        raise refusal(
            f"{name} must be one date, such as 2024-03-01T12:00:00Z, not {inputs.shown(start)}."
        )
    return np.datetime64(int(times[0]), "ns")


def checked_length(length: Any, flag: str) -> int | None:
    if length is None:
        return None
    if _is_whole(length, 1) and length <= MAX_LENGTH:
        return int(length)
    raise refusal(f"{flag} must be a whole number from 1 to {MAX_LENGTH:,}, not {length!r}.")
