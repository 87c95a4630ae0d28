"""Binary arrays: .npy, .npz, headerless float32 .bin and .fvecs. Nothing is ever unpickled."""

import math
import os
import tempfile
import tokenize
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import IO, Any, Literal, cast

import numpy as np
from numpy.lib import format as npy

from ..errors import InputError
from .advice import refusal
from .batch import BATCH_BYTES, MAX_LENGTH, Array, Batch
from .cells import number_label
from .options import checked_length
from .shaping import Piece, Place, Rows, from_rows, from_signal
from .source import Source, as_given, listed, shown

Stream = Source | IO[bytes]

_FLOAT32 = np.dtype("<f4")
_NUMBER_KINDS = "biuf"
_ZIP_METHODS = (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED)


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
    yield from _array_batches(source, source, _npy_header(source.name, source), None)
    if source.read(len(npy.MAGIC_PREFIX)) == npy.MAGIC_PREFIX:  # at its end, gzip checks its sum
        raise source.error(
            "another array follows the first. Save them as one array, or each in a file of its own."
        )


def read_npz(source: Source) -> Iterator[Batch]:
    with source.seekable() as file, zipfile.ZipFile(file) as archive:
        headers = {}
        for member in archive.infolist():
            if member.filename.endswith(".npy"):
                if member.flag_bits & 1 or member.compress_type not in _ZIP_METHODS:
                    raise source.error("it is encrypted, or not zipped as NumPy zips. Unpack it.")
                with archive.open(member) as stream:
                    headers[member.filename[:-4]] = _npy_header(source.name, stream)
        name = _series_array(source, headers)
        source.note(f"array {shown(name)}")
        one_signal = source.options.channels is not None and len(headers[name].shape) == 2
        labels = None if one_signal else _label_array(source, headers, name)
        with archive.open(f"{name}.npy") as stream:
            _npy_header(source.name, stream)
            if labels is None:
                batches = _array_batches(source, stream, headers[name], None)
            else:
                source.note(f"labels from {shown(labels)}")
                texts = _labels(source, archive, labels)
                batches = _array_batches(source, stream, headers[name], texts)
            for batch in batches:
                source.advance_share(stream.tell(), archive.getinfo(f"{name}.npy").file_size)
                yield batch


def read_bin(source: Source) -> Iterator[Batch]:
    if source.options.recordings:
        return from_signal(source, _pieces(source, _records(source, 4)), recording=True)
    size = None if source.compressed else source.size
    length = _bin_length(source.name, source.options.length, size)
    return from_rows(source, _rows(_records(source, 4 * length), None))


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
                    f"row {done + odd[0]}",
                )
            done += len(block)
            yield block[:, 1:]

    return from_rows(source, _rows(vectors(), None))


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
    if not names:
        raise source.error("this zip file holds no arrays. Unpack it, or save the sheet as CSV.")
    if source.options.array is not None:
        if source.options.array not in headers:
            raise source.error(f"--array must be one of {listed(names)}.")
        return source.options.array
    numeric = [name for name in names if headers[name].dtype.kind in _NUMBER_KINDS]
    tables = [name for name in numeric if len(headers[name].shape) > 1]
    found = tables or [name for name in numeric if headers[name].shape] or names
    if len(found) > 1:
        raise source.error(f"there are several arrays: {listed(found)}. Pick one with --array.")
    return found[0]


def _label_array(source: Source, headers: dict[str, _Header], series: str) -> str | None:
    wanted = source.options.label_column
    shape = headers[series].shape
    fitting = [
        name
        for name, header in headers.items()
        if len(shape) > 1 and header.shape == shape[:1] and header.dtype.kind in "biufUS"
    ]
    if wanted not in (None, "none", *fitting):
        raise source.error("--label-column must name an array of one text or number a series.")
    usual = ("y", "label", "labels", "names", "y" + series[1:].lower())
    return next((n for n in fitting if (n == wanted if wanted else n.lower() in usual)), None)


def _labels(source: Source, archive: zipfile.ZipFile, name: str) -> Iterator[str]:
    with archive.open(f"{name}.npy") as stream:
        header = _npy_header(source.name, stream)
        for block in _blocks(source, stream, header):
            for label in block:
                if header.dtype.kind == "S":
                    yield label.decode(errors="backslashreplace")
                else:
                    yield number_label(str(label)) if header.dtype.kind == "f" else str(label)


def _array_batches(
    source: Source, stream: Stream, header: _Header, labels: Iterator[str] | None
) -> Iterator[Batch]:
    shape = header.shape
    if header.dtype.kind not in _NUMBER_KINDS:
        held = "pickled objects, which are never loaded" if header.dtype.hasobject else header.dtype
        raise source.error(f"the array holds {held}. Save plain real numbers instead.")
    if not 1 <= len(shape) <= 3:
        raise source.error(f"the array has shape {shape}. Save it as (series, length).")
    source.note(f"{' x '.join(map(str, shape))} {header.dtype.name}")
    if 0 in shape:
        return iter(())
    blocks = _blocks(source, stream, header)
    if math.prod(shape[1:]) == 1:
        source.numbered_channels(1)
        return from_signal(source, _pieces(source, blocks), recording=False)
    if source.options.channels is not None:
        return _channels_first(source, stream, header, labels)
    if len(shape) == 3:
        length = source.options.width
        last = length == shape[1] != shape[2] or (length != shape[2] and shape[2] < shape[1])
        axis = 2 if last else 1
        (channel,) = source.numbered_channels(shape[axis])
        source.note(f"channel {channel} of axis {axis}")
        blocks = (block.take(channel, axis) for block in blocks)
    elif source.options.channel is not None:
        (column,) = source.numbered_channels(shape[1])
        source.note(f"column {column}")
        samples = _pieces(source, (block[:, column] for block in blocks))
        return from_signal(source, samples, recording=False)
    return from_rows(source, _rows(blocks, labels))


def _channels_first(
    source: Source, stream: Stream, header: _Header, labels: Iterator[str] | None
) -> Iterator[Batch]:
    """Read `(channels, n)` as one signal, and `(rows, channels, length)` as series."""
    shape, options = header.shape, source.options
    count, length = shape[-2:]
    if length == 1:  # (rows, length, 1) has one channel, as it does without --channels
        source.numbered_channels(1)
        return from_rows(
            source, _rows((b[..., 0] for b in _blocks(source, stream, header)), labels)
        )
    confirmed = count == source.index_channels or length == options.length
    if not confirmed and (count > length or options.width == count != length):
        mend = "array.T" if len(shape) == 2 else "array.transpose(0, 2, 1)"
        raise source.error(
            f"the array has shape {shape}, which would be {count:,} channels of {length:,} values. "
            f"Channels come before time: save {mend}."
            + (
                ""
                if options.length or options.resample or source.index_channels
                else f" If the shape is right, use --length {length}."
            )
        )
    picked = source.numbered_channels(count)
    source.note(f"{len(picked)} of {count} channels")
    rows = picked[0] if len(picked) == 1 else picked
    if len(shape) == 3:
        blocks = (block[:, rows] for block in _blocks(source, stream, header))
        return from_rows(source, _rows(blocks, labels))

    def pieces() -> Iterator[Piece]:
        step = max(1, BATCH_BYTES // (count * header.dtype.itemsize))
        with _mapped_copy(source, stream, header) as whole:
            for start in range(0, length, step):
                yield Piece.counted(source.stem, _plain(whole[rows, start : start + step]), start)

    return from_signal(source, pieces(), recording=options.width != length)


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


def _plain(block: Array) -> Array:
    """Copy to a writable, C-ordered array of a native dtype."""
    dtype = block.dtype.newbyteorder("=")
    if dtype.kind == "b" or dtype.itemsize > 8:
        dtype = np.dtype(np.uint8 if dtype.kind == "b" else np.float64)
    return np.array(block, dtype, order="C")


def _rows(blocks: Iterator[Array], labels: Iterator[str] | None) -> Iterator[Rows]:
    done = 0
    for block in blocks:
        names = None if labels is None else [next(labels) for _ in range(len(block))]
        yield Rows(_plain(block), _row_place(done), names)
        done += len(block)


def _row_place(first: int) -> Place:
    return lambda row, at: f"row {first + row}" + ("" if at is None else f", position {at}")


def _pieces(source: Source, blocks: Iterator[Array]) -> Iterator[Piece]:
    done = 0
    for block in blocks:
        yield Piece.counted(source.stem, _plain(block).ravel(), done)
        done += block.size
