"""The transformer that builds a graph of neighbours, for estimators that take one."""

from __future__ import annotations

from typing import Any

from numpy.typing import ArrayLike
from sklearn import base
from sklearn.utils.validation import validate_data

from .. import inputs
from ._neighbors import MODES, Neighbors


class KNeighborsTransformer(
    base.ClassNamePrefixFeaturesOutMixin,  # type: ignore[misc]
    base.TransformerMixin,  # type: ignore[misc]
    Neighbors,
):
    """Turns series into the sparse graph of their nearest training series.

    The graph is the input of DBSCAN, t-SNE, `LocalOutlierFactor` and other estimators that take
    `metric="precomputed"`. `X`, `normalize`, `dtw` and `n_jobs` mean the same as in
    `KNeighborsClassifier`.

    Args:
        mode: "distance" stores each neighbour's distance, and "connectivity" stores 1.
        n_neighbors: the number of neighbours per series. As in scikit-learn, the mode "distance"
            adds one more, since each training row is its own nearest neighbour.

    Example:
        >>> from coconut_lsm.estimators import KNeighborsTransformer
        >>> graph = KNeighborsTransformer(n_neighbors=1).fit_transform(np.eye(4))
        >>> graph.shape, graph.nnz
        ((4, 4), 8)
    """

    def __init__(
        self,
        *,
        mode: str = "distance",
        n_neighbors: int = 5,
        normalize: bool = True,
        dtw: float | None = None,
        n_jobs: int | None = None,
    ) -> None:
        self.mode = mode
        self.n_neighbors = n_neighbors
        self.normalize = normalize
        self.dtw = dtw
        self.n_jobs = n_jobs

    def fit(self, X: ArrayLike, y: Any = None) -> KNeighborsTransformer:
        """Index the training series, and return the estimator. `y` is not used.

        Example:
            >>> from coconut_lsm.estimators import KNeighborsTransformer
            >>> KNeighborsTransformer().fit(np.eye(4)).n_samples_fit_
            4
        """
        inputs.choice("mode", self.mode, MODES)
        self._fit(validate_data(self, X, allow_nd=True))
        self._n_features_out = self.n_samples_fit_
        return self

    def transform(self, X: ArrayLike) -> Any:
        """Return the graph as a CSR matrix of the shape `(series, training rows)`.

        Each row stores its neighbours nearest first.

        Example:
            >>> from coconut_lsm.estimators import KNeighborsTransformer
            >>> fitted = KNeighborsTransformer(n_neighbors=1).fit([[1, 2, 3], [3, 2, 1]])
            >>> fitted.transform([[2, 4, 6]]).toarray().round(2).tolist()
            [[0.0, 3.46]]
        """
        extra = 1 if self.mode == "distance" else 0
        return self.kneighbors_graph(X, self.n_neighbors + extra, self.mode)
