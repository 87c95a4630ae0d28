"""Converts the body of a search or a watch to the arguments of the index's method."""

from typing import Any

import numpy as np

from .. import inputs
from ..errors import InputError
from ..internal import Settings
from ..kernels.layout import Array
from . import messages


def method_arguments(
    settings: Settings, message: messages.Matching, name: str, most: int
) -> dict[str, Any]:
    """Return the fields that were given, as keyword arguments. Most pass through unchanged.

    `name` is the field that holds the series, "queries" or "patterns". It may hold `most` of them.
    """
    given = {field: value for field, value in vars(message).items() if value is not None}
    given.pop("details", None)
    if isinstance(given[name], np.ndarray) and not given[name].ndim:
        raise InputError(f"{name} is one number. Send ({name}, channels, length).")
    if len(given[name]) > most:
        raise InputError(f"there are more than {most:,} {name}. Send them in parts.")
    given[name] = _query_array(settings, name, given[name], given.get("channels"))
    if "among_range" in given:
        if "among" in given:
            raise InputError("give either among or among_range, and not both.")
        first, last, step = given.pop("among_range")
        given["among"] = range(first, last + 1, step)
    return given


def _query_array(settings: Settings, name: str, lists: Any, chosen: list[int] | None) -> Array:
    """Return the queries in the shape (queries, channels, length).

    With three dimensions, the index cannot mistake them for one query, or for channels given last.
    `chosen` is the request's field `channels`.
    """
    channels = len(chosen) if chosen else settings.channels
    if not len(lists):
        return np.empty((0, channels, settings.length or 2))
    array = inputs.numbers(lists, name)
    if settings.channels == 1 and array.ndim == 2:
        array = array[:, None]
    if array.shape[1:] == (0,):  # Each query is an empty list of channels.
        array = array[..., None]
    if array.ndim != 3:
        raise InputError(f"{name} has shape {array.shape}. Send ({name}, channels, length).")
    if array.shape[1] != channels:
        subject = "channels names" if chosen else "the index has"
        noun = "channels" if channels > 1 else "channel"
        advice = "Send a list for each channel"
        if settings.kind == "recordings" and array.shape[1] < channels:
            advice += ", or name those that it has in channels"
        raise InputError(
            f"{subject} {channels} {noun}, and each query {array.shape[1]:,}. {advice}."
        )
    if settings.kind == "series" and array.shape[2] != settings.length:
        raise InputError(
            f"the {name} have length {array.shape[2]}, but the index holds series of length "
            f"{settings.length}. Resample them."
        )
    return array
