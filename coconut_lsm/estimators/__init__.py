"""Nearest-neighbour estimators for scikit-learn. They need the extra `sklearn`.

They take series as a 2-D array or a data frame, a series a row, or as aeon's 3-D array of
`(series, channels, length)`. The neighbours are exact, and the earlier training row wins a tie.
"""

try:
    from sklearn.utils.validation import validate_data as _  # noqa: F401
except ImportError:
    raise ImportError(
        'the estimators need scikit-learn 1.6 or later. In the clone: pip install ".[sklearn]"'
    ) from None

from ._classifier import KNeighborsClassifier
from ._transformer import KNeighborsTransformer

__all__ = ["KNeighborsClassifier", "KNeighborsTransformer"]

# Pickles name these by their module, so it must be one that will stay.
KNeighborsClassifier.__module__ = KNeighborsTransformer.__module__ = __name__
