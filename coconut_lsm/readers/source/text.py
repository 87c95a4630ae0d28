"""Bytes to text: finds the encoding, and gives whole lines a block at a time."""

import codecs
import io
import re
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import islice

import numpy as np

from .file import Source

BLOCK_BYTES = 1 << 20
MAX_LINE = 1 << 24

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",  # before UTF-16's, which it begins with
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_NOT_WESTERN = re.compile(
    rb"[\x80-\xff]{3}"
    rb"|(?<![A-Za-z])[\x80-\xff]{2}(?![A-Za-z])"
    rb"|[\x81-\x84\x86-\x89\x8b\x8d\x8f\x90\x9d]"
)


@dataclass(frozen=True)
class Block:
    """Whole lines with their line ends, the first of which has the number `line`."""

    text: str
    line: int

    def lines(self) -> Iterator[str]:
        return io.StringIO(self.text, newline="")

    def after(self, line: int) -> str:
        return self.text[sum(map(len, islice(self.lines(), max(line + 1 - self.line, 0)))) :]


def line_ends(text: str) -> int:
    if len(text) < 1000:
        return text.count("\n") + text.count("\r") - text.count("\r\n")
    codes = np.frombuffer(text.encode(errors="replace"), np.uint8)  # far quicker than str.count
    ends = codes == 10
    if "\r" in text:
        ends[:-1] |= (codes[:-1] == 13) & ~ends[1:]
        ends[-1] |= codes[-1] == 13
    return int(np.count_nonzero(ends))


def blocks(source: Source) -> Iterator[Block]:
    decoder = _Decoder(source)
    line, rest = 1, ""
    while True:
        data = source.read(BLOCK_BYTES)
        text = rest + decoder.decode(data, line + rest.endswith("\r"))
        if line == 1:
            text = text.lstrip("\ufeff")
        if not data:
            if text := text.rstrip("\x1a"):  # the end mark of DOS
                yield Block(text, line)
            return
        if len(text) > MAX_LINE and not any(text.find(end, 0, MAX_LINE + 1) >= 0 for end in "\r\n"):
            raise source.error(
                f"the line is over {MAX_LINE:,} characters, which is the limit. "
                "Put one series on each line, or save the values as .npy.",
                place=f"line {line}",
            )
        cut = text.rfind("\n") + 1
        cut = max(cut, text.rfind("\r", cut, -1) + 1)  # a last \r may be half of \r\n
        text, rest = text[:cut], text[cut:]
        if text:
            yield Block(text, line)
            line += line_ends(text)


def numbered_lines(source: Source) -> Iterator[tuple[int, str]]:
    """Give the lines that are not blank, stripped."""
    for block in blocks(source):
        for number, line in enumerate(block.lines(), block.line):
            if line := line.strip():
                yield number, line


class _Decoder:
    """Decodes as told or as marked; else as UTF-8, or as cp1252 if the text is plainly Western."""

    def __init__(self, source: Source) -> None:
        self._source = source
        named = source.options.encoding or _evident_encoding(source)
        self._undecided = named is None
        self._use(named or "utf-8")

    def _use(self, encoding: str) -> None:
        self._encoding = encoding
        self._decoder = codecs.getincrementaldecoder(encoding)()
        if encoding != "utf-8":
            self._source.note(encoding)

    def decode(self, data: bytes, line: int) -> str:
        try:
            text = self._decoder.decode(data, final=not data)
        except UnicodeDecodeError as error:
            data = bytes(error.object)
            no_utf8 = data.decode(errors="ignore").isascii()
            if self._undecided and no_utf8 and not _NOT_WESTERN.search(data):
                self._undecided = False
                self._use("cp1252")
                return self.decode(data, line)
            if self._undecided and re.search(rb"[\0-\x08]", data):
                raise _not_text(self._source) from None
            line += line_ends(data[: error.start].decode(self._encoding, "replace"))
            raise self._source.error(
                f"the byte 0x{data[error.start]:02x} is not {self._encoding}. Name the file's "
                "encoding with --encoding (such as cp1252, cp1251, gbk, cp932 or cp949), or "
                "save it as UTF-8.",
                place=f"line {line}",
            ) from None
        except UnicodeError as error:
            raise self._source.error(f"{error}. Check --encoding.") from None
        self._undecided = self._undecided and text.isascii()
        return text


def _evident_encoding(source: Source) -> str | None:
    head = source.head
    if head.startswith(codecs.BOM_UTF8):
        return "utf-8"
    for mark, encoding in _MARKS.items():
        if head.startswith(mark):
            return encoding
    for encoding, high in (("utf-16-le", head[1::2]), ("utf-16-be", head[::2])):
        if high.count(0) > 0.8 * len(high) and head.count(0) < 0.51 * len(head):
            return encoding
    if len(re.findall(rb"[\0-\x08\x0e-\x19]", head)) > max(2, len(head) // 20):
        raise _not_text(source)
    return None


def _not_text(source: Source) -> Exception:
    """Advise `bin` only where the first bytes could all be samples, as a header's could not."""
    bits = np.frombuffer(source.head, "<u4", len(source.head) // 4) & 0x7FFFFFFF
    floats = len(bits) > 1 and ((bits == 0) | (abs((bits >> 23) - 127.0) < 40)).all()
    if source.options.format:
        return source.error("this is not text. Check --input-format.")
    return source.error(
        "this is not text, nor a format that is known by its name or first bytes. "
        + (
            "If it is float32 with no header, use --input-format='bin' and --length. "
            if floats
            else ""
        )
        + "Save it as CSV or .npy."
    )
