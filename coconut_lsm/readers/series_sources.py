"""Read whatever a bulk load of series accepts: a file, a data frame, an array or an iterator."""

from collections.abc import Iterable, Iterator
from typing import Any

from .. import inputs
from ..errors import InputError
from .batch import Batch
from .formats.data_frames import frame_items, is_frame
from .reading import read
from .source.input_file import Progress


def read_series(
    source: Any,
    length: int | None,
    channels: int,
    progress: Progress | None,
    read_options: dict[str, Any],
) -> Iterable[Any]:
    """Return the items of a source. Each is a `Batch` or an array-like, and is not yet checked.

    `length` and `channels` are those of the index. `progress` is called only for a file.
    """
    if inputs.is_path(source):
        if channels > 1:
            read_options = {"channels": "all"} | read_options
        return read(source, length=length, progress=progress, **read_options)
    if is_frame(source):
        return frame_items(source, length, channels, read_options)
    if read_options:
        name = next(iter(read_options))
        raise InputError(f"{name} is not an option here: the source is not a file.")
    is_batch_list = isinstance(source, list | tuple) and source and isinstance(source[0], Batch)
    return source if is_batch_list or isinstance(source, Iterator) else [source]
