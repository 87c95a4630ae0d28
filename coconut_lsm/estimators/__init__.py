"""Nearest-neighbour estimators for scikit-learn. They need the extra `sklearn`.

They take a 2-D array or a data frame with one series per row. They also take aeon's 3-D array of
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

# A pickle names the module of its class. That must be this public module, which will not move.
KNeighborsClassifier.__module__ = KNeighborsTransformer.__module__ = __name__
