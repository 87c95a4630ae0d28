"""Contenders take turns at the same queries, and their answers are checked."""

import functools
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from . import sized, truth
from .process import Process
from .sheet import Sheet
from .workloads import QUERIES, K, Workload

OURS = "coconut_lsm"

Judge = Callable[[np.ndarray], float]  # from the ids for the first queries to their recall


@dataclass
class Entry:
    """A contender that answers the first `queries` queries.

    A `slow` one answers each once, spread over the rounds. Others answer all in every round.
    """

    title: str
    process: Process
    queries: int = QUERIES
    slow: bool = False
    exact: bool = False  # if so, a wrong answer fails the test
    options: dict[str, Any] = field(default_factory=dict)
    judge: Judge | None = None  # if its right answers differ from the others'
    seconds: np.ndarray = field(init=False)  # the mean for each query
    recall: float = field(init=False)

    def times_as_fast_as(self, other: "Entry") -> float:
        """Over the queries that both answered."""
        both = min(self.queries, other.queries)
        return float(other.seconds[:both].sum() / self.seconds[:both].sum())


def ours(process: Process, title: str = OURS, queries: int = QUERIES, **options: Any) -> Entry:
    return Entry(
        title, process, queries, exact=not {"leaves", "epsilon"} & {*options}, options=options
    )


def race(
    sheet: Sheet,
    group: str,
    entries: list[Entry],
    asked: Workload | np.ndarray,
    *,
    k: int = K,
    rounds: int = sized(5, 2),
    together: bool = False,
    recall: Judge | None = None,
) -> None:
    """Fill in each entry's `seconds` and `recall`, and write them down under `group`.

    `asked` is a workload, or else queries, whose answers `recall` judges.
    """
    queries = asked.queries if isinstance(asked, Workload) else asked
    judge = recall or functools.partial(truth.recall_of, asked)

    def turn(entry: Entry, which: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return entry.process.call(_answer, queries[which], k, together, **entry.options).result

    for entry in entries:
        turn(entry, np.arange(entry.queries)[: 1 if entry.slow else None])
    seconds = [np.full((rounds, entry.queries), np.nan) for entry in entries]
    ids = [np.full((entry.queries, k), -1) for entry in entries]
    for lap in range(rounds):
        for entry, times, found in zip(entries, seconds, ids, strict=True):
            which = np.arange(entry.queries)[slice(lap, None, rounds) if entry.slow else ...]
            if len(which):
                times[lap, which], found[which] = turn(entry, which)
    for entry, times, found in zip(entries, seconds, ids, strict=True):
        entry.seconds, entry.recall = np.nanmean(times, axis=0), (entry.judge or judge)(found)
        assert entry.recall == 1 or not entry.exact, f"{entry.title} gave a wrong answer"
        sheet.line(group, entry.title, times[:, 0] if together else entry.seconds)
        row = {"group": group, "contender": entry.title, "queries": entry.queries}
        row |= {"ms": 1000 * entry.seconds.mean(), "recall": entry.recall}
        row |= {"slower": entries[0].times_as_fast_as(entry)}
        sheet.info.setdefault("races", []).append(row)
        sheet.figure(f"{group}: {entry.title}", row["ms"], "ms a query")
        sheet.figure(f"{group}: {entry.title}, recall", 100 * entry.recall, "%")


def _answer(contender: Any, *args: Any, **options: Any) -> tuple[np.ndarray, np.ndarray]:
    return contender.answer(*args, **options)
