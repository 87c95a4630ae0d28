"""The resident tier: the part of a run that every exact search needs in memory.

docs/design/resident.md explains it. The kernels read it in order when it is not in the page cache.
"""

from ..kernels.layout import Array, Columns

_MAX_BYTES_PER_ROW = 64

# A search consults these columns before it knows which few rows it must read from the disk.
_BOUNDS = ("envelopes", "fences", "leaf_starts", "copies", "codes", "moments", "details")


def resident_tier(columns: Columns, page_checksums: Array) -> list[Array]:
    """List the arrays of a stored run's resident tier."""
    if "codes" not in columns:
        return []
    tier = [page_checksums, *(columns[name] for name in _BOUNDS if name in columns)]
    # With these, reading a candidate takes no page other than that of its values.
    if "series" in columns:
        locators = []
    elif "locations" in columns:
        locators = [columns["locations"], columns["checks"]]
    else:
        locators = [columns["ids"]]  # The id of a window locates its samples.
    if "fitted_cells" not in columns:
        return tier + locators

    # A fitted stage may be too large. Its first slices are read most, and the locators least.
    room = _MAX_BYTES_PER_ROW * len(columns["ids"]) - sum(array.nbytes for array in tier)
    slices = columns["fitted_cells"].reshape(len(columns["fitted_basis"]), -1)
    for array in [*slices, *locators]:
        room -= array.nbytes
        if room < 0:
            break
        tier.append(array)
    return tier
