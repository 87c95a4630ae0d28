"""What both estimators share: the index of the training series, and searching it."""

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
        index = self._indexed(_as_rows(series), self.normalize)
        index.search(_as_rows(series[:0]), dtw=self.dtw)  # it checks `dtw`
        # Only now, so that a fit that fails cannot pair new series with old labels.
        self._index, self.n_samples_fit_, self._shape = index, len(series), series.shape[1:]

    def _indexed(self, rows: Array, normalize: bool) -> Snapshot:
        """A snapshot outlives its folder, so that not even a killed worker leaves one behind."""
        _, channels, length = rows.shape
        options: dict[str, Any] = {"channels": channels, "normalize": normalize}
        with open_series(None, length, threads=effective_n_jobs(self.n_jobs), **options) as index:
            index.load(rows)
            return index.snapshot()

    def _training_rows(self) -> Array:
        rows = self._index.get(range(self.n_samples_fit_))
        return rows.reshape(len(rows), -1, rows.shape[-1])

    def __getstate__(self) -> dict[str, Any]:
        state = dict(super().__getstate__())
        if index := state.pop("_index", None):
            state["_stored"] = self._training_rows(), index.settings["normalize"]
        return state

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__({name: one for name, one in state.items() if name != "_stored"})
        if "_stored" in state:
            self._index = self._indexed(*state["_stored"])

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
            X: the series. None stands for the training rows, each of which then leaves itself out.
            n_neighbors: how many to find for each. The default is the estimator's.
            return_distance: whether to give the distances too.

        Returns:
            The distances and the rows' numbers, each `(series, n_neighbors)`; or only the latter.

        Example:
            >>> from coconut_lsm.estimators import KNeighborsTransformer
            >>> fitted = KNeighborsTransformer().fit([[1, 2, 3], [3, 2, 1], [1, 2, 4]])
            >>> fitted.kneighbors(n_neighbors=1, return_distance=False).tolist()
            [[2], [2], [0]]
        """
        check_is_fitted(self)
        k = inputs.whole("n_neighbors", self.n_neighbors if n_neighbors is None else n_neighbors, 1)
        if k > self.n_samples_fit_ - (X is None):
            raise InputError(
                f"{k} neighbours are needed, but n_samples_fit = {self.n_samples_fit_}"
                f"{', and a row is not its own' * (X is None)}. Lower n_neighbors."
            )
        if X is None:
            hits = self._index.search(self._training_rows(), k + 1, dtw=self.dtw)
            others = hits.ids != np.arange(self.n_samples_fit_)[:, None]
            others[others.all(axis=1), -1] = False  # earlier copies of the row crowded it out
            distances, rows = (one[others].reshape(-1, k) for one in (hits.distances, hits.ids))
        else:
            hits = self._index.search(self._queries(X), k, dtw=self.dtw)
            distances, rows = hits.distances, hits.ids
        return (distances, rows) if return_distance else rows

    def _queries(self, X: ArrayLike) -> Array:
        if len(self._shape) > 1 or getattr(X, "ndim", 2) > 2:
            series = check_array(X, allow_nd=True, estimator=self, input_name="X")
        else:  # this also compares the features, which with channels would be the wrong axis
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
        """Give what `kneighbors` finds as a sparse matrix, `(series, training rows)`.

        Args:
            mode: "connectivity" stores 1 for each neighbour, and "distance" its distance.

        Example:
            >>> from coconut_lsm.estimators import KNeighborsTransformer
            >>> fitted = KNeighborsTransformer().fit([[1, 2, 3], [3, 2, 1], [1, 2, 4]])
            >>> fitted.kneighbors_graph([[6, 4, 2]], n_neighbors=1).toarray().tolist()
            [[0.0, 1.0, 0.0]]
        """
        connectivity = inputs.choice("mode", mode, MODES) == "connectivity"
        distances, rows = self.kneighbors(X, n_neighbors)
        values = np.ones(rows.size) if connectivity else distances.ravel()
        arrays = get_config().get("sparse_interface") == "sparray"
        return (sparse.csr_array if arrays else sparse.csr_matrix)(
            (values, rows.ravel(), np.arange(0, rows.size + 1, rows.shape[1])),
            shape=(len(rows), self.n_samples_fit_),
        )


def _as_rows(series: Array) -> Array:
    """(series, channels, length). A second point of zero changes no distance."""
    if series.ndim > 3:
        raise InputError(
            f"X has shape {series.shape}. Pass (series, length), or (series, channels, length)."
        )
    rows = series[:, None] if series.ndim == 2 else series
    return rows if rows.shape[-1] > 1 else np.concatenate([rows, np.zeros_like(rows)], axis=-1)
