"""Checks the queries of a search, and converts them to the arrays that the engine takes."""

import math
from typing import Any

import numpy as np

from .. import inputs
from ..errors import InputError
from ..kernels.layout import DTYPE_CODES, HIGHEST, Array
from ..readers import as_series
from ..search.fan_out import Search, correlation_scale
from ..search.options import SearchOptions
from ..search.view import View
from ..shape import Shape

_FLOAT64_CODE = DTYPE_CODES[np.dtype(np.float64)]

# The radius for a correlation is widened by this much, so that rounding loses no hit. Each hit's
# own correlation then decides.
_CORRELATION_MARGIN = 1e-12
_FLOAT64 = np.dtype("f8")
_FLOATS = {np.dtype("f4"), _FLOAT64}

# The commonest searches share this read-only array, since making one takes 2% of a small search.
_ONE_INFINITE_RADIUS = np.frombuffer(np.float64(math.inf).tobytes())


def prepare_search(
    view: View, queries: Any, options: SearchOptions, shape: Shape | None = None
) -> Search:
    """Check the caller's queries against an index, and pair them with their options.

    `shape` is the shape of one query. It defaults to the shape of the index's rows. Only the
    settings of `view` are used, so a client can pass a view with no runs.
    """
    if shape is None:
        shape = view.summarizer.shape
    rows, single = _checked_rows(view, queries, shape)
    if single and options.radius is None:
        radii = _ONE_INFINITE_RADIUS
    else:
        radii = np.empty(len(rows))
        radii.fill(math.inf if options.radius is None else options.radius)
    search = Search(rows, shape, single, options, radii, options.k or options.limit or HIGHEST)
    if options.dtw is not None:
        search.band = _band(options.dtw, shape.length)
    if not search.band:
        search.correlation_scale = correlation_scale(shape, view.settings.normalize)
    if options.correlation is not None:
        _require_correlations(search, view.settings.normalize)
        share = 1 - options.correlation + _CORRELATION_MARGIN
        search.radii = np.full(len(rows), math.sqrt(search.correlation_scale * share))
    return search


def empty_query(points: str) -> InputError:
    return InputError(
        f"the query is empty. Pass {points} points; if it is a slice, it lies past the end."
    )


def _checked_rows(view: View, queries: Any, shape: Shape) -> tuple[Array, bool]:
    """Return a float64 copy with a row per query, and whether a single query was passed."""
    summarizer = view.summarizer
    is_one_row = type(queries) is np.ndarray and queries.shape == (shape.length,)
    if is_one_row and shape.channels == 1 and queries.dtype in _FLOATS:
        rows, single = queries.astype(_FLOAT64)[None], True  # The commonest input.
    else:
        rows, single = _as_rows(queries, shape)
        rows = rows.astype(_FLOAT64, "C")
    if shape is summarizer.shape:
        _, bounded = summarizer.kernels.check_rows(rows, _FLOAT64_CODE, summarizer.max_magnitude, 1)
    else:
        bounded = np.abs(rows).max(initial=0) <= summarizer.max_magnitude
    if not bounded:
        raise inputs.unbounded(
            rows, summarizer.max_magnitude, name="query row", length=shape.length
        )
    return rows, single


def _as_rows(queries: Any, shape: Shape) -> tuple[Array, bool]:
    """Convert any form of queries to an array with a row per query, as `inputs.rows` does."""
    queries = as_series(queries, shape.channels, "the query")
    rows, single = inputs.rows(queries, shape, "the query")
    if not rows.size and np.ndim(queries) == 1:
        raise empty_query(f"{shape.length:,}")
    if rows.itemsize > 8:  # A long double may overflow, which `stored` allows without a warning.
        rows = inputs.stored(rows)
    return rows, single


def _band(dtw: int | float, length: int) -> int:
    """Return the radius of the DTW band in points."""
    if isinstance(dtw, float):
        dtw = math.ceil(round(dtw * length, 9))  # Without rounding, 0.07 of 100 would be 8.
    return min(dtw, length - 1)


def _require_correlations(search: Search, normalize: bool) -> None:
    """Raise InputError unless the distances of these queries can be converted to correlations."""
    if not normalize:
        raise InputError("correlation needs an index that normalises. Pass a radius instead.")
    if search.band:
        raise InputError("correlation cannot be used with dtw. Leave dtw out, or pass a radius.")
    shape = search.shape
    channels = search.queries.reshape(-1, shape.length)
    flat = (channels == channels[:, :1]).all(axis=1)
    if flat.any():
        row, channel = divmod(int(flat.argmax()), shape.channels)
        where = f"query row {row}, channel {channel}," if shape.channels > 1 else f"query row {row}"
        raise InputError(f"{where} is flat, so it has no correlation. Pass a radius instead.")
