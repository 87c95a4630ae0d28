"""Where the data of a text table begin, and which line above them names the columns."""

import re
from collections import Counter
from itertools import zip_longest
from statistics import median_low

import numpy as np

from ...source.file import Source, shown
from ...tables.cells import parse_any_number
from ...tables.column_names import UNIT, is_role_name
from ...tables.kinds import Kind, column_kind, filled_width, kind_of
from ...tables.records import Record, is_comment

# Far likelier to head a column than to be a label in it.
_UNMISTAKABLE = ("id", "name", "label", "class", "series", "time", "timestamp", "date")


def find_header(
    source: Source, sample: list[Record], spaced: bool
) -> tuple[list[str] | None, list[Record], list[Kind]]:
    """Return the names of the columns, if there are any, the records of data, and their kinds."""
    options, names = source.options, None
    if options.header_line:
        if sample[0].line != options.header_line:
            raise source.error(
                "it is empty. Check --header-line.", place=f"line {options.header_line}"
            )
        names, sample = _as_names(sample[0], spaced), sample[1:] or sample
    kinds = [[kind_of(cell) for cell in record.cells] for record in sample]
    numeric = [row for row, found in enumerate(kinds) if {Kind.NUMBER, Kind.DATE} & set(found)]
    if not numeric:
        raise source.error(
            f"there are no series in it: no row has numbers. Line {sample[-1].line} begins "
            f"{shown(sample[-1].cells[0])}. If that is data, check --delimiter and --input-format; "
            "if they begin further down, use --skip."
        )
    numeric = [row for row in numeric if not is_comment(sample[row].cells)] or numeric
    numeric = numeric[-max(3, len(numeric) // 2) :]
    table = zip_longest(*(kinds[row] for row in numeric), fillvalue=Kind.EMPTY)
    columns = list(map(column_kind, table))
    width = median_low(filled_width(sample[row].cells) for row in numeric)
    start = _data_start(source, sample, kinds, columns, width)
    body = sample[start:]
    if names is None and options.header is not False:
        names = _names_above(sample[:start], width, spaced)
        if names is None and (options.header or _numbered_header(source, body)):
            units = _data_start(source, body[1:], kinds[start + 1 :], columns, width)
            names, body, start = _as_names(body[0], spaced), body[1 + units :], start + units
        elif names is not None:
            start -= 1
    if start:
        source.note(f"skipped {start} {'line' if start == 1 else 'lines'} above the data")
    if names and _has_row_names(names, body[: 1 + numeric[-1] - len(sample) + len(body)], columns):
        names = ["", *names]
    return names, body, columns


def _as_names(record: Record, spaced: bool) -> list[str]:
    names = [re.sub(r"^'(.*)'$", r"\1", name.strip()) for name in record.cells]
    if is_comment(names):
        names[0] = names[0].lstrip("#%/ ")  # numpy.savetxt writes its header as a comment
    if spaced:  # in "Time (s)", the unit is no column of its own
        names = [name for name in names if name and not re.fullmatch(r"\(.*\)|\[.*\]", name)]
    return names or [""]


def _has_row_names(names: list[str], body: list[Record], columns: list[Kind]) -> bool:
    """R's write.table has no name for its first column."""
    firsts = [record.cells[0] for record in body]
    if not names[-1] or any(filled_width(record.cells) != len(names) + 1 for record in body):
        return False
    if is_role_name(names[0]) and columns[1:2] not in ([Kind.DATE], [Kind.TEXT]):
        return False
    numbers = [int(cell) for cell in firsts if cell.isdecimal() and len(cell) < 20]
    rising = len(numbers) == len(firsts) and numbers == sorted(set(numbers))
    return (rising and (len(numbers) > 3 or numbers[:1] == [1])) or columns[0] == Kind.TEXT


def _data_start(
    source: Source, sample: list[Record], kinds: list[list[Kind]], columns: list[Kind], width: int
) -> int:
    """Find the first row of data. A faulty row counts as one, unless a header follows it."""
    doubtful = None
    for row, record in enumerate(sample):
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
        elif doubtful is None and not (filled * 2 < width and (clashes or filled == 2 < width / 3)):
            doubtful = row
    return 0 if doubtful is None else doubtful


def _names_above(above: list[Record], width: int, spaced: bool) -> list[str] | None:
    """Pick the header from among titles, comments and rows of units."""
    candidates = []
    for row, record in enumerate(above):
        names = _as_names(record, spaced)
        filled = [name.casefold() for name in names if name]
        roles, numbers = (
            sum(map(is_role_name, names)),
            [n for n in filled if kind_of(n) == Kind.NUMBER],
        )
        near = row >= len(above) - 2 and not numbers and width > 1
        comment = is_comment(record.cells) and (spaced or record.cells[0] != "#")  # a row number
        if comment and (filled_width(names) != width or not (roles or near)):
            continue
        counted = len(numbers) < len(filled) and all(map(str.isdecimal, numbers))
        worded = 2 * len(numbers) < len(names) or (counted and row < len(above) - 1 and width > 2)
        if len(filled) >= width - 1 and filled_width(names) >= width - (width > 2) and worded:
            units = 2 * sum(bool(UNIT.fullmatch(name)) for name in filled) > len(filled)
            alike = 2 * (len(filled) - len(set(filled))) >= max(len(filled) - 2, 1)
            fact = any(kind_of(name) not in (Kind.TEXT, Kind.EMPTY) for name in names)  # "Rate,250"
            rank = (
                not units,
                not alike,
                filled_width(names) >= width,
                not fact,
                roles > 0,
                not comment,
            )
            candidates.append(((*rank, min(len(filled), width), record.line), names))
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
        if cells[column].casefold() in _UNMISTAKABLE and not again:
            return True
    places = [at for at, cell in enumerate(cells) if kind_of(cell) == Kind.NUMBER]
    table = [
        [parse_any_number("".join(row[at : at + 1])) for at in places]
        for row in [cells, *below[:7]]
    ]
    counted, *rows = np.array(table, float)
    rows = [row for row in rows if np.isfinite(row).any()]
    if not rows or not np.isfinite(counted).all() or ((gaps := np.diff(counted)) <= 0).any():
        return False
    first, by_one, long = counted[0], (gaps == 1).all() and counted[0] % 1 == 0, len(counted) >= 8
    titled = not cells[0] or kind_of(cells[0]) == Kind.TEXT
    cornered = not cells[0] or kind_of(below[0][0]) in (Kind.NUMBER, Kind.DATE)
    if by_one and titled and cornered and (len(places) > 2 or len(places) == len(cells) - 1):
        return bool(first == 0 or len(counted) > 2)
    fractions = all((row[np.isfinite(row)] % 1).any() for row in rows[:5])
    years = by_one and 1800 < first < 2200 and len(counted) > 2
    from_zero = by_one and first == 0 and len(counted) > 2
    usual = years or (by_one and 0 <= first <= 1)
    if fractions and usual and (long or years or (from_zero and len(below) >= 5)):
        return True
    ramps = rows[0][0] != first and np.allclose(rows[0] - counted, rows[0][0] - first)
    even = usual or (titled and long and np.allclose(gaps, gaps[0]))  # such as wavelengths
    if (even and long and not ramps) or (fractions and from_zero):
        raise source.error(
            "this row counts up, so it could be a series or the numbers of the columns. "
            "Use --header or --no-header.",
            place=f"line {body[0].line}",
        )
    return False
