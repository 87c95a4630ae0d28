"""The nearest-neighbour classifier."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy import sparse
from sklearn import base
from sklearn.utils.multiclass import check_classification_targets
from sklearn.utils.validation import column_or_1d, validate_data

from .. import inputs
from ..errors import InputError
from ..kernels.layout import Array
from ._neighbors import Neighbors


class KNeighborsClassifier(base.ClassifierMixin, Neighbors):  # type: ignore[misc]
    """Classifies a series by the vote of its nearest training series.

    In every method, `X` is an array or a data frame of the shape `(series, length)`. For series
    with several channels, it is an array of the shape `(series, channels, length)`.

    Args:
        n_neighbors: the number of neighbours that vote. For series, 1 is the usual baseline.
        weights: "uniform" counts every vote equally, and "distance" weights each by its inverse
            distance. A function receives an array of distances, and returns their weights.
        normalize: with True, series are z-normalised, so that only their shapes are compared. With
            False, the distance is the Euclidean distance that scikit-learn uses.
        dtw: if set, the distance is DTW in a band of this radius. An int is a number of points, and
            a float is a share of the length.
        n_jobs: the number of threads. As in scikit-learn, None means one, and -1 means every core.

    Attributes:
        classes_: the sorted labels. With several outputs, it is a list with the labels of each.
        n_samples_fit_: the number of training rows.

    Example:
        >>> from coconut_lsm.estimators import KNeighborsClassifier
        >>> classifier = KNeighborsClassifier(1).fit([[1, 2, 3], [3, 2, 1]], ["up", "down"])
        >>> classifier.predict([[10, 20, 40]]).tolist()
        ['up']
    """

    def __init__(
        self,
        n_neighbors: int = 5,
        *,
        weights: str | Callable[[Array], Array] | None = "uniform",
        normalize: bool = True,
        dtw: float | None = None,
        n_jobs: int | None = None,
    ) -> None:
        self.n_neighbors = n_neighbors
        self.weights = weights
        self.normalize = normalize
        self.dtw = dtw
        self.n_jobs = n_jobs

    def fit(self, X: ArrayLike, y: ArrayLike) -> KNeighborsClassifier:
        """Index the training series, and return the estimator.

        Args:
            X: the series.
            y: one label per series, of any type that can be sorted. For several outputs, pass a
                row of labels per series.

        Example:
            >>> from coconut_lsm.estimators import KNeighborsClassifier
            >>> KNeighborsClassifier().fit(np.eye(3), ["b", "a", "b"]).classes_.tolist()
            ['a', 'b']
        """
        if self.weights is not None and not callable(self.weights):
            inputs.choice("weights", self.weights, ("uniform", "distance"))
        series, labels = validate_data(self, X, y, allow_nd=True, multi_output=True)
        if sparse.issparse(labels):
            raise InputError("y is sparse. Pass y.toarray().")
        if labels.dtype.kind == "f":
            check_classification_targets(labels)
        several = labels.ndim == 2 and labels.shape[1] > 1
        outputs = labels.T if several else [column_or_1d(labels, warn=True)]
        try:
            classes, codes = zip(*(np.unique(y, return_inverse=True) for y in outputs), strict=True)
        except TypeError as error:
            raise InputError(
                f"the labels cannot be sorted ({error}). Give them one type."
            ) from None
        self._fit(series)
        self._several_outputs = several
        self.classes_ = list(classes) if several else classes[0]
        self._outputs = list(zip(classes, codes, strict=True))
        return self

    def predict(self, X: ArrayLike | None) -> NDArray[Any]:
        """Return the label with the most votes for each series.

        The label that comes first in `classes_` wins a tie. If `X` is None, each training row is
        classified by the other training rows.

        Example:
            >>> from coconut_lsm.estimators import KNeighborsClassifier
            >>> series = [[1, 2, 3], [1, 2, 4], [3, 2, 1], [4, 2, 1]]
            >>> KNeighborsClassifier(1).fit(series, [7, 7, 9, 9]).predict(None).tolist()
            [7, 7, 9, 9]
        """
        labels = [classes[votes.argmax(axis=1)] for classes, votes in self._votes(X)]
        return np.stack(labels, axis=1) if self._several_outputs else labels[0]

    def predict_proba(self, X: ArrayLike | None) -> Any:
        """Return each class's share of the votes, shaped `(series, classes)`.

        With several outputs, the result is a list with one such array per output.

        Example:
            >>> from coconut_lsm.estimators import KNeighborsClassifier
            >>> classifier = KNeighborsClassifier(4).fit(np.eye(4), ["a", "b", "b", "b"])
            >>> classifier.predict_proba([[1, 2, 3, 4]]).tolist()
            [[0.25, 0.75]]
        """
        shares = [votes / votes.sum(axis=1, keepdims=True) for _, votes in self._votes(X)]
        return shares if self._several_outputs else shares[0]

    def _votes(self, X: ArrayLike | None) -> Iterator[tuple[Array, Array]]:
        """For each output, yield its classes and their votes, shaped (series, classes)."""
        distances, rows = self.kneighbors(X)
        weights = self._weights(distances)
        if not weights.any(axis=1).all():
            raise InputError(
                "the function in `weights` gave a weight of 0 to every neighbour of a series."
            )
        for classes, codes in self._outputs:
            votes = np.zeros((len(rows), len(classes)))
            np.add.at(votes, (np.arange(len(rows))[:, None], codes[rows]), weights)
            yield classes, votes

    def _weights(self, distances: Array) -> Array:
        if callable(self.weights):
            return np.asarray(self.weights(distances))
        if self.weights != "distance":
            return np.ones_like(distances)
        with np.errstate(divide="ignore", over="ignore"):
            inverse = 1 / distances
        # If some training rows equal the series, only those rows vote.
        equal = np.isinf(inverse)
        return np.where(equal.any(axis=1, keepdims=True), equal, inverse)

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.target_tags.multi_output = True
        tags.classifier_tags.multi_label = True
        # scikit-learn's checks classify blobs that differ by an offset, which normalising removes.
        tags.classifier_tags.poor_score = bool(self.normalize)
        return tags
