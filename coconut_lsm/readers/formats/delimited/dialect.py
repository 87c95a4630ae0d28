"""How a text table is written: its delimiter, its records, and the kinds of its cells."""

import csv
import re
from collections import deque
from collections.abc import Iterator
from itertools import islice, pairwise

from ...source.file import Source, shown
from ...source.text import MAX_LINE, Block
from ...tables.cells import MAX_FIELD, is_missing, parse_any_number
from ...tables.column_names import is_role_name
from ...tables.kinds import Kind, filled_width, kind_of
from ...tables.records import _COMMENT, Record

DELIMITERS = {"\t": "tabs", ";": "semicolons", "|": "bars", ",": "commas", " ": "spaces"}

_FIELD_TOO_LONG = (
    f"a field is over {MAX_FIELD:,} characters, which is the limit. "
    "Look for a quote that is never closed, or set --delimiter."
)
_HAS_NUL = (
    "a field has a NUL character, which Python 3.10 cannot read. Use Python 3.11, or Parquet."
)
_SEP_LINE = re.compile(r'"?sep=(.)"?[,;\t ]*[\r\n]', re.IGNORECASE)
MAX_COMMENTS = 5000  # lines of them above the data


def records(
    source: Source, delimiter: str, block: Block, later: Iterator[Block], verbatim: bool
) -> Iterator[Record]:
    """Split the block, and as many later ones as a quoted line break leads into.

    Spaces after a delimiter, and the NULs that pad fixed-width exports, stay only if `verbatim`.
    """
    lines = deque(block.lines())
    start = block.line
    taken = 0

    def feed() -> Iterator[str]:
        nonlocal taken
        while True:
            if not lines:
                following = next(later, None)
                if following is None:
                    raise source.error("a quote opens and is never closed.", place=f"line {start}")
                lines.extend(following.lines())
            line = lines.popleft()
            taken += len(line)
            if taken > MAX_LINE + 2:
                raise source.error(
                    f"the row is over {MAX_LINE:,} characters, which is the limit.",
                    place=f"line {start}",
                )
            if delimiter == " ":
                line = line.replace("\t", " ").strip(" \r\n") + "\n"
            yield line if verbatim else line.replace("\0", "")

    reader = csv.reader(feed(), delimiter=delimiter, skipinitialspace=not verbatim)
    while lines:
        start, taken = block.line + reader.line_num, 0
        if lines[0].startswith(_COMMENT) and lines[0].count('"') % 2:
            lines[0] = lines[0].replace('"', "")
        first = lines[0]
        try:
            cells = next(reader)
        except csv.Error as error:
            cause = _HAS_NUL if "NUL" in str(error) else _FIELD_TOO_LONG
            raise source.error(cause, place=f"line {start}") from None
        if filled_width(cells) or first.strip() == '""':  # the way to write one missing value
            yield Record(start, cells)


def find_delimiter(source: Source, block: Block) -> tuple[str, Block]:
    """Return the delimiter, and the block without any `sep=` line."""
    declared = _SEP_LINE.match(block.text)
    if declared:
        first = next(block.lines())
        block = Block(block.text[len(first) :], block.line + 1)
    if source.options.delimiter:
        return source.options.delimiter, block
    if declared and declared[1].isascii() and declared[1] != '"':
        return declared[1], block
    lines = [line[:2000].strip(" \r\n") for line in islice(block.lines(), MAX_COMMENTS)]
    lines = [line for line in lines if line.strip()]
    lines = ([line for line in lines if not line.startswith(_COMMENT)] or lines)[:300]
    marks = [mark for mark in DELIMITERS if mark != "," or source.options.decimal != ","]
    scores = {mark: _score(lines[-30:], mark) for mark in marks}
    scores[" "] *= 0.8  # spaces also split names such as "day 1"
    best = max(scores, key=scores.__getitem__)
    split = sum(best in line for line in lines[-30:])
    whole = sum(best not in line and parse_any_number(line) is not None for line in lines[-30:])
    if not scores[best] or split < whole:
        quoted = any('"' in line for line in lines) and _score(lines[-30:], ",")
        return ("," if quoted else "\t"), block  # one column, whose commas may be in numbers
    if best == "," and _one_column_with_commas(source, lines):
        return "\t", block
    return best, block


def _score(lines: list[str], mark: str) -> float:
    """Count the characters of the numbers and dates that this delimiter would set apart."""
    score = 0
    for line in lines:
        text = (line.replace("\t", " ") if mark == " " else line).replace("\0", "")
        cells = next(csv.reader([text], delimiter=mark, skipinitialspace=True), [])
        if len(cells) > 1:
            found = [cell for cell in cells if kind_of(cell) != Kind.TEXT]
            score += sum(len(cell.strip()) + 1 for cell in found if cell.strip())
    return score


def _one_column_with_commas(source: Source, lines: list[str]) -> bool:
    """Tell 12,5 the number from 12 and 5 the columns."""
    body = [line for line in lines if not re.search("[a-df-zA-DF-Z]", line)]
    if source.options.decimal or not all(re.fullmatch(r"-?\d+(,\d+)?", line) for line in body):
        return False
    names = [line for line in lines if line not in body and not is_missing(line)]
    zeros = any(re.search(r"^-0,|,0\d", line) for line in body)  # which no whole number has
    if names or not body:
        two = (
            names
            and "," in names[-1]
            and (not zeros or any(map(is_role_name, names[-1].split(","))))
        )
        return bool(body) and not two
    if zeros or any("," not in line for line in body):
        return True
    firsts = [int(line.partition(",")[0]) for line in body]
    steady = len({b - a for a, b in pairwise(firsts)}) == 1 and firsts[1] > firsts[0]
    if steady or source.options.width == 2 or source.options.form:
        return False
    raise source.error(
        f"{shown(body[0])} could be two columns, or one number with a decimal comma. "
        "Use --delimiter , or --decimal ,"
    )
