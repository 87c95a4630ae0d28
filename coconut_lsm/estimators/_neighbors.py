"""The base of both estimators, which indexes the training series and searches them."""

from __future__ import annotations

from typing import Any

import numpy as np
from joblib import effective_n_jobs
from numpy.typing import ArrayLike
from scipy import sparse
from sklearn import base, get_config
from sklearn.utils.validation import check_array, check_is_fitted, validate_data

from .. import Snapshot, inputs
from .. import open as open_series
from ..errors import InputError
from ..kernels.layout import Array

MODES = ("distance", "connectivity")


class Neighbors(base.BaseEstimator):  # type: ignore[misc]
    n_neighbors: int
    normalize: bool
    dtw: float | None
    n_jobs: int | None
    _index: Snapshot

    def _fit(self, series: Array) -> None:
        inputs.whole("n_neighbors", self.n_neighbors, 1)
        if inputs.flag("normalize", self.normalize) and series.shape[-1] < 2:
            raise InputError(
                "X has 1 feature(s), and a series of one point has no shape. Pass normalize=False; "
                "or, if X is (series, length, 1), pass X[:, :, 0]."
            )
        index = self._build_index(_as_rows(series), self.normalize)
        index.search(_as_rows(series[:0]), dtw=self.dtw)  # A search of no queries checks `dtw`.
        # The state changes only after every check, so that a failed fit cannot leave the new series
        # paired with the old labels.
        self._index = index
        self.n_samples_fit_ = len(series)
        self._shape = series.shape[1:]

    def _build_index(self, rows: Array, normalize: bool) -> Snapshot:
        """Load the rows into a temporary index, and return a snapshot of it.

        The snapshot still works after the index's folder has been removed. Even a worker that is
        killed later therefore leaves no folder behind.
        """
        _, channels, length = rows.shape
        options: dict[str, Any] = {"channels": channels, "normalize": normalize}
        with open_series(None, length, threads=effective_n_jobs(self.n_jobs), **options) as index:
            index.load(rows)
            return index.snapshot()

    def _training_rows(self) -> Array:
        rows = self._index.get(range(self.n_samples_fit_))
        return rows.reshape(len(rows), -1, rows.shape[-1])

    def __getstate__(self) -> dict[str, Any]:
        """Pickle the training rows in place of the index, which `__setstate__` builds again."""
        state = dict(super().__getstate__())
        if index := state.pop("_index", None):
            state["_stored"] = self._training_rows(), index.settings["normalize"]
        return state

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__({name: value for name, value in state.items() if name != "_stored"})
        if "_stored" in state:
            self._index = self._build_index(*state["_stored"])

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "_index")

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.three_d_array = True
        return tags

    def kneighbors(
        self,
        X: ArrayLike | None = None,
        n_neighbors: int | None = None,
        return_distance: bool = True,
    ) -> Any:
        """Find the nearest training rows to each series.

        Args:
            X: the series. If it is None, the training rows are used, and no row counts as its own
                neighbour.
            n_neighbors: the number of neighbours per series. The default is the estimator's own.
            return_distance: whether to return the distances too.

        Returns:
            The distances and the row numbers, each shaped `(series, n_neighbors)`. With
            `return_distance=False`, only the row numbers.

        Example:
            >>> from coconut_lsm.estimators import KNeighborsTransformer
            >>> fitted = KNeighborsTransformer().fit([[1, 2, 3], [3, 2, 1], [1, 2, 4]])
            >>> fitted.kneighbors(n_neighbors=1, return_distance=False).tolist()
            [[2], [2], [0]]
        """
        check_is_fitted(self)
        k = inputs.whole("n_neighbors", self.n_neighbors if n_neighbors is None else n_neighbors, 1)
        available = self.n_samples_fit_ - 1 if X is None else self.n_samples_fit_
        if k > available:
            reason = ", and a row is not its own neighbour" if X is None else ""
            raise InputError(
                f"{k} neighbours are needed, but n_samples_fit = {self.n_samples_fit_}{reason}. "
                "Lower n_neighbors."
            )
        if X is None:
            distances, rows = self._search_training_rows(k)
        else:
            hits = self._index.search(self._checked_queries(X), k, dtw=self.dtw)
            distances, rows = hits.distances, hits.ids
        return (distances, rows) if return_distance else rows

    def _search_training_rows(self, k: int) -> tuple[Array, Array]:
        """Return the distances and row numbers of the k nearest other rows to each training row."""
        hits = self._index.search(self._training_rows(), k + 1, dtw=self.dtw)
        keep = hits.ids != np.arange(self.n_samples_fit_)[:, None]
        # Earlier copies of a row can crowd it out of its own hits. Its last hit is dropped then.
        keep[keep.all(axis=1), -1] = False
        return hits.distances[keep].reshape(-1, k), hits.ids[keep].reshape(-1, k)

    def _checked_queries(self, X: ArrayLike) -> Array:
        # validate_data also compares the number of features. With channels, it would take the wrong
        # axis for them.
        if len(self._shape) > 1 or getattr(X, "ndim", 2) > 2:
            series = check_array(X, allow_nd=True, estimator=self, input_name="X")
        else:
            series = validate_data(self, X, reset=False, allow_nd=True)
        if series.shape[1:] != self._shape:
            raise InputError(
                f"X has series of shape {series.shape[1:]}, but those that were fitted have "
                f"{self._shape}. Pass an array of (series, {', '.join(map(str, self._shape))})."
            )
        return _as_rows(series)

    def kneighbors_graph(
        self, X: ArrayLike | None = None, n_neighbors: int | None = None, mode: str = "connectivity"
    ) -> Any:
        """Return the result of `kneighbors` as a sparse matrix of `(series, training rows)`.

        Args:
            mode: "connectivity" stores 1 for each neighbour, and "distance" stores its distance.

        Example:
            >>> from coconut_lsm.estimators import KNeighborsTransformer
            >>> fitted = KNeighborsTransformer().fit([[1, 2, 3], [3, 2, 1], [1, 2, 4]])
            >>> fitted.kneighbors_graph([[6, 4, 2]], n_neighbors=1).toarray().tolist()
            [[0.0, 1.0, 0.0]]
        """
        connectivity = inputs.choice("mode", mode, MODES) == "connectivity"
        distances, rows = self.kneighbors(X, n_neighbors)
        values = np.ones(rows.size) if connectivity else distances.ravel()
        wants_array = get_config().get("sparse_interface") == "sparray"
        csr = sparse.csr_array if wants_array else sparse.csr_matrix
        row_starts = np.arange(0, rows.size + 1, rows.shape[1])
        return csr((values, rows.ravel(), row_starts), shape=(len(rows), self.n_samples_fit_))


def _as_rows(series: Array) -> Array:
    """Reshape series to (series, channels, length).

    An index needs at least two points. A series of one point gets a zero as its second, which
    changes no distance.
    """
    if series.ndim > 3:
        raise InputError(
            f"X has shape {series.shape}. Pass (series, length), or (series, channels, length)."
        )
    rows = series[:, None] if series.ndim == 2 else series
    return rows if rows.shape[-1] > 1 else np.concatenate([rows, np.zeros_like(rows)], axis=-1)
