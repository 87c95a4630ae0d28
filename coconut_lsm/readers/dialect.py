"""How a text table is written: its delimiter, its records, and where its header and data begin."""

import csv
import re
from collections import Counter, deque
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from enum import Enum
from itertools import islice, pairwise, zip_longest
from statistics import median_low

from .cells import MAX_FIELD, either_way, is_missing
from .dates import is_clock, is_date
from .names import is_role, is_unmistakable
from .source import Source, shown
from .text import MAX_LINE, Block

DELIMITERS = {"\t": "tabs", ";": "semicolons", "|": "bars", ",": "commas", " ": "spaces"}

_COMMENT = ("#", "%", "//", "```")
_SEP_LINE = re.compile(r'"?sep=(.)"?[,;\t ]*[\r\n]', re.IGNORECASE)
_PREAMBLE_ROWS = 100


class Kind(Enum):
    EMPTY = 0
    NUMBER = 1
    DATE = 2
    CLOCK = 3
    TEXT = 4


@dataclass(frozen=True, slots=True)
class Record:
    line: int
    cells: list[str]


def kind_of(cell: str) -> Kind:
    if cell.lstrip("-").replace(".", "", 1).isdecimal() and cell[1:2] != "-":
        return Kind.NUMBER  # the usual case, quickly
    if is_missing(cell):
        return Kind.EMPTY
    if either_way(cell) is not None:
        return Kind.NUMBER
    return Kind.DATE if is_date(cell) else Kind.CLOCK if is_clock(cell) else Kind.TEXT


def column_kinds(rows: Iterable[Sequence[Kind]]) -> list[Kind]:
    """Give each column the commonest kind of its cells that are not empty."""
    kinds = []
    for column in zip_longest(*rows, fillvalue=Kind.EMPTY):
        counts = {kind: column.count(kind) for kind in set(column) if kind != Kind.EMPTY}
        kinds.append(max(counts, key=lambda kind: (counts[kind], -kind.value), default=Kind.EMPTY))
    return kinds


def filled_width(cells: Sequence[str]) -> int:
    """Count the cells up to the last that is not blank."""
    width = len(cells)
    while width and not cells[width - 1].strip():
        width -= 1
    return width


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
                    raise source.error("a quote opens and is never closed.", f"line {start}")
                lines.extend(following.lines())
            line = lines.popleft()
            taken += len(line)
            if taken > MAX_LINE + 2:
                raise source.error(
                    f"the row is over {MAX_LINE:,} characters, which is the limit.", f"line {start}"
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
        except csv.Error:
            raise source.error(
                f"a field is over {MAX_FIELD:,} characters, which is the limit. "
                "Look for a quote that is never closed, or set --delimiter.",
                f"line {start}",
            ) from None
        if filled_width(cells) or first.strip() == '""':  # the way to write one missing value
            yield Record(start, cells)


def is_comment(cells: Sequence[str]) -> bool:
    return cells[0].startswith(_COMMENT) and not is_missing(cells[0])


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
    lines = [line[:2000].strip(" \r\n") for line in islice(block.lines(), 300)]
    lines = [line for line in lines if line.strip()]
    lines = [line for line in lines if not line.startswith(_COMMENT)] or lines
    marks = [mark for mark in DELIMITERS if mark != "," or source.options.decimal != ","]
    scores = {mark: _score(lines[-30:], mark) for mark in marks}
    best = max(scores, key=scores.__getitem__)
    split = sum(best in line for line in lines[-30:])
    whole = sum(best not in line and either_way(line) is not None for line in lines[-30:])
    if not scores[best] or split < whole:
        quoted = any('"' in line for line in lines) and _score(lines[-30:], ",")
        return ("," if quoted else "\t"), block  # one column, whose commas may be in numbers
    if best == "," and _one_column_with_commas(source, lines):
        return "\t", block
    return best, block


def _score(lines: list[str], mark: str) -> int:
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
    if names or not body:
        return bool(body) and "," not in names[-1]
    if any(re.search(r"^-0,|,0\d|^[^,]*$", line) for line in body):
        return True
    firsts = [int(line.partition(",")[0]) for line in body]
    steady = len({b - a for a, b in pairwise(firsts)}) == 1 and firsts[1] > firsts[0]
    if steady or source.options.width == 2 or source.options.form:
        return False
    raise source.error(
        f"{shown(body[0])} could be two columns, or one number with a decimal comma. "
        "Use --delimiter , or --decimal ,"
    )


def find_header(source: Source, sample: list[Record]) -> tuple[list[str] | None, list[Record]]:
    """Return the names of the columns, if there are any, and the records of data."""
    kinds = [[kind_of(cell) for cell in record.cells] for record in sample]
    numeric = [row for row, found in enumerate(kinds) if Kind.NUMBER in found]
    if not numeric:
        raise source.error(
            f"there are no series in it: no row has numbers. Line {sample[-1].line} begins "
            f"{shown(sample[-1].cells[0])}. If that is data, check --delimiter and --input-format."
        )
    numeric = numeric[-max(3, len(numeric) // 2) :]
    columns = column_kinds(kinds[row] for row in numeric)
    width = median_low(filled_width(sample[row].cells) for row in numeric)
    start = _data_start(source, sample, kinds, columns, width)
    above, body = sample[:start], sample[start:]

    names = None
    if source.options.header is not False:
        names = _names_above(above, width)
        if names is None and (source.options.header or _numbered_header(source, body)):
            names, body = body[0].cells, body[1:]
        elif names is not None:
            start -= 1
    if start:
        source.note(f"skipped {start} {'line' if start == 1 else 'lines'} above the data")
    if names is None:
        return None, body
    names = [name.strip() for name in names]
    return (["", *names] if _has_row_names(names, body) else names), body


def _has_row_names(names: list[str], body: list[Record]) -> bool:
    """R's write.table has no name for its first column."""
    if not names[-1] or is_role(names[0]):
        return False
    return all(
        filled_width(record.cells) == len(names) + 1
        and (record.cells[0] == str(number) or kind_of(record.cells[0]) == Kind.TEXT)
        for number, record in enumerate(body, 1)
    )


def _data_start(
    source: Source, sample: list[Record], kinds: list[list[Kind]], columns: list[Kind], width: int
) -> int:
    """Find the first row of data. A faulty row counts as one, unless a header follows it."""
    doubtful = None
    for row, record in enumerate(sample[:_PREAMBLE_ROWS]):
        pairs = Counter(
            found == usual
            for found, usual in zip(kinds[row], columns, strict=False)
            if found != Kind.EMPTY and usual not in (Kind.EMPTY, Kind.TEXT)
        )
        fits, clashes = pairs[True], pairs[False]
        filled = filled_width(record.cells)
        if is_comment(record.cells) and (clashes or not fits or filled < width):
            continue
        if not fits and not clashes:
            units = width > 1 and set(map(str.strip, record.cells)) <= {"", "-"}
            if (filled >= width or not filled) and not units:  # every value is missing
                doubtful = row if doubtful is None else doubtful
        elif not clashes and filled >= width:
            return row if doubtful is None else doubtful
        elif source.options.header is False and filled * 2 > width:
            return row
        elif fits < clashes:
            if filled >= width - 1 and not fits:
                doubtful = None
        elif doubtful is None and not (clashes and filled * 2 < width):
            doubtful = row
    return 0 if doubtful is None else doubtful


def _names_above(above: list[Record], width: int) -> list[str] | None:
    """Pick the header from among titles, comments and units."""
    candidates = []
    for record in above:
        names = record.cells
        if is_comment(names):  # numpy.savetxt writes its header so
            names = [names[0].lstrip("#%/ "), *names[1:]]
            names = names if names[0] else names[1:]
            if filled_width(names) != width or not any(map(is_role, names)):
                continue
        count = sum(bool(name.strip()) for name in names)
        worded = sum(kind_of(name) != Kind.NUMBER for name in names) * 2 > len(names)
        if count >= width - 1 and filled_width(names) >= width - (width > 2) and worded:
            candidates.append(((sum(map(is_role, names)), min(count, width), record.line), names))
    return max(candidates)[1] if candidates else None


def _numbered_header(source: Source, body: list[Record]) -> bool:
    """Say whether a first row of numbers names the columns, as pandas' 0,1,2,... does."""
    cells = [cell.strip() for cell in body[0].cells[: filled_width(body[0].cells)]]
    if cells == ["0"] and len(body) > 1 and "." in body[1].cells[0]:
        source.note("the first 0 is a value (use --header if pandas wrote it as a name)")
    if len(body) < 2 or len(cells) < 2:
        return False
    below = [record.cells for record in body[1:]]
    for column in {0, 1, 2, len(cells) - 1}.intersection(range(len(cells))):
        again = any(row[column : column + 1] == [cells[column]] for row in below)
        if is_unmistakable(cells[column]) and not again:
            return True
    titled = kind_of(cells[0]) != Kind.NUMBER
    counted = cells[titled:]
    if not all(cell.isdecimal() and len(cell) < 10 for cell in counted):
        return False
    first = int(counted[0])
    if counted != [str(first + step) for step in range(len(counted))]:
        return False
    if titled and (not cells[0] or kind_of(below[0][0]) in (Kind.NUMBER, Kind.DATE)):
        return first == 0 or len(counted) > 2
    fractions = all(
        any(not (either_way(cell) or 0.0).is_integer() for cell in row[titled:])
        for row in below[:5]
    )
    long = len(counted) >= 8
    if first > 1 and not (1800 < first < 2200 and len(counted) > 2):  # years
        return False
    if fractions and (long or first > 1 or (first == 0 and len(below) >= 5 and len(counted) > 2)):
        return True
    ramps = below[0][titled:] == [str(int(cell) + len(counted)) for cell in counted]
    if (long and not ramps) or (fractions and first == 0 and len(counted) > 2):
        raise source.error(
            "this row counts up, so it could be a series or the numbers of the columns. "
            "Use --header or --no-header.",
            f"line {body[0].line}",
        )
    return False
