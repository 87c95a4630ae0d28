"""Decode a source as text: detect its encoding, and yield its lines in large blocks."""

import codecs
import io
import re
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import islice

import numpy as np

from ...errors import InputError
from ...messages import Message, Option
from .source import Source

BLOCK_BYTES = 1 << 20
MAX_LINE = 1 << 24

_MIN_LENGTH_FOR_NUMPY = 1000  # From this length on, NumPy counts far faster than str.count.
_DOS_END_OF_FILE = "\x1a"
_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF8: "utf-8",
    codecs.BOM_UTF32_LE: "utf-32",  # It begins with the mark of UTF-16, so it is tried before that.
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
# Signs that text is not in a Western European language, and so not in cp1252.
_NOT_WESTERN = re.compile(
    rb"[\x80-\xff]{3}"  # three non-ASCII bytes in a row
    rb"|(?<![A-Za-z])[\x80-\xff]{2}(?![A-Za-z])"  # two that are no part of a Latin word
    rb"|[\x81-\x84\x86-\x89\x8b\x8d\x8f\x90\x9d]"  # one that is rare or undefined in cp1252
)
_FLOAT32_EXPONENT_BIAS = 127.0
_MAX_PLAUSIBLE_EXPONENT = 40  # Measured values lie between about 2**-40 and 2**40.


@dataclass(frozen=True)
class Block:
    """Some whole lines, with their line endings. `line` is the number of the first one."""

    text: str
    line: int

    def lines(self) -> Iterator[str]:
        return io.StringIO(self.text, newline="")

    def after(self, line: int) -> str:
        """Return the text that follows the line with this number."""
        skipped_lines = islice(self.lines(), max(line + 1 - self.line, 0))
        return self.text[sum(map(len, skipped_lines)) :]


def count_line_endings(text: str) -> int:
    """Count the line endings in a text, each of which may be LF, CR or CR LF."""
    if len(text) < _MIN_LENGTH_FOR_NUMPY:
        return text.count("\n") + text.count("\r") - text.count("\r\n")
    codes = np.frombuffer(text.encode(errors="replace"), np.uint8)
    is_ending = codes == ord("\n")
    if "\r" in text:
        is_ending[:-1] |= (codes[:-1] == ord("\r")) & ~is_ending[1:]
        is_ending[-1] |= codes[-1] == ord("\r")
    return int(np.count_nonzero(is_ending))


def blocks(source: Source) -> Iterator[Block]:
    """Yield the source's text in blocks of whole lines."""
    decoder = _Decoder(source)
    line = 1
    unfinished_line = ""
    while True:
        data = source.read(BLOCK_BYTES)
        line_of_data = line + 1 if unfinished_line.endswith("\r") else line
        text = unfinished_line + decoder.decode(data, line_of_data)
        if line == 1:
            text = text.lstrip("\ufeff")
        if not data:
            if text := text.rstrip(_DOS_END_OF_FILE):
                yield Block(text, line)
            return
        if _first_line_is_too_long(text):
            raise source.error(
                f"the line is over {MAX_LINE:,} characters, which is the limit. "
                "Put one series on each line, or save the values as .npy.",
                place=f"line {line}",
            )
        end = text.rfind("\n") + 1
        # A CR at the very end is held back, because the next block may begin with its LF.
        end = max(end, text.rfind("\r", end, -1) + 1)
        text, unfinished_line = text[:end], text[end:]
        if text:
            yield Block(text, line)
            line += count_line_endings(text)


def numbered_lines(source: Source) -> Iterator[tuple[int, str]]:
    """Yield the number and the stripped text of each line that is not blank."""
    for block in blocks(source):
        for number, line in enumerate(block.lines(), block.line):
            if line := line.strip():
                yield number, line


def _first_line_is_too_long(text: str) -> bool:
    return len(text) > MAX_LINE and all(text.find(end, 0, MAX_LINE + 1) < 0 for end in "\r\n")


class _Decoder:
    """Decodes a source block by block.

    It uses the encoding that the caller gave, or else the one that the first bytes show. Failing
    both, it starts with UTF-8, and switches to cp1252 if the first non-ASCII text is not UTF-8 and
    looks Western European.
    """

    def __init__(self, source: Source) -> None:
        self._source = source
        encoding = source.options.encoding or _encoding_of_head(source)
        self._may_switch = encoding is None
        self._use(encoding or "utf-8")

    def decode(self, data: bytes, line: int) -> str:
        """Decode the next bytes, which begin on `line`. Empty `data` marks the end of the file."""
        try:
            text = self._decoder.decode(data, final=not data)
        except UnicodeDecodeError as error:
            data = bytes(error.object)  # This includes bytes held back from the previous block.
            if not (self._may_switch and _looks_like_cp1252(data)):
                raise self._undecodable_error(data, error.start, line) from None
            self._may_switch = False
            self._use("cp1252")
            return self.decode(data, line)
        except UnicodeError as error:
            raise self._source.error(f"{error}. Check ", Option("encoding"), ".") from None
        self._may_switch = self._may_switch and text.isascii()
        return text

    def _use(self, encoding: str) -> None:
        self._encoding = encoding
        self._decoder = codecs.getincrementaldecoder(encoding)()
        if encoding != "utf-8":
            self._source.note(encoding)

    def _undecodable_error(self, data: bytes, position: int, line: int) -> InputError:
        if self._may_switch and re.search(rb"[\0-\x08]", data):
            return _not_text_error(self._source)
        line += count_line_endings(data[:position].decode(self._encoding, "replace"))
        return self._source.error(
            f"the byte 0x{data[position]:02x} is not {self._encoding}. Name the file's "
            "encoding with ",
            Option("encoding"),
            " (such as cp1252, cp1251, gbk, cp932 or cp949), or save it as UTF-8.",
            place=f"line {line}",
        )


def _looks_like_cp1252(data: bytes) -> bool:
    has_utf8_characters = not data.decode(errors="ignore").isascii()
    return not has_utf8_characters and not _NOT_WESTERN.search(data)


def _encoding_of_head(source: Source) -> str | None:
    """Return the encoding that the first bytes show, if any. Refuse a file that is binary."""
    head = source.head
    for mark, encoding in _BYTE_ORDER_MARKS.items():
        if head.startswith(mark):
            return encoding
    # In UTF-16 text that is mostly ASCII, most high bytes are zero, and almost no low bytes are.
    for encoding, high_bytes in (("utf-16-le", head[1::2]), ("utf-16-be", head[::2])):
        if high_bytes.count(0) > 0.8 * len(high_bytes) and head.count(0) < 0.51 * len(head):
            return encoding
    control_bytes = len(re.findall(rb"[\0-\x08\x0e-\x19]", head))
    if control_bytes > max(2, len(head) // 20):
        raise _not_text_error(source)
    return None


def _not_text_error(source: Source) -> InputError:
    if source.options.format:
        return source.error("this is not text. Check ", Option("format"), ".")
    advice = ""
    if _looks_like_float32(source.head):
        advice = Message(
            "If it is float32 with no header, use ",
            Option("format", "bin"),
            " and ",
            Option("length"),
            ". ",
        )
    return source.error(
        "this is not text, nor a format that is known by its name or first bytes. ",
        advice,
        "Save it as CSV or .npy.",
    )


def _looks_like_float32(head: bytes) -> bool:
    """Return whether all of the bytes could be float32 samples. A file's header would not be."""
    magnitudes = np.frombuffer(head, "<u4", len(head) // 4) & 0x7FFFFFFF
    exponents = (magnitudes >> 23) - _FLOAT32_EXPONENT_BIAS
    is_plausible = (magnitudes == 0) | (abs(exponents) < _MAX_PLAUSIBLE_EXPONENT)
    return len(magnitudes) > 1 and bool(is_plausible.all())
