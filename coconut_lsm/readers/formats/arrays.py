"""Binary arrays: .npy, .npz, headerless float32 .bin and .fvecs. Nothing is ever unpickled."""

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
from ..advice import refusal
from ..assemble.array_labels import as_labels, label_array
from ..assemble.axes import NUMBER_KINDS, StoredArray, as_chunks, as_rows, from_array
from ..assemble.batches import from_rows, from_signal
from ..batch import BATCH_BYTES, MAX_LENGTH, Array, Batch
from ..source.content import members
from ..source.file import Source, as_given, listed, shown
from ..source.options import checked_length

Stream = Source | IO[bytes]

_FLOAT32 = np.dtype("<f4")


@dataclass(frozen=True)
class _Header:
    shape: tuple[int, ...]
    fortran_order: bool
    dtype: np.dtype[Any]


def mapped(path: str | os.PathLike[str], length: int | None = None) -> "np.memmap[Any, Any] | None":
    """Map the file as a read-only, native, C-ordered `(n, length)` array, if it is one.

    Its values are not checked. None means that the file must go through `read`.
    """
    name = as_given(path)
    length = checked_length(length, "--length")
    suffix = os.path.splitext(name)[1].lower()
    if suffix not in (".npy", ".bin") or not os.path.isfile(name):
        return None
    try:
        with open(name, "rb") as file:
            size = os.fstat(file.fileno()).st_size
            if suffix == ".bin":
                width = _bin_length(name, length, size)
                header = _Header((size // (4 * width), width), False, _FLOAT32)
            else:
                header = _npy_header(name, file)
            shape, dtype = header.shape, header.dtype
            usable = dtype.kind in "iuf" and dtype.isnative and dtype.itemsize <= 8
            if not usable or header.fortran_order or len(shape) != 2 or 0 in shape or shape[1] == 1:
                return None
            if length not in (None, shape[1]):
                raise InputError(
                    f"{name}: its series have {shape[1]:,} values, but the length is {length:,}."
                )
            if size != file.tell() + math.prod(shape) * dtype.itemsize:
                return None
            return np.memmap(name, dtype, "r", file.tell(), shape)
    except OSError as error:
        raise InputError(f"{name}: {error.strerror}.") from error


def read_npy(source: Source) -> Iterator[Batch]:
    yield from from_array(source, _streamed(source, source, _npy_header(source.name, source)))
    if source.read(len(npy.MAGIC_PREFIX)) == npy.MAGIC_PREFIX:  # at its end, gzip checks its sum
        raise source.error(
            "another array follows the first. Save them as one array, or each in a file of its own."
        )


def read_npz(source: Source) -> Iterator[Batch]:
    with source.archive() as archive:
        headers = {}
        for member in members(archive):
            if member.filename.endswith(".npy"):
                with archive.open(member) as stream:
                    headers[member.filename[:-4]] = _npy_header(source.name, stream)
        if not headers:
            files = [member.filename for member in members(archive)]
            raise source.error(
                f"this zip file holds no arrays, but {listed(files) or 'nothing'}. "
                "Unpack it, and give the files that you want."
            )
        name = _series_array(source, headers)
        source.note(f"array {shown(name)}")
        one_signal = source.options.channels is not None and len(headers[name].shape) == 2
        labels = None if one_signal else label_array(source, headers, name)
        if labels is not None:
            source.note(f"labels from {shown(labels)}")
        with archive.open(f"{name}.npy") as stream:
            stored = _streamed(source, stream, _npy_header(source.name, stream))
            texts = None if labels is None else as_labels(_member_blocks(source, archive, labels))
            for batch in from_array(source, stored, texts):
                source.advance_share(stream.tell(), archive.getinfo(f"{name}.npy").file_size)
                yield batch


def read_bin(source: Source) -> Iterator[Batch]:
    if source.options.recordings:
        return from_signal(source, as_chunks(source, _records(source, 4)), recording=True)
    size = None if source.compressed else source.size
    length = _bin_length(source.name, source.options.length, size)
    return from_rows(source, as_rows(_records(source, 4 * length), None))


def read_fvecs(source: Source) -> Iterator[Batch]:
    length = int.from_bytes(source.head[:4], "little", signed=True)
    if not 0 < length <= MAX_LENGTH:
        raise source.error(f"this is not .fvecs, as its first vector claims {length:,} values.")

    def vectors() -> Iterator[Array]:
        done = 0
        for block in _records(source, 4 * (length + 1)):
            odd = np.flatnonzero(block[:, 0].view("<i4") != length)
            if len(odd):
                raise source.error(
                    f"this vector does not have {length} values, as the first does. "
                    "The file is damaged, or is not .fvecs.",
                    place=f"row {done + odd[0]}",
                )
            done += len(block)
            yield block[:, 1:]

    return from_rows(source, as_rows(vectors(), None))


def _bin_length(name: str, length: int | None, size: int | None) -> int:
    if length is None:
        raise refusal(
            "a .bin file does not say how long its series are. Use --length.", name + ": "
        )
    if size is not None and size % (4 * length):
        raise refusal(
            f"its {size} bytes are not a whole number of series of {length} float32 "
            f"values ({4 * length} bytes each). Check --length.",
            name + ": ",
        )
    return length


def _records(source: Source, record_bytes: int) -> Iterator[Array]:
    size = 0
    while data := source.read(max(1, BATCH_BYTES // record_bytes) * record_bytes):
        size += len(data)
        if len(data) % record_bytes:
            raise source.error(
                f"its {size} bytes are not a whole number of rows of {record_bytes} bytes. "
                "The file is cut short, or --length or --input-format is wrong."
            )
        yield np.frombuffer(data, _FLOAT32).reshape(-1, record_bytes // 4)


def _npy_header(name: str, stream: Stream) -> _Header:
    file = cast(IO[bytes], stream)
    try:
        old = npy.read_magic(file) == (1, 0)
        header = _Header(*(npy.read_array_header_1_0 if old else npy.read_array_header_2_0)(file))
    except (ValueError, SyntaxError, TypeError, tokenize.TokenError) as error:
        raise refusal(
            "the .npy header is damaged, or this is another format (see --input-format).",
            name + ": ",
        ) from error
    if min(header.shape, default=0) < 0:
        raise InputError(f"{name}: the .npy header is damaged, as its shape is {header.shape}.")
    return header


def _cut_short(name: str) -> InputError:
    return InputError(f"{name}: the file is shorter than its header says. Copy or save it again.")


def _series_array(source: Source, headers: dict[str, _Header]) -> str:
    names = list(headers)
    if source.options.array is not None:
        if source.options.array not in headers:
            raise source.error(f"--array must be one of {listed(names)}.")
        return source.options.array
    numeric = [name for name in names if headers[name].dtype.kind in NUMBER_KINDS]
    tables = [name for name in numeric if len(headers[name].shape) > 1]
    found = tables or [name for name in numeric if headers[name].shape] or names
    if len(found) > 1:
        raise source.error(f"there are several arrays: {listed(found)}. Pick one with --array.")
    return found[0]


def _member_blocks(source: Source, archive: zipfile.ZipFile, name: str) -> Iterator[Array]:
    with archive.open(f"{name}.npy") as stream:
        yield from _blocks(source, stream, _npy_header(source.name, stream))


def _streamed(source: Source, stream: Stream, header: _Header) -> StoredArray:
    def spans() -> Iterator[Array]:
        step = max(1, BATCH_BYTES // (header.shape[0] * header.dtype.itemsize))
        with _mapped_copy(source, stream, header) as whole:
            for start in range(0, header.shape[1], step):
                yield whole[:, start : start + step]

    return StoredArray(header.shape, header.dtype, partial(_blocks, source, stream, header), spans)


@contextmanager
def _mapped_copy(source: Source, stream: Stream, header: _Header) -> Iterator[Array]:
    """Map an array that is wanted in another order than the file's."""
    size = math.prod(header.shape) * header.dtype.itemsize
    with tempfile.TemporaryFile() as copy:
        while lacking := size - copy.tell():
            if not copy.write(stream.read(min(lacking, BATCH_BYTES))):
                raise _cut_short(source.name)
        copy.flush()
        order: Literal["C", "F"] = "F" if header.fortran_order else "C"
        yield np.memmap(copy, header.dtype, "r", shape=header.shape, order=order)


def _blocks(source: Source, stream: Stream, header: _Header) -> Iterator[Array]:
    count, *rest = header.shape
    row_bytes = math.prod(rest) * header.dtype.itemsize
    step = max(1, BATCH_BYTES // max(row_bytes, 1))
    if header.fortran_order:  # each row is spread over the whole file
        with _mapped_copy(source, stream, header) as whole:
            for start in range(0, count, step):
                yield np.asarray(whole[start : start + step])
        return
    for start in range(0, count, step):
        wanted = min(step, count - start) * row_bytes
        parts = []
        while wanted:  # in steps, as a damaged header may claim any size
            parts.append(stream.read(min(wanted, BATCH_BYTES)))
            if not parts[-1]:
                raise _cut_short(source.name)
            wanted -= len(parts[-1])
        yield np.frombuffer(b"".join(parts), header.dtype).reshape(-1, *rest)
