"""The base of every handle that can be searched: from a question to Hits."""

import abc
import inspect
import weakref
from collections.abc import Callable, Mapping
from typing import Any, ClassVar

import numpy as np

from ..columns import LABELS
from ..errors import InputError
from ..kernels.layout import Array
from ..results.hits import Hits, Origin
from ..results.source import PictureSource
from ..search.fan_out import Answer, Question
from ..search.view import View


class Searchable(abc.ABC):
    _picture_source_type: ClassVar[type[PictureSource]] = PictureSource

    def __init_subclass__(cls) -> None:
        """A bad call's TypeError quotes `__qualname__`, which would name a private base class."""
        if cls.__module__.startswith("coconut_lsm."):
            for member in vars(cls).values():
                if inspect.isfunction(function := getattr(member, "__func__", member)):
                    function.__qualname__ = function.__name__

    def __init__(self, reopen: Callable[[], View]) -> None:
        """`reopen` gives the index once this handle is closed, for Hits.plot."""
        handle = weakref.ref(self)
        source_type = self._picture_source_type

        def current() -> PictureSource:
            try:
                view = alive._view() if (alive := handle()) is not None else reopen()
            except InputError:
                view = reopen()
            return source_type(view)

        self._current = current

    @abc.abstractmethod
    def _view(self) -> View:
        """Raises InputError once the handle is closed."""

    @abc.abstractmethod
    def close(self) -> None: ...

    @property
    def length(self) -> Any:
        """The number of points in a series, or in an indexed window of a recording, or "any".

        Example:
            >>> coconut_lsm.open(None, length=4).length
            4
        """
        return self._view().settings.length or "any"

    @property
    def settings(self) -> Mapping[str, Any]:
        """The options stored at creation, by the keywords that set them. Read-only.

        Example:
            >>> index = coconut_lsm.open(None, length=4, normalize=False)
            >>> coconut_lsm.open(None, **index.settings).settings["normalize"]
            False
        """
        return self._view().settings.options()

    def __len__(self) -> int:
        return self._view().size

    def __exit__(self, *_: object) -> None:
        self.close()

    def _nearest(self, view: View, answer: Answer, question: Question) -> Hits:
        found, ends = answer.found, answer.ends
        if not question.single and len(found) == len(ends) * question.k > 0:
            found = found.reshape(len(ends), question.k)
        elif not question.single:
            starts = np.array([0, *ends])
            fewest = np.diff(starts).min() if ends else min(question.k, view.size)
            found = found[starts[:-1, None] + np.arange(fewest)]
        return self._hits(view, answer, found, question)

    def _within(self, view: View, answer: Answer, question: Question) -> Any:
        hits = []
        for row, found in enumerate(np.split(answer.found, answer.ends)[:-1]):
            found = found[: question.within_correlation(found["distance"])]
            hits.append(self._hits(view, answer, found, question, slice(row, row + 1)))
        return hits[0] if question.single else hits

    def _hits(
        self,
        view: View,
        answer: Answer,
        found: Array,
        question: Question,
        rows: slice = slice(None),
    ) -> Hits:
        """`rows` are those of the queries that `found` answers."""
        kind, ids = view.settings.kind, found["id"].copy()
        times = view.clock.show(found["time"].copy()) if kind == "series" else None
        labels = np.empty(found.shape, object)
        for place, run in enumerate(answer.runs):
            if LABELS.name in run.columns and (here := found["run"] == place).any():
                labels[here] = run.show(LABELS, found["row"][here], view.clock)
        hits = Hits(ids, found["distance"].copy(), times, labels, answer.stats)
        hits._origin = Origin(question, rows, self._current)
        hits._flat, hits._uncorrelated = (
            found["flat"],
            question.uncorrelated(view.settings.normalize),
        )
        return hits
