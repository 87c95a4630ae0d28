"""The exclusion zone, which keeps the matches in a recording from being copies of each other."""

import math

from .layout import Array


def choose_separated(ids: Array, exclusion: int, limit: int) -> list[int]:
    """Greedily choose up to `limit` windows, and return their positions in `ids`.

    `ids` lists the windows from nearest to farthest. A window is chosen if its id differs by more
    than `exclusion` from that of every window chosen before it.
    """
    # A bucket spans exclusion + 1 ids. It therefore holds at most one chosen window, and only the
    # two buckets beside it can hold a window that is too close.
    chosen_by_bucket: dict[int, int] = {}
    positions: list[int] = []
    for position, id_ in enumerate(ids.tolist()):
        bucket = id_ // (exclusion + 1)
        before = chosen_by_bucket.get(bucket - 1, -math.inf)
        after = chosen_by_bucket.get(bucket + 1, math.inf)
        if bucket not in chosen_by_bucket and id_ - before > exclusion and after - id_ > exclusion:
            chosen_by_bucket[bucket] = id_
            positions.append(position)
            if len(positions) == limit:
                break
    return positions
