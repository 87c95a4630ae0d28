"""Values of a table that may be none: marks of missing ones, classes, and facts above the data."""

import re
from collections import Counter
from collections.abc import Sequence

import numpy as np

from ..advice import flags
from ..batch import Array
from ..source.file import Source
from .layout import Layout

_USUAL_MARK = re.compile(r"-99+(\.9+)?|999+(\.9+)?|99\.9+|-3276[78]|-7999|-8888|-?1e\+3\d")
_MOST_SEARCHED = 4_000_000  # values, for such a mark
_FEWEST_OF_OTHER_CLASSES = 5  # rows; a few whole numbers may be chance
_MOST_FACTS = 8  # lines of bare numbers above a column


class Doubts:
    def __init__(self, source: Source, layout: Layout, of_text: bool) -> None:
        self._source, self._searched = source, 0
        self._ends = {end: (Counter[float](), advice) for end, advice in layout.ends}
        self._bare = of_text and layout.form == "column" and source.options.skip is None

    def check(self, values: Array | Sequence[Array], lines: Array) -> None:
        """Look at the next rows, which are a list if they differ in length."""
        if isinstance(values, np.ndarray):
            self._refuse_classes(values)
            if self._bare and not self._searched and values.shape[1] == 1:
                self._point_out_facts(values[:, 0], lines)
        else:
            self._ends.clear()
            values = values[0]
        self._searched += values.size
        if values.size and self._searched < _MOST_SEARCHED:
            self._point_out_marks(values)

    def _refuse_classes(self, values: Array) -> None:
        """Refuse an end column that varies after all, and still holds only whole numbers."""
        for end, (seen, advice) in list(self._ends.items()):
            numbers = values[:, end]
            if not np.isfinite(numbers).all() or (numbers % 1).any():
                del self._ends[end]
                continue
            seen.update(numbers.tolist())
            if seen.total() - max(seen.values()) >= _FEWEST_OF_OTHER_CLASSES:
                raise self._source.error(
                    f"the {'last' if end else 'first'} column holds whole numbers that could be "
                    f"classes or values. {advice}"
                )

    def _point_out_facts(self, values: Array, lines: Array) -> None:
        """Note whole numbers above one column that dwarf it, as a start time or a count does."""
        top, rest = values[:_MOST_FACTS], values[_MOST_FACTS:]
        rest = rest[np.isfinite(rest)]
        with np.errstate(all="ignore"):
            if len(rest) < 20 or not (spread := np.ptp(rest)):
                return
            whole = int(np.cumprod(top % 1 == 0).sum())
            far = np.flatnonzero(abs(top[:whole] - rest[0]) > 10 * spread)
        if len(far):
            count = whole if (rest % 1).any() and whole < _MOST_FACTS else far[-1] + 1
            facts = " and ".join(f"{fact:.12g}" for fact in top[:count])
            skip = flags(skip=int(lines[count - 1]))
            self._source.note(f"the opening {facts} may be no samples (if none is, use {skip})")

    def _point_out_marks(self, values: Array) -> None:
        for mark in (np.fmin.reduce(values, axis=None), np.fmax.reduce(values, axis=None)):
            if _USUAL_MARK.fullmatch(text := str(mark).removesuffix(".0")):
                rest = values[values != mark].astype(float)
                if not (abs(rest - mark) < abs(float(mark)) / 2).any():
                    advice = flags(missing_value=text)
                    self._source.note(f"{text} looks like a mark of missing values (use {advice})")
