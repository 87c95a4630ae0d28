"""Converts times, text and search options to the fields and arrays of a request."""

from typing import Any

import numpy as np

from .. import inputs, timestamps
from ..errors import InputError
from ..kernels.layout import Array
from ..search.options import SearchOptions
from ..timestamps import TimeKind


def encode_options(options: SearchOptions) -> tuple[dict[str, Any], dict[str, Array]]:
    """Return the JSON fields and the arrays that carry the options that were given.

    An option whose value is JSON already is sent under its own name, and needs no code here.
    """
    fields = options.given()
    arrays = {}
    for name in fields.keys() & {"since", "until"}:
        fields[name] = time_field(fields[name], name)
    if options.label is not None:
        fields["label"] = [label_text(label) for label in options.label]
    among = fields.pop("among", None)
    if isinstance(among, range) and among[2:]:  # len() overflows for a very long range.
        fields["among_range"] = among[0], among[-1], among.step
    elif among is not None:
        arrays["among"] = inputs.integers(among, "among")
    if options.recordings is not None:
        fields["among"] = fields.pop("recordings")
    return fields, arrays


def time_field(value: Any, name: str) -> int | str:
    """Convert one time to an integer, or to ISO text if it is a date."""
    times, kind = timestamps.parse(value, name)
    moment = timestamps.single(times, name)
    return date_text(moment) if kind == TimeKind.DATES else moment


def date_text(nanoseconds: Any) -> str:
    return f"{np.datetime64(int(nanoseconds), 'ns')}Z"


def label_text(label: bytes | None) -> str | None:
    return None if label is None else sendable(label.decode("utf-8", "surrogatepass"))


def sendable(text: str) -> str:
    """Return the text, or raise InputError if it is not valid Unicode."""
    try:
        text.encode()
    except UnicodeEncodeError:
        raise InputError(
            f"{inputs.shown(text)} holds a lone surrogate, which cannot be sent. Replace it."
        ) from None
    return text
