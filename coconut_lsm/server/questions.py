"""From the fields of a search or a watch to the arguments of the index's method."""

from typing import Any

import numpy as np

from .. import inputs
from ..errors import InputError
from ..internal import Settings
from ..kernels.layout import Array
from . import messages


def arguments(stored: Settings, asked: messages.Question, name: str, most: int) -> dict[str, Any]:
    """Those that were given. `name` is that of the field with the series, `most` at most."""
    given = {field: value for field, value in vars(asked).items() if value is not None}
    given.pop("details", None)
    if isinstance(given[name], np.ndarray) and not given[name].ndim:
        raise InputError(f"{name} is one number. Send ({name}, channels, length).")
    if len(given[name]) > most:
        raise InputError(f"there are more than {most:,} {name}. Send them in parts.")
    given[name] = _array(stored, name, given[name], given.get("channels"))
    if "among_range" in given:
        if "among" in given:
            raise InputError("give either among or among_range, and not both.")
        first, last, step = given.pop("among_range")
        given["among"] = range(first, last + 1, step)
    return given


def _array(stored: Settings, name: str, lists: Any, chosen: list[int] | None) -> Array:
    """(queries, channels, length), which the index cannot take for one query, or channels-last."""
    channels = len(chosen) if chosen else stored.channels
    if not len(lists):
        return np.empty((0, channels, stored.length or 2))
    array = inputs.numbers(lists, name)
    array = array[:, None] if stored.channels == 1 and array.ndim == 2 else array
    array = array[..., None] if array.shape[1:] == (0,) else array  # lists with no channels
    if array.ndim != 3:
        raise InputError(f"{name} has shape {array.shape}. Send ({name}, channels, length).")
    if array.shape[1] != channels:
        other = "channels names" if chosen else "the index has"
        fewer = stored.kind == "recordings" and array.shape[1] < channels
        raise InputError(
            f"{other} {channels} channel{'s' * (channels > 1)}, and each query {array.shape[1]:,}. "
            f"Send a list for each channel{', or name those that it has in channels' * fewer}."
        )
    if stored.kind == "series" and array.shape[2] != stored.length:
        raise InputError(
            f"the {name} have length {array.shape[2]}, but the index holds series of length "
            f"{stored.length}. Resample them."
        )
    return array
