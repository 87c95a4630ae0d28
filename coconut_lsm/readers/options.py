"""The caller's options, checked once. Messages call each by its command-line flag."""

import codecs
import io
from dataclasses import dataclass
from numbers import Integral

from .. import inputs
from ..errors import InputError
from .batch import MAX_LENGTH

CHOICES = {
    "format": (
        "npy", "npz", "bin", "fvecs", "csv", "ucr", "ts", "arff", "jsonl", "parquet", "mseed",
        "wfdb",
    ),
    "form": ("wide", "long", "recording"),
    "missing": ("error", "skip", "interpolate"),
    "first_column": ("label", "value", "id", "time"),
    "decimal": (".", ","),
    "date_order": ("dmy", "mdy"),
}  # fmt: skip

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

    length: int | None
    recordings: bool
    format: str | None
    form: str | None
    resample: int | None
    missing: str | None
    channel: int | str | None
    array: str | None
    encoding: str | None
    delimiter: str | None
    decimal: str | None
    header: bool | None
    first_column: str | None
    label_column: int | str | None
    time_column: int | str | None
    date_order: str | None

    def __post_init__(self) -> None:
        for name, choices in CHOICES.items():
            if getattr(self, name) not in (None, *choices):
                raise InputError(
                    f"{flag(name)} cannot be {getattr(self, name)!r}. "
                    f"Choose one of {', '.join(map(repr, choices))}."
                )
        self.recordings = inputs.flag("recordings", self.recordings)
        if self.header is not None:  # to pandas, header=0 means that there is one
            self.header = inputs.flag("header", self.header)
        for name in ("array", "encoding", "delimiter"):
            if not isinstance(value := getattr(self, name), str | None):
                raise InputError(f"{flag(name)} must be text, not {inputs.shown(value)}.")
        if self.missing == "error":
            self.missing = None
        self._settle_lengths()
        self._settle_text()

    def _settle_lengths(self) -> None:
        if self.resample is True:
            if self.length is None:
                raise InputError("--resample needs a number of points, or --length.")
            self.resample = self.length
        elif self.resample is False:
            self.resample = None
        self.length = checked_length(self.length, "--length")
        self.resample = checked_length(self.resample, "--resample")
        if self.resample and self.recordings:
            raise InputError("--resample is for series; a recording keeps its own length.")
        if self.resample and self.length not in (None, self.resample):
            raise InputError(
                f"--resample {self.resample} disagrees with the length, {self.length}. "
                f"Use --resample {self.length}."
            )

    def _settle_text(self) -> None:
        if self.delimiter is not None:
            mark = self.delimiter = _DELIMITER_WORDS.get(self.delimiter, self.delimiter)
            if len(mark) != 1 or not mark.isascii() or mark.isalnum() or mark in '"\r\n\0.+-':
                raise InputError(
                    f"--delimiter cannot be {mark!r}. Give one mark, such as ';', or tab or space."
                )
        if self.encoding is not None:
            try:
                io.TextIOWrapper(io.BytesIO(), self.encoding)  # refuses zlib, hex and their like
            except (LookupError, ValueError):
                raise InputError(
                    f"--encoding {self.encoding!r} is not known. Try utf-8, utf-16 or cp1252."
                ) from None
            self.encoding = codecs.lookup(self.encoding).name

    @property
    def width(self) -> int | None:
        """How many values each series of the file itself must have, where that is known."""
        return None if self.resample or self.recordings else self.length


def flag(option: str) -> str:
    """On the command line, --format is that of the output."""
    return "--input-format" if option == "format" else "--" + option.replace("_", "-")


def checked_length(length: object, flag: str) -> int | None:
    if length is None:
        return None
    if isinstance(length, Integral) and not isinstance(length, bool):
        points = int(length)
        if 0 < points <= MAX_LENGTH:
            return points
    raise InputError(f"{flag} must be a whole number from 1 to {MAX_LENGTH:,}, not {length!r}.")
