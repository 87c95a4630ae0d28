"""Read binary arrays: .npy, .npz, headerless float32 .bin and .fvecs. Nothing is ever unpickled."""

import math
import os
import tempfile
import tokenize
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from typing import IO, Any, Literal, cast

import numpy as np
from numpy.lib import format as npy

from ...errors import InputError
from ...messages import Option, input_error
from ..assemble.array_labels import as_labels, label_array
from ..assemble.axes import NUMBER_KINDS, StoredArray, as_chunks, as_rows, from_array
from ..assemble.batches import from_rows, from_signal
from ..batch import BATCH_BYTES, MAX_LENGTH, Array, Batch
from ..source.input_file import files_in_zip
from ..source.options import checked_length
from ..source.paths import as_given
from ..source.quoting import shown, shown_list
from ..source.source import Source

_Stream = Source | IO[bytes]

_FLOAT32 = np.dtype("<f4")


@dataclass(frozen=True)
class _Header:
    """What the header of a .npy file says about its array."""

    shape: tuple[int, ...]
    fortran_order: bool
    dtype: np.dtype[Any]

    @property
    def data_bytes(self) -> int:
        return math.prod(self.shape) * self.dtype.itemsize


def mapped(path: str | os.PathLike[str], length: int | None = None) -> "np.memmap[Any, Any] | None":
    """Map a .npy or .bin file into memory, read-only, without checking its values.

    The result is None unless the file is exactly an `(n, length)` array of real numbers, in C order
    and native byte order. Any other file must go through `read`.
    """
    name = as_given(path)
    length = checked_length(length, "length")
    suffix = os.path.splitext(name)[1].lower()
    if suffix not in (".npy", ".bin") or not os.path.isfile(name):
        return None
    try:
        with open(name, "rb") as file:
            size = os.fstat(file.fileno()).st_size
            if suffix == ".bin":
                length = _checked_bin_length(name, length, size)
                rows = size // (_FLOAT32.itemsize * length)
                header = _Header((rows, length), fortran_order=False, dtype=_FLOAT32)
            else:
                header = _read_npy_header(name, file)
            if not _can_be_mapped(header):
                return None
            if length not in (None, header.shape[1]):
                raise InputError(
                    f"{name}: its series have {header.shape[1]:,} values, but the length is "
                    f"{length:,}."
                )
            if size != file.tell() + header.data_bytes:
                return None
            return np.memmap(name, header.dtype, "r", file.tell(), header.shape)
    except OSError as error:
        raise InputError(f"{name}: {error.strerror}.") from error


def read_npy(source: Source) -> Iterator[Batch]:
    yield from from_array(source, _open_array(source, stream=source))
    # Reading past the array also makes gzip verify its checksum.
    if source.read(len(npy.MAGIC_PREFIX)) == npy.MAGIC_PREFIX:
        raise source.error(
            "another array follows the first. Save them as one array, or each in a file of its own."
        )


def read_npz(source: Source) -> Iterator[Batch]:
    with source.open_zip() as archive:
        headers = _read_npz_headers(source, archive)
        name = _pick_values_array(source, headers)
        source.note(f"array {shown(name)}")
        is_one_signal = source.options.channels is not None and len(headers[name].shape) == 2
        labels_name = None if is_one_signal else label_array(source, headers, name)
        labels = None
        if labels_name is not None:
            source.note(f"labels from {shown(labels_name)}")
            labels = as_labels(_member_row_blocks(source, archive, labels_name))
        with archive.open(f"{name}.npy") as stream:
            size = archive.getinfo(f"{name}.npy").file_size
            for batch in from_array(source, _open_array(source, stream), labels):
                source.report_fraction(stream.tell(), size)
                yield batch


def read_bin(source: Source) -> Iterator[Batch]:
    if source.options.recordings:
        samples = _float32_blocks(source, row_length=1)
        return from_signal(source, as_chunks(source, samples), recording=True)
    size = None if source.compressed else source.size
    length = _checked_bin_length(source.name, source.options.length, size)
    return from_rows(source, as_rows(_float32_blocks(source, length), None))


def read_fvecs(source: Source) -> Iterator[Batch]:
    """Read vectors that are each stored as an int32 length and then that many float32 values."""
    length = int.from_bytes(source.head[:4], "little", signed=True)
    if not 0 < length <= MAX_LENGTH:
        raise source.error(f"this is not .fvecs, as its first vector claims {length:,} values.")
    return from_rows(source, as_rows(_fvecs_blocks(source, length), None))


def _can_be_mapped(header: _Header) -> bool:
    shape, dtype = header.shape, header.dtype
    has_usable_type = dtype.kind in "iuf" and dtype.isnative and dtype.itemsize <= 8
    # A single column is one long signal, and not many series of one value.
    has_rows_of_series = len(shape) == 2 and shape[0] > 0 and shape[1] > 1
    return has_usable_type and has_rows_of_series and not header.fortran_order


def _checked_bin_length(name: str, length: int | None, file_size: int | None) -> int:
    if length is None:
        raise input_error(
            f"{name}: a .bin file does not say how long its series are. Use ", Option("length"), "."
        )
    series_bytes = _FLOAT32.itemsize * length
    if file_size is not None and file_size % series_bytes:
        raise input_error(
            f"{name}: its {file_size} bytes are not a whole number of series of {length} float32 "
            f"values ({series_bytes} bytes each). Check ",
            Option("length"),
            ".",
        )
    return length


def _float32_blocks(source: Source, row_length: int) -> Iterator[Array]:
    """Yield the content as blocks of rows, each of `row_length` float32 values."""
    row_bytes = _FLOAT32.itemsize * row_length
    block_bytes = max(1, BATCH_BYTES // row_bytes) * row_bytes
    bytes_read = 0
    while data := source.read(block_bytes):
        bytes_read += len(data)
        if len(data) % row_bytes:
            raise source.error(
                f"its {bytes_read} bytes are not a whole number of rows of {row_bytes} bytes. "
                "The file is cut short, or ",
                Option("length"),
                " or ",
                Option("format"),
                " is wrong.",
            )
        yield np.frombuffer(data, _FLOAT32).reshape(-1, row_length)


def _fvecs_blocks(source: Source, length: int) -> Iterator[Array]:
    rows_read = 0
    for block in _float32_blocks(source, length + 1):
        bad_rows = np.flatnonzero(block[:, 0].view("<i4") != length)
        if len(bad_rows):
            raise source.error(
                f"this vector does not have {length} values, as the first does. "
                "The file is damaged, or is not .fvecs.",
                place=f"row {rows_read + bad_rows[0]}",
            )
        rows_read += len(block)
        yield block[:, 1:]


def _read_npy_header(name: str, stream: _Stream) -> _Header:
    file = cast(IO[bytes], stream)
    try:
        is_version_1 = npy.read_magic(file) == (1, 0)
        read_fields = npy.read_array_header_1_0 if is_version_1 else npy.read_array_header_2_0
        header = _Header(*read_fields(file))
    except (ValueError, SyntaxError, TypeError, tokenize.TokenError) as error:
        raise input_error(
            f"{name}: the .npy header is damaged, or this is another format (see ",
            Option("format"),
            ").",
        ) from error
    if min(header.shape, default=0) < 0:
        raise InputError(f"{name}: the .npy header is damaged, as its shape is {header.shape}.")
    return header


def _read_npz_headers(source: Source, archive: zipfile.ZipFile) -> dict[str, _Header]:
    """Return the header of each array by its name. Refuse a zip file that holds no arrays."""
    files = files_in_zip(archive)
    headers = {}
    for file in files:
        if file.filename.endswith(".npy"):
            with archive.open(file) as stream:
                headers[file.filename.removesuffix(".npy")] = _read_npy_header(source.name, stream)
    if not headers:
        contents = shown_list([file.filename for file in files]) or "nothing"
        raise source.error(
            f"this zip file holds no arrays, but {contents}. "
            "Unpack it, and give the files that you want."
        )
    return headers


def _pick_values_array(source: Source, headers: dict[str, _Header]) -> str:
    """Return the name that the option `array` gives, or else that of the only likely array."""
    names = list(headers)
    wanted = source.options.array
    if wanted is not None:
        if wanted not in headers:
            raise source.error(Option("array"), f" must be one of {shown_list(names)}.")
        return wanted
    numeric = [name for name in names if headers[name].dtype.kind in NUMBER_KINDS]
    multidimensional = [name for name in numeric if len(headers[name].shape) > 1]
    vectors = [name for name in numeric if len(headers[name].shape) == 1]
    likely = multidimensional or vectors or names
    if len(likely) > 1:
        raise source.error(
            f"there are several arrays: {shown_list(likely)}. Pick one with ", Option("array"), "."
        )
    return likely[0]


def _open_array(source: Source, stream: _Stream) -> StoredArray:
    """Read the header of a .npy stream. The values are read later, a block at a time."""
    header = _read_npy_header(source.name, stream)
    return StoredArray(
        header.shape,
        header.dtype,
        partial(_row_blocks, source, stream, header),
        partial(_column_blocks, source, stream, header),
    )


def _member_row_blocks(source: Source, archive: zipfile.ZipFile, name: str) -> Iterator[Array]:
    with archive.open(f"{name}.npy") as stream:
        yield from _row_blocks(source, stream, _read_npy_header(source.name, stream))


def _row_blocks(source: Source, stream: _Stream, header: _Header) -> Iterator[Array]:
    """Yield the array in slices along its first axis."""
    rows, *row_shape = header.shape
    row_bytes = math.prod(row_shape) * header.dtype.itemsize
    step = max(1, BATCH_BYTES // max(row_bytes, 1))
    if header.fortran_order:  # Each row is spread over the whole file.
        with _mapped_copy(source, stream, header) as array:
            for start in range(0, rows, step):
                yield np.asarray(array[start : start + step])
        return
    for start in range(0, rows, step):
        block_bytes = min(step, rows - start) * row_bytes
        data = b"".join(_read_exactly(source, stream, block_bytes))
        yield np.frombuffer(data, header.dtype).reshape(-1, *row_shape)


def _column_blocks(source: Source, stream: _Stream, header: _Header) -> Iterator[Array]:
    """Yield a 2-D array in slices along its second axis."""
    rows, columns = header.shape[:2]
    step = max(1, BATCH_BYTES // (rows * header.dtype.itemsize))
    with _mapped_copy(source, stream, header) as array:
        for start in range(0, columns, step):
            yield array[:, start : start + step]


@contextmanager
def _mapped_copy(source: Source, stream: _Stream, header: _Header) -> Iterator[Array]:
    """Copy the array to a temporary file and map it, so that it can be read in any order."""
    with tempfile.TemporaryFile() as copy:
        copy.writelines(_read_exactly(source, stream, header.data_bytes))
        copy.flush()
        order: Literal["C", "F"] = "F" if header.fortran_order else "C"
        yield np.memmap(copy, header.dtype, "r", shape=header.shape, order=order)


def _read_exactly(source: Source, stream: _Stream, count: int) -> Iterator[bytes]:
    """Yield the next `count` bytes in parts, because a damaged header may claim any size."""
    while count:
        data = stream.read(min(count, BATCH_BYTES))
        if not data:
            raise source.error("the file is shorter than its header says. Copy or save it again.")
        count -= len(data)
        yield data
